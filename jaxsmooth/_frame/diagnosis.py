"""What went wrong or deserves a warning, in the user's own names."""

import re
from collections.abc import Iterator
from itertools import combinations

import numpy as np

from jaxsmooth._engine.solution import Solution
from jaxsmooth._engine.status import Status
from jaxsmooth._frame.encoding import free_names
from jaxsmooth._frame.labels import listed
from jaxsmooth._frame.reading import by_column
from jaxsmooth._frame.spec import Spec, Tally

_NUMBER_OR_DATE = re.compile(r"\s*[-+$€£<>]?\s*[0-9.][0-9.,:/ eT+-]*\s*[^\W\d]{0,3}%?\s*")
_MANY_LEVELS = 10


def data_notes(spec: Spec, tally: Tally) -> Iterator[str]:
    """Warnings that need no fit."""
    if tally.dropped:
        yield (
            f"Dropped {tally.dropped:,} of {tally.rows:,} rows with missing values "
            f"({by_column(tally.missing)})."
        )
    bare = (m for m in spec.margins if m.kind == "factor" and not m.name.startswith("C("))
    for name, column in {margin.name: margin.variables[0] for margin in bare}.items():
        levels = spec.levels[column]
        if levels.dtype.kind != "U" or len(levels) <= _MANY_LEVELS:
            continue
        if sum(bool(_NUMBER_OR_DATE.fullmatch(text[:40])) for text in levels) > len(levels) / 2:
            yield (
                f"Column {column!r} holds text that looks like numbers or dates "
                f"({listed(levels, 3)}), and was fitted as a factor with {len(levels):,} levels. "
                f"Convert it, or write C({name}) if that is meant."
            )


def twin_notes(spec: Spec, nested: set[tuple[int, int]]) -> Iterator[str]:
    """Random intercepts on the same groups under two names. `nested` holds (fine, coarse)."""
    for (i, a), (j, b) in combinations(enumerate(spec.effects), 2):
        same = a.n_groups == b.n_groups and ((i, j) in nested or (j, i) in nested)
        if same and a.intercept and b.intercept:
            yield (
                f"{a.name} and {b.name} split the rows into the same groups, so only the sum of "
                "their variances is identified. Remove one."
            )


def raise_on_failure(spec: Spec, solution: Solution) -> None:
    status = Status(int(solution.status))
    if status == Status.TOO_FEW_ROWS:
        free = int(np.sum(~np.asarray(solution.design.aliased)))
        raise ValueError(
            f"The model has {free:,} unpenalised coefficients, too many for {int(solution.n):,} "
            f"rows. {status.message}"
        )
    if status in (Status.BAD_INPUT, Status.SINGULAR):
        raise ValueError(f"{spec.formula.strip()[:200]} could not be fitted. {status.message}")


def fit_notes(spec: Spec, solution: Solution, tuned: bool) -> Iterator[str]:
    status, design = Status(int(solution.status)), solution.design
    if np.any(design.aliased):
        names = np.array(free_names(spec))[np.asarray(design.aliased)]
        yield (
            f"Some unpenalised columns are constant, or collinear with earlier ones, and were "
            f"left out: {listed(names)}. The fitted values do not depend on them."
        )
    identified = solution.moments.identified(design)
    lost = [effect.name for effect, own in zip(spec.effects, identified, strict=True) if not own]
    if lost and tuned:
        yield (
            f"The random effect of {', '.join(lost)} is not identified: the unpenalised terms "
            "already fit every group, as with one subject per treatment. Its variance was set to "
            "zero, so intervals leave out the variation between groups."
        )
    if status not in (Status.OK, Status.UNIDENTIFIED):
        yield status.message

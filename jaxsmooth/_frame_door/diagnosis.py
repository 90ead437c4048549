"""What went wrong or deserves a warning, in the user's own names."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from jaxsmooth._data.text import listed
from jaxsmooth._equations.criteria import UBRE, Criterion
from jaxsmooth._equations.estimates import Estimates, values_at
from jaxsmooth._equations.status import Status
from jaxsmooth._spec.encoding import free_names, inputs
from jaxsmooth._spec.groups import group_codes, parents, value_of_group
from jaxsmooth._spec.spec import EffectSpec, MarginSpec, RowReader, Spec, Values

_MANY_LEVELS = 10
_STEPS = 8  # at which a curve is looked at, from one knot to the next


def _varies_within_groups(
    spec: Spec, effect: EffectSpec, margin: MarginSpec, read_rows: RowReader
) -> bool:
    name, factor = margin.variables[0], margin.kind == "factor"
    pairs = (
        (group_codes(effect, spec.levels, v), (v.codes if factor else v.numbers)[name])
        for v in read_rows()
    )
    return value_of_group(pairs, effect.n_groups)[1] is not None


def _effect_notes(spec: Spec, read_rows: RowReader) -> Iterator[str]:
    """Random effects that cannot be told from one another."""
    for (i, a), (j, b) in combinations(enumerate(spec.effects), 2):
        alike = a.n_groups == b.n_groups and a.intercept and b.intercept
        if alike and parents(spec, read_rows, i, j) is not None:
            yield (
                f"{a.name} and {b.name} split the rows into the same groups, so only the sum of "
                "their variances is identified. Remove one."
            )
    for effect in spec.effects:
        for margin, *others in effect.slopes if effect.intercept else ():
            if not others and not _varies_within_groups(spec, effect, margin, read_rows):
                yield (
                    f"{margin.name} is constant within each group of {effect.name}, so its random "
                    "slopes cannot be told from the intercepts. For a variance at each level of "
                    f"it, write (1 | gr({effect.name}, by={margin.name}))."
                )


def refuse_lone_rows(spec: Spec, n: int, criterion: Criterion) -> None:
    """An intercept for each row is noise, unless weights or a known sigma2 tell the two apart."""
    if spec.weights is not None or isinstance(criterion, UBRE):
        return
    for effect in spec.effects:
        if effect.n_groups == n and not effect.slopes and effect.by is None:
            raise ValueError(
                f"Every group of {effect.name} is a single row, so its random effect cannot be "
                "told from the noise. Remove it, or group by a column whose labels repeat."
            )


def raise_on_failure(spec: Spec, estimates: Estimates) -> None:
    status = Status(int(estimates.status))
    if status == Status.TOO_FEW_ROWS:
        free = int(estimates.design.rank)
        raise ValueError(
            f"The model has {free:,} unpenalised coefficients, too many for {int(estimates.n):,} "
            f"rows. {status.message}"
        )
    if status in (Status.BAD_INPUT, Status.SINGULAR):
        raise ValueError(f"{spec.formula.strip()[:200]} could not be fitted. {status.message}")


def _swing(spec: Spec, estimates: Estimates, margin: MarginSpec) -> float | None:
    """The curve's farthest value, if between knots it leaves both them and the response behind."""
    assert margin.knots is not None
    x = np.linspace(margin.knots[:-1], margin.knots[1:], _STEPS, axis=1)
    response = spec.numbers[spec.response]
    slack = (response.upper - response.lower) / 2
    factors = (m.variables[0] for m in spec.margins if m.kind == "factor")
    count = min(max((len(spec.levels[name]) for name in factors), default=1), _MANY_LEVELS)
    level = np.repeat(np.arange(count), x.size)
    numbers = {name: np.full(len(level), number.mean) for name, number in spec.numbers.items()}
    numbers[margin.variables[0]] = np.tile(x.ravel(), count)
    codes = {name: level % len(levels) for name, levels in spec.levels.items()}
    curve = values_at(estimates, inputs(spec, Values(len(level), numbers, codes)))
    curve = np.asarray(curve).reshape(-1, _STEPS) + sum(spec.numbers[o].mean for o in spec.offsets)
    ends = curve[:, [0, -1]]
    top = np.maximum(ends.max(1, keepdims=True), response.upper)
    bottom = np.minimum(ends.min(1, keepdims=True), response.lower)
    excess = np.maximum(curve - top, bottom - curve)
    return float(curve.flat[excess.argmax()]) if 0 < slack < excess.max() else None


def _curve_notes(spec: Spec, estimates: Estimates) -> Iterator[str]:
    """A large theta squeezes the later knots together, and the spline can then overshoot."""
    response = spec.numbers[spec.response]
    for margin in spec.margins:
        if margin.kind == "exp" and (value := _swing(spec, estimates, margin)) is not None:
            yield (
                f"Between its knots {margin.name} swings to {value:.3g}, though {spec.response} "
                f"runs from {response.lower:.3g} to {response.upper:.3g}. Trust the curve only at "
                "the data. Give a smaller theta=, or use the cubic spline."
            )


def fit_notes(
    spec: Spec, estimates: Estimates, criterion: Criterion, tuned: bool, read_rows: RowReader
) -> Iterator[str]:
    yield from _effect_notes(spec, read_rows)
    yield from _curve_notes(spec, estimates)
    status, design = Status(int(estimates.status)), estimates.design
    if np.any(design.aliased):
        names = np.array(free_names(spec), object)[np.asarray(design.aliased)]
        yield (
            f"Some unpenalised columns are constant, or collinear with earlier ones, and were "
            f"left out: {listed(names)}. The fitted values are unaffected, but a prediction "
            "at a combination of values that the data lacks is NaN."
        )
    identified = estimates.moments.identified(design)
    lost = [effect.name for effect, own in zip(spec.effects, identified, strict=True) if not own]
    if lost and tuned:
        yield (
            f"The random effect of {', '.join(lost)} is not identified: the unpenalised terms "
            "already fit every group, as with one subject per treatment. Its variance was set to "
            "zero, so intervals leave out the variation between groups."
        )
    if np.isinf(estimates.score):
        yield (
            f"These params give {float(estimates.edf):,.1f} degrees of freedom, beyond the pole of "
            "GCV at n / alpha, so the score is infinite."
        )
    if status not in (Status.OK, Status.UNIDENTIFIED):
        yield status.message

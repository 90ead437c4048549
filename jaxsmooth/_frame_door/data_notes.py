"""Warnings about the columns, which need no fit."""

import re
from collections.abc import Iterator

import numpy as np

from jaxsmooth._core.names import quoted
from jaxsmooth._data.labels import listed
from jaxsmooth._spec.reading import by_column
from jaxsmooth._spec.spec import Number, Spec, Tally

_NUMBER_OR_DATE = re.compile(r"\s*[-+$€£<>]?\s*[0-9.][0-9.,:/ eT+-]*\s*[^\W\d]{0,3}%?\s*")
_MANY_LEVELS = 10


def _label_notes(spec: Spec) -> Iterator[str]:
    bare = {m.variables[0] for m in spec.margins if m.kind == "factor" and m.name[:2] != "C("}
    for column, levels in spec.levels.items():
        if levels.dtype.kind != "U":
            continue
        if (levels == "").any():
            yield (
                f"Column {column!r} has empty text, which was taken as one label. If those values "
                "are missing, set them to None."
            )
        if column not in bare or len(levels) <= _MANY_LEVELS:
            continue
        if sum(bool(_NUMBER_OR_DATE.fullmatch(text[:40])) for text in levels) > len(levels) / 2:
            yield (
                f"Column {column!r} holds text that looks like numbers or dates "
                f"({listed(levels, 3)}), and was fitted as a factor with {len(levels):,} levels. "
                f"Convert it, or write C({quoted(column)}) if that is meant."
            )


def _has_outliers(knots: np.ndarray, number: Number) -> bool:
    span = number.upper - number.lower
    if len(knots) > 2:
        return bool(np.diff(knots).max() > 0.999 * span and knots[-1] - knots[0] < 1.001 * span)
    # Beside a value far enough out, all the others count as ties.
    return min(number.mean - number.lower, number.upper - number.mean) < 0.05 * span


def data_notes(spec: Spec, tally: Tally) -> Iterator[str]:
    if tally.dropped:
        yield (
            f"Dropped {tally.dropped:,} of {tally.rows:,} rows with missing values "
            f"({by_column(tally.missing)})."
        )
    yield from _label_notes(spec)
    splines = {m.variables[0]: m.knots for m in spec.margins if m.kind in ("cubic", "exp")}
    for name, knots in splines.items():
        number = spec.numbers[name]
        if knots is not None and _has_outliers(knots, number):
            yield (
                f"{name} runs from {number.lower:g} to {number.upper:g}, but some values lie so "
                "far from the rest that its spline may miss their detail. Look for codes of "
                "missing values, or take a log."
            )

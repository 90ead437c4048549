"""Columns as float64: numbers, calls on them, and times in days."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.data.culprits import text_held
from jaxsmooth._frames.data.plain import Column
from jaxsmooth._frames.data.zones import MOST_ZONES
from jaxsmooth._frames.formula.atoms import Variable
from jaxsmooth._frames.spec.spec import Number

DAY = 86_400 * 10**9  # nanoseconds
LARGEST = 1e100  # from here on, a number is too large to square and sum
KIND_NAMES = {
    "number": "numbers",
    "time": "dates or times",
    "duration": "durations",
    "boolean": "booleans",
    "text": "text",
}


class Remedies(NamedTuple):
    """What helps if a column holds text, or a zero under a log. `{0}` stands for its name."""

    text: str = "Convert it to numbers or dates."
    zero: str = ""


TERM_REMEDIES = Remedies(
    "Convert it to numbers or dates; labels go in a formula as C({0}) or (1 | {0}).",
    " log1p({0}) and sqrt({0}) allow zeros.",
)
OFFSET_REMEDIES = Remedies(
    zero=" A row without exposure says nothing of the rate: drop it, or give it weight zero."
)
RESPONSE_REMEDIES = Remedies(
    'Convert it to numbers. A response of two labels needs family="binomial"; there is no ordinal '
    "or multinomial family.",
    ' For counts, fit {0} itself with family="negative_binomial". Otherwise log1p({0}) and '
    "sqrt({0}) allow zeros.",
)


def _without_labels(column: Column, name: str, remedies: Remedies) -> np.ndarray:
    if column.labels is None:
        return column.values
    if column.kind != "text":
        return column.labels[column.values]
    raise ValueError(
        f"Column {name!r} must hold numbers here, but it holds {text_held(column)}. "
        + remedies.text.format(quoted(name))
    )


def _days(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Days since the earliest time, or in each duration; and that time, in nanoseconds."""
    unit, count = np.datetime_data(values.dtype)
    if unit not in ("s", "ms", "us", "ns") or count != 1:
        unit = "ns" if unit in ("ns", "ps", "fs", "as", "us", "ms") else "s"
        values = values.astype(f"{values.dtype.kind}8[{unit}]")
    tick = int(np.timedelta64(1, unit) / np.timedelta64(1, "ns"))  # type: ignore[call-overload]
    ticks = values.astype(np.int64)
    if values.dtype.kind == "m":
        return ticks / (DAY // tick), 0
    first = ticks.min()
    # Unsigned, because the gap between two int64 can exceed the largest one.
    return (ticks - first).view(np.uint64) / (DAY // tick), int(first) * tick


def measure(
    column: Column,
    variable: Variable,
    row_of: Callable[[int], int] | None,
    remedies: Remedies | None = None,
) -> tuple[np.ndarray, Number]:
    """A fresh array of a variable's values, and its description. The column is complete.

    A value that is not finite is an error at the row `row_of(i)`, or without `row_of` a NaN.
    """
    remedies = remedies or Remedies()
    raw = _without_labels(column, variable.column, remedies)
    kind = {"M": "time", "m": "duration"}.get(raw.dtype.kind, "number")
    if kind == "time" and variable.call:
        raise ValueError(f"{variable.name} has no meaning: {variable.column!r} holds dates.")
    given, origin = (raw, 0) if kind == "number" else _days(raw)
    with np.errstate(all="ignore"):
        values = np.array(given, float)
        if variable.call:
            getattr(np, variable.call)(values, out=values)
        lower, upper, mean = float(values.min()), float(values.max()), float(values.mean())
    if not max(abs(lower), abs(upper)) < LARGEST:
        bad = ~(abs(values) < LARGEST)
        if row_of is not None:
            first = int(bad.argmax())
            row, count = row_of(first), int(bad.sum())
            raise ValueError(_not_finite(variable, given[first], row, count, remedies))
        values[bad] = np.nan
    return values, Number(
        variable.column, variable.call, kind, origin, column.zone, lower, upper, mean
    )


def _not_finite(variable: Variable, value: float, row: int, count: int, remedies: Remedies) -> str:
    place = f"Column {variable.column!r} is {value:g} in row {row:,} (counting from 0)"
    others = f" {count:,} rows are affected." if count > 1 else ""
    if not np.isfinite(value):
        return f"{place}.{others} Mend such values, or set them to NaN to drop their rows."
    if not variable.call:
        return f"{place}, too large to square.{others} Rescale it."
    hint = remedies.zero.format(quoted(variable.column)) if value == 0 else ""
    return f"{place}, so {variable.name} is not finite.{others}{hint}"


def origin_gap(own: Number, known: Number) -> float:
    """What to add to values measured as `own` to put them on the scale of `known`."""
    if own.kind != known.kind:
        raise ValueError(
            f"Column {own.column!r} holds {KIND_NAMES[own.kind]} here, but "
            f"{KIND_NAMES[known.kind]} in the data that the model was built on."
        )
    if (own.zone is None) != (known.zone is None):
        raise ValueError(
            f"Column {own.column!r} has times both with and without a zone "
            f"({own.zone or known.zone}). Give all of them a zone, or none."
        )
    return (own.origin - known.origin) / DAY


def merge_numbers(a: Number, n_a: int, b: Number, n_b: int) -> Number:
    """The description of two batches together."""
    gap = origin_gap(b, a)
    if gap < 0:
        return merge_numbers(b, n_b, a, n_a)
    zones = dict.fromkeys(f"{a.zone},{b.zone}".split(","))
    return replace(
        a,
        zone=a.zone and ",".join(list(zones)[:MOST_ZONES]),
        lower=min(a.lower, b.lower + gap),
        upper=max(a.upper, b.upper + gap),
        mean=a.mean + (b.mean + gap - a.mean) * n_b / (n_a + n_b),
    )

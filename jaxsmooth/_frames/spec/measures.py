"""Reading a column as float64: plain numbers, transforms such as `log(x)`, and times in days."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.data.plain import Column
from jaxsmooth._frames.data.spellings import text_held
from jaxsmooth._frames.data.zones import MOST_ZONES
from jaxsmooth._frames.formula.atoms import Variable
from jaxsmooth._frames.spec.spec import Number

RowFinder = Callable[[int], int]  # from a position among some rows to that in the user's data

DAY = 86_400 * 10**9  # nanoseconds
_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
LARGEST = 1e100  # from here on, a number is too large to square and sum
KIND_NAMES = {
    "number": "numbers",
    "time": "dates or times",
    "duration": "durations",
    "boolean": "booleans",
    "text": "text",
}


class Remedies(NamedTuple):
    """The advice for a column that holds text, or a zero under a log. `{0}` stands for its name."""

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
    """The value in each row of a column that must not be text."""
    if column.labels is None:
        return column.values
    if column.kind != "text":
        return column.labels[column.values]
    raise ValueError(
        f"Column {name!r} must hold numbers here, but it holds {text_held(column)}. "
        + remedies.text.format(quoted(name))
    )


def _days(values: np.ndarray) -> tuple[np.ndarray, int]:
    """Durations in days, or times in days since the earliest; and that origin, in nanoseconds."""
    unit, multiple = np.datetime_data(values.dtype)
    if unit not in _NANOSECONDS or multiple != 1:
        unit = "ns" if unit in ("ns", "ps", "fs", "as", "us", "ms") else "s"
        values = values.astype(f"{values.dtype.kind}8[{unit}]")
    nanoseconds_per_tick = _NANOSECONDS[unit]
    ticks_per_day = DAY // nanoseconds_per_tick
    ticks = values.astype(np.int64)
    if values.dtype.kind == "m":
        return ticks / ticks_per_day, 0
    first = ticks.min()
    # Unsigned, because the gap between two int64 can exceed the largest one.
    return (ticks - first).view(np.uint64) / ticks_per_day, int(first) * nanoseconds_per_tick


def measure(
    column: Column,
    variable: Variable,
    row_of: RowFinder | None,
    remedies: Remedies | None = None,
) -> tuple[np.ndarray, Number]:
    """A variable's values in a new array, and their description. No row of the column is missing.

    A value that is not finite is an error at the row `row_of(i)`, or without `row_of` a NaN.
    """
    remedies = remedies or Remedies()
    raw = _without_labels(column, variable.column, remedies)
    kind = {"M": "time", "m": "duration"}.get(raw.dtype.kind, "number")
    if kind == "time" and variable.call:
        raise ValueError(f"{variable.name} has no meaning: {variable.column!r} holds dates.")
    origin = 0
    if kind != "number":
        raw, origin = _days(raw)

    with np.errstate(all="ignore"):
        values = np.array(raw, float)
        if variable.call:
            getattr(np, variable.call)(values, out=values)
        lower = float(values.min())
        upper = float(values.max())
        mean = float(values.mean())
    if not max(abs(lower), abs(upper)) < LARGEST:  # which holds for NaN too
        bad = ~(abs(values) < LARGEST)
        if row_of is not None:
            first = int(bad.argmax())
            count = int(bad.sum())
            raise ValueError(_not_finite(variable, raw[first], row_of(first), count, remedies))
        values[bad] = np.nan
    number = Number(variable.column, variable.call, kind, origin, column.zone, lower, upper, mean)
    return values, number


def rows_affected(count: int) -> str:
    """The sentence that follows an error about one row, if others have the same fault."""
    return f" {count:,} rows are affected." if count > 1 else ""


def _not_finite(variable: Variable, value: float, row: int, count: int, remedies: Remedies) -> str:
    place = f"Column {variable.column!r} is {value:g} in row {row:,} (counting from 0)"
    others = rows_affected(count)
    if not np.isfinite(value):
        return f"{place}.{others} Mend such values, or set them to NaN to drop their rows."
    if not variable.call:
        return f"{place}, too large to square.{others} Rescale it."
    hint = remedies.zero.format(quoted(variable.column)) if value == 0 else ""
    return f"{place}, so {variable.name} is not finite.{others}{hint}"


def origin_gap(new: Number, known: Number) -> float:
    """What to add to values that are measured as `new`, to put them on the scale of `known`."""
    if new.kind != known.kind:
        raise ValueError(
            f"Column {new.column!r} holds {KIND_NAMES[new.kind]} here, but "
            f"{KIND_NAMES[known.kind]} in the data that the model was built on."
        )
    if (new.zone is None) != (known.zone is None):
        raise ValueError(
            f"Column {new.column!r} has times both with and without a zone "
            f"({new.zone or known.zone}). Give all of them a zone, or none."
        )
    return (new.origin - known.origin) / DAY


def merge_numbers(a: Number, n_a: int, b: Number, n_b: int) -> Number:
    """The description of two batches together, of `n_a` and `n_b` rows, from the earlier origin."""
    gap = origin_gap(b, a)
    if gap < 0:
        return merge_numbers(b, n_b, a, n_a)
    zone = a.zone
    if zone:
        distinct_zones = list(dict.fromkeys(f"{zone},{b.zone}".split(",")))
        zone = ",".join(distinct_zones[:MOST_ZONES])
    return replace(
        a,
        zone=zone,
        lower=min(a.lower, b.lower + gap),
        upper=max(a.upper, b.upper + gap),
        mean=a.mean + (b.mean + gap - a.mean) * n_b / (n_a + n_b),
    )

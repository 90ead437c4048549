"""`Column`, which holds a column as plain NumPy arrays, whichever library it came from."""

import sys
from dataclasses import dataclass, replace

import numpy as np

_KINDS = {"b": "boolean", "M": "time", "m": "duration", "U": "text", "O": "text"}


@dataclass(frozen=True)
class Column:
    """Numbers, booleans, times or text, one for each row.

    Without `labels`, `values` holds them directly. With `labels` the column is categorical, and
    `values` holds positions in the labels. Text is a NumPy string array, or an array of Python
    strings.
    """

    values: np.ndarray
    missing: np.ndarray | None = None  # a mask of the rows, or None if none is missing
    labels: np.ndarray | None = None
    declared: bool = False  # whether the user made it a factor
    ordered: bool = False  # whether the order of the labels is the user's
    zone: str | None = None  # of times, which are then held in UTC
    exact: np.ndarray | None = None  # the Python numbers behind `labels`, or else behind `values`
    foreign: str | None = None  # the type of objects that are known only by their text
    doubt: str | None = None  # why the labels may not be those that were meant

    def __len__(self) -> int:
        return len(self.values)

    @property
    def dtype(self) -> np.dtype:
        """The type of what the rows hold, which for a categorical column is that of its labels."""
        return self.values.dtype if self.labels is None else self.labels.dtype

    @property
    def kind(self) -> str:
        """One of number, boolean, time, duration and text."""
        return _KINDS.get(self.dtype.kind, "number")

    def take(self, rows: np.ndarray) -> "Column":
        missing = None if self.missing is None else _mask_or_none(self.missing[rows])
        exact = self.exact
        if exact is not None and self.labels is None:
            exact = exact[rows]
        return replace(self, values=self.values[rows], missing=missing, exact=exact)

    def spelled_out(self) -> "Column":
        """The same rows without `labels`: each holds its label in place of a position."""
        if self.labels is None:
            return self
        exact = None if self.exact is None else self.exact[self.values]
        return replace(self, values=self.labels[self.values], labels=None, exact=exact)


class UnreadableError(Exception):
    """A column holds neither numbers, times nor labels. The message follows the column's name."""


def refusal(name: object, nested: bool = False) -> UnreadableError:
    """The error for a column of the type with this name."""
    if nested:
        return UnreadableError(
            f"holds lists or other containers ({name!s:.80}), not one value a row"
        )
    return UnreadableError(f"holds {name!s:.80}, which is neither numbers, times nor labels")


def kind_of(values: np.ndarray) -> str:
    """As `Column.kind`, for an array."""
    return _KINDS.get(values.dtype.kind, "number")


def is_from(value: object, module: str, *classes: str) -> bool:
    """`isinstance` for classes of an optional library, without importing that library."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, c) for c in classes))


def _mask_or_none(mask: np.ndarray | None) -> np.ndarray | None:
    return mask if mask is not None and mask.any() else None


def from_values(
    values: np.ndarray, missing: np.ndarray | None = None, zone: str | None = None
) -> Column:
    """A column of numbers, booleans or times. NaN and NaT count as missing, beside the mask."""
    if values.dtype.kind in "fMm":
        is_nan = np.isnan(values)
        missing = is_nan if missing is None else is_nan | missing
    if values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] == "generic":
        raise UnreadableError("holds timedelta64 without a unit")
    return Column(values, _mask_or_none(missing), zone=zone)


def looked_up(codes: np.ndarray, entries: Column, category: bool = False) -> Column:
    """The column whose rows are `entries[codes]`, where a code of -1 is a missing value.

    The result is categorical if the entries are text, or if `category` asks for that.
    """
    if entries.missing is not None:
        # Drop the missing entries, and renumber. The appended one keeps a code of -1 missing.
        absent = np.append(entries.missing, True)
        codes = np.where(absent, -1, np.cumsum(~absent) - 1)[codes]
        entries = entries.take(np.flatnonzero(~absent))
    if not len(entries):
        return from_values(np.full(len(codes), np.nan))
    missing = _mask_or_none(codes < 0)
    if category or (entries.labels is None and entries.kind == "text"):
        entries = entries.spelled_out()
        return replace(entries, values=codes, missing=missing, labels=entries.values)
    return replace(entries.take(codes), missing=missing)

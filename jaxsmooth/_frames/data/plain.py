"""A column as plain NumPy arrays, whichever library it came from."""

import sys
from dataclasses import dataclass, replace

import numpy as np


@dataclass(frozen=True)
class Column:
    """`values` holds numbers, booleans, times or text; or, with `labels`, positions in these.

    Text is a NumPy string array, or an array of Python strings.
    """

    values: np.ndarray
    missing: np.ndarray | None = None  # None if no row is
    labels: np.ndarray | None = None
    declared: bool = False  # whether the user made it a factor
    ordered: bool = False  # whether the order of the labels is the user's
    zone: str | None = None
    exact: np.ndarray | None = None  # the Python numbers that `labels`, or else `values`, round
    foreign: str | None = None  # the type of objects that are known only by their text
    doubt: str | None = None  # why the labels may not be those that were meant

    def __len__(self) -> int:
        return len(self.values)

    @property
    def kind(self) -> str:
        """One of number, boolean, time, duration and text."""
        return kind_of(self.values if self.labels is None else self.labels)

    def take(self, rows: np.ndarray) -> "Column":
        missing = None if self.missing is None else _any(self.missing[rows])
        exact = self.exact if self.exact is None or self.labels is not None else self.exact[rows]
        return replace(self, values=self.values[rows], missing=missing, exact=exact)

    def spelled_out(self) -> "Column":
        """The same rows, each with its own value in place of a position."""
        if self.labels is None:
            return self
        exact = None if self.exact is None else self.exact[self.values]
        return replace(self, values=self.labels[self.values], labels=None, exact=exact)


class UnreadableError(Exception):
    """A column of something that is neither numbers, times nor labels."""


def refusal(name: object, nested: bool = False) -> UnreadableError:
    """The error for a column of the type with this name."""
    if nested:
        return UnreadableError(
            f"holds lists or other containers ({name!s:.80}), not one value a row"
        )
    return UnreadableError(f"holds {name!s:.80}, which is neither numbers, times nor labels")


def kind_of(values: np.ndarray) -> str:
    kinds = {"b": "boolean", "M": "time", "m": "duration", "U": "text", "O": "text"}
    return kinds.get(values.dtype.kind, "number")


def is_from(value: object, module: str, *classes: str) -> bool:
    """`isinstance`, without importing a library that the user has not."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, c) for c in classes))


def _any(mask: np.ndarray | None) -> np.ndarray | None:
    return mask if mask is not None and mask.any() else None


def from_values(
    values: np.ndarray, missing: np.ndarray | None = None, zone: str | None = None
) -> Column:
    """Numbers, booleans or times. NaN and NaT are missing too."""
    if values.dtype.kind in "fMm":
        own = np.isnan(values)
        missing = own if missing is None else own | missing
    if values.dtype.kind == "m" and np.datetime_data(values.dtype)[0] == "generic":
        raise UnreadableError("holds timedelta64 without a unit")
    return Column(values, _any(missing), zone=zone)


def looked_up(codes: np.ndarray, entries: Column, category: bool = False) -> Column:
    """The column whose rows are `entries[codes]`; a code of -1 is missing.

    Text keeps its entries as labels, and so does a `category`.
    """
    if entries.missing is not None:
        absent = np.append(entries.missing, True)
        codes = np.where(absent, -1, np.cumsum(~absent) - 1)[codes]
        entries = entries.take(np.flatnonzero(~absent))
    if not len(entries):
        return from_values(np.full(len(codes), np.nan))
    if entries.labels is not None and not category:
        return replace(entries.take(codes), missing=_any(codes < 0))
    entries = entries.spelled_out()
    if category or entries.kind == "text":
        return replace(entries, values=codes, missing=_any(codes < 0), labels=entries.values)
    return replace(entries.take(codes), missing=_any(codes < 0))

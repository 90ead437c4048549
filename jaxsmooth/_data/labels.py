"""Levels of factors and groups: finding them, and matching new labels to them."""

from typing import Any, NamedTuple

import numpy as np

from jaxsmooth._data.columns import Column
from jaxsmooth._data.hashing import find_equal


class Coded(NamedTuple):
    """Rows as positions in `levels`, which are distinct and all in use."""

    levels: np.ndarray
    codes: np.ndarray


def factorize(values: np.ndarray) -> Coded:
    """The sorted levels of an array. Whole numbers in a narrow range need no sort."""
    if len(values) and values.dtype.kind in "iuf":
        low, high = values.min().item(), values.max().item()
        if high - low <= 8 * len(values) + 1024 and -(2**52) < low <= high < 2**52:
            whole = values.astype(np.intp)
            if values.dtype.kind != "f" or (whole == values).all():
                if low:
                    whole -= int(low)
                seen = np.zeros(int(high - low) + 1, bool)
                seen[whole] = True
                present = np.flatnonzero(seen)
                if len(present) < len(seen):
                    whole = (np.cumsum(seen) - 1).take(whole)
                return Coded(present + int(low), whole)
    rows, codes = find_equal(values)
    levels, ranks = np.unique(values[rows], return_inverse=True)
    return Coded(_widened(levels), ranks.take(codes))


def _widened(levels: np.ndarray) -> np.ndarray:
    """Levels in a dtype in which they compare equal across frames."""
    if levels.dtype.kind == "f" and levels.dtype.itemsize < 8:
        return levels.astype(str).astype(float)  # so that 0.1 stays the label 0.1
    if levels.dtype.kind == "u" and levels.max(initial=0) < 2**63:
        return levels.astype(np.int64)
    return levels


def code(column: Column) -> Coded:
    """The levels in use of a column with nothing missing: in the user's order, or else sorted."""
    if column.labels is None:
        return factorize(column.values)
    used, codes = factorize(column.values)
    labels = column.labels[used]
    if column.ordered and len(set(labels.tolist())) == len(labels):
        return Coded(labels, codes)
    levels, ranks = np.unique(labels, return_inverse=True)
    return Coded(levels, ranks.take(codes))


def label_text(label: Any) -> str:
    """A label as it is shown, and as it is compared with labels of another type."""
    if isinstance(label, np.datetime64):
        return str(np.datetime_as_string(label, unit="auto"))
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def _family(levels: np.ndarray) -> str:
    return "i" if levels.dtype.kind == "b" else levels.dtype.kind


def positions(labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Where each label stands in `levels`. Labels that do not are numbered -1, -2, ..."""
    if _family(labels) != _family(levels):
        labels, levels = (np.array([label_text(v) for v in a], str) for a in (labels, levels))
    order = None if (levels[1:] > levels[:-1]).all() else np.argsort(levels)
    found = np.minimum(np.searchsorted(levels, labels, sorter=order), len(levels) - 1)
    found = found if order is None else order[found]
    new = levels[found] != labels
    found[new] = -1 - np.arange(new.sum())
    return found


def recode(coded: Coded, levels: np.ndarray) -> np.ndarray:
    """The rows as positions in `levels`; each new label gets a negative code of its own."""
    if coded.levels is levels:
        return coded.codes
    return positions(coded.levels, levels).take(coded.codes)


def merge(levels: np.ndarray | None, more: np.ndarray) -> np.ndarray:
    """The sorted union of the levels of two batches."""
    if levels is None:
        return more
    new = more[positions(more, levels) < 0]
    return np.sort(np.concatenate([levels, new]), kind="stable") if len(new) else levels


def listed(labels: np.ndarray, most: int = 8) -> str:
    shown = ", ".join(repr(label_text(label)) for label in labels[:most])
    return shown + (", ..." if len(labels) > most else "")

"""Levels of factors and groups: finding them, and matching new labels to them."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth._frames.data.hashing import find_equal
from jaxsmooth._frames.data.plain import Column
from jaxsmooth._frames.data.text import label_text, label_texts, listed, text_array

_WHOLE = 2**53  # below this, a float holds every whole number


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
    if levels.dtype.kind == "f":
        wide = levels.astype(float)
        whole = wide == np.floor(wide)
        if whole.all() and abs(wide).max(initial=0) < 2**63:
            return levels.astype(np.int64)
        if levels.dtype.itemsize < 8:  # so that 0.1 stays the label 0.1
            return np.where(whole, wide, levels.astype(str).astype(float))
        return wide if (wide == levels).all() else levels
    if levels.dtype.kind in "iu" and levels.max(initial=0) < 2**63:
        return levels.astype(np.int64, copy=False)
    return levels


def _numbered(items: Sequence[Any], levels: Sequence[Any]) -> np.ndarray:
    """Where each of some Python objects stands among the distinct `levels`, or -1."""
    places = dict(zip(levels, range(len(levels)), strict=True))
    return np.array([places.get(item, -1) for item in items], np.intp)


def _code_exact(numbers: list[Any], ordered: bool) -> Coded:
    """Levels that keep every digit: floats if those do, or else text in the order of its values."""
    distinct = list(dict.fromkeys(numbers)) if ordered else sorted(set(numbers))
    levels, texts = np.array(distinct, float), list(map(label_text, distinct))
    kept = abs(levels).max() < _WHOLE and label_texts(levels) == texts
    return Coded(_widened(levels) if kept else text_array(texts), _numbered(numbers, distinct))


def _code_labels(labels: np.ndarray, ordered: bool) -> Coded:
    if labels.dtype.kind != "O" and not ordered:
        return Coded(*np.unique(labels, return_inverse=True))
    items = labels.tolist()
    distinct = list(dict.fromkeys(items)) if ordered else sorted(set(items))
    if ordered and len(distinct) == len(items):
        return Coded(labels, np.arange(len(items)))
    codes = _numbered(items, distinct)
    return Coded(labels[np.unique(codes, return_index=True)[1]], codes)


def code(column: Column) -> Coded:
    """The levels in use of a column with nothing missing: in the user's order, or else sorted."""
    if column.labels is None:
        if column.exact is None or np.isinf(column.values).any():
            return factorize(column.values)
        return _code_exact(column.exact.tolist(), False)
    used, codes = factorize(column.values)
    labels = column.labels[used]
    if column.exact is None or np.isinf(labels).any():
        levels, ranks = _code_labels(_widened(labels), column.ordered)
    else:
        levels, ranks = _code_exact(column.exact[used].tolist(), column.ordered)
    # A level that stands in the user's order has its own position already.
    same = column.ordered and len(levels) == len(used)
    return Coded(levels, codes if same else ranks.take(codes))


def all_levels(column: Column) -> np.ndarray:
    """The levels of a column with labels, those that no row has among them."""
    assert column.labels is not None
    return code(replace(column, values=np.arange(len(column.labels)), missing=None)).levels


def label_doubt(column: Column, levels: np.ndarray) -> str | None:
    """Why the levels of a column may not be those that were meant."""
    dtype = (column.values if column.labels is None else column.labels).dtype
    if dtype.kind != "f" or column.exact is not None:
        return column.doubt
    large = levels[abs(levels) >= 2.0 ** (np.finfo(dtype).nmant + 1)]
    if not len(large):
        return None
    return (
        f"holds labels as {dtype.name}, which rounds numbers as large as {listed(large, 1)}, so "
        "different labels may have become one. Read the column as integers or as text."
    )


def _common_type(a: np.ndarray, b: np.ndarray) -> np.dtype | None:
    """A dtype that holds both arrays exactly and compactly, if there is one."""
    kinds = {a.dtype.kind, b.dtype.kind}
    if "O" in kinds or (len(kinds) > 1 and not kinds <= set("biuf")):
        return None
    common = np.promote_types(a.dtype, b.dtype)
    if a.dtype == b.dtype:
        return common
    if kinds == {"U"}:
        compact = (len(a) + len(b)) * common.itemsize <= 4 * (a.nbytes + b.nbytes) + 2**22
        return common if compact else None
    if kinds <= set("Mm"):
        try:
            kept = all((own.astype(common).astype(own.dtype) == own).all() for own in (a, b))
        except OverflowError:
            kept = False
        return common if kept else None
    if kinds == {"i", "u"}:
        return np.dtype(np.uint64) if min(a.min(), b.min()) >= 0 else None
    whole = (own for own in (a, b) if own.dtype.kind in "iu" and common.kind == "f")
    return common if all(-_WHOLE < own.min() <= own.max() < _WHOLE for own in whole) else None


def is_rising(levels: np.ndarray) -> bool:
    return bool((levels[1:] > levels[:-1]).all())


def positions(labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Where each label stands in `levels`. Labels that do not are numbered -1, -2, ..."""
    common = _common_type(labels, levels)
    if common is None:
        found = _numbered(label_texts(labels), label_texts(levels))
        new = found < 0
    else:
        labels, levels = (own.astype(common, copy=False) for own in (labels, levels))
        order = None if is_rising(levels) else np.argsort(levels)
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


def extended(levels: np.ndarray, more: np.ndarray) -> np.ndarray:
    """`levels`, then those of `more` that are new. Without a common type, they become text."""
    new = more[positions(more, levels) < 0]
    if not len(new):
        return levels
    common = _common_type(levels, new)
    if common is None:
        return text_array(label_texts(levels) + label_texts(new))
    return np.concatenate([levels.astype(common, copy=False), new.astype(common, copy=False)])


def merge(levels: np.ndarray | None, more: np.ndarray) -> np.ndarray:
    """The union of the levels of two batches, sorted if it has grown."""
    if levels is None:
        return more
    union = extended(levels, more)
    return levels if union is levels else np.sort(union, kind="stable")

"""The levels of factors and groups: finding them, and matching new labels to known levels.

A *label* is the value in a row, and the *levels* are the distinct labels. A row's *code* is the
position of its label among the levels. Labels may be numbers, text or times, and one that is stored
as 3 in one frame must match 3.0 or "3" in another.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth._frames.data.hashing import find_equal
from jaxsmooth._frames.data.plain import Column
from jaxsmooth._frames.data.text import label_text, label_texts, listed, text_array

_EXACT_INTEGERS = 2**53  # below this, a float holds every whole number


class Coded(NamedTuple):
    """A factor: its distinct `levels`, all of which occur, and each row's position among them."""

    levels: np.ndarray
    codes: np.ndarray


def _factorize_by_counting(values: np.ndarray) -> Coded | None:
    """`factorize` without a sort, if the values are whole numbers in a narrow range."""
    if not len(values) or values.dtype.kind not in "iuf":
        return None
    low = values.min().item()
    high = values.max().item()
    if not (high - low <= 8 * len(values) + 1024 and -(2**52) < low <= high < 2**52):
        return None
    codes = values.astype(np.intp)
    if values.dtype.kind == "f" and not (codes == values).all():
        return None
    if low:
        codes -= int(low)
    occurs = np.zeros(int(high - low) + 1, bool)
    occurs[codes] = True
    present = np.flatnonzero(occurs)
    if len(present) < len(occurs):
        codes = (np.cumsum(occurs) - 1).take(codes)
    return Coded(present + int(low), codes)


def factorize(values: np.ndarray) -> Coded:
    """The sorted levels of an array, and the code of each row."""
    coded = _factorize_by_counting(values)
    if coded is not None:
        return coded
    rows, codes = find_equal(values)
    levels, ranks = np.unique(values[rows], return_inverse=True)
    return Coded(_widened(levels), ranks.take(codes))


def _widened(levels: np.ndarray) -> np.ndarray:
    """Numeric levels as int64 or float64, so that equal labels from different frames are equal."""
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


def _object_positions(items: Sequence[Any], levels: Sequence[Any]) -> np.ndarray:
    """Where each of some Python objects stands among the distinct `levels`, or -1."""
    places = dict(zip(levels, range(len(levels)), strict=True))
    return np.array([places.get(item, -1) for item in items], np.intp)


def _distinct_objects(items: list[Any], ordered: bool) -> list[Any]:
    """The distinct items: in order of first appearance if `ordered`, and otherwise sorted."""
    return list(dict.fromkeys(items)) if ordered else sorted(set(items))


def _code_exact(numbers: list[Any], ordered: bool) -> Coded:
    """Code Python numbers, such as long integers and decimals, without losing a digit.

    The levels are floats if those keep every digit. Otherwise they are text, in numeric order.
    """
    distinct = _distinct_objects(numbers, ordered)
    floats = np.array(distinct, float)
    texts = list(map(label_text, distinct))
    if abs(floats).max() < _EXACT_INTEGERS and label_texts(floats) == texts:
        levels = _widened(floats)
    else:
        levels = text_array(texts)
    return Coded(levels, _object_positions(numbers, distinct))


def _code_labels(labels: np.ndarray, ordered: bool) -> Coded:
    """Code the labels of a categorical column, among which there may be repeats."""
    if labels.dtype.kind != "O" and not ordered:
        return Coded(*np.unique(labels, return_inverse=True))
    items = labels.tolist()
    distinct = _distinct_objects(items, ordered)
    if ordered and len(distinct) == len(items):
        return Coded(labels, np.arange(len(items)))
    codes = _object_positions(items, distinct)
    return Coded(labels[np.unique(codes, return_index=True)[1]], codes)


def code(column: Column) -> Coded:
    """A column without missing values as a factor. Levels keep the user's order, or are sorted."""
    if column.labels is None:
        if column.exact is None or np.isinf(column.values).any():
            return factorize(column.values)
        return _code_exact(column.exact.tolist(), ordered=False)
    used, codes = factorize(column.values)
    labels = column.labels[used]
    if column.exact is None or np.isinf(labels).any():
        levels, ranks = _code_labels(_widened(labels), column.ordered)
    else:
        levels, ranks = _code_exact(column.exact[used].tolist(), column.ordered)
    if column.ordered and len(levels) == len(used):  # no label moved, and none was merged
        return Coded(levels, codes)
    return Coded(levels, ranks.take(codes))


def all_levels(column: Column) -> np.ndarray:
    """The levels of a categorical column, including those that no row has."""
    assert column.labels is not None
    return code(replace(column, values=np.arange(len(column.labels)), missing=None)).levels


def label_doubt(column: Column, levels: np.ndarray) -> str | None:
    """The end of a warning that the levels may not be the intended ones, or None if all is well."""
    dtype = column.dtype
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
    """A dtype that holds both arrays exactly and without wasting memory, if there is one."""
    kinds = {a.dtype.kind, b.dtype.kind}
    if "O" in kinds or (len(kinds) > 1 and not kinds <= set("biuf")):
        return None
    common = np.promote_types(a.dtype, b.dtype)
    if a.dtype == b.dtype:
        return common
    if kinds == {"U"}:  # NumPy pads every string to the longest
        compact = (len(a) + len(b)) * common.itemsize <= 4 * (a.nbytes + b.nbytes) + 2**22
        return common if compact else None
    if kinds <= set("Mm"):  # a finer unit of time has a shorter range
        try:
            exact = all((x.astype(common).astype(x.dtype) == x).all() for x in (a, b))
        except OverflowError:
            exact = False
        return common if exact else None
    if kinds == {"i", "u"}:  # NumPy may promote these to floats
        return np.dtype(np.uint64) if min(a.min(), b.min()) >= 0 else None
    if common.kind == "f":
        integers = [x for x in (a, b) if x.dtype.kind in "iu"]
        if any(x.min() <= -_EXACT_INTEGERS or x.max() >= _EXACT_INTEGERS for x in integers):
            return None
    return common


def is_rising(levels: np.ndarray) -> bool:
    return bool((levels[1:] > levels[:-1]).all())


def positions(labels: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The position of each label in `levels`. Those that are not there get -1, -2, and so on.

    Labels and levels that have no common type are compared as text.
    """
    common = _common_type(labels, levels)
    if common is None:
        places = _object_positions(label_texts(labels), label_texts(levels))
        is_new = places < 0
    else:
        labels = labels.astype(common, copy=False)
        levels = levels.astype(common, copy=False)
        order = None if is_rising(levels) else np.argsort(levels)
        places = np.minimum(np.searchsorted(levels, labels, sorter=order), len(levels) - 1)
        if order is not None:
            places = order[places]
        is_new = levels[places] != labels
    places[is_new] = -1 - np.arange(is_new.sum())
    return places


def recode(coded: Coded, levels: np.ndarray) -> np.ndarray:
    """The codes of the rows among other `levels`. Each new label gets a different negative code."""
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
    """The union of the levels of two batches. It is sorted, unless `more` adds nothing."""
    if levels is None:
        return more
    union = extended(levels, more)
    return levels if union is levels else np.sort(union, kind="stable")

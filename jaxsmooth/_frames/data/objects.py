"""Reading a column of Python objects as the numbers, booleans, times or labels that they are."""

import datetime
import enum
import numbers
from collections.abc import Collection, Iterable
from dataclasses import replace
from decimal import Decimal
from itertools import compress
from typing import Any

import numpy as np

from jaxsmooth._frames.data.lookalikes import listed_pairs, respelled
from jaxsmooth._frames.data.plain import (
    Column,
    UnreadableError,
    from_values,
    is_from,
    looked_up,
    refusal,
)
from jaxsmooth._frames.data.text import label_text, text_array
from jaxsmooth._frames.data.zones import joined_zones, zones_of

# The first kind that fits counts, because to Python a bool is a number, and so is a timedelta64.
# A "name" is an object that serves as a label by its text.
_KINDS: tuple[tuple[str, Any], ...] = (
    ("text", str | bytes),
    ("boolean", bool | np.bool_),
    ("duration", datetime.timedelta | datetime.time | np.timedelta64),
    ("time", datetime.date | np.datetime64),
    ("number", numbers.Real | Decimal),
    ("name", enum.Enum),
)


def _is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, numbers.Number | np.generic) and bool(value != value)


def _kind(value: Any) -> str:
    """The kind of an object: one in `_KINDS`, or "foreign" if we know only how it prints.

    An object that cannot even serve as a label is refused.
    """
    for kind, bases in _KINDS:
        if isinstance(value, bases):
            return kind
    if is_from(value, "pandas", "Period"):
        return "time"
    if is_from(value, "pandas", "Interval") or is_from(value, "uuid", "UUID"):
        return "name"
    if isinstance(value, numbers.Complex):
        raise UnreadableError("holds complex numbers")
    cls = type(value)
    if isinstance(value, Collection) and not isinstance(value, tuple):
        raise refusal(cls.__name__, nested=True)
    prints_its_address = cls.__repr__ is object.__repr__ and cls.__str__ is object.__str__
    if callable(value) or prints_its_address:
        raise refusal(f"objects of type {cls.__name__}")
    return "foreign"


def _instant(value: Any) -> np.datetime64:
    """A date, time or period as a NumPy time, in UTC if it has a zone."""
    if hasattr(value, "to_timestamp"):
        value = value.to_timestamp()
    if hasattr(value, "to_datetime64"):
        return value.to_datetime64()
    if getattr(value, "tzinfo", None) is not None:
        value = value.replace(tzinfo=None) - (value.utcoffset() or datetime.timedelta(0))
    return np.datetime64(value)


def _duration(value: Any) -> np.timedelta64:
    """A duration as NumPy's. A time of day counts as the duration since midnight."""
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value, None) - datetime.datetime.min
    return value.to_timedelta64() if hasattr(value, "to_timedelta64") else np.timedelta64(value)


def _times(items: list[Any], kind: str) -> Column:
    zones = zones_of(items)
    if None in zones and len(zones) > 1:
        raise UnreadableError("mixes times with and without a zone")
    if kind == "duration":
        if len(zones) > 1:
            raise UnreadableError(f"holds times of day in several zones ({zones[0]}, {zones[1]})")
        return from_values(np.array([_duration(item) for item in items]))
    return from_values(np.array([_instant(item) for item in items]), zone=joined_zones(zones))


def _numbers(items: list[Any], types: set[type]) -> Column:
    """Numbers as integers where they fit, and otherwise as floats, with their exact values kept."""
    if len(types) == 1 and isinstance(items[0], float | np.floating):
        return Column(np.array(items))
    integral = all(issubclass(cls, numbers.Integral) for cls in types)
    if integral or all(abs(float(v)) <= 2**64 and v == int(v) for v in items):
        items = [int(item) for item in items]
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= min(items) and max(items) <= np.iinfo(dtype).max:
                return Column(np.array(items, dtype))
    if any(issubclass(cls, np.generic) for cls in types):
        items = [item.item() if isinstance(item, np.generic) else item for item in items]
    floats_may_round = any(issubclass(cls, numbers.Integral | Decimal) for cls in types)
    exact = np.array(items, object) if floats_may_round else None
    return Column(np.array([float(item) for item in items]), exact=exact)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, tuple):
        return str(tuple(v.item() if isinstance(v, np.generic) else v for v in value))
    return label_text(value)


def _first_collision(items: list[Any], texts: list[str]) -> tuple[Any, Any] | None:
    """The first two different objects that have the same text, if there are any."""
    if len(set(texts)) == len(texts):
        return None
    first_with_text: dict[str, Any] = {}
    for text, item in zip(texts, items, strict=True):
        first = first_with_text.setdefault(text, item)
        if type(first) is not type(item) or first != item:
            return first, item
    return None


def _labels(items: list[Any], kind_of_type: dict[type, str]) -> Column:
    """Objects as labels, each known by its text."""
    texts = list(map(_text, items))
    kinds = set(kind_of_type.values())
    is_mixed = len(kinds) > 1
    names = " and ".join(sorted(cls.__name__ for cls in kind_of_type))
    if is_mixed and "text" not in kinds:
        raise UnreadableError(f"mixes values of type {names}")

    collision = _first_collision(items, texts)
    if collision and len(kind_of_type) == 1:
        raise UnreadableError(f"holds different {names} values that read {_text(collision[0])!r}")
    if collision and is_mixed:  # such as 3 and "3"
        a, b = collision
        merged = f"mixes {names}, and {a!r:.60} and {b!r:.60} were taken as one label."
        return Column(text_array(texts), doubt=f"{merged} Give it one type.")

    doubt = None
    kept_apart = respelled(texts) if is_mixed else []
    if kept_apart:  # such as 3 and "003"
        doubt = (
            f"mixes {names}, and these were taken as different labels: {listed_pairs(kept_apart)}. "
            "Read all of it as text."
        )
    foreign = names if "foreign" in kinds else None
    return Column(text_array(texts), foreign=foreign, doubt=doubt)


def _typed(items: list[Any]) -> Column:
    """Objects of which none is missing, as a column of their common kind."""
    examples = dict(zip(map(type, items), items, strict=True))
    kind_of_type = {cls: _kind(example) for cls, example in examples.items()}
    kinds = set(kind_of_type.values())
    if kinds == {"boolean"}:
        return Column(np.array(items, bool))
    if kinds <= {"number", "boolean"}:
        return _numbers(items, set(kind_of_type))
    if kinds in ({"time"}, {"duration"}):
        return _times(items, kinds.pop())
    return _labels(items, kind_of_type)


def from_entries(items: list[Any]) -> Column:
    """A column of objects that seldom repeat, such as the categories of a factor."""
    if set(map(type, items)) <= {str}:
        return Column(text_array(items))
    present = np.array([not _is_missing(item) for item in items])
    if not present.any():
        return from_values(np.full(len(items), np.nan))
    if present.all():
        return _typed(items)
    entries = _typed(list(compress(items, present)))
    codes = np.where(present, np.cumsum(present) - 1, -1)
    return looked_up(codes, entries)


def _bins(codes: np.ndarray, distinct: list[Any]) -> Column:
    """Intervals of pandas as a factor, with the levels in the order of their ends."""
    present = (i for i, item in enumerate(distinct) if not _is_missing(item))
    order = sorted(present, key=lambda i: (distinct[i].left, distinct[i].right))
    ranks = np.full(len(distinct) + 1, -1)  # the extra entry keeps a code of -1 missing
    ranks[order] = np.arange(len(order))
    column = looked_up(ranks[codes], from_entries([distinct[i] for i in order]))
    return replace(column, declared=True, ordered=True)


def from_distinct(codes: np.ndarray, distinct: list[Any], rows: Iterable[Any]) -> Column:
    """The column `distinct[codes]`.

    The original `rows` are read only if objects that Python calls equal may differ for us.
    """
    if set(map(type, distinct)) <= {str}:
        return looked_up(codes, Column(text_array(distinct)))
    entries = from_entries(distinct)
    # Python calls 1 and True equal, and so the two times at which a clock that is set back in
    # autumn shows the same hour.
    if entries.zone or (entries.kind == "boolean" and int in set(map(type, rows))):
        return looked_up(np.arange(len(codes)), from_entries(list(rows)))
    is_bin = (is_from(item, "pandas", "Interval") or _is_missing(item) for item in distinct)
    if entries.kind == "text" and all(is_bin):
        return _bins(codes, distinct)
    return looked_up(codes, entries)


def from_objects(items: list[Any]) -> Column:
    """A column of any objects. Each distinct one is converted once."""
    try:
        places = {item: i for i, item in enumerate(dict.fromkeys(items))}
    except TypeError:
        if any(isinstance(item, bytearray) for item in items):
            return from_objects([bytes(v) if isinstance(v, bytearray) else v for v in items])
        unhashable = (type(item).__name__ for item in items if type(item).__hash__ is None)
        raise refusal(next(unhashable, type(items[0]).__name__), nested=True) from None
    codes = np.fromiter(map(places.__getitem__, items), np.intp, len(items))
    return from_distinct(codes, list(places), items)

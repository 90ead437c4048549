"""A column of Python objects, by what their types have in common."""

import datetime
import enum
import numbers
from collections.abc import Collection, Iterable
from dataclasses import replace
from decimal import Decimal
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

# The first that fits counts: to Python a bool is a number, and so is a timedelta64.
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
    """What the objects of this one's type are. Those that cannot be labels are refused."""
    own = type(value)
    if kind := next((kind for kind, bases in _KINDS if isinstance(value, bases)), None):
        return kind
    if is_from(value, "pandas", "Period"):
        return "time"
    if is_from(value, "pandas", "Interval") or is_from(value, "uuid", "UUID"):
        return "name"
    if isinstance(value, numbers.Complex):
        raise UnreadableError("holds complex numbers")
    if isinstance(value, Collection) and not isinstance(value, tuple):
        raise refusal(own.__name__, nested=True)
    if callable(value) or (own.__repr__ is object.__repr__ and own.__str__ is object.__str__):
        raise refusal(f"objects of type {own.__name__}")
    return "foreign"


def _instant(value: Any) -> np.datetime64:
    if hasattr(value, "to_timestamp"):
        value = value.to_timestamp()
    if hasattr(value, "to_datetime64"):
        return value.to_datetime64()
    if getattr(value, "tzinfo", None) is not None:
        value = value.replace(tzinfo=None) - (value.utcoffset() or datetime.timedelta(0))
    return np.datetime64(value)


def _duration(value: Any) -> np.timedelta64:
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value, None) - datetime.datetime.min
    return value.to_timedelta64() if hasattr(value, "to_timedelta64") else np.timedelta64(value)


def _times(items: list[Any], kind: str) -> Column:
    zones = zones_of(items)
    if None in zones and zones[1:]:
        raise UnreadableError("mixes times with and without a zone")
    if kind == "duration":
        if zones[1:]:
            raise UnreadableError(f"holds times of day in several zones ({zones[0]}, {zones[1]})")
        return from_values(np.array([_duration(item) for item in items]))
    return from_values(np.array([_instant(item) for item in items]), zone=joined_zones(zones))


def _numbers(items: list[Any], types: set[type]) -> Column:
    if len(types) == 1 and isinstance(items[0], float | np.floating):
        return Column(np.array(items))
    integral = all(issubclass(own, numbers.Integral) for own in types)
    if integral or all(abs(float(v)) <= 2**64 and v == int(v) for v in items):
        items = [int(item) for item in items]
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= min(items) and max(items) <= np.iinfo(dtype).max:
                return Column(np.array(items, dtype))
    if any(issubclass(own, np.generic) for own in types):
        items = [item.item() if isinstance(item, np.generic) else item for item in items]
    digits = any(issubclass(own, numbers.Integral | Decimal) for own in types)
    exact = np.array(items, object) if digits else None
    return Column(np.array([float(item) for item in items]), exact=exact)


def _text(value: Any) -> str:
    if isinstance(value, str):
        return str.__str__(value)
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, tuple):
        return str(tuple(v.item() if isinstance(v, np.generic) else v for v in value))
    return label_text(value)


def _labels(items: list[Any], kinds: dict[type, str]) -> Column:
    """Objects that are known by their text."""
    texts, found = list(map(_text, items)), set(kinds.values())
    names = " and ".join(sorted(own.__name__ for own in kinds))
    if len(found) > 1 and "text" not in found:
        raise UnreadableError(f"mixes values of type {names}")
    clashes = respelled(texts) if len(found) > 1 else []
    if len(set(texts)) < len(texts):
        first: dict[str, Any] = {}
        pairs = ((first.setdefault(t, item), item) for t, item in zip(texts, items, strict=True))
        same = [(a, b) for a, b in pairs if type(a) is not type(b) or a != b]
        if same and len(kinds) == 1:
            raise UnreadableError(f"holds different {names} values that read {_text(same[0][0])!r}")
        if same and len(found) > 1:
            a, b = same[0]
            doubt = f"mixes {names}, and {a!r:.60} and {b!r:.60} were taken as one label."
            return Column(text_array(texts), doubt=f"{doubt} Give it one type.")
    doubt = (
        f"mixes {names}, and these were taken as different labels: {listed_pairs(clashes)}. "
        "Read all of it as text."
    )
    foreign = names if "foreign" in found else None
    return Column(text_array(texts), foreign=foreign, doubt=doubt if clashes else None)


def _typed(items: list[Any]) -> Column:
    """Objects, none missing, as an array of their common type."""
    examples = dict(zip(map(type, items), items, strict=True))
    kinds = {own: _kind(example) for own, example in examples.items()}
    found = set(kinds.values())
    if found == {"boolean"}:
        return Column(np.array(items, bool))
    if found <= {"number", "boolean"}:
        return _numbers(items, set(kinds))
    if found in ({"time"}, {"duration"}):
        return _times(items, found.pop())
    return _labels(items, kinds)


def from_entries(items: list[Any]) -> Column:
    """Objects that seldom repeat, such as the values of a dictionary."""
    if set(map(type, items)) <= {str}:
        return Column(text_array(items))
    present = np.array([not _is_missing(item) for item in items])
    if not present.any():
        return from_values(np.full(len(items), np.nan))
    if present.all():
        return _typed(items)
    found = _typed([item for item, own in zip(items, present, strict=True) if own])
    return looked_up(np.where(present, np.cumsum(present) - 1, -1), found)


def _bins(codes: np.ndarray, distinct: list[Any]) -> Column:
    """Intervals are a factor, in the order of their ends."""
    present = (i for i, item in enumerate(distinct) if not _is_missing(item))
    order = sorted(present, key=lambda i: (distinct[i].left, distinct[i].right))
    ranks = np.full(len(distinct) + 1, -1)
    ranks[order] = np.arange(len(order))
    column = looked_up(ranks[codes], from_entries([distinct[i] for i in order]))
    return replace(column, declared=True, ordered=True)


def from_distinct(codes: np.ndarray, distinct: list[Any], rows: Iterable[Any]) -> Column:
    """The column `distinct[codes]`. Its `rows` are read only if equal objects may differ."""
    if set(map(type, distinct)) <= {str}:
        return looked_up(codes, Column(text_array(distinct)))
    entries = from_entries(distinct)
    # Python takes the hour that a clock repeats in autumn for its first run, and 1 for True.
    if entries.zone or (entries.kind == "boolean" and int in set(map(type, rows))):
        return looked_up(np.arange(len(codes)), from_entries(list(rows)))
    bins = (is_from(item, "pandas", "Interval") or _is_missing(item) for item in distinct)
    if entries.kind == "text" and all(bins):
        return _bins(codes, distinct)
    return looked_up(codes, entries)


def from_objects(items: list[Any]) -> Column:
    try:
        places = {item: i for i, item in enumerate(dict.fromkeys(items))}
    except TypeError:
        if any(isinstance(item, bytearray) for item in items):
            return from_objects([bytes(v) if isinstance(v, bytearray) else v for v in items])
        own = (type(item).__name__ for item in items if type(item).__hash__ is None)
        raise refusal(next(own, type(items[0]).__name__), nested=True) from None
    codes = np.fromiter(map(places.__getitem__, items), np.intp, len(items))
    return from_distinct(codes, list(places), items)

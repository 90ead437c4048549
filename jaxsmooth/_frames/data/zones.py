"""Time zones: one spelling for those of every library, and how far their clocks move.

A zone is kept as text, so that a fit can be saved. The text is its name in the IANA database, or
else the offsets from UTC that it takes at the data's times. Several names or offsets are joined by
commas.
"""

import os
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

MOST_ZONES = 8  # a column remembers at most this many
_SAMPLES = 1000  # this many times, a week apart, see every summer time in twenty years
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def zone_name(text: str | None) -> str | None:
    """Our spelling of a zone that a library gives as text, such as Europe/Berlin or +09:00."""
    if text is None:
        return None
    offset = re.fullmatch(r"(?:UTC)?([-+]\d\d):?(\d\d)", text)
    return offset.expand(r"UTC\1:\2") if offset else text


def _in_database(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except (KeyError, OSError, ValueError):
        return None


def _claimed_name(zone: tzinfo) -> str:
    """The name that a zone gives itself. One of dateutil names a file, or the machine's zone."""
    name = getattr(zone, "key", None) or str(zone)
    file = re.fullmatch(r"tzfile\('(.*)'\)", name)
    if file:
        name = file[1]
    elif name == "tzlocal()":
        name = os.environ.get("TZ", "/etc/localtime").removeprefix(":")
    if name == "/etc/localtime":
        name = os.path.realpath(name)
    return name.rpartition("zoneinfo/")[2]


def _zone_of_each(times: Iterable[object]) -> Iterator[str | None]:
    """The zone of each time as text, or None if it has none.

    A zone may call itself anything, so its name counts only where the database gives the same
    offset from UTC. Elsewhere the offset stands for it.
    """
    # Zones are looked up by id, as not all have a hash. Holding a zone keeps its id unique.
    claims: dict[int, tuple[tzinfo, ZoneInfo | None]] = {}
    for value in times:
        if not isinstance(value, datetime | time) or value.tzinfo is None:
            yield None
            continue
        zone = value.tzinfo
        if isinstance(zone, ZoneInfo) and zone.key:
            yield zone.key
            continue
        offset = value.utcoffset()
        if offset is None:
            yield None
        elif isinstance(zone, timezone) or isinstance(value, time):
            yield str(timezone(offset))
        else:
            if id(zone) not in claims:
                claims[id(zone)] = zone, _in_database(_claimed_name(zone))
            _, claimed = claims[id(zone)]
            if claimed is not None and value.astimezone(claimed).utcoffset() == offset:
                yield claimed.key
            else:
                yield str(timezone(offset))


def zones_of(times: Iterable[object]) -> list[str | None]:
    """The distinct zones of some times, with None for those that have none."""
    return list(dict.fromkeys(_zone_of_each(times)))


def joined_zones(zones: list[str | None]) -> str | None:
    return ",".join(filter(None, zones[:MOST_ZONES])) or None


def _local_times(zone: tzinfo, first: float, last: float) -> list[datetime]:
    """Local times about a week apart from `first` to `last`, which count days since 1970."""
    days = np.linspace(first, last, min(int(last - first) // 7 + 2, _SAMPLES))
    days = days.clip(-700_000, 2_900_000)  # the years that Python knows
    return [(_EPOCH + timedelta(day)).astimezone(zone) for day in days.tolist()]


def column_zone(zone: tzinfo, instants: np.ndarray) -> str | None:
    """The text for the `zone` of a column that holds these times of UTC."""
    first = last = 0.0
    is_known = isinstance(zone, timezone) or (isinstance(zone, ZoneInfo) and zone.key)
    if not is_known:  # then its offsets must be sampled over the range of the data
        seconds = instants[~np.isnat(instants)].astype("M8[s]").view(np.int64)
        if len(seconds):
            first = seconds.min() / 86_400
            last = seconds.max() / 86_400
    return joined_zones(zones_of(_local_times(zone, first, last)))


def time_zones(names: str) -> list[tzinfo]:
    """The zones of a column, whose names are joined by commas. An unknown one counts as UTC."""
    zones: list[tzinfo] = []
    for name in (zone_name(text) or "" for text in names.split(",")):
        if re.fullmatch(r"UTC[-+]([01]\d|2[0-3])(:[0-5]\d){1,2}", name):
            zones.append(datetime.strptime(name, "UTC%z").tzinfo or UTC)
        else:
            zones.append(_in_database(name) or UTC)
    return zones


def clock_shift(names: str, first: float, last: float) -> float:
    """By how many days the local clock moves against UTC between two days since 1970."""
    offsets = [
        local_time.utcoffset() or timedelta(0)
        for zone in time_zones(names)
        for local_time in _local_times(zone, first, last)
    ]
    return (max(offsets) - min(offsets)) / timedelta(1)

"""Time zones: one spelling for every library's, and what their clocks do.

A zone is kept as text, so that a fit can be saved: its name in the IANA database, or else the
offsets from UTC that it takes at the data's times. Several of these are joined by commas.
"""

import os
import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, time, timedelta, timezone, tzinfo
from zoneinfo import ZoneInfo

import numpy as np

MOST_ZONES = 8  # that are remembered of one column
_SAMPLES = 1000  # a week apart or less, they see every summer time of twenty years
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def zone_name(text: str | None) -> str | None:
    """Our spelling of a zone that a library gives as text, such as Europe/Berlin or +09:00."""
    if text is not None and (offset := re.fullmatch(r"(?:UTC)?([-+]\d\d):?(\d\d)", text)):
        return offset.expand(r"UTC\1:\2")
    return text


def _in_database(name: str) -> ZoneInfo | None:
    try:
        return ZoneInfo(name)
    except (KeyError, OSError, ValueError):
        return None


def _claimed_name(zone: tzinfo) -> str:
    """What a zone calls itself. dateutil names a file, or stands for the machine's own zone."""
    name = getattr(zone, "key", None) or str(zone)
    if name == "tzlocal()":
        name = os.environ.get("TZ", "/etc/localtime").removeprefix(":")
    elif file := re.fullmatch(r"tzfile\('(.*)'\)", name):
        name = file[1]
    if name == "/etc/localtime":
        name = os.path.realpath(name)
    return name.rpartition("zoneinfo/")[2]


def _zone_of_each(times: Iterable[object]) -> Iterator[str | None]:
    """A zone may call itself anything, so its name counts only where the database agrees."""
    claims: dict[int, tuple[tzinfo, ZoneInfo | None]] = {}  # by id, since not every zone has a hash
    for moment in times:
        if not isinstance(moment, datetime | time) or (zone := moment.tzinfo) is None:
            yield None
        elif isinstance(zone, ZoneInfo) and zone.key:
            yield zone.key
        elif (offset := moment.utcoffset()) is None:
            yield None
        elif isinstance(zone, timezone) or isinstance(moment, time):
            yield str(timezone(offset))
        else:
            if id(zone) not in claims:
                claims[id(zone)] = zone, _in_database(_claimed_name(zone))
            _, claimed = claims[id(zone)]
            if claimed is not None and moment.astimezone(claimed).utcoffset() == offset:
                yield claimed.key
            else:
                yield str(timezone(offset))


def zones_of(times: Iterable[object]) -> list[str | None]:
    """The distinct zones of some times, with None for those that have none."""
    return list(dict.fromkeys(_zone_of_each(times)))


def joined_zones(zones: list[str | None]) -> str | None:
    return ",".join(filter(None, zones[:MOST_ZONES])) or None


def _local_times(zone: tzinfo, first: float, last: float) -> list[datetime]:
    """What the zone's clock shows, week by week between two days since 1970."""
    days = np.linspace(first, last, min(int(last - first) // 7 + 2, _SAMPLES))
    days = days.clip(-700_000, 2_900_000)  # the years that Python knows
    return [(_EPOCH + timedelta(day)).astimezone(zone) for day in days.tolist()]


def column_zone(zone: tzinfo, instants: np.ndarray) -> str | None:
    """The zone of a column that holds these times of UTC, and shows them all in one `zone`."""
    first = last = 0.0
    if not isinstance(zone, timezone) and not (isinstance(zone, ZoneInfo) and zone.key):
        seconds = instants[~np.isnat(instants)].astype("M8[s]").view(np.int64)
        if len(seconds):
            first = seconds.min() / 86_400
            last = seconds.max() / 86_400
    return joined_zones(zones_of(_local_times(zone, first, last)))


def time_zones(names: str) -> list[tzinfo]:
    """The zones of a column, whose names are joined by commas. An unknown one counts as UTC."""
    found: list[tzinfo] = []
    for name in (zone_name(text) or "" for text in names.split(",")):
        if re.fullmatch(r"UTC[-+]([01]\d|2[0-3])(:[0-5]\d){1,2}", name):
            found.append(datetime.strptime(name, "UTC%z").tzinfo or UTC)
        else:
            found.append(_in_database(name) or UTC)
    return found


def clock_shift(names: str, first: float, last: float) -> float:
    """How far the local clock moves against UTC between two days since 1970, in days."""
    offsets = [
        moment.utcoffset() or timedelta(0)
        for zone in time_zones(names)
        for moment in _local_times(zone, first, last)
    ]
    return (max(offsets) - min(offsets)) / timedelta(1)

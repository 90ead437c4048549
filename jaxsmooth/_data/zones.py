"""Time zones: one spelling for every library's, and what their clocks do."""

import re
from datetime import UTC, datetime, timedelta, timezone, tzinfo

import numpy as np

MOST_ZONES = 8  # that are remembered of one column
_SAMPLES = 1000  # a week apart or less, they see every summer time of twenty years


def zone_name(zone: tzinfo | str | None) -> str | None:
    """A name such as Europe/Berlin or UTC+09:00."""
    if zone is None:
        return None
    if isinstance(zone, tzinfo) and (offset := zone.utcoffset(None)) is not None:
        return str(timezone(offset))
    name = str(zone)
    if offset_text := re.fullmatch(r"(?:UTC)?([-+]\d\d):?(\d\d)", name):
        return offset_text.expand(r"UTC\1:\2")
    file = re.fullmatch(r"tzfile\('(?:.*zoneinfo/)?(.*)'\)", name)
    return file[1] if file else name


def time_zones(names: str) -> list[tzinfo]:
    """The zones of a column, whose names are joined by commas. An unknown one counts as UTC."""
    from zoneinfo import ZoneInfo

    found: list[tzinfo] = []
    for name in (zone_name(own) or "" for own in names.split(",")):
        try:
            fixed = name[:4] in ("UTC+", "UTC-")
            zone = datetime.strptime(name, "UTC%z").tzinfo if fixed else ZoneInfo(name)
        except (KeyError, OSError, ValueError):
            zone = None
        found.append(zone or UTC)
    return found


def clock_shift(names: str, first: float, last: float) -> float:
    """How far the local clock moves against UTC between two days since 1970, in days."""
    epoch = datetime(1970, 1, 1, tzinfo=UTC)
    days = np.linspace(first, last, min(int(last - first) // 7 + 2, _SAMPLES))
    days = days.clip(-700_000, 2_900_000)  # the years that Python knows
    offsets = [
        (epoch + timedelta(day)).astimezone(zone).utcoffset() or timedelta(0)
        for zone in time_zones(names)
        for day in days.tolist()
    ]
    return (max(offsets) - min(offsets)) / timedelta(1)

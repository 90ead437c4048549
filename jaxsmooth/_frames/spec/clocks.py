"""The warning for a periodic smooth of times whose zone has daylight saving.

Times with a zone are measured in UTC, so a daily cycle drifts by an hour against the local clock
when that is changed.
"""

from collections.abc import Iterator, Mapping

from jaxsmooth._frames.data.zones import clock_shift
from jaxsmooth._frames.spec.measures import DAY
from jaxsmooth._frames.spec.spec import Number, Spec

_SLIGHT = 0.002  # as a share of the period: an hour matters in a fortnight, but not in a month


def clock_notes(spec: Spec, numbers: Mapping[str, Number]) -> Iterator[str]:
    """A warning for each periodic smooth whose clock changes within the range of `numbers`."""
    for margin in spec.margins:
        number = numbers.get(margin.variables[0])
        if margin.period is None or number is None or number.zone is None:
            continue
        start = number.origin / DAY
        shift = clock_shift(number.zone, start + number.lower, start + number.upper)
        periods = shift / margin.period
        if abs(periods - round(periods)) > _SLIGHT:
            yield (
                f"The cycle of {margin.name} follows UTC, not the local clock of {number.column!r} "
                f"({number.zone}), which moves by {24 * shift:g} h within these times, as for "
                "daylight saving. To follow the clock, drop the zone and keep the local times; if "
                "UTC is meant, convert the column to it."
            )

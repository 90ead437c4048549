"""Which series each row of a fit belongs to, and the order of the rows in time.

The autocorrelation of the residuals needs both. They come from the user, or from an `ar1` noise
model, or else they are guessed from the random effects and the numeric variables.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._frames.formula.noise import parse_timeline
from jaxsmooth._frames.spec.expressions import plain_names
from jaxsmooth._frames.spec.groups import flat_keys
from jaxsmooth._frames.spec.spec import Spec, Values
from jaxsmooth._post.inference.names import slope_margins
from jaxsmooth._post.inference.scales import raw_values

_NEARLY_ALL = 0.9  # as a share of the rows or the gaps
_EVEN = 0.15  # gaps that differ by less than this share count as equal, as months do


class Occasions(NamedTuple):
    """The rows of one series at one time are an occasion.

    Occasions are numbered by series, and within a series by time. `occasions` has the number of
    each row's occasion, and `series` has the number of each occasion's series.
    """

    name: str
    occasions: Annotated[np.ndarray, "rows"]
    series: Annotated[np.ndarray, "occasions"]


def series_of_rows(spec: Spec, values: Values, columns: tuple[str, ...]) -> np.ndarray:
    """A key for each row's combination of these columns. Without any, all rows are one series."""
    if not columns:
        return np.zeros(values.n, int)
    return flat_keys(columns, spec.levels, values)


def _timeline(spec: Spec, values: Values, times: list[str], columns: tuple[str, ...]) -> Occasions:
    """Sort the rows of each series by `times`, where later ones break the ties of earlier ones.

    Without any times, the rows keep their order.
    """
    series = series_of_rows(spec, values, columns)
    keys = [values.numbers[time] for time in times] or [np.arange(values.n)]
    order = np.lexsort([*reversed(keys), series])
    changes = [np.diff(key[order]) != 0 for key in [series, *keys]]
    starts = np.r_[True, np.any(changes, axis=0)]
    occasions = np.empty(values.n, int)
    occasions[order] = np.cumsum(starts) - 1
    _, series_of_occasions = np.unique(series[order][starts], return_inverse=True)
    name = ", ".join(times) or "row order"
    if columns:
        name += " | " + ":".join(columns)
    return Occasions(name, occasions, series_of_occasions)


def _gaps(spec: Spec, values: Values, time: str, columns: tuple[str, ...]) -> np.ndarray:
    """The gaps between the successive occasions of each series, if this variable were the time."""
    timeline = _timeline(spec, values, [time], columns)
    times = np.empty(len(timeline.series))
    times[timeline.occasions] = raw_values(spec.numbers[time], values.numbers[time])
    return np.diff(times)[np.diff(timeline.series) == 0]


def _seasons(spec: Spec) -> set[str]:
    """The variables of periodic smooths that stay within one period, as a month of the year."""
    periods = {margin.variables[0]: margin.period for margin in spec.margins if margin.period}
    return {
        name
        for name, period in periods.items()
        if spec.numbers[name].upper - spec.numbers[name].lower <= period
    }


def _likely_times(
    spec: Spec, values: Values, candidates: list[str], columns: tuple[str, ...]
) -> list[str]:
    """Pick the candidate that is most like a time, and after it any seasons that break its ties.

    A date is the best. Next is a number that orders the rows in even steps, and then the first
    candidate. A season, such as the month of the year, is the last resort.
    """
    gaps = {name: _gaps(spec, values, name, columns) for name in candidates}
    varying = [name for name in gaps if len(gaps[name]) > 1]
    if not varying:
        return []
    most_gaps = max(len(gaps[name]) for name in varying)
    seasons = [name for name in varying if name in _seasons(spec)]

    def likeness(name: str) -> tuple[bool, bool, bool]:
        is_date = spec.numbers[name].kind != "number"
        typical = np.isclose(gaps[name], np.median(gaps[name]), rtol=_EVEN, atol=0)
        has_few_ties = len(gaps[name]) >= _NEARLY_ALL * most_gaps
        return name not in seasons, is_date, typical.mean() > 0.5 and has_few_ties

    time = max(varying, key=likeness)
    if time in seasons:
        # Rows that share a season are years apart, and only the order of the rows tells the years.
        n_occasions = len(_timeline(spec, values, [time], columns).series)
        return [time] if n_occasions >= _NEARLY_ALL * values.n else []
    with_seasons = _timeline(spec, values, [time, *seasons], columns)
    breaks_ties = (np.diff(with_seasons.series) == 0).sum() > len(gaps[time])
    return [time, *seasons] if breaks_ties else [time]


def _guessed_timeline(spec: Spec, values: Values) -> Occasions:
    """Take the finest groups that have repeated rows as the series.

    The candidates for the time are the variables of their random slopes, then those of the smooths,
    and then the other numbers.
    """
    repeated = [effect for effect in spec.effects if effect.n_groups < values.n]
    margins = sorted(spec.margins, key=lambda margin: not margin.smooth)
    columns: tuple[str, ...] = ()
    if repeated:
        finest = max(repeated, key=lambda effect: effect.n_groups)
        columns = finest.columns
        margins = slope_margins([finest]) + margins
    numeric = [margin.variables[0] for margin in margins if margin.kind != "factor"]
    times = _likely_times(spec, values, plain_names(spec.numbers, numeric), columns)
    return _timeline(spec, values, times, columns)


def timeline_of(spec: Spec, values: Values, given: str | None) -> Occasions:
    """The occasions by a text such as "t | g", or else by the fit's `ar1`, or else by a guess."""
    if given is not None:
        time, columns = parse_timeline(given)
        if time.name not in spec.numbers or not set(columns) <= set(spec.levels):
            raise ValueError(
                f"series must name columns of the fit: a time among {list(spec.numbers)}, and "
                f"after a bar any of {list(spec.levels)}."
            )
        return _timeline(spec, values, [time.name], columns)
    if spec.noise is not None and spec.noise.time is not None:
        return _timeline(spec, values, [spec.noise.time], spec.noise.series)
    return _guessed_timeline(spec, values)

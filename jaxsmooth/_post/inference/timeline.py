"""The series of a fit's rows, and their order in time."""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._frames.formula.noise import parse_timeline
from jaxsmooth._frames.spec.expressions import plain_names
from jaxsmooth._frames.spec.groups import flat_keys
from jaxsmooth._frames.spec.spec import Spec, Values
from jaxsmooth._post.inference.scales import CALLS

_NEARLY_ALL = 0.9
_EVEN = 0.15  # gaps that differ by less than this share are equal, as months are


class Occasions(NamedTuple):
    """The rows of one series at one time are an occasion. Occasions are numbered in order."""

    name: str
    occasions: Annotated[np.ndarray, "rows"]
    series: Annotated[np.ndarray, "occasions"]


def _timeline(spec: Spec, values: Values, times: list[str], columns: tuple[str, ...]) -> Occasions:
    """Later `times` break the ties of earlier ones. Without any, the rows keep their order."""
    series = flat_keys(columns, spec.levels, values) if columns else np.zeros(values.n, int)
    keys = [values.numbers[time] for time in times] or [np.arange(values.n)]
    order = np.lexsort([*reversed(keys), series])
    changes = [np.diff(key[order]) != 0 for key in [series, *keys]]
    starts = np.r_[True, np.any(changes, axis=0)]
    occasions = np.empty(values.n, int)
    occasions[order] = np.cumsum(starts) - 1
    name = " | ".join(filter(None, [", ".join(times) or "row order", ":".join(columns)]))
    return Occasions(name, occasions, np.unique(series[order][starts], return_inverse=True)[1])


def _gaps(spec: Spec, values: Values, time: str, columns: tuple[str, ...]) -> np.ndarray:
    """Those between the successive occasions of each series, if this variable were the time."""
    timeline = _timeline(spec, values, [time], columns)
    times = np.empty(len(timeline.series))
    times[timeline.occasions] = CALLS[spec.numbers[time].call].undo(values.numbers[time])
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
    """The candidate that is most like a time, and after it any season that breaks its ties.

    That is a date, or else a number that orders the rows in even steps, or else the first.
    """
    gaps = {name: _gaps(spec, values, name, columns) for name in candidates}
    varying = [name for name in gaps if len(gaps[name]) > 1]
    if not varying:
        return []
    most = max(len(gaps[name]) for name in varying)
    seasons = [name for name in varying if name in _seasons(spec)]

    def likeness(name: str) -> tuple[bool, bool, bool]:
        even = np.isclose(gaps[name], np.median(gaps[name]), rtol=_EVEN, atol=0).mean() > 0.5
        ordering = len(gaps[name]) >= _NEARLY_ALL * most
        return name not in seasons, spec.numbers[name].kind != "number", even and ordering

    time = max(varying, key=likeness)
    if time in seasons:
        # Rows that share a season are years apart, and only their own order tells the years.
        count = len(_timeline(spec, values, [time], columns).series)
        return [time] if count >= _NEARLY_ALL * values.n else []
    with_seasons = _timeline(spec, values, [time, *seasons], columns)
    breaks_ties = (np.diff(with_seasons.series) == 0).sum() > len(gaps[time])
    return [time, *seasons] if breaks_ties else [time]


def timeline_of(spec: Spec, values: Values, given: str | None) -> Occasions:
    """That of a text such as "t | g", or of `ar1`, or else a guess within the finest groups."""
    if given is not None:
        time, columns = parse_timeline(given)
        if time.name not in spec.numbers or not {*columns} <= {*spec.levels}:
            raise ValueError(
                f"series must name columns of the fit: a time among {list(spec.numbers)}, and "
                f"after a bar any of {list(spec.levels)}."
            )
        return _timeline(spec, values, [time.name], columns)
    if spec.noise is not None and spec.noise.time is not None:
        return _timeline(spec, values, [spec.noise.time], spec.noise.series)
    with_pairs = [effect for effect in spec.effects if effect.n_groups < values.n]
    finest = max(with_pairs, key=lambda effect: effect.n_groups, default=None)
    columns = finest.columns if finest else ()
    slopes = [margin for slope in (finest.slopes if finest else ()) for margin in slope]
    margins = [*slopes, *sorted(spec.margins, key=lambda margin: not margin.smooth)]
    numeric = [margin.variables[0] for margin in margins if margin.kind != "factor"]
    times = _likely_times(spec, values, plain_names(spec.numbers, numeric), columns)
    return _timeline(spec, values, times, columns)

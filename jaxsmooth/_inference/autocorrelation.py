"""The autocorrelation of the whitened residuals, beside what the fitted model expects of it.

Fitting makes residuals correlated: with an intercept for each group of m rows, by about -1 / m.
Their covariance is that of the noise less the posterior covariance of the fitted values.
"""

from collections.abc import Iterator
from typing import Annotated, NamedTuple

import jax
import numpy as np

from jaxsmooth._core.arrays import positive_or
from jaxsmooth._core.checks import as_size
from jaxsmooth._core.types import Array
from jaxsmooth._families.links import mean_at
from jaxsmooth._formula.noise import parse_timeline
from jaxsmooth._inference.fitted import eta_in_use
from jaxsmooth._inference.noise import variances_in_use, whitened_in_use
from jaxsmooth._inference.response import link_for
from jaxsmooth._record import FitRecord
from jaxsmooth._spec import encoding
from jaxsmooth._spec.expressions import plain_names
from jaxsmooth._spec.groups import flat_keys
from jaxsmooth._spec.noise import noise_model
from jaxsmooth._spec.spec import Spec, Values

_LAGS = 20
_FEW_PAIRS = 0.2  # by default, lags end once they have this share of the first one's pairs
_DRAWS, _WINDOWS, _WINDOW = 200, 10, 1000  # of the posterior, in at most so many runs of rows


class Autocorrelation(NamedTuple):
    """For lags from 1, counted in rows of a series."""

    series: str
    observed: Annotated[np.ndarray, "lags"]
    expected: Annotated[np.ndarray, "lags"]
    pairs: Annotated[np.ndarray, "lags"]


def _timeline(spec: Spec, given: str | None) -> tuple[str | None, tuple[str, ...]]:
    """The variable that orders the rows, or None for their own order; and the series' columns."""
    if given is not None:
        time, columns = parse_timeline(given)
        if time.name not in spec.numbers or not {*columns} <= {*spec.levels}:
            raise ValueError(
                f"series must name columns of the fit: a time among {list(spec.numbers)}, and "
                f"after a bar any of {list(spec.levels)}."
            )
        return time.name, columns
    if spec.noise is not None and spec.noise.time is not None:
        return spec.noise.time, spec.noise.series
    finest = max(spec.effects, key=lambda effect: effect.n_groups, default=None)
    slopes = [margin for slope in (finest.slopes if finest else ()) for margin in slope]
    margins = [*slopes, *sorted(spec.margins, key=lambda margin: not margin.smooth)]
    numeric = [margin.variables[0] for margin in margins if margin.kind != "factor"]
    return next(iter(plain_names(spec.numbers, numeric)), None), finest.columns if finest else ()


def _whitened_draws(record: FitRecord, values: Values, rows: np.ndarray) -> Annotated[Array, "_ _"]:
    """Posterior draws of the fitted values of some rows, less their mean, whitened."""
    estimates, noise = record.estimates, record.estimates.design.noise
    slopes = mean_at(link_for(record.spec), eta_in_use(record), 1)
    earlier, shares, precision = rows, 0.0 * rows, slopes**2 / positive_or(variances_in_use(record))
    if noise is not None and (own := noise_model(record.spec, values)[1]) and own.series:
        weights, every, _ = noise.whitening(own, values.weights, values.n)
        assert every is not None
        earlier, shares = np.asarray(own.series.previous)[rows], np.asarray(every)[rows]
        precision = weights / positive_or(estimates.sigma2)
    both, places = np.unique([rows, earlier], return_inverse=True)
    own_rows = encoding.rows(record.spec, values.take(both))
    with jax.enable_x64(True):
        columns = estimates.design.columns(own_rows.inputs, n=len(both))
        draws = record.posterior.loadings(columns, own_rows.groups).draws(
            np.random.default_rng(0), _DRAWS
        )
    here, before = draws[places.reshape(2, -1)]
    return (here - shares[:, None] * before) * np.sqrt(precision[rows, None])


def _lagged_means(values: Array, series: np.ndarray, lags: int) -> Iterator[tuple[float, int]]:
    """For rows in order, the mean product at each lag within a series, and its number of pairs."""
    for lag in range(1, lags + 1):
        together = series[lag:] == series[:-lag]
        products = (values[lag:] * values[:-lag]).mean(1)[together]
        yield float(products.sum()) / max(len(products), 1), len(products)


def autocorrelation(record: FitRecord, series: str | None, lags: int | None) -> Autocorrelation:
    spec, values = record.spec, record.kept_rows().values
    time, columns = _timeline(spec, series)
    keys = flat_keys(columns, spec.levels, values) if columns else np.zeros(values.n, int)
    order = np.lexsort((np.arange(values.n) if time is None else values.numbers[time], keys))
    keys, errors = np.unique(keys[order], return_inverse=True)[1], whitened_in_use(record)[order]
    name = " | ".join(filter(None, [time or "row order", ":".join(columns)]))
    most = min(_LAGS if lags is None else as_size(lags, "lags"), int(np.bincount(keys).max()) - 1)
    if not most:
        raise ValueError(f"No series of {name} has two rows.")
    observed, pairs = np.array([*_lagged_means(errors[:, None], keys, most)]).T
    count = most if lags else int((pairs >= _FEW_PAIRS * pairs[0]).sum())
    places, length = np.arange(values.n), max(_WINDOW, 2 * count)
    if values.n > _WINDOWS * length:
        firsts = np.linspace(0, values.n - length, _WINDOWS).astype(int)
        places = (firsts[:, None] + np.arange(length)).ravel()
        keys = keys[places] * _WINDOWS + np.arange(len(places)) // length
    draws = _whitened_draws(record, values, order[places])
    explained = np.array([mean for mean, _ in _lagged_means(draws, keys, count)])
    square = positive_or((errors * errors).mean())
    return Autocorrelation(name, observed[:count] / square, -explained / square, pairs[:count])

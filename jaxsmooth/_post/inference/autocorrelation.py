"""The autocorrelation of the residuals, beside what the fitted model expects of it.

Fitting makes Gaussian residuals correlated: with an intercept for each group of m rows, by about
-1 / m. Whitened, their covariance is `I - A`. With a family, residuals are taken from a posterior
draw, and are uncorrelated.

The rows of one series at one time are pooled, so the result depends neither on their order, nor on
whether they come as rows, as weights or as trials.
"""

from dataclasses import replace
from typing import Annotated, NamedTuple

import jax
import numpy as np
from scipy import sparse

from jaxsmooth._backend.arrays import positive_or
from jaxsmooth._backend.checks import as_size
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._model.families.links import mean_at
from jaxsmooth._post.inference.drawn_residuals import at_posterior_draw
from jaxsmooth._post.inference.intervals import chunks
from jaxsmooth._post.inference.leverage import EXACT_FIT, hat_factor, whitening_matrix
from jaxsmooth._post.inference.noise import whitened_in_use
from jaxsmooth._post.inference.timeline import Occasions, timeline_of
from jaxsmooth._post.uncertainty.reml_refit import by_likelihood
from jaxsmooth._solve.equations.estimates import values_at

_LAGS = 20
_FEW_PAIRS = 0.2  # by default, lags end once they have this share of the first one's pairs


class Autocorrelation(NamedTuple):
    """For lags from 1, counted in occasions. `expected` and `sd` hold if the model does."""

    series: str
    observed: Annotated[np.ndarray, "lags"]
    expected: Annotated[np.ndarray, "lags"]
    sd: Annotated[np.ndarray, "lags"]
    pairs: Annotated[np.ndarray, "lags"]


def _lagged_sums(values: np.ndarray, series: np.ndarray, lags: int) -> np.ndarray:
    """For each lag, the sum of the products of the values that are so far apart in one series."""
    sums = np.zeros(lags)
    for lag in range(1, lags + 1):
        sums[lag - 1] = (values[lag:] * values[:-lag]) @ (series[lag:] == series[:-lag])
    return sums


def _correlations(residuals: np.ndarray, series: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    mean_square = positive_or(np.mean(residuals**2))
    return _lagged_sums(residuals, series, len(pairs)) / pairs / mean_square


def _correlation_sd(variances: np.ndarray, series: np.ndarray, pairs: np.ndarray) -> np.ndarray:
    """For uncorrelated residuals. If their variances are equal, it is `1 / sqrt(pairs)`."""
    mean_variance = positive_or(variances.mean())
    return np.sqrt(_lagged_sums(variances, series, len(pairs))) / pairs / mean_variance


def _pooling(record: FitRecord, occasions: np.ndarray) -> sparse.csr_array:
    """From whitened residuals to each occasion's mean, weighted by precision, and whitened too."""
    precision = whitening_matrix(record).diagonal() ** 2
    shares = np.sqrt(precision / np.bincount(occasions, precision)[occasions])
    return sparse.csr_array((shares, (occasions, np.arange(len(occasions)))))


def _gaussian_covariances(
    record: FitRecord, timeline: Occasions, lags: int
) -> tuple[Annotated[np.ndarray, "occasions"], Annotated[np.ndarray, "lags"]]:
    """The variances of the pooled residuals, and the sum of their covariances at each lag."""
    series = timeline.series
    combinations = _pooling(record, timeline.occasions) @ whitening_matrix(record)
    variances = np.zeros(len(series))
    covariances = np.zeros(lags)
    for chunk in chunks(record.estimates.design, len(series)):
        count = len(series[chunk])
        with_partners = slice(chunk.start, chunk.stop + lags)
        factor = hat_factor(record, combinations[with_partners])
        variances[chunk] = 1 - factor.diagonal()[:count]
        nearby = series[with_partners]
        for lag in range(1, min(lags + 1, len(nearby))):
            together = nearby[lag:] == nearby[:-lag]
            covariances[lag - 1] -= factor.diagonal(lag)[:count] @ together[:count]
    return np.maximum(variances, 0), covariances


def _with_fitted_values(record: FitRecord) -> FitRecord:
    """A refit that was made from the cross products alone has none."""
    if record.estimates.fitted is not None:
        return record
    values = record.kept_rows().values
    rows = encoding.rows(record.spec, values)
    with jax.enable_x64(True):
        fitted = values_at(record.estimates, rows.inputs, rows.groups, values.n)
    return replace(record, estimates=replace(record.estimates, fitted=fitted))


def _of_gaussian(record: FitRecord, timeline: Occasions, pairs: np.ndarray) -> Autocorrelation:
    """GCV underestimates the variances of groups, which leaves its residuals more correlated.

    So the fit by REML is the judge: each value is as far from its expectation as REML's is.
    """

    def observed_in(fit: FitRecord) -> np.ndarray:
        residuals = _pooling(fit, timeline.occasions) @ whitened_in_use(fit)
        return _correlations(residuals, timeline.series, pairs)

    judge = _with_fitted_values(by_likelihood(record))
    variances, covariances = _gaussian_covariances(judge, timeline, len(pairs))
    if variances.max() < EXACT_FIT:
        raise ValueError(
            f"The model fits the mean at each time of {timeline.name} exactly, so it leaves no "
            'autocorrelation to draw. Name other series, as in series="t | g".'
        )
    observed = observed_in(record)
    excess = observed_in(judge) - covariances / pairs / variances.mean()
    sd = _correlation_sd(variances, timeline.series, pairs)
    return Autocorrelation(timeline.name, observed, observed - excess, sd, pairs)


def _of_family(record: FitRecord, timeline: Occasions, pairs: np.ndarray) -> Autocorrelation:
    """An occasion's residual is its score in eta, over the root of its information plus one.

    Without that one it would be Pearson's, among which a rare event swamps all the rest.
    """
    drawn = at_posterior_draw(record)
    slopes = mean_at(drawn.family.link, drawn.eta, 1)
    weights = slopes / positive_or(drawn.variances, np.inf)
    scores = np.bincount(timeline.occasions, weights * drawn.errors)
    information = np.bincount(timeline.occasions, weights * slopes)
    residuals = scores / np.sqrt(1 + information)
    observed = _correlations(residuals, timeline.series, pairs)
    # The residuals' own squares allow for skewness, and for weights that are not counts of rows.
    modelled = _correlation_sd(information / (1 + information), timeline.series, pairs)
    empirical = _correlation_sd(residuals**2, timeline.series, pairs)
    sd = np.maximum(modelled, empirical)
    return Autocorrelation(timeline.name, observed, np.zeros(len(pairs)), sd, pairs)


def autocorrelation(record: FitRecord, series: str | None, lags: int | None) -> Autocorrelation:
    timeline = timeline_of(record.spec, record.kept_rows().values, series)
    longest = int(np.bincount(timeline.series).max())
    most = min(_LAGS if lags is None else as_size(lags, "lags"), longest - 1)
    if not most:
        raise ValueError(f"No series of {timeline.name} has two rows at different times.")
    pairs = _lagged_sums(np.ones(len(timeline.series)), timeline.series, most)
    if lags is None:
        pairs = pairs[pairs >= _FEW_PAIRS * pairs[0]]
    if record.spec.family is None:
        return _of_gaussian(record, timeline, pairs)
    return _of_family(record, timeline, pairs)

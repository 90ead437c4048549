"""The autocorrelation of the residuals, and what it should be if the fitted model holds.

At lag k it is the mean of `r[t] * r[t + k]` over the pairs within a series, divided by the mean of
`r[t]^2`. Its expectation is not zero, because fitting makes Gaussian residuals correlated: their
whitened covariance is `I - A`, where A is the hat matrix. With an intercept for each group of m
rows, for example, the correlation is about `-1 / m`. With a family, the residuals are taken at a
draw from the posterior instead, and those are uncorrelated.

The rows of one series at one time are pooled into an *occasion*. So the result depends neither on
their order, nor on whether they come as separate rows, as weights or as trials.
"""

from typing import Annotated, NamedTuple

import numpy as np
from scipy import sparse

from jaxsmooth._backend.arrays import positive_or
from jaxsmooth._backend.checks import as_size
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._model.families.links import mean_at
from jaxsmooth._post.inference.drawn_residuals import at_posterior_draw
from jaxsmooth._post.inference.intervals import chunks
from jaxsmooth._post.inference.leverage import EXACT_FIT, hat_factor, whitening_matrix
from jaxsmooth._post.inference.noise import whitened_in_use
from jaxsmooth._post.inference.timeline import Occasions, timeline_of
from jaxsmooth._post.uncertainty.reml_refit import by_likelihood

_DEFAULT_LAGS = 20
_FEW_PAIRS = 0.2  # by default, a lag is left out if it has less than this share of lag 1's pairs


class Autocorrelation(NamedTuple):
    """The autocorrelation at lags of 1, 2, ... occasions, and the number of pairs behind each.

    `expected` and `sd` are its mean and standard deviation if the model holds.
    """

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
    """The sd of the autocorrelation of uncorrelated residuals that have these variances.

    If the variances are equal, it is `1 / sqrt(pairs)`.
    """
    mean_variance = positive_or(variances.mean())
    return np.sqrt(_lagged_sums(variances, series, len(pairs))) / pairs / mean_variance


def _pooling_matrix(record: FitRecord, occasions: np.ndarray) -> sparse.csr_array:
    """The matrix that takes whitened residuals to one for each occasion.

    That is the mean of the occasion's rows, weighted by their precision, and scaled to be white.
    """
    precision = whitening_matrix(record).diagonal() ** 2
    shares = np.sqrt(precision / np.bincount(occasions, precision)[occasions])
    return sparse.csr_array((shares, (occasions, np.arange(len(occasions)))))


def _gaussian_covariances(
    record: FitRecord, timeline: Occasions, lags: int
) -> tuple[Annotated[np.ndarray, "occasions"], Annotated[np.ndarray, "lags"]]:
    """The variances of the pooled residuals, and the sum of their covariances at each lag."""
    series = timeline.series
    combinations = _pooling_matrix(record, timeline.occasions) @ whitening_matrix(record)
    variances = np.zeros(len(series))
    covariances = np.zeros(lags)
    for chunk in chunks(record.estimates.design, len(series)):
        count = len(series[chunk])
        # The last occasions of a chunk pair up with the first ones of the next.
        extended = slice(chunk.start, chunk.stop + lags)
        factor = hat_factor(record, combinations[extended])
        variances[chunk] = 1 - factor.diagonal()[:count]
        labels = series[extended]
        for lag in range(1, min(lags + 1, len(labels))):
            same_series = labels[lag:] == labels[:-lag]
            covariances[lag - 1] -= factor.diagonal(lag)[:count] @ same_series[:count]
    return np.maximum(variances, 0), covariances


def _of_gaussian(record: FitRecord, timeline: Occasions, pairs: np.ndarray) -> Autocorrelation:
    """The autocorrelation of whitened residuals, against that which `I - A` implies.

    GCV underestimates the variances of groups, which leaves its residuals more correlated than
    `I - A` says. So a fit by GCV is judged by its refit by REML: the expectation is placed as far
    from the observed value as the refit's expectation is from the refit's observed value.
    """

    def observed_in(fit: FitRecord) -> np.ndarray:
        residuals = _pooling_matrix(fit, timeline.occasions) @ whitened_in_use(fit)
        return _correlations(residuals, timeline.series, pairs)

    likelihood_fit = by_likelihood(record)
    variances, covariances = _gaussian_covariances(likelihood_fit, timeline, len(pairs))
    if variances.max() < EXACT_FIT:
        raise ValueError(
            f"The model fits the mean at each time of {timeline.name} exactly, so it leaves no "
            'autocorrelation to draw. Name other series, as in series="t | g".'
        )
    observed = observed_in(record)
    excess = observed_in(likelihood_fit) - covariances / pairs / variances.mean()
    sd = _correlation_sd(variances, timeline.series, pairs)
    return Autocorrelation(timeline.name, observed, observed - excess, sd, pairs)


def _of_family(record: FitRecord, timeline: Occasions, pairs: np.ndarray) -> Autocorrelation:
    """The autocorrelation of `score / sqrt(1 + information)`, both in eta, at each occasion.

    Without the added 1 these would be Pearson's residuals, among which one rare event swamps all
    the rest.
    """
    drawn = at_posterior_draw(record)
    slopes = mean_at(drawn.family.link, drawn.eta, 1)
    weights = slopes / positive_or(drawn.variances, np.inf)
    scores = np.bincount(timeline.occasions, weights * drawn.errors)
    information = np.bincount(timeline.occasions, weights * slopes)
    residuals = scores / np.sqrt(1 + information)
    observed = _correlations(residuals, timeline.series, pairs)
    modelled_sd = _correlation_sd(information / (1 + information), timeline.series, pairs)
    # The squared residuals allow for skewness, and for weights that are not counts of rows.
    empirical_sd = _correlation_sd(residuals**2, timeline.series, pairs)
    sd = np.maximum(modelled_sd, empirical_sd)
    return Autocorrelation(timeline.name, observed, np.zeros(len(pairs)), sd, pairs)


def autocorrelation(record: FitRecord, series: str | None, lags: int | None) -> Autocorrelation:
    """`series` is a text such as "t | g". If it is None, the time and the series are guessed."""
    timeline = timeline_of(record.spec, record.kept_rows().values, series)
    wanted = _DEFAULT_LAGS if lags is None else as_size(lags, "lags")
    longest_series = int(np.bincount(timeline.series).max())
    n_lags = min(wanted, longest_series - 1)
    if not n_lags:
        raise ValueError(f"No series of {timeline.name} has two rows at different times.")
    pairs = _lagged_sums(np.ones(len(timeline.series)), timeline.series, n_lags)
    if lags is None:
        pairs = pairs[pairs >= _FEW_PAIRS * pairs[0]]
    if record.spec.family is None:
        return _of_gaussian(record, timeline, pairs)
    return _of_family(record, timeline, pairs)

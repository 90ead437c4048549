"""Wald's statistics for the coefficients and the terms, with Satterthwaite's degrees of freedom.

An estimate whose variance v is itself estimated has `df = 2 / var(log v)`. The delta method gives
`var(log v)` from the errors of the variance parameters.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.types import Array
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._model.design import spans
from jaxsmooth._post.inference.coefficients import coefficient_columns
from jaxsmooth._post.report.hypotheses import Evidence, evidence_of, lifted, lifts, over_columns
from jaxsmooth._post.report.tails import f_tail
from jaxsmooth._post.report.type_two import type_two_rows
from jaxsmooth._post.report.undersmoothing import Undersmoother
from jaxsmooth._post.uncertainty.local_likelihood import (
    LocalLikelihood,
    local_likelihood_of,
    spare_rows,
)
from jaxsmooth._post.uncertainty.reml_refit import remembered
from jaxsmooth._post.uncertainty.sensitivity import sensitivity
from jaxsmooth._solve.criteria import ML
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.equations.posterior import Posterior, unit_variances

_LEAST_WEIGHT = 1e-3  # a direction of less weight has no say in the denominator's df
_MISLEADS = 3.0  # a p-value misleads if undersmoothing multiplies it by more than this
_CLEAR = 1e-3  # unless it stays below this


class TermTest(NamedTuple):
    statistic: float
    df: float
    df_residual: float


class Wald(NamedTuple):
    """The coefficients in R's order, NaN where they are not determined; and each term's test.

    `confounded` has the terms that were tested in a separate model, and the smooths to blame.
    """

    estimate: Annotated[Array, "coefficients"]
    covariance: Annotated[Array, "coefficients coefficients"]
    df: Annotated[Array, "coefficients"]
    terms: dict[str, TermTest]
    confounded: dict[str, list[int]]


def _log_variances(
    local: LocalLikelihood, rows: Array, penalized: Array, factors: Array, u: Array
) -> Array:
    """The log variances of the rows' estimates at the search's coordinates u, but for a constant.

    A `penalized` row gets the variance that it would have without a penalty.
    """
    design, system = local.system(u)
    cov_params = local.space.cov_params(u)
    cov_params = cov_params * np.r_[factors, np.ones(len(cov_params) - len(factors))]
    variances, scale = unit_variances(design, system, cov_params, rows)
    prior = rows**2 @ over_columns(design, cov_params) ** 2
    return np.log(scale * variances / np.where(penalized, 1 - variances / prior, 1.0))


def _errors(
    record: FitRecord, rows: Array, penalized: Array, smooth: Array, factors: Array
) -> tuple[Array, Array | None]:
    """The df of each row; and loadings for their covariance, if the posterior's will not do.

    A family that estimates no scale has infinite df by custom. But a `smooth` of a covariate that
    is constant within a few groups can soak up their variance, so its test cannot take that
    variance as known.
    """
    family = record.estimates.design.family
    estimates_scale = family is None or family.estimates_scale
    finite = estimates_scale | (smooth & bool(record.spec.effects))
    residual_df = spare_rows(record)
    exact = record.estimates.status == Status.EXACT_FIT
    if exact or not (finite.any() or isinstance(record.criterion, ML)):
        return np.full(len(rows), residual_df), None
    local = local_likelihood_of(record)

    def log_variances(u: Array) -> Array:
        if not finite.any():
            return 0.0 * penalized
        return _log_variances(local, rows, penalized, factors, u)

    log_changes, value_changes = sensitivity(local, rows, log_variances, smooth)
    # No estimate of a variance is worse than one square, whatever the delta method says where the
    # likelihood is flat.
    df = np.maximum(2 / (2 / residual_df + np.sum(log_changes**2, axis=0)), 1.0)
    df = np.where(finite, df, np.inf)
    if value_changes is None:
        return df, None
    return df, np.c_[value_changes.T, record.posterior.left_by_ml(rows)]


def _pooled_df(df: Array, weights: Array) -> float:
    """The denominator df of a term's F, from the df of its rows (Fai and Cornelius, 1996).

    That F has the same mean as the weighted average of the rows' squared t statistics.
    """
    if not len(df):
        return np.nan
    weights = weights[: len(df)]  # the others are too light to count
    if df.min() <= 2:
        return float(min(df.max(), 2.0))
    return float(2 + weights.sum() / (weights @ (1 / (df - 2))))


def _test(evidence: Evidence, df_residual: float, loadings: Array | None) -> TermTest:
    hypothesis, values, _ = evidence
    if not len(values):
        return TermTest(np.nan, 0.0, np.nan)
    weights = hypothesis.weights
    total = evidence.squares
    if loadings is not None and not hypothesis.smooth:
        total = float(values @ np.linalg.solve(loadings @ loadings.T, values))
    if hypothesis.adaptive:
        # Weights that the data chose flatter the term, which larger df offset. Wood (2013) has a
        # square here, with which 5% tests of s(x):g reject over 6%.
        df = (1 - (1 - weights) ** 3).sum()
        expected = df
    else:
        expected = weights.sum()
        df = expected**2 / (weights @ weights)
    return TermTest(float(total / expected), float(df), df_residual)


def _misleads(plain: Evidence, careful: Evidence) -> bool:
    """Whether a term without a smooth owes much of its significance to the smoothness of others."""
    count = len(plain.values)
    plain_p = f_tail(plain.squares / count, count, np.inf)
    careful_p = f_tail(careful.squares / count, count, np.inf)
    return careful_p > max(_MISLEADS * plain_p, _CLEAR)


def _confounded(
    record: FitRecord,
    estimates: Estimates,
    unpenalized: dict[str, Array],
    plain: dict[str, Evidence],
) -> dict[str, tuple[Evidence, list[int]]]:
    """The terms that need other evidence than the fit's, with that and the smooths to blame.

    A term without a smooth keeps the test of its coefficients, unless that misleads.
    """
    if len(plain) < 2 or not record.tuned or estimates.design.held.all():
        return {}
    retested = Undersmoother(record, estimates, unpenalized).retested(plain)
    return {
        term: (careful, smooths)
        for term, careful, smooths in retested
        if careful.hypothesis.smooth or _misleads(plain[term], careful)
    }


@remembered("Testing")
def wald_of(record: FitRecord) -> Wald:
    _, columns, lost = coefficient_columns(record, as_in_r=True)
    unpenalized = type_two_rows(record)
    factors = lifts(record, unpenalized)
    estimates = lifted(record.estimates, factors)
    posterior = record.posterior if estimates is record.estimates else Posterior.of(estimates)
    if not posterior.sigma > 0:
        unpenalized = {}
    plain = {
        term: evidence_of(record, estimates, posterior, term, term_rows)
        for term, term_rows in unpenalized.items()
    }
    confounded = _confounded(record, estimates, unpenalized, plain)

    # One pass of differences gives the df of the coefficients, and then those of each term's rows.
    rows: list[Array] = [columns]
    penalized: list[Array] = [np.zeros(len(columns), bool)]
    smooth = [False]
    for term, (hypothesis, *_) in plain.items():
        counted = hypothesis.weights > _LEAST_WEIGHT
        rows.append(hypothesis.rows[counted])
        penalized.append(hypothesis.penalized[counted])
        smooth.append(hypothesis.smooth or term in confounded)
    sizes = [len(block) for block in rows]
    df, all_loadings = _errors(
        record, np.concatenate(rows), np.concatenate(penalized), np.repeat(smooth, sizes), factors
    )
    first, *places = spans(sizes)
    terms = {}
    for (term, evidence), place in zip(plain.items(), places, strict=True):
        df_residual = _pooled_df(df[place], evidence.hypothesis.weights)
        if term in confounded:
            terms[term] = _test(confounded[term][0], df_residual, None)
        elif all_loadings is None:
            terms[term] = _test(evidence, df_residual, None)
        else:
            terms[term] = _test(evidence, df_residual, all_loadings[place])
    if all_loadings is None:
        loadings = record.posterior.loadings(columns).dense
    else:
        loadings = all_loadings[first]
    return Wald(
        np.where(lost, np.nan, columns @ record.estimates.coefficients),
        np.where(lost | lost[:, None], np.nan, loadings @ loadings.T),
        np.where(lost, np.nan, df[first]),
        terms,
        {term: smooths for term, (_, smooths) in confounded.items()},
    )

"""Wald's statistics for the coefficients and the terms, with Satterthwaite's degrees of freedom."""

from functools import partial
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

_COUNTS = 1e-3  # a direction of less weight has no say in the denominator's df
_MISLEADS = 3.0  # a p-value misleads if undersmoothing multiplies it by more than this
_CLEAR = 1e-3  # unless it stays below this


class TermTest(NamedTuple):
    statistic: float
    df: float
    df_residual: float


class Wald(NamedTuple):
    """The coefficients in R's order, NaN where they are not determined; and each term's test.

    `confounded` has the terms that were tested in a model of their own, and the pieces to blame.
    """

    estimate: Annotated[Array, "coefficients"]
    covariance: Annotated[Array, "coefficients coefficients"]
    df: Annotated[Array, "coefficients"]
    terms: dict[str, TermTest]
    confounded: dict[str, list[int]]


def _log_variances(
    near: LocalLikelihood, rows: Array, rough: Array, factors: Array, u: Array
) -> Array:
    """Those that the rows would have without a penalty, but for a constant."""
    (design, system), cov_params = near.system(u), near.space.cov_params(u)
    cov_params = cov_params * np.r_[factors, np.ones(len(cov_params) - len(factors))]
    variances, scale = unit_variances(design, system, cov_params, rows)
    prior = rows**2 @ over_columns(design, cov_params) ** 2
    return np.log(scale * variances / np.where(rough, 1 - variances / prior, 1.0))


def _errors(
    record: FitRecord, rows: Array, rough: Array, smooth: Array, factors: Array
) -> tuple[Array, Array | None]:
    """The df of each row; and loadings for their covariance, if the posterior's will not do.

    Binomial and count responses have infinite df by custom. But a `smooth` of a few groups' own
    covariate can soak up their variance, so its test cannot take that as known.
    """
    spec, spare = record.spec, spare_rows(record)
    finite = (spec.family is None or spec.family.name == "gamma") | smooth & bool(spec.effects)
    exact = record.estimates.status == Status.EXACT_FIT
    if exact or not (finite.any() or isinstance(record.criterion, ML)):
        return np.full(len(rows), spare), None
    near = local_likelihood_of(record)
    read = partial(_log_variances, near, rows, rough, factors)
    logs, values = sensitivity(near, rows, read if finite.any() else lambda _: 0.0 * rough, smooth)
    # No estimate of a variance is worse than one square, whatever the delta method says on a ridge.
    df = np.maximum(2 / (2 / spare + np.sum(logs**2, axis=0)), 1.0)
    complete = None if values is None else np.c_[values.T, record.posterior.left_by_ml(rows)]
    return np.where(finite, df, np.inf), complete


def _pooled_df(df: Array, weights: Array) -> float:
    """Those of the F with the mean of this average of squared t's (Fai and Cornelius, 1996)."""
    if not len(df):
        return np.nan
    weights = weights[: len(df)]  # the others are too light to count
    if df.min() <= 2:
        return float(min(df.max(), 2.0))
    return float(2 + weights.sum() / (weights @ (1 / (df - 2))))


def _test(evidence: Evidence, df_residual: float, complete: Array | None) -> TermTest:
    hypothesis, values, _ = evidence
    if not len(values):
        return TermTest(np.nan, 0.0, np.nan)
    weights = hypothesis.weights
    total = evidence.squares
    if complete is not None and not hypothesis.smooth:
        total = float(values @ np.linalg.solve(complete @ complete.T, values))
    # Weights that the data chose flatter the term, which larger df offset. Wood (2013) has a
    # square here, with which 5% tests of s(x):g reject over 6%.
    size = freedom = (1 - (1 - weights) ** 3).sum()
    if not hypothesis.adaptive:
        size, freedom = weights.sum(), weights.sum() ** 2 / (weights @ weights)
    return TermTest(float(total / size), float(freedom), df_residual)


def _misleads(plain: Evidence, careful: Evidence) -> bool:
    """Whether a term without a smooth owes much of its significance to the smoothness of others."""
    count = len(plain.values)
    plain_p, careful_p = (f_tail(one.squares / count, count, np.inf) for one in (plain, careful))
    return careful_p > max(_MISLEADS * plain_p, _CLEAR)


def _confounded(
    record: FitRecord, estimates: Estimates, free: dict[str, Array], plain: dict[str, Evidence]
) -> dict[str, tuple[Evidence, list[int]]]:
    """The terms that need other evidence than the fit's, with that and the smooths to blame.

    A term without a smooth keeps the test of its coefficients, unless that misleads.
    """
    if len(plain) < 2 or not record.tuned or estimates.design.held.all():
        return {}
    return {
        term: (careful, smooths)
        for term, careful, smooths in Undersmoother(record, estimates, free).retested(plain)
        if careful.hypothesis.smooth or _misleads(plain[term], careful)
    }


@remembered("Testing")
def wald_of(record: FitRecord) -> Wald:
    _, columns, lost = coefficient_columns(record, as_in_r=True)
    free = type_two_rows(record)
    factors = lifts(record, free)
    estimates = lifted(record.estimates, factors)
    posterior = record.posterior if estimates is record.estimates else Posterior.of(estimates)
    if not posterior.sigma > 0:
        free = {}
    plain = {term: evidence_of(record, estimates, posterior, term, free[term]) for term in free}
    confounded = _confounded(record, estimates, free, plain)

    # One pass of differences gives the df of the coefficients, and then those of each term's rows.
    rows: list[Array] = [columns]
    rough: list[Array] = [np.zeros(len(columns), bool)]
    smooth = [False]
    for term, (hypothesis, *_) in plain.items():
        counted = hypothesis.weights > _COUNTS
        rows.append(hypothesis.rows[counted])
        rough.append(hypothesis.rough[counted])
        smooth.append(hypothesis.smooth or term in confounded)
    sizes = [len(block) for block in rows]
    df, complete = _errors(
        record, np.concatenate(rows), np.concatenate(rough), np.repeat(smooth, sizes), factors
    )
    first, *places = spans(sizes)
    terms = {}
    for (term, evidence), place in zip(plain.items(), places, strict=True):
        df_residual = _pooled_df(df[place], evidence.hypothesis.weights)
        if term in confounded:
            terms[term] = _test(confounded[term][0], df_residual, None)
        else:
            terms[term] = _test(
                evidence, df_residual, None if complete is None else complete[place]
            )
    loadings = record.posterior.loadings(columns).dense if complete is None else complete[first]
    return Wald(
        np.where(lost, np.nan, columns @ record.estimates.coefficients),
        np.where(lost | lost[:, None], np.nan, loadings @ loadings.T),
        np.where(lost, np.nan, df[first]),
        terms,
        {term: smooths for term, (_, smooths) in confounded.items()},
    )

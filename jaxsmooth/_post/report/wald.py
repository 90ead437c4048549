"""Wald's statistics for the coefficients and the terms, with Satterthwaite's degrees of freedom.

An estimate whose variance v is itself estimated has `df = 2 / var(log v)`. The delta method gives
`var(log v)` from the errors of the variance parameters.

This serves a `Fit`, a `Solution` under `jit`, and every member of a batch.
"""

import functools
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.linalg import inverse
from jaxsmooth._backend.loops import choose, may_hold, only_if
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.bare import BareFit
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._model.design import spans
from jaxsmooth._post.inference.coefficients import coefficient_columns
from jaxsmooth._post.report.hypotheses import (
    Evidence,
    TestedTerm,
    evidence_of,
    lifted,
    lifts,
    over_columns,
)
from jaxsmooth._post.report.tails import f_tail
from jaxsmooth._post.report.type_two import tested_terms
from jaxsmooth._post.report.undersmoothing import Retest, retests
from jaxsmooth._post.uncertainty.local_likelihood import (
    LocalLikelihood,
    local_likelihood_of,
    spare_rows,
)
from jaxsmooth._post.uncertainty.reml_refit import remembered
from jaxsmooth._post.uncertainty.sensitivity import sensitivity
from jaxsmooth._solve.criteria import ML
from jaxsmooth._solve.equations.posterior import Posterior, unit_variances

_LEAST_WEIGHT = 1e-3  # a direction of less weight has no say in the denominator's df
_MISLEADS = 3.0  # a p-value misleads if undersmoothing multiplies it by more than this
_CLEAR = 1e-3  # unless it stays below this


class FTests(NamedTuple):
    statistic: Annotated[Array, "... terms"]
    df: Annotated[Array, "... terms"]
    df_residual: Annotated[Array, "... terms"]


class Wald(NamedTuple):
    """The coefficients in R's order, NaN where they are not determined; and each term's test.

    `confounded` marks the smooths for whose sake a term was tested in a separate model.
    """

    estimate: Annotated[Array, "... coefficients"]
    covariance: Annotated[Array, "... coefficients coefficients"]
    df: Annotated[Array, "... coefficients"]
    terms: FTests
    confounded: Annotated[Array, "... terms pieces"]


class _Functions(NamedTuple):
    """The linear functions of the coefficients whose df are wanted."""

    rows: Annotated[Array, "functions coefficients"]
    penalized: Annotated[Array, "functions"]
    smooth: Annotated[Array, "functions"]  # whether it counts as a smooth's


class _Errors(NamedTuple):
    """With ML's tilts, the functions have other loadings than the posterior's, if `tilted`."""

    df: Annotated[Array, "functions"]
    loadings: Annotated[Array, "functions _"] | None = None
    tilted: Flag = False

    def among(self, place: slice) -> "_Errors":
        loadings = None if self.loadings is None else self.loadings[place]
        return _Errors(self.df[place], loadings, self.tilted)


def _log_variances(
    functions: _Functions, factors: Array | None, local: LocalLikelihood, u: Array
) -> Array:
    """The log variances of their estimates at the search's coordinates u, but for a constant.

    A penalised one gets the variance that it would have without a penalty.
    """
    xp = namespace(functions, u)
    design, system = local.system(u)
    cov_params = local.space.cov_params(u)
    if factors is not None:
        cov_params = cov_params[: len(factors)] * factors
    variances, scale = unit_variances(design, system, cov_params, functions.rows)
    prior = functions.rows**2 @ over_columns(design, cov_params) ** 2
    kept = xp.where(functions.penalized, 1 - variances / positive_or(prior), 1.0)
    return xp.log(scale * positive_or(variances) / kept)


def _errors(fit: BareFit, functions: _Functions, factors: Array | None) -> _Errors:
    """A family that estimates no scale has infinite df by custom.

    But a smooth of a covariate that is constant within a few groups can soak up their variance, so
    its test cannot take that variance as known.
    """
    xp = namespace(fit.estimates)
    design = fit.estimates.design
    estimates_scale = design.family is None or design.family.estimates_scale
    finite: Array = np.full(len(functions.rows), estimates_scale)
    if design.groupings and not estimates_scale:
        finite = functions.smooth
    residual_df = spare_rows(fit) + np.zeros(len(finite))
    has_noise = fit.estimates.status != Status.EXACT_FIT
    wants_variances = may_hold(finite.any())
    if not (may_hold(has_noise) and (wants_variances or isinstance(fit.criterion, ML))):
        return _Errors(residual_df)

    log_variances = (
        functools.partial(_log_variances, functions, factors) if wants_variances else None
    )
    found = sensitivity(local_likelihood_of(fit), functions.rows, log_variances, functions.smooth)
    # No estimate of a variance is worse than one square, whatever the delta method says where the
    # likelihood is flat.
    df = xp.maximum(2 / (2 / residual_df + (found.of_log_variances**2).sum(0)), 1.0)
    df = xp.where(has_noise, xp.where(finite, df, np.inf), residual_df)
    if found.of_values is None:
        return _Errors(df)
    loadings = xp.concatenate([found.of_values.T, fit.posterior.left_by_ml(functions.rows)], axis=1)
    return _Errors(df, loadings, found.has_values & has_noise)


def _pooled_df(df: Array, weights: Array) -> Array:
    """The denominator df of a term's F, from the df of its rows (Fai and Cornelius, 1996).

    That F has the same mean as the weighted average of the rows' squared t statistics.
    """
    xp = namespace(df, weights)
    counts = weights > _LEAST_WEIGHT
    pooled = 2 + (weights * counts).sum() / xp.where(counts, weights / (df - 2), 0.0).sum()
    highest = xp.where(counts, df, 0.0).max(initial=0.0)
    return xp.where((counts & (df <= 2)).any(), xp.minimum(highest, 2.0), pooled)


def _quadratic_form(values: Array, loadings: Array, weights: Array) -> Array:
    """The squared length of the values in the metric of their covariance."""
    covariance = loadings @ loadings.T + np.eye(len(values)) * (weights == 0)
    return values @ inverse(covariance)[0] @ values


def _f_test(squares: Array, weights: Array, adaptive: Flag, df_residual: Array) -> FTests:
    """`adaptive` says that the weights depend on a lambda that was tuned."""
    xp = namespace(squares, weights, adaptive)
    # Weights that the data chose flatter the term, which larger df offset. Wood (2013) has a
    # square here, with which 5% tests of s(x):g reject over 6%.
    generous = (1 - (1 - weights) ** 3).sum()
    expected = xp.where(adaptive, generous, weights.sum())
    df = xp.where(adaptive, generous, expected**2 / positive_or(weights @ weights))
    return FTests(squares / expected, df, df_residual)


def _misleads(plain: Evidence, careful: Evidence) -> Array:
    """Whether a term without a smooth owes much of its significance to the smoothness of others."""
    count = plain.weights.sum()
    squares = namespace(plain).stack([plain.squares, careful.squares])
    plain_p, careful_p = f_tail(squares / count, count, np.inf)
    return (careful_p > _MISLEADS * plain_p) & (careful_p > _CLEAR)


def _chosen(term: TestedTerm, plain: Evidence, retest: Retest) -> Retest:
    """A term without a smooth keeps the test of its coefficients, unless that misleads."""
    if term.pieces:
        return retest
    misleads = only_if(retest.involved.any(), lambda: _misleads(plain, retest.evidence), np.False_)
    return Retest(choose(misleads, retest.evidence, plain), retest.involved & misleads)


def _counted(evidence: Evidence) -> np.ndarray:
    """The places of the directions that may have a say in the denominator's df."""
    if isinstance(evidence.weights, jax.Array):
        return np.arange(len(evidence.weights))
    return np.flatnonzero(evidence.weights > _LEAST_WEIGHT)


def _functions(term: TestedTerm, plain: Evidence, confounded: Array) -> _Functions:
    places = _counted(plain)
    smooth = np.full(len(places), True) if term.pieces else confounded.any() & (places >= 0)
    return _Functions(plain.rows[places], places >= len(term.rows), smooth)


def _term_test(
    fit: BareFit, term: TestedTerm, plain: Evidence, chosen: Retest, errors: _Errors
) -> FTests:
    places = _counted(plain)
    squares = chosen.evidence.squares
    if errors.loadings is not None and len(places) and not term.pieces:
        tilted = _quadratic_form(plain.values[places], errors.loadings, plain.weights[places])
        squares = choose(errors.tilted & ~chosen.involved.any(), tilted, squares)
    adaptive = fit.tuned & ~fit.estimates.design.held[term.pieces].all()
    df_residual = _pooled_df(errors.df, plain.weights[places])
    return _f_test(squares, chosen.evidence.weights, adaptive, df_residual)


def _evidence(
    fit: BareFit, terms: Sequence[TestedTerm], factors: Array | None
) -> tuple[list[Evidence], list[Retest]]:
    """On each term: that in the fit as it is, and that which its test goes by."""
    estimates = fit.estimates
    posterior = fit.posterior
    if factors is not None:
        estimates = lifted(estimates, factors)
        posterior = Posterior.of(estimates)
    plain = [evidence_of(estimates, posterior, term) for term in terms]
    chosen = [Retest(evidence, np.zeros(len(estimates.design.pieces), bool)) for evidence in plain]
    if may_hold(fit.tuned & (posterior.sigma > 0)):
        for i, retest in retests(estimates, terms, plain, fit.tuned).items():
            chosen[i] = _chosen(terms[i], plain[i], retest)
    return plain, chosen


def wald_tests(fit: BareFit, with_coefficients: bool = True) -> Wald:
    """For a fit by a likelihood. One that failed, or leaves no noise, has NaN for its tests."""
    estimates = fit.estimates
    xp = namespace(estimates)
    columns: Array = np.zeros((0, len(estimates.coefficients)))
    lost: Array = np.zeros(0, bool)
    if with_coefficients:
        columns, lost = coefficient_columns(fit, as_in_r=True)
    terms = tested_terms(fit)
    factors = lifts(estimates, terms)
    plain, chosen = _evidence(fit, terms, factors)
    confounded = [retest.involved for retest in chosen]

    # One pass of differences gives the df of the coefficients, and then those of each term's rows.
    neither = np.zeros(len(columns), bool)
    blocks = [_Functions(columns, neither, neither), *map(_functions, terms, plain, confounded)]
    joined = jax.tree.map(lambda *parts: namespace(parts).concatenate(parts), *blocks)
    errors = _errors(fit, joined, factors)
    first, *of_terms = (
        errors.among(place) for place in spans([len(block.rows) for block in blocks])
    )
    tests = [*map(functools.partial(_term_test, fit), terms, plain, chosen, of_terms)]
    has_noise = (fit.posterior.sigma > 0) & (estimates.status != Status.EXACT_FIT)

    covariance = fit.posterior.loadings(columns).covariance()
    if first.loadings is not None:
        covariance = choose(first.tilted, first.loadings @ first.loadings.T, covariance)
    return Wald(
        xp.where(lost, np.nan, columns @ estimates.coefficients),
        xp.where(lost | lost[:, None], np.nan, covariance),
        xp.where(lost, np.nan, first.df),
        FTests(*xp.where(has_noise, xp.asarray(tests).reshape(len(tests), 3).T, np.nan)),
        xp.asarray(confounded, bool).reshape(len(terms), len(estimates.design.pieces)) & has_noise,
    )


@remembered("Testing")
def wald_of(record: FitRecord) -> Wald:
    return wald_tests(record.bare)

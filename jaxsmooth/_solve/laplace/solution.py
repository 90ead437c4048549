"""The numbers of a fit with a family, from its coefficients."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._model.families.terms import RowTerms, row_deviances, row_terms
from jaxsmooth._model.params import from_cov_params
from jaxsmooth._solve.criteria import GCV, Criterion
from jaxsmooth._solve.equations.estimates import (
    Estimates,
    covariances,
    model_coefficients,
    unflagged,
)
from jaxsmooth._solve.equations.row_values import row_values
from jaxsmooth._solve.laplace.inner import Inner, beside_the_rows, typical_weight
from jaxsmooth._solve.laplace.penalized import Solved, trace_with
from jaxsmooth._solve.laplace.scores import laplace_score
from jaxsmooth._solve.products.accumulate import Sums
from jaxsmooth._solve.products.cross_products import CrossProducts

_COLLAPSE = 25.0  # a row's weight has collapsed if a typical one is this many times as large
_VAST = 100.0  # a variance of eta. With a user's density, one row's is taken to be 4 of these units
_WILD = 1e6  # working residuals are held to about this size, or y'y would drown the rest


class Working(NamedTuple):
    """The rows of the Gaussian model that agrees with the likelihood to second order at an eta."""

    y: Array
    weights: Array
    yy: Array  # y'Wy


def working_model(eta: Array, slopes: Array, weights: Array) -> Working:
    xp = namespace(slopes, weights)
    side = weights * eta + slopes
    size = xp.abs(slopes)
    weights = xp.maximum(xp.abs(weights), size * xp.minimum(size, 1.0) / _WILD)
    y = side / positive_or(weights)
    return Working(y, weights, side @ y)


class RowFit(NamedTuple):
    """All that follows from the coefficients. `eta` and `fitted` are without the offset."""

    eta: Array
    fitted: Array
    terms: RowTerms
    sums: Sums
    cross_products: CrossProducts


def row_fit(
    inner: Inner,
    cov_params: Array,
    coefficients: Array,
    effects: tuple[Array, ...],
    gcv: bool = False,
) -> RowFit:
    rows = inner.rows
    eta, fitted = row_values(
        inner.design, coefficients, effects, rows.inputs, rows.groups, len(rows.y)
    )
    whole = fitted if rows.offset is None else fitted + rows.offset
    terms = row_terms(inner.family, whole, inner.outcomes, inner.family_params(cov_params), gcv)
    from_base = whole - inner.base
    sums = inner.columns.sums(terms.weight, terms.weight * from_base + terms.slope)
    working = working_model(from_base, terms.slope, terms.weight)
    cross_products = dataclasses.replace(
        inner.cross_products(sums, working.yy), unpenalized_log_det=inner.unpenalized_log_det
    )
    return RowFit(eta, fitted, terms, sums, cross_products)


def _separated(inner: Inner, cov_params: Array, fit: RowFit) -> Flag:
    """Whether some rows' weights have collapsed and their variance is vast, or all are certain.

    A row is certain if its weight has collapsed and its own response is the likely one. Where
    events are merely rare, the rows that hold them are not.
    """
    if not inner.family.separable:
        return np.False_
    inner, cov_params, fit = stop_gradient((inner, cov_params, fit))
    xp = namespace(inner, cov_params, fit)
    prior = inner.outcomes.weights
    typical = inner.typical
    if len(inner.first_family_params):  # those parameters have moved
        typical = typical_weight(inner.terms(0 * inner.base, cov_params), inner.outcomes)
    typical = xp.minimum(typical, 1.0)
    collapsed = xp.abs(fit.terms.weight) * _COLLAPSE < typical * prior
    if xp is np and not collapsed.any():
        return np.False_
    # The trace sums the variances of eta over those rows. Small prior weights excuse a large one.
    marked = inner.system(collapsed * xp.minimum(prior, 1.0))
    system = inner.system_of(fit.sums)
    total_variance = trace_with(system, marked, inner.penalties(cov_params), inner.ridge)
    vast = _VAST if inner.family.unitless else _VAST / (4 * typical)
    expected = fit.terms.slope**2 <= xp.abs(fit.terms.weight) * prior  # Pearson's residual
    certain = (collapsed & expected) | (prior == 0)
    return (total_variance > vast * collapsed.sum()) | certain.all()


@beside_the_rows()
def _estimates_at(
    inner: Inner, criterion: Criterion, cov_params: Array, mode: Solved
) -> tuple[Estimates, Flag]:
    design = inner.design
    penalties = inner.penalties(cov_params)
    coefficients, effects = model_coefficients(
        design, inner.pilot, mode.dense[:-1], [*mode.diagonal_blocks]
    )
    fit = row_fit(inner, cov_params, coefficients, effects, isinstance(criterion, GCV))
    system = inner.system_of(fit.sums)
    score = laplace_score(inner, criterion, cov_params, mode, fit.terms, system)
    if isinstance(criterion, GCV) and inner.family.gcv is not None:
        score = score - inner.family.gcv.omitted(inner.outcomes) / inner.size
    else:  # the ridge penalty is no part of the model
        score = score - (inner.ridge * mode.dense**2).sum()
    whole = fit.fitted if inner.rows.offset is None else fit.fitted + inner.rows.offset
    deviances = row_deviances(inner.family, whole, inner.outcomes, inner.family_params(cov_params))
    sigma2 = np.ones(())
    estimates = unflagged(
        design,
        params=from_cov_params(design, positive_or(inner.pilot.n), penalties),
        score=score,
        edf=trace_with(system, system, penalties, inner.ridge),
        rss=deviances.sum(),
        sigma2=sigma2,
        n=inner.pilot.n.astype(int),
        fitted=fit.fitted,
        eta=fit.eta,
        effects=effects,
        covariances=covariances(design, system, penalties, sigma2),
        coefficients=coefficients,
        roots=penalties,
        moments=fit.cross_products,
    )
    return estimates, _separated(inner, cov_params, fit)


def laplace_estimates(
    inner: Inner, criterion: Criterion, cov_params: Array, mode: Solved
) -> tuple[Estimates, Flag]:
    """The solution at this mode, with status OK; and whether the response is separated."""
    estimates, separated = _estimates_at(inner, criterion, cov_params, mode)
    n = len(inner.base)  # devices pad their rows
    estimates = dataclasses.replace(
        estimates, design=inner.design, eta=estimates.eta[:n], fitted=estimates.fitted[:n]
    )
    return estimates, separated

"""The numbers of a fit with a family, from its coefficients."""

import dataclasses
import functools
from typing import NamedTuple

import numpy as np

from jaxsmooth._core.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._core.types import Array, Flag
from jaxsmooth._equations.criteria import GCV, Criterion
from jaxsmooth._equations.estimates import Estimates, covariances, model_coefficients
from jaxsmooth._equations.params import Params, from_roots
from jaxsmooth._equations.row_values import row_values
from jaxsmooth._families.terms import RowTerms, row_deviances, row_terms
from jaxsmooth._laplace.columns import Sums
from jaxsmooth._laplace.inner import Inner
from jaxsmooth._laplace.penalized import Solved, trace_with
from jaxsmooth._laplace.scores import laplace_score
from jaxsmooth._moments.identified import all_identified
from jaxsmooth._moments.moments import Moments

# A row's weight has collapsed below a typical one over this. Then its eta may have more than this
# many times a typical row's variance: for an even binary response, a standard error of 10.
COLLAPSE = 25.0
_PEARSON = 1e6  # the most that one row adds to a working model's sum of squares


class Working(NamedTuple):
    """The Gaussian model that agrees with the likelihood to second order, around some eta."""

    y: Array
    weights: Array
    moments: Moments


def working_model(inner: Inner, eta: Array, slopes: Array, weights: Array, sums: Sums) -> Working:
    pulls = weights * eta + slopes
    weights = namespace(pulls).maximum(abs(weights), slopes**2 / _PEARSON)
    y = pulls / positive_or(weights)
    return Working(y, weights, inner.moments(sums, pulls @ y))


class RowFit(NamedTuple):
    """All that follows from the coefficients. `eta` and `fitted` are without the offset."""

    eta: Array
    fitted: Array
    terms: RowTerms
    sums: Sums
    moments: Moments


def row_fit(
    inner: Inner, roots: Array, coefficients: Array, effects: tuple[Array, ...], gcv: bool = False
) -> RowFit:
    rows = inner.rows
    eta, fitted = row_values(
        inner.design, coefficients, effects, rows.inputs, rows.groups, len(rows.y)
    )
    whole = fitted if rows.offset is None else fitted + rows.offset
    terms, own = (
        row_terms(inner.family, whole, inner.outcomes, inner.own(roots), gcv),
        whole - inner.base,
    )
    sums = inner.columns.sums(terms.weight, terms.weight * own + terms.slope)
    moments = working_model(inner, own, terms.slope, terms.weight, sums).moments
    moments = dataclasses.replace(moments, free_log_det=inner.free_log_det)
    return RowFit(eta, fitted, terms, sums, moments)


def collapsed_rows(inner: Inner, weights: Array) -> tuple[Array, Array]:
    """The rows whose weights have collapsed, and the posterior variance that is vast for them."""
    xp, prior = namespace(inner), inner.outcomes.weights
    typical = xp.minimum(inner.typical, 1.0)
    return abs(weights) * COLLAPSE < typical * prior, COLLAPSE / typical


def _separated(inner: Inner, roots: Array, found: RowFit) -> Flag:
    """Whether the rows with collapsed weights have, on average, a vast posterior variance."""
    inner, roots, found = stop_gradient((inner, roots, found))
    rows, vast = collapsed_rows(inner, found.terms.weight)
    if namespace(rows) is np and not rows.any():
        return np.False_
    marked = inner.system(rows * inner.outcomes.weights)
    total = trace_with(inner.system_of(found.sums), marked, inner.penalties(roots), inner.ridge)
    return total > vast * rows.sum()


def laplace_estimates(
    inner: Inner, criterion: Criterion, roots: Array, mode: Solved
) -> tuple[Estimates, Flag]:
    """The solution at this mode, with status OK; and whether the response is separated."""
    design, penalties, one = inner.design, inner.penalties(roots), np.ones(())
    coefficients, effects = model_coefficients(design, inner.pilot, mode.dense[:-1], [*mode.tiers])
    found = row_fit(inner, roots, coefficients, effects, isinstance(criterion, GCV))
    system, offset = inner.system_of(found.sums), inner.rows.offset
    whole = found.fitted if offset is None else found.fitted + offset
    none = functools.partial(np.zeros, dtype=int)
    estimates = Estimates(
        params=from_roots(design, positive_or(inner.pilot.n), penalties),
        score=laplace_score(inner, criterion, roots, mode, found.terms, system),
        edf=trace_with(system, system, penalties, inner.ridge),
        rss=row_deviances(inner.family, whole, inner.outcomes, inner.own(roots)).sum(),
        sigma2=one,
        n=inner.pilot.n.astype(int),
        fitted=found.fitted,
        eta=found.eta,
        effects=effects,
        covariances=covariances(design, system, penalties, one),
        status=none(()),
        converged=np.ones((), bool),
        limits=Params(**{name: none(m) for name, m in design.counts._asdict().items()}),
        identified=all_identified(design),
        aliased=design.aliased,
        coefficients=coefficients,
        roots=penalties,
        design=design,
        moments=found.moments,
    )
    return estimates, _separated(inner, roots, found)

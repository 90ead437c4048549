"""A whole fit with a family: from rows to a minimum, and from that to a solution with a status."""

import dataclasses

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.degrees import require_host, with_fixed_df
from jaxsmooth._fit.finish import finished
from jaxsmooth._fit.optimum import argmin, search
from jaxsmooth._fit.search.follow import Optimizer
from jaxsmooth._fit.space.space import Space
from jaxsmooth._fit.status import Status
from jaxsmooth._fit.working import working_problem
from jaxsmooth._model.design import Design, Hold, Rows
from jaxsmooth._model.families.family import LEAST_DISPERSION, dispersion_of
from jaxsmooth._model.params import Params, to_cov_params
from jaxsmooth._solve.criteria import GCV, ML, Criterion, SolutionCriterion
from jaxsmooth._solve.equations.estimates import Estimates, identified_at, shifted
from jaxsmooth._solve.laplace.inner import Inner, make_inner
from jaxsmooth._solve.laplace.mode import at_base, moving_point
from jaxsmooth._solve.laplace.solution import laplace_estimates

_EXACT, _FAINT = 4 * LEAST_DISPERSION, 1e-13  # gamma dispersions: none, and one that rounding blurs
_SWAMPING = 3e11  # a variance this far above a group's own error is lost in the equations' rounding
_WEIGHTIEST = (
    Status.EXACT_FIT,
    Status.SEPARATED,
    Status.IMPRECISE,
    Status.NOT_CONVERGED,
    Status.AT_BOUND,
    Status.UNIDENTIFIED,
)


def _tuned(
    inner: Inner, criterion: Criterion, estimates: Estimates, space: Space, u: Array
) -> tuple[Estimates, dict[Status, Flag]]:
    """The solution with its limits and what is identified, and what may be amiss with it."""
    xp, design, cross_products = namespace(inner, estimates), estimates.design, estimates.moments
    limits, unknown = space.limits(u), cross_products.spanned(design).any()
    limits = dataclasses.replace(limits, likelihood=limits.likelihood[: design.counts.likelihood])
    estimates = dataclasses.replace(estimates, limits=limits)
    if design.counts.log_sigma:
        identified = identified_at(design, cross_products, estimates.roots, criterion)
        estimates = dataclasses.replace(estimates, identified=identified)
        unknown = unknown | ~xp.stack([own.all() for own in identified.covariances]).all()
    dispersion = xp.ones(())
    if design.counts.log_dispersion and not inner.family.dispersion_unit(inner.outcomes)[1]:
        dispersion = dispersion_of(inner.family_params(estimates.roots))
    swamping = (space.kind("log_sigma") & (xp.cosh(u) ** 2 > _SWAMPING)).any()
    return estimates, {
        Status.EXACT_FIT: dispersion < _EXACT,
        Status.IMPRECISE: swamping | (dispersion < _FAINT),
        Status.AT_BOUND: space.binds(u, design.rank),
        Status.UNIDENTIFIED: unknown,
    }


def fit_family(
    design: Design,
    rows: Rows,
    criterion: Criterion,
    params: Params | None,
    optimizer: Optimizer | None,
    valid: Flag,
    differentiable: bool,
) -> Estimates:
    """As `fit_design`. `eta` and `fitted` are on the link scale, and without the offset."""
    inner = make_inner(design, rows)
    if isinstance(criterion, ML):
        inner = inner.for_ml()
    if params is not None or not design.held.any():
        return _fit_inner(inner, criterion, params, optimizer, valid, differentiable)
    require_host(inner, criterion, valid)

    def tuned_at(hold: Hold) -> Estimates:
        own = dataclasses.replace(inner, design=dataclasses.replace(inner.design, hold=hold))
        return _fit_inner(own, criterion, None, optimizer, valid, False)

    def solved_at(given: Params) -> Estimates:
        return _fit_inner(inner, criterion, given, None, valid, False)

    cross_products = working_problem(inner, at_base(inner)).cross_products
    return with_fixed_df(inner.design, cross_products, tuned_at, solved_at)


def _fit_inner(
    inner: Inner,
    criterion: Criterion,
    params: Params | None,
    optimizer: Optimizer | None,
    valid: Flag,
    differentiable: bool,
) -> Estimates:
    rows = inner.rows
    xp, n = namespace(inner, criterion, params, valid), inner.pilot.n
    valid, enough = xp.asarray(valid & criterion.valid()), n > 0
    if not inner.family.unitless:  # only the density knows which responses are possible
        valid = valid & xp.isfinite(inner.first_log_density)
    if params is not None:
        given = to_cov_params(inner.design, positive_or(n), params)
        inner, valid = dataclasses.replace(inner, given=given), valid & ~xp.isnan(given).any()
    elif any(inner.family.counts):
        enough = n > inner.design.rank
    elif isinstance(criterion, GCV) and inner.family.name == "binomial":  # its pole
        enough = inner.size > inner.design.rank
    find = argmin if differentiable and xp is not np else search
    u, space, done, anchor = find(optimizer, inner, criterion, (valid & enough) * 1.0)
    assert anchor is not None
    cov_params = inner.whole(space.cov_params(u))
    inner = dataclasses.replace(inner, lean=anchor.lean).at(cov_params)
    found = moving_point(inner, cov_params, anchor.mode).coefficients
    estimates, separated = laplace_estimates(inner, criterion, cov_params, found)
    if isinstance(criterion, SolutionCriterion):
        estimates = dataclasses.replace(estimates, score=criterion(shifted(estimates, rows.offset)))
    if params is None:
        estimates, flags = _tuned(inner, criterion, estimates, space, u)
    else:
        estimates, flags = dataclasses.replace(estimates, params=params), {}
    converged = (done > 0) & (anchor.mode.converged > 0)
    if not inner.family.unitless:  # a user's density may have no curvature at all
        separated = separated & converged
    flags |= {Status.SEPARATED: separated, Status.NOT_CONVERGED: ~converged}
    failures = [
        (~valid, Status.BAD_INPUT),
        (~enough, Status.TOO_FEW_ROWS),
        (xp.isnan(estimates.score), Status.SINGULAR),
    ]
    estimates = finished(estimates, failures, [(flags[k], k) for k in _WEIGHTIEST if k in flags])
    converged = estimates.converged & (converged | (estimates.status == Status.EXACT_FIT))
    return dataclasses.replace(estimates, converged=converged)

"""A whole fit with a family: rows to an inner problem, that to a minimum, and that to a solution."""

import dataclasses

import numpy as np

from jaxsmooth._core.arrays import namespace, positive_or
from jaxsmooth._core.types import Flag
from jaxsmooth._equations.criteria import Criterion, SolutionCriterion
from jaxsmooth._equations.estimates import Estimates, identified_at, shifted
from jaxsmooth._equations.params import Params, to_roots
from jaxsmooth._equations.status import Status
from jaxsmooth._families.family import LEAST_DISPERSION, dispersion_of
from jaxsmooth._laplace.inner import make_inner
from jaxsmooth._laplace.mode import moving_point
from jaxsmooth._laplace.solution import laplace_estimates
from jaxsmooth._moments.design import Design, Rows
from jaxsmooth._search.follow import Optimizer
from jaxsmooth._tuning.finish import finished
from jaxsmooth._tuning.optimum import argmin, search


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
    xp, n, family = namespace(inner, criterion, params, valid), inner.pilot.n, inner.family
    valid, enough = xp.asarray(valid & criterion.valid()), n > 0
    if params is not None:
        given = to_roots(inner.design, positive_or(n), params)
        inner, valid = dataclasses.replace(inner, given=given), valid & ~xp.isnan(given).any()
    elif any(family.counts):
        enough = n > inner.design.rank
    active = (valid & enough) * 1.0
    find = argmin if differentiable and xp is not np else search
    u, space, done, anchor = find(optimizer, inner, criterion, active)
    assert anchor is not None
    roots = inner.whole(space.roots(u))
    inner = dataclasses.replace(inner, lean=anchor.lean).at(roots)
    found = moving_point(inner, roots, anchor.mode).coefficients
    estimates, separated = laplace_estimates(inner, criterion, roots, found)
    if isinstance(criterion, SolutionCriterion):
        score = criterion(shifted(estimates, rows.offset))
        estimates = dataclasses.replace(estimates, score=score)
    design, moments = estimates.design, estimates.moments
    exact = bound = unknown = xp.zeros((), bool)
    if params is not None:
        estimates = dataclasses.replace(estimates, params=params)
    else:
        limits, bound = space.limits(u), space.binds(u, design.rank)
        limits = dataclasses.replace(
            limits, likelihood=limits.likelihood[: family.counts.likelihood]
        )
        estimates, unknown = (
            dataclasses.replace(estimates, limits=limits),
            moments.spanned(design).any(),
        )
        if design.counts.log_sigma:
            identified = identified_at(design, moments, estimates.roots, criterion)
            estimates = dataclasses.replace(estimates, identified=identified)
            for own in identified.covariances:
                unknown = unknown | ~own.all()
        if design.counts.log_dispersion and not family.dispersion_unit(inner.outcomes)[1]:
            exact = dispersion_of(inner.own(roots)) < 100 * LEAST_DISPERSION
    converged = (done > 0) & (anchor.mode.converged > 0)
    failures = [
        (~valid, Status.BAD_INPUT),
        (~enough, Status.TOO_FEW_ROWS),
        (xp.isnan(estimates.score), Status.SINGULAR),
    ]
    flags = [
        (exact, Status.EXACT_FIT),
        (separated, Status.SEPARATED),
        (~converged, Status.NOT_CONVERGED),
        (bound, Status.AT_BOUND),
        (unknown, Status.UNIDENTIFIED),
    ]
    estimates = finished(estimates, failures, flags)
    return dataclasses.replace(estimates, converged=estimates.converged & (converged | exact))

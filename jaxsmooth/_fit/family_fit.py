"""The fit of a response with a family, at given parameters or at the criterion's minimum.

`eta` and `fitted` are on the scale of the link, and without the offset.
"""

import dataclasses

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.optimizers import Optimizer
from jaxsmooth._backend.types import Flag
from jaxsmooth._fit.finish import Findings, at_optimum, finished
from jaxsmooth._fit.tuning.optimum import Optimum, differentiable_optimum, find_optimum
from jaxsmooth._model.families.family import LEAST_DISPERSION, dispersion_of
from jaxsmooth._model.params import Params, to_cov_params
from jaxsmooth._solve.criteria import GCV, Criterion, SolutionCriterion
from jaxsmooth._solve.equations.estimates import Estimates, shifted
from jaxsmooth._solve.laplace.inner import Inner
from jaxsmooth._solve.laplace.mode import moving_point
from jaxsmooth._solve.laplace.solution import laplace_estimates

_NO_SCALE = 4 * LEAST_DISPERSION  # an estimated scale below this is none
_FAINT_SCALE = 1e-13  # and one below this is blurred by rounding
_SWAMPING = 3e11  # a variance this far above a group's own error is lost in the equations' rounding


def _tuned(
    inner: Inner, criterion: Criterion, estimates: Estimates, optimum: Optimum
) -> tuple[Estimates, Findings]:
    xp = namespace(inner, estimates)
    estimates, findings = at_optimum(estimates, criterion, optimum)
    unidentified = findings.unidentified
    if estimates.design.counts.log_sigma:
        known = xp.stack([flags.all() for flags in estimates.identified.covariances])
        unidentified = unidentified | ~known.all()
    scale = xp.ones(())
    if inner.family.estimates_scale:
        scale = dispersion_of(inner.family_params(estimates.roots))
    is_swamping = optimum.space.kind("log_sigma") & (xp.cosh(optimum.u) ** 2 > _SWAMPING)
    return estimates, findings._replace(
        exact_fit=scale < _NO_SCALE,
        imprecise=is_swamping.any() | (scale < _FAINT_SCALE),
        unidentified=unidentified,
    )


def _has_enough_rows(inner: Inner, criterion: Criterion) -> Flag:
    """To tune the parameters."""
    if any(inner.family.counts):
        return inner.pilot.n > inner.design.rank
    if isinstance(criterion, GCV) and inner.family.gcv_has_pole:
        return inner.size > inner.design.rank
    return inner.pilot.n > 0


def fit_family(
    inner: Inner,
    criterion: Criterion,
    params: Params | None,
    optimizer: Optimizer | None,
    valid: Flag,
    differentiable: bool,
) -> Estimates:
    """The fit at `params`, or else the tuned fit. Both need a search, at least for the mode."""
    xp = namespace(inner, criterion, params, valid)
    offset = inner.rows.offset
    is_users = not inner.family.unitless
    valid = xp.asarray(valid & criterion.valid())
    if is_users:  # only the density knows which responses are possible
        valid = valid & xp.isfinite(inner.first_log_density)
    if params is None:
        has_enough_rows = _has_enough_rows(inner, criterion)
    else:
        has_enough_rows = inner.pilot.n > 0
        given = to_cov_params(inner.design, positive_or(inner.pilot.n), params)
        inner = dataclasses.replace(inner, given=given)
        valid = valid & ~xp.isnan(given).any()

    find = differentiable_optimum if differentiable and xp is not np else find_optimum
    optimum = find(optimizer, inner, criterion, (valid & has_enough_rows) * 1.0)
    assert optimum.anchor is not None
    mode, lean = optimum.anchor
    cov_params = inner.whole(optimum.space.cov_params(optimum.u))
    inner = dataclasses.replace(inner, lean=lean).at(cov_params)
    coefficients = moving_point(inner, cov_params, mode).coefficients
    estimates, separated = laplace_estimates(inner, criterion, cov_params, coefficients)
    if isinstance(criterion, SolutionCriterion):
        estimates = dataclasses.replace(estimates, score=criterion(shifted(estimates, offset)))

    if params is None:
        estimates, findings = _tuned(inner, criterion, estimates, optimum)
    else:
        estimates = dataclasses.replace(estimates, params=params)
        findings = Findings()
    converged = (optimum.converged > 0) & (mode.converged > 0)
    if is_users:  # such a density may have no curvature at all
        separated = separated & converged
    findings = findings._replace(
        bad_input=~valid,
        too_few_rows=xp.logical_not(has_enough_rows),
        singular=xp.isnan(estimates.score),
        separated=separated,
        not_converged=~converged,
    )
    return finished(estimates, findings)

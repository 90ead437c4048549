"""The criterion around a finished fit."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxsmooth._backend.types import Array
from jaxsmooth._fit.fitting import threads_for
from jaxsmooth._fit.objectives.laplace import LaplaceObjective
from jaxsmooth._fit.plan import Plan
from jaxsmooth._fit.tuning.family import search_at_given
from jaxsmooth._model.design import Rows
from jaxsmooth._model.params import Params, checked, to_cov_params
from jaxsmooth._solve.criteria import Criterion, under_noise
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.equations.problem import Problem
from jaxsmooth._solve.laplace.inner import make_inner
from jaxsmooth._solve.laplace.scores import laplace_deviance


def objective_at_mode(
    estimates: Estimates, criterion: Criterion, rows: Rows | None
) -> tuple[LaplaceObjective, Array]:
    """A family's objective, and the fit's covariance parameters followed by any tilts."""
    assert rows is not None
    inner = make_inner(estimates.design, rows, estimates.moments.pilot)
    held = dataclasses.replace(inner, given=estimates.roots)
    found, space, (mode, lean) = search_at_given(held, criterion, np.ones(()))
    objective = LaplaceObjective(criterion, dataclasses.replace(inner, lean=lean), mode)
    return objective, held.whole(space.cov_params(found.u))


def _gaussian_score(estimates: Estimates, criterion: Criterion) -> Callable[[Array], Array]:
    if estimates.design.noise is not None:
        criterion = under_noise(criterion)
    problem = Problem(estimates.design, estimates.moments, None)
    evaluator = Plan(problem, criterion).objective().evaluator
    return lambda cov_params: evaluator.score(criterion, cov_params)


def _family_score(
    estimates: Estimates, criterion: Criterion, rows: Rows | None
) -> Callable[[Array], Array]:
    objective, with_tilts = objective_at_mode(estimates, criterion, rows)
    at_fit = objective(with_tilts)
    tilts = with_tilts[len(estimates.roots) :]
    deviance_per_score = laplace_deviance(criterion, np.ones(()), objective.inner.size)

    def score(cov_params: Array) -> Array:
        rise = objective(np.r_[cov_params, tilts]) - at_fit
        return estimates.score + rise / deviance_per_score

    return score


def scorer(
    estimates: Estimates, criterion: Criterion, rows: Rows | None
) -> Callable[[Params], Array]:
    """The criterion as a function of other parameters. theta, the noise and any tilts are held.

    Only a family needs the rows.
    """
    design = estimates.design
    n = estimates.moments.pilot.n
    with threads_for(design), np.errstate(all="ignore"):
        if design.family is None:
            score_at = _gaussian_score(estimates, criterion)
        else:
            score_at = _family_score(estimates, criterion, rows)

    def score(params: Params) -> Array:
        with threads_for(design), np.errstate(all="ignore"):
            return score_at(to_cov_params(design, n, checked(design, params)))

    return score

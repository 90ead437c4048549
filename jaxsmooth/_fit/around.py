"""The criterion around a finished fit."""

import dataclasses
from collections.abc import Callable

import numpy as np

from jaxsmooth._backend.types import Array
from jaxsmooth._fit.family import search_at_given
from jaxsmooth._fit.fitting import threads_for
from jaxsmooth._fit.search.modes import ModeObjective
from jaxsmooth._model.design import Rows
from jaxsmooth._model.params import Params, checked, to_cov_params
from jaxsmooth._solve.criteria import Criterion, under_noise
from jaxsmooth._solve.equations.elimination import statistics_for
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.equations.reduce import cheap_forms
from jaxsmooth._solve.laplace.inner import make_inner
from jaxsmooth._solve.laplace.scores import laplace_deviance


def objective_at_mode(
    estimates: Estimates, criterion: Criterion, rows: Rows | None
) -> tuple[ModeObjective, Array]:
    """A family's objective, and the fit's roots with any tilts."""
    assert rows is not None
    inner = make_inner(estimates.design, rows, estimates.moments.pilot)
    held = dataclasses.replace(inner, given=estimates.roots)
    found, space, anchor = search_at_given(held, criterion, np.ones(()))
    inner = dataclasses.replace(inner, lean=anchor.lean)
    return ModeObjective(criterion, inner, anchor.mode), held.whole(space.cov_params(found.u))


def _gaussian_score(estimates: Estimates, criterion: Criterion) -> Callable[[Array], Array]:
    criterion = criterion if estimates.design.noise is None else under_noise(criterion)
    system = cheap_forms(estimates.design, estimates.moments, criterion).cheapest
    return lambda cov_params: criterion.score(statistics_for(criterion, system, cov_params))


def _family_score(
    estimates: Estimates, criterion: Criterion, rows: Rows | None
) -> Callable[[Array], Array]:
    objective, whole = objective_at_mode(estimates, criterion, rows)
    lowest, tilts = objective(whole), whole[len(estimates.roots) :]
    unit = laplace_deviance(criterion, np.ones(()), objective.inner.size)
    return lambda cov_params: (
        estimates.score + (objective(np.r_[cov_params, tilts]) - lowest) / unit
    )


def scorer(
    estimates: Estimates, criterion: Criterion, rows: Rows | None
) -> Callable[[Params], Array]:
    """The criterion as a function of other parameters. theta, the noise and any tilts are held.

    Only a family needs the rows.
    """
    design, n = estimates.design, estimates.moments.pilot.n
    with threads_for(design), np.errstate(all="ignore"):
        if design.family is None:
            at = _gaussian_score(estimates, criterion)
        else:
            at = _family_score(estimates, criterion, rows)

    def score(params: Params) -> Array:
        with threads_for(design), np.errstate(all="ignore"):
            return at(to_cov_params(design, n, checked(design, params)))

    return score

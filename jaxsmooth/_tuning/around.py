"""The criterion around a finished fit, and what the error of the tuned parameters moves."""

import dataclasses
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._core.arrays import positive_or
from jaxsmooth._core.types import Array
from jaxsmooth._equations.criteria import ML, Criterion, under_noise
from jaxsmooth._equations.elimination import statistics_for
from jaxsmooth._equations.estimates import Estimates
from jaxsmooth._equations.params import Params, checked, to_roots
from jaxsmooth._equations.problem import Problem
from jaxsmooth._equations.reduce import cheap_forms
from jaxsmooth._equations.system import build_system
from jaxsmooth._laplace.inner import make_inner, outcomes_of
from jaxsmooth._laplace.scores import laplace_deviance
from jaxsmooth._laplace.solution import laplace_estimates
from jaxsmooth._moments.design import Counts, Rows
from jaxsmooth._search.mode_surface import surface_of
from jaxsmooth._search.modes import ModeObjective
from jaxsmooth._search.objective import Objective, ProblemObjective, SystemObjective
from jaxsmooth._space.family import family_space, straight_space
from jaxsmooth._tuning.family import search_at_given
from jaxsmooth._tuning.fitting import threads_for
from jaxsmooth._tuning.penalties import space_of

_STEP = 1e-3  # of central differences, as a share of each parameter's size
_RIDGE = 1e-5  # a direction in which the deviance has less curvature than this is flat


def _at_mode(
    estimates: Estimates, criterion: Criterion, rows: Rows | None
) -> tuple[ModeObjective, Array]:
    """A family's objective, and the fit's roots with any tilts."""
    assert rows is not None
    inner = make_inner(estimates.design, rows, estimates.moments.pilot)
    held = dataclasses.replace(inner, given=estimates.roots)
    found, space, anchor = search_at_given(held, criterion, np.ones(()))
    inner = dataclasses.replace(inner, lean=anchor.lean)
    return ModeObjective(criterion, inner, anchor.mode), held.whole(space.roots(found.u))


def _gaussian_score(estimates: Estimates, criterion: Criterion) -> Callable[[Array], Array]:
    criterion = criterion if estimates.design.noise is None else under_noise(criterion)
    system = cheap_forms(estimates.design, estimates.moments, criterion).cheapest
    return lambda roots: criterion.score(statistics_for(criterion, system, roots))


def _family_score(
    estimates: Estimates, criterion: Criterion, rows: Rows | None
) -> Callable[[Array], Array]:
    objective, whole = _at_mode(estimates, criterion, rows)
    lowest, tilts = objective(whole), whole[len(estimates.roots) :]
    unit = laplace_deviance(criterion, np.ones(()), objective.inner.size)
    return lambda roots: estimates.score + (objective(np.r_[roots, tilts]) - lowest) / unit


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
            return at(to_roots(design, n, checked(design, params)))

    return score


class Sensitivity(NamedTuple):
    """The loadings of some quantities on independent standard normal errors of the parameters.

    They are `complete` if the free coefficients are among those parameters.
    """

    loadings: Annotated[np.ndarray, "errors ..."]
    complete: bool


def _sizes(estimates: Estimates, criterion: Criterion, rows: Rows | None) -> Array:
    """For each root, a change that matters; or zero if it is at a limit, or cannot be moved."""
    design, roots, one = estimates.design, estimates.roots, np.ones(())
    gaussian = Problem(dataclasses.replace(design, family=None), estimates.moments, None)
    units = [space_of(gaussian, criterion, one).unit] if design.counts.before_family else []
    if design.family is not None and rows is not None:
        units.append(family_space(design.family, outcomes_of(rows), np.zeros(0), one).unit)
    kinds = np.repeat(Counts._fields, design.counts)
    sizes = np.hypot(np.concatenate([np.zeros(0), *units]) * (kinds != "correlation_length"), roots)
    limits = np.concatenate([getattr(estimates.limits, name) for name in Counts._fields])
    moves = np.isin(kinds, ["theta", "correlation_length", "log_sd"])
    return sizes * (limits == 0) * ~(moves & (rows is None))


def sensitivity(
    estimates: Estimates,
    criterion: Criterion,
    rows: Rows | None,
    tuned: bool,
    quantities: Callable[[Estimates], Array],
) -> Sensitivity:
    """By the delta method, under a likelihood criterion. For NumPy arrays only.

    Of a Gaussian fit, `quantities` gets the posterior at other roots, but not new coefficients.
    """
    design, roots = estimates.design, estimates.roots
    problem, sizes = Problem(design, estimates.moments, rows), _sizes(estimates, criterion, rows)
    sizes = sizes * tuned
    objective: Objective
    if design.family is not None:
        objective, roots = _at_mode(estimates, criterion, rows)
        sizes = np.pad(sizes, (0, len(roots) - len(sizes)), constant_values=1.0)
    elif design.moves and rows is not None:
        objective = ProblemObjective(criterion, problem)
    else:
        system = cheap_forms(design, problem.moments, criterion).cheapest
        objective = SystemObjective(criterion, system)

    def at(roots: Array) -> Array:
        if isinstance(objective, ModeObjective):
            found = objective.at_mode(roots).mode.point.coefficients
            moved, _ = laplace_estimates(objective.inner.at(roots), criterion, roots, found)
            return quantities(moved)
        own = problem if rows is None else problem.at_roots(roots)
        rss = statistics_for(criterion, build_system(own.design, own.moments), roots).penalized_rss
        moved = dataclasses.replace(estimates, design=own.design, moments=own.moments)
        return quantities(dataclasses.replace(moved, roots=roots, sigma2=rss))

    axes = np.flatnonzero(sizes)
    if not len(axes):
        return Sensitivity(np.zeros((0, *quantities(estimates).shape)), False)
    space, steps = straight_space(roots, positive_or(sizes)), _STEP * np.eye(len(roots))[axes]
    points = np.concatenate([steps, -steps])
    above, below = np.split(surface_of(objective, space).slopes(points)[1][:, axes], 2)
    hessian = (above - below + (above - below).T) / (4 * _STEP)
    above, below = np.split(np.stack([at(space.roots(u)) for u in points]), 2)
    curvature, vectors = np.linalg.eigh(np.nan_to_num(hessian))
    kept = curvature > _RIDGE
    errors = vectors[:, kept] * (2 / curvature[kept]) ** 0.5
    loadings = np.tensordot(errors, (above - below) / (2 * _STEP), (0, 0))
    tilts = axes >= design.n_params
    inside = bool(tilts.any() and (vectors[tilts][:, ~kept] ** 2).sum() < 1e-6)
    return Sensitivity(loadings, isinstance(criterion, ML) and inside)

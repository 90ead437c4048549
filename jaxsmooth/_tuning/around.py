"""The criterion around a finished fit, and what the error of the tuned parameters moves."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from jaxsmooth._core.arrays import positive_or
from jaxsmooth._core.linalg import eigh
from jaxsmooth._core.types import Array
from jaxsmooth._equations.criteria import Criterion, under_noise
from jaxsmooth._equations.elimination import statistics_for
from jaxsmooth._equations.estimates import Estimates, model_coefficients
from jaxsmooth._equations.params import Params, checked, to_roots
from jaxsmooth._equations.problem import Problem
from jaxsmooth._equations.reduce import cheap_forms
from jaxsmooth._equations.system import build_system
from jaxsmooth._laplace.inner import make_inner, outcomes_of
from jaxsmooth._laplace.scores import laplace_deviance
from jaxsmooth._laplace.tilts import free_information
from jaxsmooth._moments.design import Counts, Rows
from jaxsmooth._search.mode_surface import ModeSurface
from jaxsmooth._search.modes import ModeObjective
from jaxsmooth._search.objective import Objective, ProblemObjective, SystemObjective
from jaxsmooth._search.surface import Surface
from jaxsmooth._space.family import family_space, straight_space
from jaxsmooth._space.space import Space
from jaxsmooth._tuning.family import search_at_given
from jaxsmooth._tuning.fitting import threads_for
from jaxsmooth._tuning.penalties import space_of

_STEP = 1e-3  # of central differences, as a share of each parameter's size
_RIDGE = 1e-5  # a direction in which the deviance has less curvature than this is flat

_Reader: TypeAlias = Callable[[Estimates], Array]
_Near: TypeAlias = Callable[[Array], tuple[Array, Array]]  # at u: the gradient, and what is read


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


def _gaussian_near(
    estimates: Estimates, criterion: Criterion, rows: Rows | None, space: Space, read: _Reader
) -> _Near:
    design, problem = estimates.design, Problem(estimates.design, estimates.moments, rows)
    objective: Objective = ProblemObjective(criterion, problem)
    if rows is None or not design.moves:
        objective = SystemObjective(
            criterion, cheap_forms(design, problem.moments, criterion).cheapest
        )
    surface = Surface(objective, space)

    def near(u: Array) -> tuple[Array, Array]:
        roots = space.roots(u)
        own = problem if rows is None else problem.at_roots(roots)
        rss = statistics_for(criterion, build_system(own.design, own.moments), roots).penalized_rss
        moved = dataclasses.replace(estimates, design=own.design, moments=own.moments)
        return surface.slopes(u[None])[1][0], read(
            dataclasses.replace(moved, roots=roots, sigma2=rss)
        )

    return near


def _family_near(
    estimates: Estimates, objective: ModeObjective, space: Space, read: _Reader
) -> _Near:
    surface = ModeSurface(objective, space)

    def near(u: Array) -> tuple[Array, Array]:
        gradient, roots = surface.slopes(u[None])[1][0], space.roots(u)
        inner, mode = objective.inner.at(roots), surface.settled(u).mode
        dense, tiers, _ = mode.point.coefficients
        coefficients, _ = model_coefficients(inner.design, inner.pilot, dense[:-1], [*tiers])
        moments = inner.moments(mode.sums, estimates.moments.yy)
        moved = dataclasses.replace(estimates, design=inner.design, moments=moments)
        return gradient, read(
            dataclasses.replace(moved, roots=inner.penalties(roots), coefficients=coefficients)
        )

    return near


def _differences(near: _Near, count: int, axes: np.ndarray, first_tilt: int) -> Iterator[Array]:
    """The derivatives of both of its results along these axes.

    The criterion is all but quadratic in a tilt, and they may be many, so one side will do.
    """
    steps, changes = _STEP * np.eye(count), []
    here = near(np.zeros(count)) if axes[-1] >= first_tilt else None
    for axis in axes:
        if here is None or axis < first_tilt:
            pairs, length = zip(near(steps[axis]), near(-steps[axis]), strict=True), 2 * _STEP
        else:
            pairs, length = zip(near(steps[axis] / 10), here, strict=True), _STEP / 10
        changes.append([(above - below) / length for above, below in pairs])
    return map(np.stack, zip(*changes, strict=True))


def _separated_errors(
    estimates: Estimates, objective: ModeObjective, roots: Array, read: _Reader
) -> list[Array]:
    """No tilt moves the coefficients in a separated direction, so the posterior's error stands."""
    inner, design = objective.inner, estimates.design
    assert inner.lean is not None and design.mix is not None
    information, directions = free_information(inner.at(roots), roots, objective.mode)
    steps = np.pad(design.mix @ directions / information**0.5, ((design.n_penalized, 0), (0, 0)))
    moved = (estimates.coefficients + step for step in steps.T[~inner.lean.any(0)])
    return [read(dataclasses.replace(estimates, coefficients=c)) - read(estimates) for c in moved]


def sensitivity(
    estimates: Estimates, criterion: Criterion, rows: Rows | None, tuned: bool, read: _Reader
) -> Sensitivity:
    """That of what `read` gives, under a likelihood criterion, by the delta method. NumPy only.

    It gets the posterior at other roots, and with a family the coefficients there.
    """
    sizes, count, others = _sizes(estimates, criterion, rows) * tuned, len(estimates.roots), []
    if estimates.design.family is None:
        space = straight_space(estimates.roots, positive_or(sizes))
        near = _gaussian_near(estimates, criterion, rows, space, read)
    else:
        objective, roots = _at_mode(estimates, criterion, rows)
        if objective.inner.lean is not None:
            sizes = np.r_[sizes, objective.inner.lean.any(0)]
            others = _separated_errors(estimates, objective, roots, read)
        near = _family_near(estimates, objective, straight_space(roots, positive_or(sizes)), read)
    axes = np.flatnonzero(sizes)
    if not len(axes):
        return Sensitivity(np.zeros((0, *read(estimates).shape)), False)
    hessian, slopes = _differences(near, len(sizes), axes, count)
    curvature, vectors = eigh((hessian[:, axes] + hessian[:, axes].T) / 2)
    kept, tilts = curvature > _RIDGE, axes >= count
    errors = vectors[:, kept] * (2 / curvature[kept]) ** 0.5
    loadings = np.concatenate([np.tensordot(errors, slopes, (0, 0)), *(o[None] for o in others)])
    maximal = (vectors[tilts][:, ~kept] ** 2).sum() < _RIDGE and np.isfinite(loadings).all()
    return Sensitivity(loadings, bool(tilts.any() and maximal))

"""The search when the noise has parameters too.

A smooth and serial correlation compete for the same wiggles, so descents start from a scan of the
penalties at each of several correlations. The ranges of the penalties come from the whitened
moments, so they are set anew if a descent ends far from where they were set.

Where each step would read many rows, all that is done on rough layers, and only the last descent
reads the rows.
"""

import dataclasses
from typing import Annotated, NamedTuple

import jax
import numpy as np

from jaxsmooth._core.arrays import namespace
from jaxsmooth._core.linalg import diagonal_of, eigh
from jaxsmooth._core.loops import choose, loop_while, stacked
from jaxsmooth._core.types import Array, Flag
from jaxsmooth._equations.criteria import Criterion, SolutionCriterion
from jaxsmooth._equations.problem import Problem
from jaxsmooth._equations.reduce import Forms, cheap_forms
from jaxsmooth._equations.system import build_system
from jaxsmooth._moments.layers import rough_layers
from jaxsmooth._search.descent import Found
from jaxsmooth._search.follow import Optimizer
from jaxsmooth._search.minimize import minimize, polished
from jaxsmooth._search.objective import (
    LayeredObjective,
    Objective,
    ProblemObjective,
    SystemObjective,
)
from jaxsmooth._search.penalties import movable_space, space_of
from jaxsmooth._search.scans import Starts, coarse_points, ranking
from jaxsmooth._search.surface import Surface
from jaxsmooth._shortcuts.diagonal import with_diagonal_tier
from jaxsmooth._shortcuts.layered import layered_system
from jaxsmooth._space.serial import is_walk, length_marks, serial_place
from jaxsmooth._space.space import Space

_MARGIN = 8.0  # in deviance, that a descent from a coarse scan may gain over its rivals
_STALE = np.log(10.0)  # ranges are set anew if a unit has moved by more
_MOST_STAGES = 3
_MANY_ROWS = 2000
_STEP = 1e-4  # of the central differences of the gradient
_UNSEEN, _PART = 0.01, 0.1  # the curvature of a ridge, and the share of the noise in it


class _Stage(NamedTuple):
    number: Array | int
    starts: Starts  # in roots, the lowest first
    found: Found
    space: Space
    done: Flag


def _scanned(
    problem: Problem, criterion: Criterion, active: Array, length: Array
) -> tuple[Starts, Space]:
    """The roots at the lowest point of a coarse scan, at this correlation length."""
    xp, noise = namespace(problem, criterion), problem.design.noise
    assert noise is not None
    own = problem.at(None, length * (np.arange(len(noise.values)) < noise.n_serial))
    space = space_of(own, criterion, active)
    held, objective = movable_space(space, own, criterion), _at_held_noise(own, criterion)
    surface = Surface(objective, held)
    points = coarse_points(held, surface.large)
    if noise.spacing is not None:
        place = xp.clip(serial_place(noise.spacing, length), -held.upper, held.upper)
        points = xp.where(space.kind("correlation_length"), place, points)
    values = surface.values(points)
    return Starts(space.roots(points[xp.argmin(values)]), values.min()), space


def _at_held_noise(problem: Problem, criterion: Criterion) -> Objective:
    design, moments = problem.design, problem.moments
    if isinstance(criterion, SolutionCriterion):
        return ProblemObjective(criterion, problem, Forms(build_system(design, moments)))
    return SystemObjective(criterion, with_diagonal_tier(cheap_forms(design, moments).cheapest))


def _hopes(values: Annotated[Array, "marks"]) -> Annotated[Array, "marks"]:
    """A mark may lead to a minimum of its own if it is a dip, or the last on its side."""
    xp, places = namespace(values), np.arange(len(values))
    padded = xp.pad(values, 1, constant_values=np.inf)
    dip = (values <= padded[:-2]) & (values <= padded[2:])
    rival = (places == 1) | (places == len(values) - 2)
    hopes = values - _MARGIN
    return xp.where(places == xp.argmin(values), -np.inf, xp.where(dip | rival, hopes, np.inf))


def _unseen(objective: Objective, space: Space, u: Array) -> Array:
    """Whether the criterion is flat in a direction that moves a noise parameter.

    A correlation that is flat by itself has reached one of its limits.
    """
    xp, count, serial = namespace(space, u), len(u), space.kind("correlation_length")
    steps = _STEP * np.eye(count)
    gradients = Surface(objective, space).slopes(xp.concatenate([u + steps, u - steps]))[1]
    hessian = (gradients[:count] - gradients[count:]) / (2 * _STEP)
    limit = diagonal_of(hessian) < 10 * _UNSEEN
    if space.spacing is not None:
        limit = limit | is_walk(space.spacing, u)
    free = space.interior(u) & ~(serial & limit)
    curvature, vectors = eigh(
        xp.where(free & free[:, None], (hessian + hessian.T) / 2, np.eye(count))
    )
    shares = (vectors**2 * (xp.abs(curvature) < _UNSEEN)).sum(1)
    return ((shares > _PART**2) & (serial | space.kind("log_sd"))).any()


def _objective(problem: Problem, criterion: Criterion) -> Objective:
    if problem.layers is None:
        return ProblemObjective(criterion, problem, theta_held=True)
    return LayeredObjective(
        criterion, layered_system(problem.design, problem.moments, problem.layers)
    )


def _staged(
    problem: Problem, criterion: Criterion, active: Array, optimizer: Optimizer | None
) -> tuple[Found, Space]:
    xp, noise, first = (
        namespace(problem, criterion),
        problem.design.noise,
        problem.design.counts.before_noise,
    )
    assert noise is not None
    marks = xp.zeros(1) if noise.spacing is None else length_marks(noise.spacing)
    scans, spaces = stacked(
        lambda mark: _scanned(problem, criterion, active, mark), xp.asarray(marks)
    )
    order = ranking(scans.hopes)
    starts = Starts(scans.points[order], _hopes(scans.hopes)[order])

    def stage(old: _Stage) -> _Stage:
        own = problem.at(None, old.starts.points[0, first:])
        space = space_of(own, criterion, active)
        moved = (xp.abs(xp.log(space.unit / old.space.unit)) > _STALE).any()
        wanted = (old.number == 0) | moved | old.space.binds(old.found.u, own.design.rank)
        if xp is np and not wanted:
            return old._replace(done=True)
        objective, held = _objective(own, criterion), movable_space(space, own, criterion)
        points, hopes = old.starts
        found = minimize(
            objective, held, Starts(held.place(points), xp.where(wanted, hopes, np.inf)), optimizer
        )
        if not isinstance(criterion, SolutionCriterion):
            space = dataclasses.replace(space, unseen=1.0 * _unseen(objective, held, found.u))
        again = Starts(0 * points + space.roots(found.u), xp.where(hopes > -np.inf, np.inf, hopes))
        new = _Stage(old.number + 1, again, found, space, old.number + 1 >= _MOST_STAGES)
        return choose(wanted, new, old._replace(done=xp.ones((), bool)))

    space = jax.tree.map(lambda leaf: leaf[0], spaces)
    nothing = Found(0 * space.unit, xp.asarray(np.inf, float), xp.zeros((), bool))
    last = loop_while(
        lambda state: xp.logical_not(state.done),
        stage,
        _Stage(0, starts, nothing, space, xp.zeros((), bool)),
    )
    return last.found, last.space


def _guided(problem: Problem, criterion: Criterion, active: Array) -> tuple[Found, Space] | None:
    """None if there are no rough layers, or they do not lead to an ordinary minimum."""
    design, rows = problem.design, problem.rows
    if rows is None or not (layers := rough_layers(design, rows, problem.moments.pilot)):
        return None
    rough = dataclasses.replace(problem, layers=layers)
    found, space = _staged(rough, criterion, active, None)
    rough = rough.at(None, space.roots(found.u)[design.counts.before_noise :])
    exact = _objective(dataclasses.replace(rough, layers=None), criterion)
    found = polished(
        exact, _objective(rough, criterion), movable_space(space, rough, criterion), found.u
    )
    sound = found.converged and not (space.unseen or space.binds(found.u, design.rank))
    return (found, space) if sound else None


def search_with_noise(
    problem: Problem, criterion: Criterion, active: Array, optimizer: Optimizer | None
) -> tuple[Found, Space]:
    """The minimum at the theta that the problem has, and the space that it lies in."""
    plain = optimizer is None and not isinstance(criterion, SolutionCriterion)
    costly = (
        problem.layers is None and problem.rows is not None and len(problem.rows.y) >= _MANY_ROWS
    )
    if (
        plain
        and costly
        and namespace(problem, criterion) is np
        and active
        and (found := _guided(problem, criterion, active))
    ):
        return found
    return _staged(problem, criterion, active, optimizer)

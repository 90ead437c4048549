"""The search when the noise has parameters too.

A smooth and serial correlation compete for the same wiggles, so descents start from a scan of the
penalties at each of several correlations. The ranges of the penalties come from the whitened
moments, so they are set anew if a descent ends far from where they were set.

Where each step would read many rows, all that is done on rough layers, and only the last descent
reads the rows.
"""

import dataclasses
from functools import partial
from typing import Annotated, NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.loops import choose, loop_while, stacked
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.penalties import movable_space, space_of
from jaxsmooth._fit.search.curvature import on_a_noise_ridge
from jaxsmooth._fit.search.descent import Found
from jaxsmooth._fit.search.follow import Optimizer
from jaxsmooth._fit.search.minimize import minimize, polished
from jaxsmooth._fit.search.objective import (
    LayeredObjective,
    Objective,
    ProblemObjective,
    SystemObjective,
)
from jaxsmooth._fit.search.scans import SHALLOW, Starts, coarse_points, ranking
from jaxsmooth._fit.search.surface import Surface
from jaxsmooth._fit.space.serial import length_marks, serial_place
from jaxsmooth._fit.space.space import Space
from jaxsmooth._solve.criteria import Criterion, SolutionCriterion
from jaxsmooth._solve.equations.problem import Problem
from jaxsmooth._solve.equations.reduce import Forms, cheap_forms
from jaxsmooth._solve.equations.system import build_system
from jaxsmooth._solve.products.layers import rough_layers
from jaxsmooth._solve.shortcuts.diagonal import with_diagonalized_block
from jaxsmooth._solve.shortcuts.layered import layered_system

_MARGIN = 8.0  # in deviance, that a descent from a coarse scan may gain over its rivals
_STALE = np.log(10.0)  # ranges are set anew if a unit has moved by more
_MOST_STAGES = 3
_MANY_ROWS = 2000


class _Stage(NamedTuple):
    number: Array | int
    starts: Starts  # in roots, the lowest first
    found: Found
    space: Space
    unfinished: Flag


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
    return Starts(space.cov_params(points[xp.argmin(values)]), values.min()), space


def _at_held_noise(problem: Problem, criterion: Criterion) -> Objective:
    design, cross_products = problem.design, problem.cross_products
    if isinstance(criterion, SolutionCriterion):
        return ProblemObjective(criterion, problem, Forms(build_system(design, cross_products)))
    system = cheap_forms(design, cross_products, criterion).cheapest
    return SystemObjective(criterion, with_diagonalized_block(system))


def _hopes(values: Annotated[Array, "marks"]) -> Annotated[Array, "marks"]:
    """A mark may lead to a minimum of its own if it is a dip, or the last on its side."""
    xp, places = namespace(values), np.arange(len(values))
    padded = xp.pad(values, 1, constant_values=np.inf)
    dip = (values <= padded[:-2]) & (values <= padded[2:])
    rival = (places == 1) | (places == len(values) - 2)
    hopes = values - _MARGIN
    return xp.where(places == xp.argmin(values), -np.inf, xp.where(dip | rival, hopes, np.inf))


def _objective(problem: Problem, criterion: Criterion) -> Objective:
    design, layers = problem.design, problem.layers
    if layers is None:
        return ProblemObjective(criterion, problem, theta_held=True)
    return LayeredObjective(criterion, layered_system(design, problem.cross_products, layers))


def _first_stage(problem: Problem, criterion: Criterion, active: Array) -> tuple[_Stage, Flag]:
    """The starts, and whether the scans show that the correlation makes no difference."""
    xp, noise = namespace(problem, criterion), problem.design.noise
    assert noise is not None
    marks = xp.asarray(np.zeros(1) if noise.spacing is None else length_marks(noise.spacing))
    (points, values), spaces = stacked(partial(_scanned, problem, criterion, active), marks)
    order, space = ranking(values), jax.tree.map(lambda leaf: leaf[0], spaces)
    nothing = Found(0 * space.unit, xp.asarray(np.inf, float), xp.zeros((), bool))
    first = _Stage(
        0, Starts(points[order], _hopes(values)[order]), nothing, space, xp.ones((), bool)
    )
    return first, (len(marks) > 1) & (values.max() < values.min() + SHALLOW)


def _staged(
    problem: Problem, criterion: Criterion, active: Array, optimizer: Optimizer | None
) -> tuple[Found, Space]:
    xp, (first, level) = namespace(problem, criterion), _first_stage(problem, criterion, active)

    def stage(old: _Stage) -> _Stage:
        points, hopes = old.starts
        own = problem.at(None, points[0, problem.design.counts.before_noise :])
        space = space_of(own, criterion, active)
        moved = (xp.abs(xp.log(space.unit / old.space.unit)) > _STALE).any()
        wanted = (old.number == 0) | moved | old.space.binds(old.found.u, own.design.rank)
        ended = old._replace(unfinished=xp.zeros((), bool))
        if xp is np and not wanted:
            return ended
        objective, held = _objective(own, criterion), movable_space(space, own, criterion)
        starts = Starts(held.place(points), xp.where(wanted, hopes, np.inf))
        found = minimize(objective, held, starts, optimizer)
        if not isinstance(criterion, SolutionCriterion):
            unseen = level | on_a_noise_ridge(Surface(objective, held), held, found.u)
            space = dataclasses.replace(space, unseen=1.0 * unseen)
        again = Starts(
            0 * points + space.cov_params(found.u), xp.where(hopes > -np.inf, np.inf, hopes)
        )
        number = old.number + 1
        return choose(wanted, _Stage(number, again, found, space, number < _MOST_STAGES), ended)

    last = loop_while(lambda state: state.unfinished, stage, first)
    return last.found, last.space


def _guided(problem: Problem, criterion: Criterion, active: Array) -> tuple[Found, Space] | None:
    """None if rough layers do not pay, or do not lead to an ordinary minimum."""
    design, rows = problem.design, problem.rows
    if rows is None or len(rows.y) < _MANY_ROWS or problem.layers is not None or not active:
        return None
    rough = dataclasses.replace(
        problem, layers=rough_layers(design, rows, problem.cross_products.pilot)
    )
    if rough.layers is None:
        return None
    found, space = _staged(rough, criterion, active, None)
    rough = rough.at(None, space.cov_params(found.u)[design.counts.before_noise :])
    exact = _objective(dataclasses.replace(rough, layers=None), criterion)
    held = movable_space(space, rough, criterion)
    found = polished(exact, _objective(rough, criterion), held, found.u)
    sound = found.converged and not (space.unseen or space.binds(found.u, design.rank))
    return (found, space) if sound else None


def search_with_noise(
    problem: Problem, criterion: Criterion, active: Array, optimizer: Optimizer | None
) -> tuple[Found, Space]:
    """The minimum at the theta that the problem has, and the space that it lies in."""
    plain = optimizer is None and not isinstance(criterion, SolutionCriterion)
    host = namespace(problem, criterion, active) is np
    found = _guided(problem, criterion, active) if plain and host else None
    return found or _staged(problem, criterion, active, optimizer)

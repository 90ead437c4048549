"""The search for a minimum: scan, descend, and look for another dip, in rounds.

On NumPy arrays the loops run in Python. With a user's optimiser, the whole search is compiled.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.compile import bounded_jit, quick_jit
from jaxsmooth._backend.loops import choose, loop_while
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.search.curvature import measured
from jaxsmooth._fit.search.descent import Found, descend
from jaxsmooth._fit.search.follow import Optimizer, follow
from jaxsmooth._fit.search.grid import fits_a_grid, grid_dips
from jaxsmooth._fit.search.mode_surface import surface_of
from jaxsmooth._fit.search.modes import ModeObjective
from jaxsmooth._fit.search.objective import Objective
from jaxsmooth._fit.search.race import race
from jaxsmooth._fit.search.scans import (
    Scan,
    Starts,
    apart,
    coarse_scan,
    correlation_dips,
    line_dips,
    lowest_point,
)
from jaxsmooth._fit.search.surface import Guide, Surface
from jaxsmooth._fit.space.space import Space
from jaxsmooth._solve.criteria import SolutionCriterion

_MOST_ROUNDS, _MOST_DESCENTS = 6, 6  # the latter in one round; most searches take one of each
_MOST_RACING = 24  # parameters
_CHEAP = 40_000  # an objective of up to this many cells is searched thoroughly
_BETTER = 1e-5  # a smaller fall in the deviance is the same minimum, found again
WORSE = 1e-3  # a minimum must be lower by this much to displace Newton's, or earn a new round
_OFF_ZERO = 0.2  # the least u of a variance at which a guided descent starts
_SPREAD = 30.0  # a criterion in unknown units is scaled to vary this much over the coarse scan


class _Queue(NamedTuple):
    descents: Array | int
    hopes: Array
    best: Found


class _Round(NamedTuple):
    number: Array | int
    starts: Starts
    best: Found


def _multiplier(criterion: SolutionCriterion, scan: Scan) -> Array:
    """The factor that gives a user's criterion about the scale of a deviance."""
    xp, lowest = namespace(scan), scan.values.min()
    excess = xp.sort(scan.values - lowest)
    median = excess[xp.isfinite(excess).sum() // 2]
    return xp.where(
        criterion.unscaled(), _SPREAD / positive_or(median, positive_or(abs(lowest))), 1.0
    )


def _nothing(u: Array) -> Found:
    xp = namespace(u)
    return Found(u, xp.asarray(np.inf, float), xp.zeros((), bool))


def _explore(
    surface: Surface, space: Space, starts: Starts, best: Found, optimizer: Optimizer | None = None
) -> Found:
    """Descend from each start in turn, if it may lead below the best point so far."""
    xp = surface.xp
    go_down = descend if optimizer is None else functools.partial(follow, optimizer)

    def unfinished(queue: _Queue) -> Flag:
        return (queue.hopes.min() < queue.best.value) & (queue.descents < _MOST_DESCENTS)

    def step(queue: _Queue) -> _Queue:
        first = xp.argmax(queue.hopes < queue.best.value)
        found = go_down(surface, space, starts.points[first], unfinished(queue))
        noise = surface.n * surface.rounding(found.u, found.value)
        best = choose(found.value < queue.best.value - _BETTER - noise, found, queue.best)
        left = apart(space, starts.points, found.u) & (np.arange(len(queue.hopes)) != first)
        return _Queue(queue.descents + 1, xp.where(left, queue.hopes, np.inf), best)

    return loop_while(unfinished, step, _Queue(0, starts.hopes, best)).best


def _look(
    surface: Surface, space: Space, best: Found, number: Array | int, thorough: bool, wanted: Flag
) -> Starts:
    """The starts after the round of this number, most hopeful first."""
    starts, doubt = line_dips(surface, space, best)
    if space.counts.cholesky and not surface.large:
        starts = starts.joined(correlation_dips(surface, space, best))
    if not thorough:
        others = Starts.none(best.u)
    elif fits_a_grid(space):
        others = grid_dips(surface, space, best, wanted & doubt & (number == 0))
    else:
        others = race(surface, space, best, number, wanted & doubt)
    return starts.joined(others).best()


def _rounds(
    surface: Surface,
    space: Space,
    start: Array | Starts,
    optimizer: Optimizer | None,
    thorough: bool = False,
) -> Found:
    """Descend from `start`. Then look around for other starts, as long as that finds better."""
    xp = surface.xp

    def around(best: Found) -> Space:
        return space.reaching(best.u, ~surface.wary)

    def unfinished(state: _Round) -> Flag:
        return (state.starts.hopes.min() < state.best.value) & (state.number < _MOST_ROUNDS)

    def play(state: _Round) -> _Round:
        best = _explore(surface, around(state.best), state.starts, state.best, optimizer)
        # A user's optimiser that could not finish one descent gets no other.
        again = (best.value < state.best.value - WORSE) & (best.converged | (optimizer is None))
        points, hopes = state.starts
        if xp is not np or again:
            points, hopes = _look(surface, around(best), best, state.number, thorough, again)
        return _Round(state.number + 1, Starts(points, xp.where(again, hopes, np.inf)), best)

    first = (
        start.joined(Starts.none(start.points[0])).best()
        if isinstance(start, Starts)
        else Starts.only(start)
    )
    return loop_while(unfinished, play, _Round(0, first, _nothing(first.points[0]))).best


def _minimize(
    objective: Objective, space: Space, start: Array | Starts | None, optimizer: Optimizer | None
) -> Found:
    surface, criterion = surface_of(objective, space), objective.criterion
    own = isinstance(criterion, SolutionCriterion) or optimizer is not None or space.counts.custom
    dear = space.counts.theta or surface.large or isinstance(objective, ModeObjective)
    thorough = not (own or dear) and objective.cells <= _CHEAP
    scan = functools.cache(lambda: coarse_scan(surface, space))
    if start is None:
        start = lowest_point(scan(), space)
    if isinstance(criterion, SolutionCriterion):
        surface.multiplier = _multiplier(criterion, scan())
    best = _rounds(surface, space, start, optimizer, thorough and len(space.top) <= _MOST_RACING)
    if surface.secants and not is_sound(best, space):
        surface.secants = False
        best = _better(_rounds(surface, space, start, optimizer), best)
    return best._replace(value=best.value / surface.multiplier)


def is_sound(found: Found, space: Space) -> bool:
    """Secants can fail, or run on to a bound where the objective is flat. Newton then decides."""
    flags = jax.tree.leaves(space.limits(found.u))
    return bool(found.converged) and not any((own < 0).any() for own in flags)


def _better(found: Found, other: Found) -> Found:
    return other if other.value < found.value - WORSE else found


def off_zero(space: Space, u: Array) -> Array:
    """A start off zero: where a variance of correlated effects is zero, so is the gradient."""
    xp = namespace(u)
    return xp.where(space.kind("log_sigma") & (xp.abs(u) < _OFF_ZERO), _OFF_ZERO, u)


def _guided(objective: Objective, guide: Guide, space: Space) -> Surface:
    surface = Surface(objective, space)
    surface.secants, surface.first_hessian = True, lambda u, _: measured(guide, space, u).hessian
    return surface


def guided_minimize(objective: Objective, guides: Sequence[Objective], space: Space) -> Found:
    """The descent by secants from the minimum of the sum of `guides`. For NumPy arrays only."""
    surface = _guided(objective, guide := Guide(guides, space), space)
    start = _rounds(guide, space, lowest_point(coarse_scan(guide, space), space), None).u
    found = _rounds(surface, space, off_zero(space, start), None)
    if is_sound(found, space):
        return found
    return _better(_minimize(objective, space, None, None), found)


def polished(objective: Objective, guide: Objective, space: Space, start: Array) -> Found:
    """One descent by secants, from the minimum of a `guide` that is nearly the same. NumPy only."""
    return descend(_guided(objective, Guide([guide], space), space), space, start, True)


_compiled_minimize = quick_jit(_minimize)
_traced_minimize = bounded_jit(_minimize)  # so that a fit and its derivative share one trace


def minimize(
    objective: Objective, space: Space, start: Array | Starts | None, optimizer: Optimizer | None
) -> Found:
    """The lowest point found, from `start` or else from a scan."""
    if namespace(objective, space) is not np:
        return _traced_minimize(objective, space, start, optimizer)
    if optimizer is not None:
        return jax.tree.map(np.asarray, _compiled_minimize(objective, space, start, optimizer))
    return _minimize(objective, space, start, optimizer)

"""The search for a minimum: scan, descend, and look for another dip, in rounds.

On NumPy arrays the loops run in Python, and only the objective and its gradient are compiled.
With a user's optimiser, the whole search is.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth._core.arrays import namespace, positive_or
from jaxsmooth._core.compile import quick_jit
from jaxsmooth._core.loops import choose, loop_while
from jaxsmooth._core.types import Array, Flag
from jaxsmooth._equations.criteria import SolutionCriterion
from jaxsmooth._search.descent import Found, descend
from jaxsmooth._search.follow import Optimizer, follow
from jaxsmooth._search.objective import Objective
from jaxsmooth._search.scans import (
    RESTARTS,
    Scan,
    Start,
    coarse_scan,
    lowest_point,
    other_dip,
    scattered,
)
from jaxsmooth._search.space import Space
from jaxsmooth._search.surface import Guide, Surface

_MOST_ROUNDS = 6  # and two more for each restart; most searches take one
_MANY = range(5, 25)  # this many penalties get restarts; with more they cost too much
_BETTER = 1e-7  # a smaller fall in the deviance is the same minimum, found again
_WORSE = 1e-3  # Newton's minimum is kept unless the one by secants is lower by this much
_OFF_ZERO = 0.2  # the least u of a variance at which a guided descent starts
_SPREAD = 30.0  # a criterion in unknown units is scaled to vary this much over the coarse scan


class _Round(NamedTuple):
    number: Array | int
    start: Start
    restarts_left: Array | int
    best: Found


def _multiplier(criterion: SolutionCriterion, scan: Scan) -> Array:
    """The factor that gives a user's criterion about the scale of a deviance."""
    xp, lowest = namespace(scan), scan.values.min()
    excess = xp.sort(scan.values - lowest)
    median = excess[xp.isfinite(excess).sum() // 2]
    return xp.where(
        criterion.unscaled(), _SPREAD / positive_or(median, positive_or(abs(lowest))), 1.0
    )


def _rounds(
    surface: Surface, space: Space, start: Array, restarts: int, optimizer: Optimizer | None
) -> Found:
    """Descend from `start`, then from each dip that promises more, and then from the restarts."""
    xp = surface.xp
    go_down = descend if optimizer is None else functools.partial(follow, optimizer)

    def unfinished(state: _Round) -> Flag:
        return state.start.wanted & (state.number < _MOST_ROUNDS + 2 * restarts)

    def play(state: _Round) -> _Round:
        found = go_down(surface, space, state.start.u, state.start.wanted)
        improved = found.value < state.best.value - _BETTER
        best = choose(improved, found, state.best)
        start, left = Start(state.start.u, improved), state.restarts_left
        if xp is not np or improved:
            dip = other_dip(surface, space, best)
            # A user's optimiser that could not finish one descent gets no other.
            start = Start(dip.u, improved & dip.wanted & (best.converged | (optimizer is None)))
        if restarts:
            restart = Start(scattered(space)[left - 1], xp.asarray(left > 0))
            start, left = choose(start.wanted, start, restart), left - ~start.wanted
        return _Round(state.number + 1, start, left, best)

    nothing = Found(start, xp.asarray(np.inf, float), xp.zeros((), bool))
    first = _Round(0, Start(start, xp.ones((), bool)), restarts, nothing)
    return loop_while(unfinished, play, first).best


def _minimize(
    objective: Objective, space: Space, start: Array | None, optimizer: Optimizer | None
) -> Found:
    surface, criterion = Surface(objective, space), objective.criterion
    scan = functools.cache(lambda: coarse_scan(surface, space))
    many = space.counts.log_lambda + space.counts.log_sigma in _MANY
    restarts = RESTARTS * (many and start is None and optimizer is None and not surface.large)
    if start is None:
        start = lowest_point(scan(), space)
    if isinstance(criterion, SolutionCriterion):
        surface.multiplier = _multiplier(criterion, scan())
    best = _rounds(surface, space, start, restarts, optimizer)
    if surface.secants and not _is_sound(best, space):
        surface.secants = False
        best = _better(_rounds(surface, space, start, restarts, optimizer), best)
    return best._replace(value=best.value / surface.multiplier)


def _is_sound(found: Found, space: Space) -> bool:
    """Secants can fail, or run on to a bound where the objective is flat. Newton then decides."""
    flags = jax.tree.leaves(space.limits(found.u))
    return bool(found.converged) and not any((own < 0).any() for own in flags)


def _better(found: Found, other: Found) -> Found:
    return other if other.value < found.value - _WORSE else found


def guided_minimize(objective: Objective, guides: Sequence[Objective], space: Space) -> Found:
    """The descent by secants from the minimum of the sum of `guides`. For NumPy arrays only."""
    surface, guide = Surface(objective, space), Guide(guides, space)
    surface.guide, surface.secants = guide, True
    start = _rounds(guide, space, lowest_point(coarse_scan(guide, space), space), 0, None).u
    # Where a variance of correlated effects is zero, the gradient vanishes, minimum or not.
    lifted = space.kind("log_sigma") & (np.abs(start) < _OFF_ZERO)
    found = _rounds(surface, space, np.where(lifted, _OFF_ZERO, start), 0, None)
    if _is_sound(found, space):
        return found
    return _better(_minimize(objective, space, None, None), found)


_compiled_minimize = quick_jit(_minimize, static_argnums=(3,))


def minimize(
    objective: Objective, space: Space, start: Array | None, optimizer: Optimizer | None
) -> Found:
    """The lowest point found, from `start` or else from a scan."""
    if optimizer is not None and namespace(objective, space) is np:
        return jax.tree.map(np.asarray, _compiled_minimize(objective, space, start, optimizer))
    return _minimize(objective, space, start, optimizer)

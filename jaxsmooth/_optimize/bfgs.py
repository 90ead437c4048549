"""A Hessian that is carried from step to step, for a function whose gradient is costly.

Each step then takes one gradient, and not one for each coordinate. The Hessian is measured at the
start, except where a surrogate has given it, and again if steps keep failing.
"""

from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.linalg import diagonal_of
from jaxsmooth._backend.types import Array
from jaxsmooth._optimize.box import Box, is_movable
from jaxsmooth._optimize.hessian import bfgs_update, positive_definite
from jaxsmooth._optimize.members import select, update
from jaxsmooth._optimize.newton import FLAT, Local, Quadratic, quadratic_at, straight_coordinates

_DOUBT = 10.0  # an updated Hessian is trusted to this factor, and up to its square
_PATIENCE = 2  # after this many failed steps in a row it is measured anew

_Learnt: TypeAlias = tuple[Local, Local, Quadratic]


class Memory(NamedTuple):
    best: Local  # before the first step its value is infinite, and its Hessian is the guess
    failures: Annotated[Array, "members"]


def first_memory(start: Array, guess: Annotated[Array, "members params params"] | None) -> Memory:
    """A NaN on the diagonal of the guess marks a row that must be measured."""
    xp = namespace(start)
    if guess is None:
        guess = xp.full((*start.shape, start.shape[1]), np.nan)
    infinite = xp.full(len(start), np.inf, float)
    return Memory(Local(start, infinite, 0 * start, guess), xp.zeros(len(start), int))


def rows_to_measure(memory: Memory) -> Annotated[Array, "members params"]:
    xp = namespace(memory.failures)
    unknown = xp.isnan(diagonal_of(memory.best.hessian))
    return unknown | (memory.failures >= _PATIENCE)[:, None]


def _doubted(box: Box, local: Local) -> Quadratic:
    """The quadratic, with an error that a curvature guessed too high cannot hide."""
    xp = namespace(local.u)
    quadratic = quadratic_at(box, local)
    trusted = xp.clip(xp.abs(quadratic.curvature) / _DOUBT, FLAT, _DOUBT)
    error = (abs(quadratic.slope) / trusted).max(1) + 0 * quadratic.error
    return quadratic._replace(error=error)


def _agreeing(box: Box, best: Local, tried: Local) -> tuple[Local, Local]:
    """Both points, with the Hessian that agrees with both gradients in the straight coordinates."""
    xp = namespace(best.u)
    here, scale = straight_coordinates(box, best.u)
    there, new_scale = straight_coordinates(box, tried.u)
    step = (there - here) / scale
    ratio = new_scale / scale
    telling = is_movable(box, best.u, best.gradient, box.lower) | (step != 0)
    expected = (best.hessian * step[:, None]).sum(2)
    change = xp.where(telling, tried.gradient / ratio - best.gradient, expected)
    updated = bfgs_update(best.hessian, step, change)
    hessian = select(xp.isfinite(tried.value), updated, best.hessian)
    rescaled = hessian * ratio[:, None] * ratio[..., None]
    return best._replace(hessian=hessian), tried._replace(hessian=rescaled)


def learn_from_trial(
    box: Box, memory: Memory, best: Quadratic, tried: Local
) -> tuple[Memory, Quadratic, Local, Quadratic]:
    """What a trial teaches. Its Hessian holds the rows that were to be measured.

    The results are the memory and the quadratic at the best point, and both of those at the trial.
    """
    xp = namespace(tried.u)
    measured = rows_to_measure(memory)
    some_measured = measured.any(1) | (memory.best.value == np.inf)

    def completed(tried: Local, guess: Array, measured: Array) -> Local:
        hessian = xp.where(measured[:, None] | measured[..., None], tried.hessian, guess)
        return tried._replace(hessian=positive_definite(hessian))

    def corrected(known: _Learnt, which: Array) -> _Learnt:
        their_box = box.of_members(which)
        at_best, at_trial = _agreeing(their_box, *known[:2])
        return at_best, at_trial, _doubted(their_box, at_best)

    def undoubted(_: Quadratic, tried: Local, which: Array) -> Quadratic:
        return quadratic_at(box.of_members(which), tried)

    which = np.arange(len(tried.u))
    at_trial = update(some_measured, completed, tried, memory.best.hessian, measured)
    known = memory.best, at_trial, best
    at_best, at_trial, best = update(~some_measured, corrected, known, which)
    # A Hessian that is wholly measured needs no doubt, and may show a negative curvature.
    all_measured = xp.all(measured, axis=1)
    doubted = _doubted(box, at_trial)
    quadratic = update(all_measured, undoubted, doubted, tried, which)
    return memory._replace(best=at_best), best, at_trial, quadratic


def remember(memory: Memory, tried: Local, accepted: Array) -> Memory:
    failures = namespace(accepted).where(accepted, 0, memory.failures + 1)
    return Memory(select(accepted, tried, memory.best), failures)

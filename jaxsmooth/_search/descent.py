"""The default descent from one start: Newton steps within the bounds."""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._core.arrays import namespace
from jaxsmooth._core.loops import loop_while
from jaxsmooth._core.types import Array, Flag
from jaxsmooth._search.newton import (
    LAST_STEP,
    NEAR_ZERO,
    TOLERANCE,
    NewtonState,
    Quadratic,
    first_state,
    next_state,
    quadratic_at,
)
from jaxsmooth._search.space import Space
from jaxsmooth._search.surface import Surface

_MOST_STEPS = 200  # a descent takes about five
_SHORTEST, _LONGEST = 1e-5, 1e-2  # steps of the Hessian's finite differences of gradients
_LOOSE = 1e-2  # an error that is small enough for a descent that rounding has stopped


class Found(NamedTuple):
    """Where a descent ended, and the objective there."""

    u: Annotated[Array, "params"]
    value: Array
    converged: Array


class _Descent(NamedTuple):
    steps: Array | int
    newton: NewtonState


def unpressed(u: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """The coordinates that the gradient does not press against a bound."""
    room = namespace(u).where(gradient > 0, u - lower, upper - u)
    return room > 1e-8


def _differences(space: Space, u: Array) -> Array:
    """A step for each coordinate, long enough that the change in the gradient is not rounding.

    The rounding error grows with a variance, as `cosh(u)^2`, while the curvature fades.
    """
    xp = namespace(space, u)
    return xp.clip(1e-8 * xp.cosh(u) ** 2 * space.kind("log_sigma"), _SHORTEST, _LONGEST)


def _measure(surface: Surface, space: Space, u: Array, lower: Array) -> Quadratic:
    """The quadratic at u. A coordinate that is pressed against a bound is at its minimum."""
    xp, count = surface.xp, len(u)
    steps = _differences(space, u)
    values, gradients = surface.slopes(u + steps * np.eye(count + 1, count, -1))
    here, beside = gradients[0], gradients[1:]
    movable = unpressed(u, here, lower, space.upper)
    hessian = (beside - here) / steps[:, None]
    hessian = xp.where(movable & movable[:, None], (hessian + hessian.T) / 2, np.eye(count))
    gradient = xp.where(movable, here, 0.0)
    return quadratic_at(u, values[0], gradient, hessian, np.array(space.powers))


def descend(surface: Surface, space: Space, start: Array, wanted: Flag) -> Found:
    """The local minimum below `start`. A member of a batch takes no step unless it is `wanted`."""
    xp, power, upper = surface.xp, np.array(space.powers), space.upper
    lower = xp.where(power > 0, xp.minimum(upper, NEAR_ZERO), -upper)
    noise = 1e-9 + 1e-12 * surface.n  # the rounding error of a deviance

    def unfinished(descent: _Descent) -> Flag:
        return wanted & (descent.steps < _MOST_STEPS) & descent.newton.unfinished

    def step(descent: _Descent) -> _Descent:
        tried = _measure(surface, space, descent.newton.trial, lower)
        state = next_state(descent.newton, tried, power, noise)
        return _Descent(descent.steps + 1, state._replace(trial=xp.clip(state.trial, lower, upper)))

    last = loop_while(unfinished, step, _Descent(0, first_state(xp.clip(start, lower, upper))))
    best, untried = last.newton.best, last.newton.trial
    polished = (best.error <= TOLERANCE) & (xp.abs(untried - best.point).max() < LAST_STEP)
    return Found(xp.where(polished, untried, best.point), best.value, best.error <= _LOOSE)

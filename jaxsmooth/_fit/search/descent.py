"""The default descent from one start: Newton steps within the bounds."""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.loops import loop_while
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.search.curvature import Secants, measured
from jaxsmooth._fit.search.newton import (
    FLAT,
    LAST_STEP,
    NEAR_ZERO,
    TOLERANCE,
    NewtonState,
    first_state,
    next_state,
)
from jaxsmooth._fit.search.surface import Surface
from jaxsmooth._fit.space.space import Space

_MOST_STEPS = 200  # a descent takes about five
_LOOSE = 1e-2  # an error that is small enough for a descent that rounding has stopped


class Found(NamedTuple):
    """Where a descent ended, and the objective there."""

    u: Annotated[Array, "params"]
    value: Array
    converged: Array


class _Descent(NamedTuple):
    steps: Array | int
    newton: NewtonState


def descend(surface: Surface, space: Space, start: Array, wanted: Flag) -> Found:
    """The local minimum below `start`. A member of a batch takes no step unless it is `wanted`."""
    xp, power, upper = surface.xp, np.array(space.powers), space.upper
    lower = xp.where(power > 0, xp.minimum(upper, NEAR_ZERO), -upper)
    secants = Secants(surface, space, lower) if surface.secants else None

    def unfinished(descent: _Descent) -> Flag:
        return wanted & (descent.steps < _MOST_STEPS) & descent.newton.unfinished

    def step(descent: _Descent) -> _Descent:
        state = descent.newton
        rounding = surface.rounding(state.trial, state.best.value)
        noise = 1e-9 + (1e-12 + rounding) * surface.n  # the rounding error of a deviance
        if secants is None:
            tried = measured(surface, space, state.trial, lower, rounding).quadratic(lower, upper)
        else:
            state, tried = secants.try_step(state)
        state = next_state(state, tried, power, noise)
        return _Descent(descent.steps + 1, state._replace(trial=xp.clip(state.trial, lower, upper)))

    last = loop_while(unfinished, step, _Descent(0, first_state(xp.clip(start, lower, upper))))
    best, untried = last.newton.best, last.newton.trial
    polished = (best.error <= TOLERANCE) & (xp.abs(untried - best.point).max() < LAST_STEP)
    # A slope within rounding error counts as none, and so does one that promises no more than that.
    noise = 10 * surface.rounding(best.point, best.value) * surface.n
    gain = (best.slope**2 / xp.maximum(best.curvature, FLAT)).sum() / 2
    level = (xp.abs(best.slope).max() <= noise) | (gain <= noise)
    converged = (best.error <= _LOOSE) | level & xp.isfinite(best.error)
    return Found(xp.where(polished, untried, best.point), best.value, converged)

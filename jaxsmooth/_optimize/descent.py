"""The descent from one start to a local minimum, by Newton's steps within the box.

Each step needs the function and its gradient at a trial point, and the gradient at points beside
it for the Hessian. `Rules.hessian` says whether those are asked for together or in turn.
"""

from typing import Annotated, NamedTuple

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array
from jaxsmooth._optimize import bfgs
from jaxsmooth._optimize.box import Box, Role, is_movable
from jaxsmooth._optimize.hessian import displaced, hessian_by_differences
from jaxsmooth._optimize.newton import (
    FLAT,
    LAST_STEP,
    TOLERANCE,
    Local,
    TrustRegion,
    first_region,
    next_region,
    quadratic_at,
    straightened,
)
from jaxsmooth._optimize.starts import Found
from jaxsmooth._optimize.surface import Answer, Hessian, Members, Request, Rules, Surface

_LOOSE = 1e-2  # an error that is small enough for a descent that rounding has stopped
_SHORTEST = 1e-5  # of the steps of the Hessian's differences
_SHORTEST_FOR_BFGS = 1e-4  # a costly function may itself be the result of an iteration
_LONGEST = 3e-2


class Descent(NamedTuple):
    region: TrustRegion
    rounding: Annotated[Array, "members"]  # near the trial
    at_trial: Answer | None  # if that is asked for before the points beside it
    memory: bfgs.Memory | None


def _difference_steps(box: Box, u: Array, rounding: Array, shortest: float) -> Array:
    """A step for each coordinate, long enough that the change in the gradient is not rounding.

    That error is the larger in a variance, as `cosh(u)^2`, since its curvature fades.
    """
    xp = namespace(u)
    for_variances = xp.minimum(1e-8 * xp.cosh(u) ** 2 * box.has(Role.VARIANCE), 1e-2)
    steps = xp.maximum(for_variances, rounding[:, None] ** 0.5)
    return xp.minimum(xp.maximum(steps, shortest), _LONGEST)


def hessian_at(surface: Surface, box: Box, u: Annotated[Array, "params"]) -> Array:
    """The Hessian of a surface with one member, in the form that BFGS takes as a guess."""
    xp = namespace(u)
    here = u[None]
    steps = _difference_steps(box, here, xp.zeros(1), _SHORTEST)
    points = xp.concatenate([here[:, None], displaced(here, steps)], axis=1)
    gradients = surface.evaluate(xp.zeros(1, int), Request(points), True).gradients
    hessian = hessian_by_differences(gradients[:, 1:], gradients[:, :1], steps)
    return straightened(box, here, gradients[:, 0], hessian)[0]


class NewtonMethod:
    """The default way down."""

    most_steps = 200  # a descent takes about five
    persists = True  # a descent that did not converge may be followed by others

    def __init__(self, surface: Surface, box: Box, rules: Rules) -> None:
        self._surface = surface
        self._box = box
        self._by_bfgs = rules.hessian is Hessian.BFGS
        self.asks_twice = rules.hessian is not Hessian.AT_ONCE

    def begin(self, members: Members, start: Array, guess: Array | None) -> Descent:
        """A descent whose first trial is `start`. For BFGS, `guess` may be the Hessian there."""
        xp = namespace(start)
        box = self._box.of_members(members.which)
        region = first_region(xp.clip(start, box.lower, box.upper))
        rounding = self._surface.rounding(members.which, region.trial, region.best.value)
        at_trial = Answer(0 * start[:, :1], 0 * start[:, None]) if self.asks_twice else None
        memory = bfgs.first_memory(region.trial, guess) if self._by_bfgs else None
        return Descent(region, rounding, at_trial, memory)

    def _steps(self, descent: Descent) -> Array:
        shortest = _SHORTEST_FOR_BFGS if self._by_bfgs else _SHORTEST
        return _difference_steps(self._box, descent.region.trial, descent.rounding, shortest)

    def _noise(self, descent: Descent) -> Array:
        """The rounding error of a value."""
        return 1e-9 + (1e-12 + descent.rounding) * self._surface.n

    def request(self, members: Members, descent: Descent) -> Request:
        """The points beside the trial, after the trial itself unless that is known."""
        box = self._box.of_members(members.which)
        u = descent.region.trial
        beside = displaced(u, self._steps(descent))
        if descent.at_trial is None:
            return Request(namespace(u).concatenate([u[:, None], beside], axis=1))
        if descent.memory is not None:
            return Request(beside, bfgs.rows_to_measure(descent.memory))
        # A trial that is sure to be rejected needs no Hessian, and a pressed coordinate no row.
        values, gradients = descent.at_trial
        promising = values < (descent.region.best.value + self._noise(descent))[:, None]
        return Request(beside, promising & is_movable(box, u, gradients[:, 0], box.lower))

    def _tried(self, descent: Descent, request: Request, answer: Answer) -> Local:
        values, gradients = descent.at_trial or answer
        u = descent.region.trial
        beside = answer.gradients[:, -u.shape[1] :]
        steps = self._steps(descent)
        hessian = hessian_by_differences(beside, gradients[:, :1], steps, request.wanted)
        hessian = straightened(self._box, u, gradients[:, 0], hessian)
        return Local(u, values[:, 0], gradients[:, 0], hessian)

    def step(self, members: Members, descent: Descent, request: Request, answer: Answer) -> Descent:
        box = self._box.of_members(members.which)
        tried = self._tried(descent, request, answer)
        noise = self._noise(descent)
        region = descent.region
        memory = descent.memory
        if memory is None:
            region, _ = next_region(box, region, quadratic_at(box, tried), noise)
        else:
            memory, best, tried, quadratic = bfgs.learn_from_trial(box, memory, region.best, tried)
            region, accepted = next_region(box, region._replace(best=best), quadratic, noise)
            memory = bfgs.remember(memory, tried, accepted)
        rounding = self._surface.rounding(members.which, region.trial, region.best.value)
        return Descent(region, rounding, descent.at_trial, memory)

    def is_unfinished(self, descent: Descent) -> Array:
        return descent.region.unfinished

    def result(self, descent: Descent) -> Found:
        """The minimum. The last, short step is taken untried."""
        xp = namespace(descent.rounding)
        best = descent.region.best
        untried = descent.region.trial
        is_short = (best.error <= TOLERANCE) & (xp.abs(untried - best.u).max(1) < LAST_STEP)
        # A slope within rounding error counts as none, and so does one that promises no more.
        noise = 10 * descent.rounding * self._surface.n
        gain = (best.slope**2 / xp.maximum(best.curvature, FLAT)).sum(1) / 2
        is_level = (xp.abs(best.slope).max(1) <= noise) | (gain <= noise)
        converged = (best.error <= _LOOSE) | (is_level & xp.isfinite(best.error))
        return Found(xp.where(is_short[:, None], untried, best.u), best.value, converged)

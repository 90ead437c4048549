"""The Hessian for a Newton step: from gradients around a point, or from those along the way."""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.linalg import diagonal_of, eigh
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._fit.search.newton import (
    FLAT,
    NewtonState,
    Quadratic,
    quadratic_at,
    straight,
    straightened,
)
from jaxsmooth._fit.search.surface import Surface
from jaxsmooth._fit.space.serial import is_walk
from jaxsmooth._fit.space.space import Space

_SHORTEST, _LONGEST = 1e-5, 3e-2  # steps of the Hessian's finite differences of gradients
_DOUBT = 10.0  # a Hessian from secants is trusted to this factor, and up to its square
_PATIENCE = 2  # after this many failed steps in a row it is measured anew
_CENTRAL = 1e-4  # the step of central differences
_UNSEEN, _PART = 0.01, 0.1  # the most curvature of a ridge, and the least share of the noise in it


def unpressed(u: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """The coordinates that the gradient does not press against a bound."""
    room = namespace(u).where(gradient > 0, u - lower, upper - u)
    return room > 1e-8


class Local(NamedTuple):
    """The objective at a point. Its Hessian is a straightened one."""

    u: Annotated[Array, "params"]
    value: Array
    gradient: Annotated[Array, "params"]
    hessian: Annotated[Array, "params params"]

    def quadratic(self, lower: Array, upper: Array) -> Quadratic:
        return quadratic_at(*self, unpressed(self.u, self.gradient, lower, upper))


def _differences(space: Space, u: Array, rounding: Scalar) -> Array:
    """A step for each coordinate, long enough that the change in the gradient is not rounding.

    That error is the larger in a variance, as `cosh(u)^2`, since its curvature fades.
    """
    xp = namespace(space, u)
    own = 1e-8 * xp.cosh(u) ** 2 * space.kind("log_sigma")
    return xp.clip(xp.maximum(xp.minimum(own, 1e-2), rounding**0.5), _SHORTEST, _LONGEST)


def _beside(surface: Surface, space: Space, points: Array, lower: Array) -> tuple[Array, Array]:
    """The slopes at the points. Those along a pressed coordinate go unused, and may be left out."""
    if not surface.thrifty:
        return surface.slopes(points)
    values, here = surface.slopes(points[:1])
    gradients = np.repeat(here, len(points), axis=0)
    wanted = 1 + np.flatnonzero(unpressed(points[0], here[0], lower, space.upper))
    if len(wanted):
        gradients[wanted] = surface.slopes(points[wanted])[1]
    return values, gradients


def measured(
    surface: Surface, space: Space, u: Array, lower: Array | None = None, rounding: Scalar = 0.0
) -> Local:
    """The Hessian by finite differences, which costs a gradient for each coordinate.

    With `lower`, it is right only among the coordinates that are not pressed against a bound.
    """
    count, steps = len(u), _differences(space, u, rounding)
    points = u + steps * np.eye(count + 1, count, -1)
    values, gradients = (
        surface.slopes(points) if lower is None else _beside(surface, space, points, lower)
    )
    hessian = (gradients[1:] - gradients[0]) / steps[:, None]
    hessian = straightened(u, gradients[0], (hessian + hessian.T) / 2, np.array(space.powers))
    return Local(u, values[0], gradients[0], hessian)


def completed_hessian(
    surface: Surface, space: Space, u: Array, gradient: Array, hessian: Array, unknown: np.ndarray
) -> Array:
    """A straightened Hessian, with its `unknown` rows and columns measured. NumPy only."""
    axes, steps = np.flatnonzero(unknown), _differences(space, u, _CENTRAL**2)
    if not len(axes):
        return hessian
    rows = (surface.slopes(u + np.diag(steps)[axes])[1] - gradient) / steps[axes, None]
    hessian = hessian.copy()
    hessian[axes], hessian[:, axes] = rows, rows.T
    return straightened(u, gradient * unknown, (hessian + hessian.T) / 2, np.array(space.powers))


def on_a_noise_ridge(surface: Surface, space: Space, u: Array) -> Array:
    """Whether at a minimum the objective is flat in a direction that moves a noise parameter.

    A correlation that is flat by itself has reached one of its limits.
    """
    xp, count, serial = surface.xp, len(u), space.kind("correlation_length")
    steps = _CENTRAL * np.eye(count)
    above, below = surface.slopes(xp.concatenate([u + steps, u - steps]))[1].reshape(
        2, count, count
    )
    hessian = (above - below + (above - below).T) / (4 * _CENTRAL)
    limit = diagonal_of(hessian) < 10 * _UNSEEN
    if space.spacing is not None:
        limit = limit | is_walk(space.spacing, u)
    free = space.interior(u) & ~(serial & limit)
    noise = free & (serial | space.kind("log_sd"))
    curvature, vectors = eigh(xp.where(free & free[:, None], hessian, np.eye(count)))
    shares = (vectors**2 * (xp.abs(curvature) < _UNSEEN)).sum(1)
    # A ridge ends where a variance is zero. The slope in that variance then vanishes too, unless
    # the noise moves.
    zero = space.at_zero(u) & space.kind("log_sigma") & (space.upper > 0)
    level = xp.abs(diagonal_of(above + below)) < _UNSEEN / 10 * xp.abs(u)
    coupled = (xp.abs(hessian * noise) > _PART * xp.abs(u)[:, None]).any(1)
    return ((noise & (shares > _PART**2)) | (zero & level & coupled)).any()


def _convex(hessian: Array) -> Array:
    curvature, vectors = eigh(hessian)
    return (vectors * np.maximum(np.abs(curvature), FLAT / 1000)) @ vectors.T + 0 * hessian


def _updated(hessian: Array, step: np.ndarray, change: np.ndarray) -> Array:
    """The BFGS update for this change in the gradient, damped so that it stays definite."""
    expected = hessian @ step
    bent, seen = step @ expected, step @ change
    if not (bent > 0 and np.isfinite(seen)):
        return hessian
    share = 1.0 if seen > 0.1 * bent else 0.9 * bent / (bent - seen)
    change = share * change + (1 - share) * expected
    return (
        hessian - np.outer(expected, expected) / bent + np.outer(change, change) / (step @ change)
    )


class Secants:
    """One gradient for each step, where they are costly. For NumPy arrays only.

    The Hessian is measured at the start, unless the surface has a guess. Each step then corrects
    it, in the straight coordinates.
    """

    def __init__(self, surface: Surface, space: Space, lower: Array) -> None:
        self._surface, self._space, self._lower = surface, space, lower
        self._best: Local | None = None
        self._tried: Local | None = None
        self._failures = 0

    def _doubted(self, local: Local) -> Quadratic:
        """The quadratic, with an error that a curvature guessed too high cannot hide."""
        found = local.quadratic(self._lower, self._space.upper)
        trusted = np.clip(np.abs(found.curvature) / _DOUBT, FLAT, _DOUBT)
        return found._replace(error=(np.abs(found.slope) / trusted).max() + 0 * found.error)

    def _corrected(self, best: Local, u: Array) -> tuple[Local, Local]:
        """The best point and the one at u, with the Hessian that agrees with both gradients."""
        (value,), (gradient,) = self._surface.slopes(u[None])
        power, hessian = np.array(self._space.powers), best.hessian
        (here, scale), (there, new_scale) = straight(best.u, power), straight(u, power)
        step, ratio = (there - here) / scale, new_scale / scale
        if np.isfinite(value):
            free = unpressed(best.u, best.gradient, self._lower, self._space.upper) | (step != 0)
            change = np.where(free, gradient / ratio - best.gradient, hessian @ step)
            hessian = _updated(hessian, step, change)
        moved = Local(u, value, gradient, hessian * np.outer(ratio, ratio))
        return best._replace(hessian=hessian), moved

    def try_step(self, state: NewtonState) -> tuple[NewtonState, Quadratic]:
        """The state with what the trial has taught, and the quadratic at the trial."""
        u, guess, first = state.trial, self._surface.first_hessian, self._tried is None
        if self._tried is not None and state.best.point is self._tried.u:
            self._best, self._failures = self._tried, 0
        else:
            self._failures += 1
        if first and guess is not None:
            (value,), (gradient,) = self._surface.slopes(u[None])
            self._tried = Local(u, value, gradient, _convex(guess(u, gradient)))
        elif self._best is None or self._failures >= _PATIENCE:
            rounding = self._surface.rounding(u, state.best.value)
            tried = measured(self._surface, self._space, u, None, rounding)
            self._tried = tried._replace(hessian=_convex(tried.hessian))
            return state, tried.quadratic(self._lower, self._space.upper)
        else:
            self._best, self._tried = self._corrected(self._best, u)
            state = state._replace(best=self._doubted(self._best))
        return state, self._doubted(self._tried)

"""One step of Newton's method in a trust region.

A step that fails is retried shorter at the next call, so there is no inner line search for the
members of a batch to wait on.

Where a coordinate has a positive `power`, the steps are straight in `cosh(u)^-power`. With power 2
that is the shrinkage of a group's mean, in which the criteria are nearly quadratic. It halves the
number of steps.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.linalg import eigh
from jaxsmooth._backend.loops import choose
from jaxsmooth._backend.types import Array, Scalar

NEAR_ZERO = 1e-3  # the lower bound of the coordinates that have a power
TOLERANCE = 1e-4  # of `Quadratic.error`; one more Newton step follows
LAST_STEP = 0.01  # the longest that this one may be, since it is taken untried
_FIRST_RADIUS, _WIDEST = 1.0, 3.0  # a unit of u multiplies a large variance by e^2
_WIDEST_RATIO = 20.0  # of cosh(u) in one step: a longer one can leap over a minimum, onto a flat
_NARROWEST = 1e-6  # steps as short as this fail only through rounding error
FLAT = 0.1  # slopes are judged against the curvature, or against this if it is smaller


class Quadratic(NamedTuple):
    """The objective near a point, along the eigenvectors of its Hessian."""

    point: Annotated[Array, "params"]
    value: Array
    slope: Annotated[Array, "params"]
    curvature: Annotated[Array, "params"]
    vectors: Annotated[Array, "params params"]
    error: Array  # the largest slope over its curvature: about the distance to the minimum


class NewtonState(NamedTuple):
    """The best point so far, and the step from it that is under trial."""

    best: Quadratic
    trial: Annotated[Array, "params"]  # where the step ends
    radius: Array  # the longest that it was allowed to be
    length: Array
    promised: Array  # the decrease that the quadratic expects from it

    @property
    def unfinished(self) -> Array:
        return (self.best.error > TOLERANCE) & ~(self.radius < _NARROWEST)


def first_state(start: Array) -> NewtonState:
    """Nothing is known yet, and `start` is under trial."""
    xp = namespace(start)
    far, zeros = xp.asarray(xp.inf, float), xp.zeros_like(start)
    radius = xp.asarray(_FIRST_RADIUS, float)
    nothing = Quadratic(start, far, zeros, zeros, xp.eye(len(start)), error=far)
    return NewtonState(nothing, start, radius, length=radius, promised=far)


def _bend(u: Array, power: Array) -> Array:
    """The second derivative of `cosh(u)^-power` over its first."""
    xp = namespace(u)
    slope = xp.tanh(xp.maximum(u, NEAR_ZERO))
    return (power > 0) * (1 / slope - (1 + power) * slope)


def _advance(u: Array, step: Array, power: Array) -> Array:
    """The point where `cosh(u)^-power` has changed as much as its tangent does over `step`."""
    xp = namespace(u)
    safe = np.where(power > 0, power, 1.0)
    least = np.maximum(0.03, _WIDEST_RATIO**-safe)
    ratio = xp.maximum(1 - safe * xp.tanh(u) * step, least) ** (-1 / safe)
    return xp.where(power > 0, xp.arccosh(xp.maximum(xp.cosh(u) * ratio, 1.0)), u + step)


def straight(u: Array, power: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The coordinates in which steps are straight, and their derivatives in u."""
    shrinkage = np.cosh(u) ** -power
    change = -power * shrinkage * np.tanh(np.maximum(u, NEAR_ZERO))
    return np.where(power > 0, shrinkage, u), np.where(power > 0, change, 1.0)


def straightened(u: Array, gradient: Array, hessian: Array, power: Array) -> Array:
    """The Hessian along straight steps, in units of u."""
    return hessian - np.eye(len(u)) * (gradient * _bend(u, power))


def quadratic_at(
    u: Array, value: Array, gradient: Array, hessian: Array, movable: Array
) -> Quadratic:
    """The Hessian is a straightened one. The error is NaN if a derivative is not finite.

    A coordinate that is not `movable` is at its minimum.
    """
    xp = namespace(u, gradient)
    hessian = xp.where(movable & movable[:, None], hessian, np.eye(len(u)))
    curvature, vectors = eigh(hessian)
    slope = (xp.where(movable, gradient, 0.0)[:, None] * vectors).sum(0)
    error = (abs(slope) / xp.maximum(abs(curvature), FLAT)).max()
    return Quadratic(u, value, slope, curvature, vectors, error + 0 * hessian.sum())


def _judge(state: NewtonState, tried: Quadratic, noise: Scalar) -> tuple[Quadratic, Array]:
    """The better of the two points, and the radius that the outcome has earned."""
    xp, best = namespace(state, tried), state.best
    tied = (tried.value < best.value + noise) & (tried.error < best.error / 2)
    accepted = xp.isfinite(tried.value + tried.error) & ((tried.value < best.value) | tied)
    trusted = (best.value - tried.value > state.promised / 4) | tied
    grown = xp.minimum(xp.maximum(state.radius, 2 * state.length), _WIDEST)
    radius = xp.where(accepted, xp.where(trusted, grown, state.length / 2), state.length / 4)
    radius = xp.where(accepted & (best.value == xp.inf), _FIRST_RADIUS, radius)
    return choose(accepted, tried, best), radius


def _step(best: Quadratic, radius: Array) -> Array:
    """Each direction takes its Newton step, or runs downhill to the edge of the region."""
    xp = namespace(best, radius)
    # A direction that has converged, but whose minimum is not near, is a flat ridge. A step along
    # it would be rounding error over rounding error, so the descent stays where it met the ridge.
    steep, near = (
        xp.abs(best.slope) > TOLERANCE * FLAT,
        xp.abs(best.slope) < LAST_STEP * best.curvature,
    )
    slope = best.slope * (steep | near)
    reach = xp.maximum(best.curvature, xp.abs(slope) / xp.maximum(radius, _NARROWEST))
    step = -slope / xp.maximum(reach, 1e-7)
    # Along a flat ridge the last step would be long, and forfeit that across the ridge.
    return step * ((best.error > TOLERANCE) | (abs(step) < LAST_STEP / 2))


def next_state(state: NewtonState, tried: Quadratic, power: Array, noise: Scalar) -> NewtonState:
    """The state once the trial is evaluated. Values closer than `noise` count as equal."""
    best, radius = _judge(state, tried, noise)
    step = _step(best, radius)
    promised = -(step * (best.slope + best.curvature * step / 2)).sum()
    trial = _advance(best.point, (best.vectors * step).sum(1), power)
    return NewtonState(best, trial, radius, namespace(step).abs(step).max(), promised)

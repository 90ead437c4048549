"""One step of Newton's method in a trust region. Every array has the members as its first axis.

A step that fails is retried shorter at the next call, so there is no inner line search for the
members of a batch to wait on.

Where a coordinate has a positive `power`, the steps are *straight* in `cosh(u)^-power`, not in u.
With power 2 that is the shrinkage of a group's mean, in which the criteria are nearly quadratic.
It halves the number of steps.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array
from jaxsmooth._optimize.box import NEAR_ZERO, Box, is_movable
from jaxsmooth._optimize.hessian import principal_axes
from jaxsmooth._optimize.members import select

TOLERANCE = 1e-4  # of `Quadratic.error`; one more Newton step follows
LAST_STEP = 0.01  # the longest that this one may be, since it is taken untried
FLAT = 0.1  # slopes are judged against the curvature, or against this if it is smaller
_FIRST_RADIUS = 1.0  # a unit of u multiplies a large variance by e^2
_WIDEST = 3.0
_NARROWEST = 1e-6  # steps as short as this fail only through rounding error
_WIDEST_RATIO = 20.0  # of cosh(u) in one step: a longer one can leap over a minimum, onto a flat


class Local(NamedTuple):
    """The function at a point. Its Hessian is that along straight steps, in units of u."""

    u: Annotated[Array, "members params"]
    value: Annotated[Array, "members"]
    gradient: Annotated[Array, "members params"]
    hessian: Annotated[Array, "members params params"]


class Quadratic(NamedTuple):
    """The function near a point, along the eigenvectors of its Hessian."""

    u: Annotated[Array, "members params"]
    value: Annotated[Array, "members"]
    slope: Annotated[Array, "members params"]
    curvature: Annotated[Array, "members params"]
    vectors: Annotated[Array, "members params params"]
    error: Annotated[Array, "members"]  # the largest slope over its curvature: about the way to go


class TrustRegion(NamedTuple):
    """The best point so far, and the step from it that is under trial."""

    best: Quadratic
    trial: Annotated[Array, "members params"]  # where the step ends
    radius: Annotated[Array, "members"]  # the longest that it was allowed to be
    length: Annotated[Array, "members"]
    promised: Annotated[Array, "members"]  # the decrease that the quadratic expects from it

    @property
    def unfinished(self) -> Array:
        return (self.best.error > TOLERANCE) & ~(self.radius < _NARROWEST)


def first_region(start: Array) -> TrustRegion:
    """Nothing is known yet, and `start` is under trial."""
    xp = namespace(start)
    members, count = start.shape
    infinite = xp.full(members, np.inf, float)
    zeros = xp.zeros(start.shape)
    radius = xp.full(members, _FIRST_RADIUS, float)
    nothing = Quadratic(start, infinite, zeros, zeros, xp.zeros((members, count, count)), infinite)
    return TrustRegion(nothing, start, radius, length=radius, promised=infinite)


def straight_coordinates(box: Box, u: Array) -> tuple[Array, Array]:
    """The coordinates in which steps are straight, and their derivatives in u."""
    xp = namespace(u)
    power = box.powers
    shrinkage = xp.cosh(u) ** -power
    derivative = -power * shrinkage * xp.tanh(xp.maximum(u, NEAR_ZERO))
    return xp.where(power > 0, shrinkage, u), xp.where(power > 0, derivative, 1.0)


def straightened(box: Box, u: Array, gradient: Array, hessian: Array) -> Array:
    """The Hessian along straight steps, from that in u."""
    xp = namespace(u)
    power = box.powers
    tanh = xp.tanh(xp.maximum(u, NEAR_ZERO))
    bend = (power > 0) * (1 / tanh - (1 + power) * tanh)  # second derivative over first
    return hessian - np.eye(len(power)) * (gradient * bend)[:, None]


def _after_step(box: Box, u: Array, step: Array) -> Array:
    """The point where `cosh(u)^-power` has changed as much as its tangent does over `step`."""
    xp = namespace(u)
    even = box.powers > 0
    power = np.where(even, box.powers, 1.0)
    least = np.maximum(0.03, _WIDEST_RATIO**-power)
    ratio = xp.maximum(1 - power * xp.tanh(u) * step, least) ** (-1 / power)
    moved = xp.where(even, xp.arccosh(xp.maximum(xp.cosh(u) * ratio, 1.0)), u + step)
    return xp.minimum(xp.maximum(moved, box.lower), box.upper)


def quadratic_at(box: Box, local: Local) -> Quadratic:
    """A coordinate that is pressed against a bound counts as at its minimum.

    The error is NaN if a derivative is not finite.
    """
    xp = namespace(local.u)
    movable = is_movable(box, local.u, local.gradient, box.lower)
    identity = np.eye(len(box.roles))
    hessian = xp.where(movable[:, None] & movable[..., None], local.hessian, identity)
    curvature, vectors = principal_axes(hessian)
    slope = (xp.where(movable, local.gradient, 0.0)[..., None] * vectors).sum(1)
    error = (abs(slope) / xp.maximum(abs(curvature), FLAT)).max(1) + 0 * hessian.sum((1, 2))
    return Quadratic(local.u, local.value, slope, curvature, vectors, error)


def _judge(region: TrustRegion, tried: Quadratic, noise: Array) -> tuple[Array, Array]:
    """Whether the trial is the better point, and the radius that the outcome has earned."""
    xp = namespace(tried.u)
    best = region.best
    tied = (tried.value < best.value + noise) & (tried.error < best.error / 2)
    accepted = xp.isfinite(tried.value + tried.error) & ((tried.value < best.value) | tied)
    trusted = (best.value - tried.value > region.promised / 4) | tied
    grown = xp.minimum(xp.maximum(region.radius, 2 * region.length), _WIDEST)
    radius = xp.where(trusted, grown, region.length / 2)
    radius = xp.where(best.value == np.inf, _FIRST_RADIUS, radius)
    return accepted, xp.where(accepted, radius, region.length / 4)


def _step(best: Quadratic, radius: Array) -> Array:
    """Each direction takes its Newton step, or runs downhill to the edge of the region."""
    xp = namespace(best.u)
    # A direction that has converged, but whose minimum is not near, is a flat ridge. A step along
    # it would be rounding error over rounding error, so the descent stays where it met the ridge.
    size = xp.abs(best.slope)
    slope = best.slope * ((size > TOLERANCE * FLAT) | (size < LAST_STEP * best.curvature))
    to_edge = abs(slope) / xp.maximum(radius, _NARROWEST)[:, None]
    step = -slope / xp.maximum(xp.maximum(best.curvature, to_edge), 1e-7)
    # Along a flat ridge the last step would be long, and forfeit the one across the ridge.
    return step * ((best.error > TOLERANCE)[:, None] | (abs(step) < LAST_STEP / 2))


def next_region(
    box: Box, region: TrustRegion, tried: Quadratic, noise: Array
) -> tuple[TrustRegion, Array]:
    """The region once its trial is evaluated, and whether that was accepted.

    Values that are closer than `noise` count as equal.
    """
    accepted, radius = _judge(region, tried, noise)
    best = select(accepted, tried, region.best)
    step = _step(best, radius)
    promised = -(step * (best.slope + best.curvature * step / 2)).sum(1)
    trial = _after_step(box, best.u, (best.vectors * step[:, None]).sum(2))
    return TrustRegion(best, trial, radius, namespace(step).abs(step).max(1), promised), accepted

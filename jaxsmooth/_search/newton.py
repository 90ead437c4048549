"""The default optimiser: Newton's method in a trust region, as an optax transformation."""

from typing import Any, NamedTuple

import numpy as np
import optax

from jaxsmooth._core.arrays import Array, namespace
from jaxsmooth._core.linalg import eigh
from jaxsmooth._core.loops import choose

NEAR_ZERO = 1e-3  # the lower bound of the coordinates that have a power
TOLERANCE = 1e-4  # of the scaled gradient; one more Newton step follows
LAST_STEP = 0.01  # the longest that this one may be, since it is taken untried
_RADIUS, _WIDEST, _NARROWEST = 1.0, 3.0, 1e-6
_FLAT = 0.1  # gradients are judged against the curvature, or against this if it is smaller


class NewtonState(NamedTuple):
    """The best point so far, and its quadratic model in the eigenvectors of the Hessian."""

    point: Array
    value: Array
    slope: Array
    curvature: Array
    vectors: Array
    radius: Array
    length: Array  # of the step under trial
    promised: Array  # the decrease that the model expects from it
    error: Array  # the largest scaled gradient

    @property
    def stalled(self) -> Array:
        return self.radius < _NARROWEST


def _bend(u: Array, power: Array) -> Array:
    """The second derivative of `cosh(u)^-power` over its first."""
    xp = namespace(u)
    slope = xp.tanh(xp.maximum(u, NEAR_ZERO))
    return (power > 0) * (1 / slope - (1 + power) * slope)


def _advance(u: Array, step: Array, power: Array) -> Array:
    """The point where `cosh(u)^-power` has changed as much as its tangent does over `step`."""
    xp = namespace(u)
    safe = np.where(power > 0, power, 1.0)
    ratio = xp.maximum(1 - safe * xp.tanh(u) * step, 0.03) ** (-1 / safe)
    return xp.where(power > 0, xp.arccosh(xp.maximum(xp.cosh(u) * ratio, 1.0)), u + step)


def newton(power: np.ndarray, noise: Array) -> optax.GradientTransformationExtraArgs:
    """Newton steps from the best point seen. `update` takes `value` and `hessian`.

    A step that fails is retried shorter at the next call, so there is no inner line search for
    the members of a batch to wait on. Values that differ by less than `noise` count as equal.

    Where `power` is positive the steps are straight in `cosh(u)^-power`. With power 2 that is the
    shrinkage of a group's mean, in which the criteria are nearly quadratic. It halves the steps.
    """

    def init(point: Array) -> NewtonState:
        xp = namespace(point)
        far, zeros = xp.asarray(xp.inf, float), xp.zeros_like(point)
        radius = xp.asarray(_RADIUS, float)
        return NewtonState(point, far, zeros, zeros, xp.eye(len(point)), radius, radius, far, far)

    def update(
        gradient: Array, state: NewtonState, point: Array, *, value: Array, hessian: Array, **_: Any
    ) -> tuple[Array, NewtonState]:
        xp = namespace(gradient, state)
        curvature, vectors = eigh(hessian - np.eye(len(point)) * (gradient * _bend(point, power)))
        slope = (gradient[:, None] * vectors).sum(0)
        error = (abs(slope) / xp.maximum(abs(curvature), _FLAT)).max()
        tied = (value < state.value + noise) & (error < state.error / 2)
        accept = xp.isfinite(value + error + hessian.sum()) & ((value < state.value) | tied)
        length = state.length
        trusted = (state.value - value > state.promised / 4) | tied
        grown = xp.minimum(xp.maximum(state.radius, 2 * length), _WIDEST)
        radius = xp.where(accept, xp.where(trusted, grown, length / 2), length / 4)
        radius = xp.where(accept & (state.value == xp.inf), _RADIUS, radius)
        moved = NewtonState(point, value, slope, curvature, vectors, *state[5:8], error)
        state = choose(accept, moved, state)
        # Each direction takes its Newton step, or runs downhill to the edge of the region.
        reach = xp.maximum(state.curvature, abs(state.slope) / xp.maximum(radius, _NARROWEST))
        step = -state.slope / xp.maximum(reach, 1e-7)
        # Along a flat ridge the last step would be long, and forfeit that across the ridge.
        step = step * ((state.error > TOLERANCE) | (abs(step) < LAST_STEP / 2))
        promised = -(step * (state.slope + state.curvature * step / 2)).sum()
        state = state._replace(radius=radius, length=abs(step).max(), promised=promised)
        return _advance(state.point, (state.vectors * step).sum(1), power) - point, state

    return optax.GradientTransformationExtraArgs(init, update)

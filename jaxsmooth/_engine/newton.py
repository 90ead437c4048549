"""The default optimiser: Newton's method in a trust region, as an optax transformation."""

from typing import Any, NamedTuple

import optax

from jaxsmooth._arrays import Array, choose, namespace
from jaxsmooth._linalg import eigh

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
    promised: Array  # the decrease that the model expects from the step under trial
    error: Array  # the largest scaled gradient

    @property
    def stalled(self) -> Array:
        return self.radius < _NARROWEST


def newton(noise: Array) -> optax.GradientTransformationExtraArgs:
    """Newton steps from the best point seen. `update` takes `value` and `hessian`.

    A step that fails is retried shorter at the next call, so there is no inner line search for
    the members of a batch to wait on. Values that differ by less than `noise` count as equal.
    """

    def init(point: Array) -> NewtonState:
        xp = namespace(point)
        far, zeros = xp.asarray(xp.inf, float), xp.zeros_like(point)
        radius = xp.asarray(_RADIUS, float)
        return NewtonState(point, far, zeros, zeros, xp.eye(len(point)), radius, far, far)

    def update(
        gradient: Array, state: NewtonState, point: Array, *, value: Array, hessian: Array, **_: Any
    ) -> tuple[Array, NewtonState]:
        xp = namespace(gradient, state)
        curvature, vectors = eigh(hessian)
        slope = gradient @ vectors
        error = (abs(slope) / xp.maximum(abs(curvature), _FLAT)).max()
        tied = (value < state.value + noise) & (error < state.error / 2)
        accept = xp.isfinite(value + error + hessian.sum()) & ((value < state.value) | tied)
        length = abs(point - state.point).max()
        trusted = (state.value - value > state.promised / 4) | tied
        grown = xp.minimum(xp.maximum(state.radius, 2 * length), _WIDEST)
        radius = xp.where(accept, xp.where(trusted, grown, length / 2), length / 4)
        radius = xp.where(accept & (state.value == xp.inf), _RADIUS, radius)
        moved = NewtonState(point, value, slope, curvature, vectors, radius, state.promised, error)
        state = choose(accept, moved, state._replace(radius=radius))
        # Each direction takes its Newton step, or runs downhill to the edge of the region.
        reach = xp.maximum(state.curvature, abs(state.slope) / xp.maximum(radius, _NARROWEST))
        step = -state.slope / xp.maximum(reach, 1e-4)
        promised = -(step * (state.slope + state.curvature * step / 2)).sum()
        return state.point + state.vectors @ step - point, state._replace(promised=promised)

    return optax.GradientTransformationExtraArgs(init, update)  # type: ignore[arg-type]

"""The Hessian by finite differences of the gradient, and its BFGS update."""

from typing import Annotated

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.linalg import eigh
from jaxsmooth._backend.types import Array, Scalar

_LEAST_CURVATURE = 1e-4  # of a Hessian that is made positive definite


def displaced(
    u: Annotated[Array, "... params"], steps: Scalar
) -> Annotated[Array, "... params params"]:
    """The points at which one coordinate at a time has taken its step from u."""
    return u[..., None, :] + np.eye(u.shape[-1]) * (steps + 0 * u)[..., None]


def hessian_by_differences(
    ahead: Annotated[Array, "... params params"],
    behind: Annotated[Array, "... _ params"],
    widths: Scalar,
    measured: Annotated[Array, "... params"] | None = None,
) -> Annotated[Array, "... params params"]:
    """The symmetric matrix whose row i is about `(ahead[i] - behind[i]) / widths[i]`.

    Those are the gradients at two points that differ in coordinate i. For one-sided differences,
    `behind` is the gradient at the centre. If only some rows are `measured`, each gives its column
    too, and the other entries are zero.
    """
    xp = namespace(ahead)
    rows = (ahead - behind) / xp.asarray(widths)[..., None]
    if measured is None:
        return (rows + rows.swapaxes(-1, -2)) / 2
    rows = xp.where(measured[..., None], rows, 0.0)
    twice = measured[..., None] & measured[..., None, :]
    return (rows + rows.swapaxes(-1, -2)) / (1 + twice)


def principal_axes(hessian: Annotated[Array, "members params params"]) -> tuple[Array, Array]:
    """Each member's curvatures, and the eigenvectors along which it has them."""
    return jax.vmap(eigh)(hessian) if isinstance(hessian, jax.Array) else eigh(hessian)


def positive_definite(hessian: Array) -> Array:
    """The matrix with the same eigenvectors, and the sizes of its eigenvalues. A NaN stays."""
    curvature, vectors = principal_axes(hessian)
    curvature = namespace(hessian).maximum(abs(curvature), _LEAST_CURVATURE)
    return (vectors * curvature[..., None, :]) @ vectors.swapaxes(-1, -2) + 0 * hessian


def bfgs_update(
    hessian: Annotated[Array, "members params params"], step: Array, change: Array
) -> Array:
    """The Hessian that agrees with this change in the gradient, damped to stay positive definite.

    The damping is Powell's (1978).
    """
    xp = namespace(step)
    expected = (hessian * step[:, None]).sum(2)
    expected_bend = (step * expected).sum(1, keepdims=True)
    bend = (step * change).sum(1, keepdims=True)
    usable = (expected_bend > 0) & xp.isfinite(bend)
    share = xp.where(bend > 0.1 * expected_bend, 1.0, 0.9 * expected_bend / (expected_bend - bend))
    change = share * change + (1 - share) * expected
    added = change[:, None] * (change / (step * change).sum(1, keepdims=True))[..., None]
    removed = expected[:, None] * (expected / expected_bend)[..., None]
    return xp.where(usable[..., None], hessian + added - removed, hessian)

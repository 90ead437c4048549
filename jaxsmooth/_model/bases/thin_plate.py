"""The thin-plate spline in two or three dimensions.

Its roughness is the integral of the sum of all squared second derivatives. It is an affine function
plus a sum over the knots of `r^2 log r` in two dimensions, or of `r` in three.
"""

import math
from typing import Annotated

from numpy.typing import ArrayLike

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._backend.bands import Band
from jaxsmooth._backend.checks import as_real
from jaxsmooth._backend.linalg import orthonormalizer, split_penalty
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array
from jaxsmooth._model.bases.cubic import knot_count, knot_options
from jaxsmooth._model.bases.knots import curve_keys, knot_positions
from jaxsmooth._model.bases.term import PenalizedBasis, Term, single


def _radial(points: Array, knots: Array) -> Array:
    """The fundamental solution of the squared Laplacian, between each point and each knot."""
    xp = namespace(points, knots)
    squared = sum((points[:, None, j] - knots[:, j]) ** 2 for j in range(knots.shape[1]))
    safe = positive_or(squared)
    if knots.shape[1] == 2:
        return squared * xp.log(safe) / (16 * math.pi)
    return -squared / xp.sqrt(safe) / (8 * math.pi)


@pytree
class ThinPlateBasis(PenalizedBasis):
    """Thin-plate splines of order two. The unpenalised columns are `(x - center) / scale`."""

    center: Annotated[Array, "dimensions"]
    scale: Array
    knots: Annotated[Array, "knots dimensions"]
    transform: Annotated[Array, "_ penalized"]
    log_unit: Array

    @classmethod
    def on(cls, knots: Array) -> "ThinPlateBasis":
        """The basis on knots, one a row. They may repeat."""
        xp = namespace(knots)
        k, dimension = knots.shape
        center = knots.mean(0)
        scale = positive_or((knots.max(0) - knots.min(0)).max())
        t = (knots - center) / scale
        affine = xp.concatenate([xp.ones((k, 1)), t], axis=1)
        affine = affine @ orthonormalizer(affine.T @ affine)
        onto_affine = affine @ affine.T
        off_affine = xp.eye(k) - onto_affine
        radial = _radial(t, t)
        # The weights of the radial functions must be orthogonal to the affine ones.
        _, whitener = split_penalty(off_affine @ radial @ off_affine + 0.01 * onto_affine)
        weights = off_affine @ whitener
        weights = weights * (abs(weights).max(0) > 1e-8)  # the affine ones leave rounding error
        transform = xp.concatenate([weights, -radial.mean(0)[None] @ weights])
        return cls(center, scale, t, transform, (dimension - 4) * xp.log(scale))

    @property
    def n_unpenalized(self) -> int:
        return self.knots.shape[-1]

    @property
    def point_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((self.n_unpenalized,),)

    def unpenalized(self, x: Array) -> Array:
        return (x - self.center) / self.scale

    def band(self, x: Array) -> Band:
        xp = namespace(self, x)
        radial = _radial(self.unpenalized(x), self.knots)
        return Band(xp.concatenate([radial, xp.ones((len(x), 1))], axis=1))


def place_points(x: Array, used: Array, k: int) -> Array:
    """k of the distinct rows in use, distributed as the data are. With fewer, the last repeats."""
    xp = namespace(x, used)
    lower = xp.min(xp.where(used[:, None], x, x.max(0)), axis=0)
    upper = xp.max(xp.where(used[:, None], x, x.min(0)), axis=0)
    keys = xp.where(used, curve_keys(*stop_gradient((x, lower, upper))), xp.inf)
    order = xp.argsort(keys)
    return xp.asarray(x)[order[knot_positions(keys[order], 0.0, k)]]


def _build(x: Array, used: Array, knots: Array | None, k: int | None) -> ThinPlateBasis:
    if x.ndim != 2 or x.shape[1] not in (2, 3):
        raise ValueError(f"x of thin_plate must have shape (n, 2) or (n, 3), not {x.shape}.")
    if knots is None:
        knots = place_points(x, used, knot_count(k, len(x)))
    elif knots.shape[1:] != x.shape[1:]:
        raise ValueError(
            f"knots must have {x.shape[1]} columns, as x has, not shape {knots.shape}."
        )
    return ThinPlateBasis.on(knots)


def thin_plate(x: ArrayLike, k: int | None = None, *, knots: ArrayLike | None = None) -> Term:
    """A thin-plate spline in the two or three columns of x, which should share one unit.

    >>> import jaxsmooth as js, numpy as np
    >>> points = np.random.default_rng(0).random((100, 2))
    >>> model = js.Model([js.thin_plate(points, k=20)])
    >>> solution = js.solve(model, points.prod(1), js.Params(log_lambda=[-12.0]))
    >>> print(solution.predict([[0.5, 0.6]]).round(2))
    [0.3]
    """
    knots, k = knot_options(k, knots)
    return single(as_real(x, "x"), _build, (knots,), (k,))

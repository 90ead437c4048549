"""Piecewise cubics on [0, 1], held as their value and second derivative at each knot.

A row touches four of those numbers, so the cross products cost O(n) whatever the number of knots.
Building a basis never divides by a gap between knots, so close knots cost no accuracy.
"""

import numpy as np

from jaxsmooth._backend.arrays import count_at_most, namespace, positive_or, side_by_side
from jaxsmooth._backend.bands import Band
from jaxsmooth._backend.types import Array


def find_cells(knots: Array, x: Array) -> Array:
    """The interval of each x. Beyond the ends it is the nearest one that has a length."""
    xp = namespace(knots, x)
    inner = xp.where(knots[1:-1] < knots[-1], knots[1:-1], xp.inf)
    return count_at_most(inner, x) if len(inner) else xp.zeros(x.shape, int)


def local_band(knots: Array, cells: Array, t: Array) -> Band:
    """The weights that give f(t) from f and f'' at both ends of t's cell.

    Beyond the first and the last knot, f continues as a straight line.
    """
    xp = namespace(knots, cells, t)
    knots = xp.asarray(knots)
    gaps = positive_or(knots[1:] - knots[:-1]).take(cells, mode="clip")
    right = (t - knots.take(cells, mode="clip")) / gaps
    left = 1 - right

    # Rounding can put a point at a knot just outside its cell, where f'' must not vanish.
    beyond = xp.abs(t - 0.5) > 0.5 + 1e-8
    size = gaps * gaps * (1 / 6)

    def curvature_weight(share: Array) -> Array:
        cubic = share * (share * share - 1)
        if xp is np and not beyond.any():
            return cubic * size
        tangent = xp.where(share > 1, 2 * (share - 1), -share)
        return xp.where(beyond, tangent, cubic) * size

    weights = [left, curvature_weight(left), right, curvature_weight(right)]
    return Band(side_by_side(weights), 2 * cells)


def _gaps_around(knots: Array) -> tuple[Array, Array]:
    """The length of the cell before each knot, and of that after it; zero beyond the ends."""
    gaps = namespace(knots).pad(knots[1:] - knots[:-1], 1)
    return gaps[:-1], gaps[1:]


def _offsets(knots: Array) -> Array:
    """How far each entry of a square matrix lies to the right of the diagonal."""
    places = namespace(knots).arange(len(knots), dtype=np.int32)
    return places - places[:, None]


def roughness(knots: Array) -> Array:
    """The matrix of the integral of f''^2, in terms of f'' at the knots."""
    xp = namespace(knots)
    before, after = _gaps_around(knots)
    offsets = _offsets(knots)
    beside = xp.where(offsets == 1, before / 6, xp.where(offsets == -1, after / 6, 0.0))
    return xp.where(offsets == 0, before / 3 + after / 3, beside)


def integrate(knots: Array, curvature: Array) -> Array:
    """The transform to the splines with these second derivatives, mean zero and f(0) = f(1).

    Those are the side conditions of the usual smoothing spline ANOVA (Gu, 2002, section 2.3).
    """
    xp = namespace(knots, curvature)
    before, after = _gaps_around(knots)
    column = knots[:, None]
    # Green's function gives f from f'', with f(0) = f(1) = 0.
    green = xp.where(_offsets(knots) > 0, column * (knots - 1), knots * (column - 1))
    values = green @ (roughness(knots) @ curvature)
    mean = (before / 2 + after / 2) @ values - (before**3 / 24 + after**3 / 24) @ curvature
    return xp.stack([values - mean, curvature], axis=1).reshape(2 * len(knots), curvature.shape[1])

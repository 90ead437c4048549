"""Piecewise cubics on [0, 1], held as their value and second derivative at each knot.

A row touches four of those numbers, so moments cost O(n) whatever the number of knots. Building
the whitened basis never divides by a gap between knots, so close knots cost no accuracy.
"""

import numpy as np

from jaxsmooth._core.arrays import (
    count_at_most,
    namespace,
    positive_or,
    side_by_side,
)
from jaxsmooth._core.bands import Band
from jaxsmooth._core.types import Array


def find_cells(knots: Array, x: Array) -> Array:
    """The interval of each x. Beyond the ends it is the nearest one that has a length."""
    xp = namespace(knots, x)
    inner = xp.where(knots[1:-1] < knots[-1], knots[1:-1], xp.inf)
    return count_at_most(inner, x) if len(inner) else xp.zeros(x.shape, int)


def local_band(knots: Array, cells: Array, t: Array) -> Band:
    """Weights of (value, second derivative) at both ends of each cell; straight beyond the ends."""
    xp = namespace(knots, cells, t)
    knots = xp.asarray(knots)
    gaps = positive_or(knots[1:] - knots[:-1]).take(cells, mode="clip")
    right = (t - knots.take(cells, mode="clip")) / gaps
    left = 1 - right

    # Rounding can put a point at a knot just outside its cell, where f'' must not vanish.
    beyond = xp.abs(t - 0.5) > 0.5 + 1e-8
    size = gaps * gaps * (1 / 6)

    def bend(share: Array) -> Array:
        cubic = share * (share * share - 1)
        if xp is np and not beyond.any():
            return cubic * size
        return xp.where(beyond, xp.where(share > 1, 2 * (share - 1), -share), cubic) * size

    return Band(side_by_side([left, bend(left), right, bend(right)]), 2 * cells)


def _at_both_ends(cells: Array) -> Array:
    """For each knot, the sum over the cells on its two sides."""
    xp = namespace(cells)
    return xp.concatenate([np.zeros(1), cells]) + xp.concatenate([cells, np.zeros(1)])


def roughness(knots: Array) -> Array:
    """The matrix of the integral of f''^2, in terms of f'' at the knots."""
    xp = namespace(knots)
    gaps = knots[1:] - knots[:-1]
    own = _at_both_ends(gaps / 3)
    above = xp.eye(len(knots), k=1) * xp.pad(gaps, (1, 0)) / 6
    return xp.eye(len(knots)) * own + above + above.T


def integrate(knots: Array, curvature: Array) -> Array:
    """The transform to the splines with these second derivatives, mean zero and f(0) = f(1).

    Those are the side conditions of the usual smoothing spline ANOVA (Gu, 2002, section 2.3).
    """
    xp = namespace(knots, curvature)
    green = xp.minimum(knots[:, None], knots) * (xp.maximum(knots[:, None], knots) - 1)
    values = green @ (roughness(knots) @ curvature)
    gaps = knots[1:] - knots[:-1]
    mean = _at_both_ends(gaps / 2) @ values - _at_both_ends(gaps**3 / 24) @ curvature
    return xp.stack([values - mean, curvature], axis=1).reshape(2 * len(knots), curvature.shape[1])

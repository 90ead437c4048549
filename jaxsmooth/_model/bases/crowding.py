"""Accurate columns for splines whose knots span orders of magnitude, or come in tight clusters.

The fine detail of such a spline is a small difference between large columns, which the cross
products would lose to rounding. So the columns are rotated until each level of detail has columns
to itself. They then differ vastly in size, and are called *graded*.
"""

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._backend.linalg import singular_pairs
from jaxsmooth._backend.loops import mended_if
from jaxsmooth._backend.types import Array

_STRAIGHT = 1e-9  # a column is a line at the knots if no more of its squared norm is left over


def share_finer(knots: Array, size: float) -> Array:
    """The share of the knots, on [0, 1], that carry only detail finer than `size`.

    The size of a knot's detail is about the squared height of a bump there that has roughness one.
    """
    gaps = knots[1:] - knots[:-1]
    narrow = namespace(knots).minimum(gaps[1:], gaps[:-1])
    sizes = narrow * narrow * (gaps[1:] + gaps[:-1])
    return ((sizes > 0) & (sizes < size)).sum() / positive_or((sizes > 0).sum(), 1)


def graded(knots: Array, transform: Array, sloped: bool) -> Array:
    """A transform with the same penalty, and the same span beside the unpenalised functions.

    Those are the constant and, if `sloped`, the line. Between tight clusters a column can be all
    but one of them at the knots; that part is then taken out of it.
    """
    t, values = stop_gradient((knots, transform[::2]))
    xp = namespace(t, values)
    if len(t) < 3:
        return transform
    crowded = share_finer(t, min(1e-9, (0.03 / len(t)) ** 3)) > 1 / 25
    if xp is np and not crowded:
        return transform

    def unpenalized_at(t: Array) -> Array:
        return xp.stack([1 + 0 * t, (t - stop_gradient(t).mean()) * sloped], axis=1)

    def grading(values: Array) -> tuple[Array, Array]:
        """The rotation, and the coefficients of the unpenalised part to take out after it."""
        unpenalized = unpenalized_at(t)
        squares = positive_or((unpenalized * unpenalized).sum(0))
        coefficients = unpenalized.T @ values / squares[:, None]
        sizes, rotation = singular_pairs(values - unpenalized @ coefficients)
        norms = ((values @ rotation) ** 2).sum(0)
        rotation = rotation * (sizes > 1e-29 * norms.max())  # the rest vanish, but for rounding
        straight = (sizes < _STRAIGHT * norms).any()
        return rotation, coefficients @ rotation * straight

    # Neither changes the model, so neither needs a derivative.
    count = values.shape[1]
    unchanged = (xp.eye(count), xp.zeros((2, count)))
    rotation, coefficients = mended_if(crowded, grading, values, unchanged)
    removed = unpenalized_at(knots) @ coefficients
    # The transform's rows alternate between values and second derivatives, which a line lacks.
    return transform @ rotation - xp.stack([removed, 0 * removed], axis=1).reshape(transform.shape)

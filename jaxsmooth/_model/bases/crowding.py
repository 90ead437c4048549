"""Splines whose knots span orders of magnitude, or come in tight clusters.

Their fine detail is a small difference between large columns, which squaring would lose. So the
columns are turned until each level of detail has its own.
"""

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._backend.linalg import singular_pairs
from jaxsmooth._backend.loops import mended_if
from jaxsmooth._backend.types import Array

_STRAIGHT = 1e-9  # a column is a line at the knots if no more of its squared norm is left over


def share_finer(knots: Array, size: float) -> Array:
    """The share of the knots, on [0, 1], where a bend of roughness one has a square below this."""
    gaps = knots[1:] - knots[:-1]
    narrow = namespace(knots).minimum(gaps[1:], gaps[:-1])
    sizes = narrow * narrow * (gaps[1:] + gaps[:-1])
    return ((sizes > 0) & (sizes < size)).sum() / positive_or((sizes > 0).sum(), 1)


def graded(knots: Array, transform: Array, sloped: bool) -> Array:
    """A transform with the same penalty, and the same span beside the free functions.

    Those are the constant and, if `sloped`, the line. Between tight clusters a column can be all
    but one of them at the knots; that part is then taken out of it.
    """
    t, values = stop_gradient((knots, transform[::2]))
    xp, count = namespace(t, values), values.shape[1]
    if len(t) < 3:
        return transform
    crowded = share_finer(t, min(1e-9, (0.03 / len(t)) ** 3)) > 1 / 25
    if xp is np and not crowded:
        return transform

    def lines(t: Array) -> Array:
        return xp.stack([1 + 0 * t, (t - stop_gradient(t).mean()) * sloped], axis=1)

    def turned(values: Array) -> tuple[Array, Array]:
        free = lines(t)
        shares = free.T @ values / positive_or((free * free).sum(0))[:, None]
        sizes, turn = singular_pairs(values - free @ shares)
        norms = ((values @ turn) ** 2).sum(0)
        turn = turn * (sizes > 1e-29 * norms.max())  # the rest vanish, but for rounding
        straight = (sizes < _STRAIGHT * norms).any()
        return turn, shares @ turn * straight

    # Neither changes the model, so neither needs a derivative.
    turn, shares = mended_if(crowded, turned, values, (xp.eye(count), xp.zeros((2, count))))
    taken = lines(knots) @ shares
    return transform @ turn - xp.stack([taken, 0 * taken], axis=1).reshape(transform.shape)

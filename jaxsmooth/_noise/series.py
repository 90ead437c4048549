"""Serial correlation. AR(1) needs only each row's predecessor, and the time since it."""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._core.arrays import namespace, positive_or, put, stop_gradient
from jaxsmooth._core.types import Array, Scalar

_ROUNDING = 1e-14  # of a gap, beside the largest time
_NONE = 800.0  # a decay that leaves exactly nothing


class Series(NamedTuple):
    """The first row of a series, and any that is not in use, follows itself after no time."""

    previous: Annotated[Array, "rows"]
    gaps: Annotated[Array, "rows"]


class Spacing(NamedTuple):
    """What the gaps are like. All are floats, since a derivative rule needs those."""

    least: Array
    typical: Array  # the median
    duration: Array  # of a series, on average
    n_series: Array
    n_pairs: Array
    whole: Array  # 1 if all gaps are whole numbers, so that phi may be negative
    signed: Array  # 1 if some are odd too, so that its sign matters
    regular: Array  # 1 if all are multiples of the least too


class Linked(NamedTuple):
    series: Series
    spacing: Spacing
    tied: Annotated[Array, "rows"]  # whether a row is at the time of the one before


def _order(t: Array, codes: Array, used: Array) -> Array:
    xp = namespace(t, codes, used)
    if xp is np and used.all():
        later, same = t[1:] >= t[:-1], codes[1:] == codes[:-1]
        if np.where(same, later, codes[1:] > codes[:-1]).all():
            return np.arange(len(t))
    return xp.lexsort((stop_gradient(t), codes, ~used))


def _spacing(gaps: Array, n: Array, slack: Array) -> Spacing:
    xp, paired = namespace(gaps), gaps > 0
    count, ordered = paired.sum(), xp.sort(xp.where(paired, gaps, np.inf))
    least, typical = (xp.where(count > 0, ordered[i], 1.0) for i in (0, (count - 1) // 2))
    steps = xp.round(gaps)
    whole = (xp.abs(gaps - steps) <= slack).all()
    signed = whole & (steps % 2 == 1).any()
    regular = signed & (steps % positive_or(xp.round(least)) == 0).all()
    duration = xp.maximum(gaps.sum() / xp.maximum(n - count, 1), typical)
    counts = (xp.asarray(own, float) for own in (n - count, count, whole, signed, regular))
    return Spacing(least, typical, duration, *counts)


def link_rows(t: Array, codes: Array | None, used: Array) -> Linked:
    """The series that the rows in use form, one for each code. All times are finite."""
    xp = namespace(t, codes, used)
    t, used = xp.asarray(t), xp.asarray(used)
    codes = xp.zeros(len(t), int) if codes is None else xp.asarray(codes)
    order = _order(t, codes, used)
    before = xp.concatenate([order[:1], order[:-1]])
    follows = used[order] & (codes[order] == codes[before])
    previous = put(xp.arange(len(t)), order, xp.where(follows, before, order))
    gaps, slack = t - t[previous], _ROUNDING * stop_gradient(xp.abs(t) * used).max()
    tied = (previous != xp.arange(len(t))) & (gaps <= slack)
    return Linked(Series(previous, gaps), _spacing(stop_gradient(gaps), used.sum(), slack), tied)


def correlations(length: Scalar, gaps: Array) -> tuple[Array, Array]:
    """`phi^gap` and one less its square, for `phi = sign(length) exp(-1 / |length|)`.

    A gap of zero stands for no predecessor.
    """
    xp = namespace(length, gaps)
    size = xp.abs(length)
    decay = xp.where((gaps > 0) & (size > 0), gaps / xp.where(size > 1e-150, size, 1e-150), _NONE)
    sign = xp.where(length < 0, xp.cos(np.pi * gaps), 1.0)
    return sign * xp.exp(-decay), -xp.expm1(-2 * decay)

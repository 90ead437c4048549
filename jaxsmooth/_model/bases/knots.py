"""The placing of knots, at evenly spaced ranks of the distinct values, both ends included.

Points in two or three dimensions are ranked along a curve that fills their box.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._backend.arrays import count_at_most, namespace
from jaxsmooth._backend.memory import amount, least_bytes
from jaxsmooth._backend.ties import TIE, even_ranks, rises
from jaxsmooth._backend.types import Array, Flag, Scalar

MOST_KNOTS = 10_000
_LONG = 2048  # from so many values, counting in 32 bits repays what it adds to a trace


def default_size(n: int) -> int:
    """The most knots that n rows get by default (Kim and Gu, 2004)."""
    return max(30, math.ceil(10 * n ** (2 / 9)))


def affordable(k: int, name: str = "A basis") -> int:
    """k, if a basis may have that many knots."""
    if k > MOST_KNOTS:
        raise ValueError(
            f"{name} is too large: with {k:,} knots it needs about {amount(least_bytes(k))}, and "
            f"the limit is {MOST_KNOTS:,} knots. Use fewer: k=50 is nearly always enough."
        )
    return k


def knot_positions(ordered: Array, tolerance: Scalar, k: int) -> Array:
    """The positions of k knots in a sorted array, whose unused entries are +inf."""
    dtype = np.int32 if _LONG <= len(ordered) < 2**31 else int
    ranks = rises(ordered, tolerance).cumsum(dtype=dtype)  # distinct values, up to each position
    n_distinct = ranks[-1]
    return count_at_most(ranks, even_ranks(n_distinct.astype(int), k)) * (n_distinct > 0)


@jax.custom_jvp
def _sorted_as_integers(x: Array) -> Array:
    """XLA sorts integers four times as fast as floats, whose bits are in nearly the same order."""

    def reflected(bits: jax.Array) -> jax.Array:
        return jnp.where(bits < 0, bits ^ np.iinfo(np.int64).max, bits)

    keys = reflected(jax.lax.bitcast_convert_type(x.astype(np.float64), np.int64))
    return jax.lax.bitcast_convert_type(reflected(jax.lax.sort(keys)), np.float64)


_sorted_as_integers.defjvp(lambda primals, tangents: jax.jvp(jnp.sort, primals, tangents))


def place_knots(x: Array, used: Flag, k: int) -> Array:
    """k knots for the rows in use. With fewer distinct values than that, the last knot repeats."""
    xp = namespace(x, used)
    sort = _sorted_as_integers if xp is jnp else np.sort
    ordered = sort(xp.where(used, x, xp.inf))
    span = xp.max(xp.where(used, x, -xp.inf)) - ordered[0]
    knots = ordered[knot_positions(ordered, TIE * span, k)]
    return xp.where(xp.isfinite(knots), knots, 0.0)


def curve_keys(points: Array, lower: Array, upper: Array) -> Array:
    """Positions along a Z-order curve through the box, as whole numbers in float64.

    Knots at evenly spaced ranks of these keys are a stratified sample of the points.
    """
    xp = namespace(points, lower, upper)
    dimension = points.shape[1]
    bits = 52 // dimension
    span = xp.where(upper > lower, upper - lower, 1.0)
    cells = xp.round(xp.clip((points - lower) / span, 0, 1) * (2**bits - 2)).astype(int)
    # A key interleaves the bits of the cell's coordinates.
    spaced_bits = sum(((cells >> bit) & 1) << (bit * dimension) for bit in range(bits))
    return (spaced_bits << xp.arange(dimension)).sum(1).astype(float)


def curve_points(keys: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """The points of `curve_keys`, to the resolution of its grid."""
    dimension = len(lower)
    bits = 52 // dimension
    spaced_bits = keys.astype(int)[:, None] >> np.arange(dimension)
    cells = sum(((spaced_bits >> (bit * dimension)) & 1) << bit for bit in range(bits))
    return lower + cells / (2**bits - 2) * (upper - lower)

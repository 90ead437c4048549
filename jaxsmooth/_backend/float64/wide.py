"""64-bit arrays and their derivatives, carried without loss through a program that has only 32.

A value travels as its bits. JAX differentiates no bits, so a float has a carrier beside them: zeros
in float32, whose tangent or cotangent is that of the value, cut into four limbs that sum to it.
"""

from typing import Annotated

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Tree

_LIMBS = 4  # of 16 bits each, so at least 49 bits are kept


@pytree
class Wide:
    """An array of 64 bits. Integers and constants need no carrier."""

    bits: Annotated[Array, "... 2"]
    carrier: Annotated[Array, "... limbs"] | None
    dtype: np.dtype = static()


def _convert(tangent: jax.Array, cut: bool) -> jax.Array:
    """A tangent cut into limbs, or limbs summed to a tangent."""
    # The primitive imports `jax.extend`, which is slow to load, and which a plain fit never needs.
    from jaxsmooth._backend.float64.limbs import limbs_p

    return limbs_p.bind(tangent, cut=cut, count=_LIMBS)


@jax.custom_jvp
def _carrier(x: jax.Array) -> jax.Array:
    """Zeros that depend on x, since `vmap` must batch them whenever it batches their tangent."""
    zeros = np.zeros(_LIMBS, np.float32)
    return jnp.where(x[..., None] > 0, zeros, zeros)


@jax.custom_jvp
def _carried(x: jax.Array, carrier: jax.Array) -> jax.Array:
    """x, whose tangent is read from the carrier."""
    return x


_carrier.defjvp(lambda primals, tangents: (_carrier(*primals), _convert(tangents[0], cut=True)))
_carried.defjvp(lambda primals, tangents: (_carried(*primals), _convert(tangents[1], cut=False)))


def _packed(x: Array) -> Array | Wide:
    if x.dtype not in (np.float64, np.int64, np.uint64):
        return x
    if not isinstance(x, jax.core.Tracer):
        return Wide(np.asarray(x)[..., None].view(np.uint32), None, x.dtype)
    bits = jax.lax.bitcast_convert_type(jax.lax.stop_gradient(x), np.uint32)
    return Wide(bits, _carrier(x) if x.dtype == np.float64 else None, x.dtype)


def pack_wide(tree: Tree) -> Tree:
    """`tree`, with a `Wide` for each real array of 64 bits. A traced one needs x64 to be on."""
    return jax.tree.map(_packed, tree)


def _is_wide(node: object) -> bool:
    return isinstance(node, Wide)


def with_carriers(tree: Tree) -> Tree:
    """`tree`, with a carrier for every float, so that one structure serves, traced or not."""

    def carried(leaf: Array | Wide) -> Array | Wide:
        if not isinstance(leaf, Wide) or leaf.carrier is not None or leaf.dtype != np.float64:
            return leaf
        zeros = np.zeros((*leaf.bits.shape[:-1], _LIMBS), np.float32)
        return Wide(leaf.bits, zeros, leaf.dtype)

    return jax.tree.map(carried, tree, is_leaf=_is_wide)


def _unpacked(leaf: Array | Wide) -> Array:
    if not isinstance(leaf, Wide):
        return leaf
    if namespace(leaf) is np:
        return np.ascontiguousarray(leaf.bits).view(leaf.dtype)[..., 0]
    x = jax.lax.bitcast_convert_type(leaf.bits, leaf.dtype)
    return x if leaf.carrier is None else _carried(x, leaf.carrier)


def unpack_wide(tree: Tree) -> Tree:
    """The inverse of `pack_wide`. x64 must be on."""
    return jax.tree.map(_unpacked, tree, is_leaf=_is_wide)

"""64-bit arrays and their derivatives, carried without loss through a program that has only 32.

A value travels as its bits. JAX differentiates no bits, so a float has a carrier beside them: zeros
in float32, whose tangent or cotangent is that of the value, cut into four limbs that sum to it.
"""

from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.interpreters import ad, batching, mlir

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Primitive, Tree

_LIMBS = 4  # of 16 bits each, so at least 49 bits are kept


@pytree
class Wide:
    """An array of 64 bits. Integers and constants need no carrier."""

    bits: Annotated[Array, "... 2"]
    carrier: Annotated[Array, "... limbs"] | None
    dtype: np.dtype = static()


def _cut(x: jax.Array) -> jax.Array:
    """The limbs of x. JAX sums the cotangents of an array's several uses in float32.

    That loses nothing, since the cuts are at fixed powers of two, the digits between two cuts
    always go to the same limb, and a limb leaves 8 of its 24 bits for carries.
    """
    x = x[..., None]
    top = jnp.maximum(jax.lax.bitcast_convert_type(abs(x), np.int64) >> 56, _LIMBS)
    place = top - ((top - np.arange(_LIMBS)) & (_LIMBS - 1))  # an exponent, in sixteens
    unit = jax.lax.bitcast_convert_type(place << 56, np.float64)
    units = jnp.trunc(x / unit)
    return ((units - jnp.trunc(units / 2**16) * 2**16) * unit).astype(np.float32)


def _convert(x: jax.Array, *, cut: bool) -> jax.Array:
    return _cut(x) if cut else x.astype(np.float64).sum(-1)


# Cutting and summing are each other's inverse, and so are taken for each other's transpose.
_limbs = Primitive("jaxsmooth_limbs")
_limbs.def_impl(_convert)
mlir.register_lowering(_limbs, mlir.lower_fun(_convert, multiple_results=False))
ad.deflinear2(_limbs, lambda change, _, cut: [_limbs.bind(change, cut=not cut)])


@_limbs.def_abstract_eval
def _(x: Any, *, cut: bool) -> Any:
    shape, dtype = ((*x.shape, _LIMBS), np.float32) if cut else (x.shape[:-1], np.float64)
    return jax.core.ShapedArray(shape, np.dtype(dtype))


def _limbs_of_batch(arrays: list[jax.Array], axes: list[int], *, cut: bool) -> tuple[Array, int]:
    return _limbs.bind(jnp.moveaxis(arrays[0], axes[0], 0), cut=cut), 0


batching.primitive_batchers[_limbs] = _limbs_of_batch


@jax.custom_jvp
def _carrier(x: jax.Array) -> jax.Array:
    """Zeros that depend on x, since `vmap` must batch them whenever it batches their tangent."""
    zeros = np.zeros(_LIMBS, np.float32)
    return jnp.where(x[..., None] > 0, zeros, zeros)


@jax.custom_jvp
def _carried(x: jax.Array, carrier: jax.Array) -> jax.Array:
    return x


_carrier.defjvp(lambda primals, tangents: (_carrier(*primals), _limbs.bind(tangents[0], cut=True)))
_carried.defjvp(lambda primals, tangents: (_carried(*primals), _limbs.bind(tangents[1], cut=False)))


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
    """The way back, with x64 on."""
    return jax.tree.map(_unpacked, tree, is_leaf=_is_wide)

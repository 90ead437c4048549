"""A float64 tangent as four float32 numbers, its limbs, that sum to it.

Cutting a number into limbs is not linear bit for bit, so JAX cannot transpose it. Here it is a
linear primitive: cutting and summing are each other's inverse, and are declared each other's
transpose.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir


def _cut(x: jax.Array, count: int) -> jax.Array:
    """The limbs of x. JAX sums the cotangents of an array's several uses in float32.

    That loses nothing, since the cuts are at fixed powers of two, the digits between two cuts
    always go to the same limb, and a limb leaves 8 of its 24 bits for carries.
    """
    x = x[..., None]
    top = jnp.maximum(jax.lax.bitcast_convert_type(abs(x), np.int64) >> 56, count)
    place = top - ((top - np.arange(count)) & (count - 1))  # an exponent, in sixteens
    unit = jax.lax.bitcast_convert_type(place << 56, np.float64)
    units = jnp.trunc(x / unit)
    return ((units - jnp.trunc(units / 2**16) * 2**16) * unit).astype(np.float32)


def _convert(x: jax.Array, *, cut: bool, count: int) -> jax.Array:
    """`count` limbs along a new last axis if `cut`, and else the sum of such limbs."""
    return _cut(x, count) if cut else x.astype(np.float64).sum(-1)


def _result_type(x: Any, *, cut: bool, count: int) -> Any:
    if cut:
        return jax.core.ShapedArray((*x.shape, count), np.dtype(np.float32))
    return jax.core.ShapedArray(x.shape[:-1], np.dtype(np.float64))


def _transpose(cotangent: jax.Array, _: Any, *, cut: bool, count: int) -> list[jax.Array]:
    return [limbs_p.bind(cotangent, cut=not cut, count=count)]


def _batch(
    _: Any, operands: list[jax.Array], positions: list[int | None], **params: Any
) -> tuple[jax.Array, int | None]:
    (x,) = operands
    (position,) = positions
    if position is None:
        return limbs_p.bind(x, **params), None
    return limbs_p.bind(jnp.moveaxis(x, position, 0), **params), 0


limbs_p = Primitive("jaxsmooth_limbs")
limbs_p.def_impl(_convert)
limbs_p.def_abstract_eval(_result_type)
mlir.register_lowering(limbs_p, mlir.lower_fun(_convert, multiple_results=False))
ad.deflinear2(limbs_p, _transpose)
batching.fancy_primitive_batchers[limbs_p] = _batch

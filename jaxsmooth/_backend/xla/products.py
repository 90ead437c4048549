"""Small matrix products, as plain arithmetic and loops.

On a CPU, XLA hands a product to a library, and first copies each operand by a kernel of its own.
Plain arithmetic it joins with the steps around it, which compiles and runs sooner.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

_TERMS = 4  # so few are added one by one
_ENTRIES = 4096  # of the result of a short product, and of a factor in a kernel
_LANES = 4  # numbers in a vector register
_SHORT_ROW = 64
_SLIGHT = 3900  # multiplications that are one sum; from 4,096 XLA would hand that to a library
_IN_A_LOOP = 32**3  # multiplications that take no longer than a call to that library


def _count(left: Any, right: Any, *, dimension_numbers: Any, **_: Any) -> tuple[int, int]:
    """The terms of each entry of a matrix product, and its entries."""
    (summed, _), (shared, _) = dimension_numbers
    terms = math.prod(left.shape[axis] for axis in summed)
    stack = math.prod(left.shape[axis] for axis in shared)
    return terms, left.size * right.size // max(stack * terms**2, 1)


def is_short(left: Any, right: Any, **params: Any) -> bool:
    terms, entries = _count(left, right, **params)
    return left.dtype == right.dtype == float and 0 < terms <= _TERMS and 0 < entries <= _ENTRIES


def is_small_product(left: Any, right: Any, *, in_loop: bool, **params: Any) -> bool:
    """Whether to write it out within a kernel. Outside a loop, compiling is the larger cost."""
    if max(left.size, right.size) > _ENTRIES:
        return False
    most = _IN_A_LOOP if in_loop else _SLIGHT
    is_small = 0 < math.prod(_count(left, right, **params)) <= most
    return is_short(left, right, **params) or (is_small and left.dtype == right.dtype == float)


def _by_term(array: jax.Array, summed: Any, shared: Any) -> jax.Array:
    """With one axis of terms first, and the shared axes next."""
    others = [axis for axis in range(array.ndim) if axis not in (*summed, *shared)]
    arranged = lax.transpose(array, (*summed, *shared, *others))
    terms = math.prod(array.shape[axis] for axis in summed)
    return lax.reshape(arranged, (terms, *arranged.shape[len(summed) :]))


def _each(function: Callable[..., jax.Array], *stacks: jax.Array) -> jax.Array:
    if len(stacks[0]) == 1:
        return function(*(stack[0] for stack in stacks))[None]
    return lax.map(lambda slices: function(*slices), stacks)


def in_whole_registers(matrix: jax.Array) -> jax.Array:
    """With columns of zeros. In a short row, a remainder would take longer than all the rest."""
    if matrix.shape[1] > _SHORT_ROW:
        return matrix
    return jnp.pad(matrix, [(0, 0), (0, -matrix.shape[1] % _LANES)])


def _by_vectors(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left' right`. Of a matrix times a vector, XLA makes quick code without a library."""
    if left.shape[1] > right.shape[1]:
        return _by_vectors(right, left).T
    wide = in_whole_registers(right)
    return _each(lambda vector: vector @ wide, left.T)[:, : right.shape[1]]


def written_out(
    left: jax.Array, right: jax.Array, *, dimension_numbers: Any, **_: Any
) -> jax.Array:
    """The result's axes are the shared ones, then the left's own, and then the right's own."""
    left, right = map(_by_term, (left, right), *dimension_numbers)
    n_shared = len(dimension_numbers[1][0])
    shape = left.shape[1:] + right.shape[1 + n_shared :]

    def multiplied(a: jax.Array, b: jax.Array, shape: tuple[int, ...]) -> jax.Array:
        """Of one term, or of all."""
        split = a.ndim
        right_axes = (*range(b.ndim - len(shape) + split), *range(split, len(shape)))
        factor = lax.broadcast_in_dim(a, shape, range(split))
        return lax.mul(factor, lax.broadcast_in_dim(b, shape, right_axes))

    count = len(left)
    if count <= _TERMS:
        pairs = ([lax.index_in_dim(x, i, 0, False) for x in (left, right)] for i in range(count))
        return functools.reduce(lax.add, (multiplied(a, b, shape) for a, b in pairs))
    if count * math.prod(shape) <= _SLIGHT:
        return lax.reduce_sum(multiplied(left, right, (count, *shape)), [0])
    stack = math.prod(shape[:n_shared])
    stacks = (x.reshape(count, stack, -1).swapaxes(0, 1) for x in (left, right))
    return _each(_by_vectors, *stacks).reshape(shape)

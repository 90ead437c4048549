"""Matrix products in the forms that suit XLA: the small ones as plain arithmetic and loops.

XLA gives a product a kernel of its own, and on a CPU first copies each operand by another.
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
_IN_A_LAUNCH = 2**20  # and those that take a GPU no longer than launching a kernel


def _count(left: Any, right: Any, *, dimension_numbers: Any, **_: Any) -> tuple[int, int]:
    """The terms of each entry of a matrix product, and its entries."""
    (summed, _), (shared, _) = dimension_numbers
    terms = math.prod(left.shape[axis] for axis in summed)
    stack = math.prod(left.shape[axis] for axis in shared)
    return terms, left.size * right.size // max(stack * terms**2, 1)


def is_short(left: Any, right: Any, **params: Any) -> bool:
    terms, entries = _count(left, right, **params)
    return left.dtype == right.dtype == float and 0 < terms <= _TERMS and 0 < entries <= _ENTRIES


def is_small_product(left: Any, right: Any, *, is_nested: bool, **params: Any) -> bool:
    """Whether a kernel spells it out. Outside a loop or branch, compiling is the larger cost."""
    if max(left.size, right.size) > _ENTRIES:
        return False
    most = _IN_A_LOOP if is_nested else _SLIGHT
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


def _by_terms(
    left: jax.Array, right: jax.Array, *, dimension_numbers: Any, **_: Any
) -> tuple[jax.Array, jax.Array, tuple[int, ...]]:
    """Both factors by term, and the result's axes: the shared, the left's own, the right's own."""
    left, right = map(_by_term, (left, right), *dimension_numbers)
    return left, right, left.shape[1:] + right.shape[1 + len(dimension_numbers[1][0]) :]


def _multiplied(left: jax.Array, right: jax.Array, shape: tuple[int, ...]) -> jax.Array:
    """Of one term, or of all."""
    split = left.ndim
    right_axes = (*range(right.ndim - len(shape) + split), *range(split, len(shape)))
    factor = lax.broadcast_in_dim(left, shape, range(split))
    return lax.mul(factor, lax.broadcast_in_dim(right, shape, right_axes))


def _as_one_sum(left: jax.Array, right: jax.Array, **params: Any) -> jax.Array:
    """All the multiplications in one array, and its sum over the terms."""
    left, right, shape = _by_terms(left, right, **params)
    return lax.reduce_sum(_multiplied(left, right, (len(left), *shape)), [0])


def written_out(left: jax.Array, right: jax.Array, **params: Any) -> jax.Array:
    """In the form that is quickest on a CPU."""
    count, entries = _count(left, right, **params)
    if count > _TERMS and count * entries <= _SLIGHT:
        return _as_one_sum(left, right, **params)
    left, right, shape = _by_terms(left, right, **params)
    if count <= _TERMS:
        pairs = ([lax.index_in_dim(x, i, 0, False) for x in (left, right)] for i in range(count))
        return functools.reduce(lax.add, (_multiplied(a, b, shape) for a, b in pairs))
    stack = math.prod(shape[: len(params["dimension_numbers"][1][0])])
    stacks = (x.reshape(count, stack, -1).swapaxes(0, 1) for x in (left, right))
    return _each(_by_vectors, *stacks).reshape(shape)


def _as_matrices(factor: jax.Array, summed: Any, shared: Any, own: str) -> tuple[jax.Array, str]:
    """With one axis for the stack, one for the terms and one of its `own`; and their letters."""
    others = [axis for axis in range(factor.ndim) if axis not in (*summed, *shared)]
    groups = {"s": shared, "t": summed, own: others}
    letters = f"s{own}t" if factor.ndim - 1 in summed else f"st{own}"
    arranged = lax.transpose(factor, [axis for letter in letters for axis in groups[letter]])
    lengths = [math.prod(factor.shape[axis] for axis in groups[letter]) for letter in letters]
    return lax.optimization_barrier(arranged.reshape(lengths)), letters


def accelerated_product(left: jax.Array, right: jax.Array, **params: Any) -> jax.Array:
    """In the form for a GPU: plain arithmetic if that is slight, and else a stack of matrices.

    If XLA fuses the merging of a factor's axes into the product, it can fail to compile that
    (JAX 0.10). So they are merged here, behind a barrier.
    """
    count, entries = _count(left, right, **params)
    if not (left.dtype == right.dtype == float and count * entries):
        return lax.dot_general_p.bind(left, right, **params)
    if count * entries <= _IN_A_LAUNCH:
        return _as_one_sum(left, right, **params)
    summed, shared = numbers = params["dimension_numbers"]
    product = functools.partial(lax.dot_general, dimension_numbers=numbers)
    shape = jax.eval_shape(product, left, right).shape
    left, left_axes = _as_matrices(left, summed[0], shared[0], "i")
    right, right_axes = _as_matrices(right, summed[1], shared[1], "j")
    return jnp.einsum(f"{left_axes},{right_axes}->sij", left, right).reshape(shape)

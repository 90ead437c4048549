"""Small matrix products and scatters, as plain arithmetic and loops.

On a CPU, XLA hands a product to a library, and first copies each operand by a kernel of its own.
Plain arithmetic it joins with the steps around it, which compiles and runs sooner.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_TERMS = 4  # so few are added one by one
_ENTRIES = 4096  # of the result of a short product
_LANES = 4  # numbers in a vector register
SLIGHT = 3900  # so few multiplications are not worth a loop of their own


def count_products(left: Any, right: Any, *, dimension_numbers: Any, **_: Any) -> tuple[int, int]:
    """The terms of each entry of a matrix product, and its entries."""
    (summed, _), (shared, _) = dimension_numbers
    terms = math.prod(left.shape[axis] for axis in summed)
    stack = math.prod(left.shape[axis] for axis in shared)
    return terms, left.size * right.size // max(stack * terms**2, 1)


def is_short(left: Any, right: Any, **params: Any) -> bool:
    terms, entries = count_products(left, right, **params)
    return left.dtype == right.dtype == float and 0 < terms <= _TERMS and 0 < entries <= _ENTRIES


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


def _in_whole_registers(matrix: jax.Array) -> jax.Array:
    """With columns of zeros. A remainder would take longer than all the rest of a row."""
    return jnp.pad(matrix, [(0, 0), (0, -matrix.shape[1] % _LANES)])


def _by_vectors(left: jax.Array, right: jax.Array) -> jax.Array:
    """`left' right`. Of a matrix times a vector, XLA makes quick code without a library."""
    if left.shape[1] > right.shape[1]:
        return _by_vectors(right, left).T
    wide = _in_whole_registers(right)
    return _each(lambda vector: vector @ wide, left.T)[:, : right.shape[1]]


def product(left: jax.Array, right: jax.Array, *, dimension_numbers: Any, **_: Any) -> jax.Array:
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
    if count * math.prod(shape) <= SLIGHT:
        return lax.reduce_sum(multiplied(left, right, (count, *shape)), [0])
    stack = math.prod(shape[:n_shared])
    stacks = (x.reshape(count, stack, -1).swapaxes(0, 1) for x in (left, right))
    return _each(_by_vectors, *stacks).reshape(shape)


def has_many_parts(*parts: Any) -> bool:
    is_small = sum(part.size for part in parts) <= _ENTRIES
    return len(parts) > 2 * _TERMS and is_small and parts[0].dtype == float


def joined(*parts: jax.Array, dimension: int) -> jax.Array:
    """The parts end to end, as a sum. In `concatenate`, each would get a kernel of its own."""
    ends = np.cumsum([part.shape[dimension] for part in parts])
    padded = []
    for part, end in zip(parts, ends, strict=True):
        margins = [(0, 0, 0)] * part.ndim
        margins[dimension] = (end - part.shape[dimension], ends[-1] - end, 0)
        padded.append(lax.pad(part, -0.0, margins))
    return functools.reduce(lax.add, padded)


def scatter(
    combine: Callable[[jax.Array, jax.Array], jax.Array],
    array: jax.Array,
    indices: jax.Array,
    updates: jax.Array,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    **_: Any,
) -> jax.Array:
    """One window after another, each `combine`d with what it meets. No axis may be a batch."""
    within, inserted, indexed, *_batches = dimension_numbers
    window = [updates.shape[axis] for axis in within]
    for axis in inserted:
        window.insert(axis, 1)
    across = [axis for axis in range(updates.ndim) if axis not in within]
    windows = lax.transpose(updates, (*across, *within)).reshape(-1, *window)
    last_starts = np.subtract(array.shape, window)[list(indexed)]

    def put(array: jax.Array, update: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, None]:
        index, values = update
        start = [jnp.zeros((), int)] * array.ndim
        for position, axis in enumerate(indexed):
            start[axis] = index[position]
        old = lax.dynamic_slice(array, start, window, allow_negative_indices=False)
        new = combine(old, values)
        if mode is not lax.GatherScatterMode.CLIP:
            new = lax.select(((index >= 0) & (index <= last_starts)).all(), new, old)
        return lax.dynamic_update_slice(array, new, start, allow_negative_indices=False), None

    return lax.scan(put, array, (indices.reshape(len(windows), -1).astype(int), windows))[0]


def _row_by_row(
    given: jax.Array, next_row: Callable[..., jax.Array], reverse: bool = False
) -> jax.Array:
    """The matrix whose row j is `next_row(j, given[j], the matrix so far)`, zero elsewhere."""
    order, width = given.shape
    given = _in_whole_registers(given)

    def turn(so_far: jax.Array, j: jax.Array) -> tuple[jax.Array, None]:
        row = next_row(j, _at(given, j), so_far)
        return lax.dynamic_update_slice(
            so_far, row[None], (j, 0), allow_negative_indices=False
        ), None

    return lax.scan(turn, jnp.zeros(given.shape), np.arange(order), reverse=reverse)[0][:, :width]


def _at(array: jax.Array, j: jax.Array, axis: int = 0) -> jax.Array:
    return lax.dynamic_index_in_dim(array, j, axis, False, allow_negative_indices=False)


def cholesky(matrix: jax.Array) -> jax.Array:
    """The lower factor, from the lower triangle. It is NaN throughout if there is none."""

    def next_row(j: jax.Array, row: jax.Array, upper: jax.Array) -> jax.Array:
        row = row - _at(upper, j, 1) @ upper
        return jnp.where(np.arange(len(row)) >= j, row * lax.rsqrt(_at(row, j)), 0.0)

    upper = _row_by_row(matrix.T, next_row)
    return jnp.where(upper[-1, -1] > 0, upper.T, np.nan)


def triangular_solve(
    matrix: jax.Array,
    sides: jax.Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    **_: Any,
) -> jax.Array:
    """By substitution. The diagonal must be given."""
    if transpose_a == left_side:
        matrix = matrix.T
        lower = not lower

    def next_row(j: jax.Array, side: jax.Array, solution: jax.Array) -> jax.Array:
        row = _at(matrix, j)
        places = np.arange(len(row))
        known = jnp.where(places < j if lower else places > j, row, 0.0)
        return (side - known @ solution) * (1 / _at(row, j))

    solution = _row_by_row(sides if left_side else sides.T, next_row, reverse=not lower)
    return solution if left_side else solution.T

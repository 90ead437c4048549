"""Matrices with one short run of entries in each row, and their cross products."""

import functools
import operator
from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.types import Array

_NARROW = 3  # so few dense columns are read one by one
_WIDE = 32  # from so many dense columns, their cross products take time
_TALL = 2048  # from so many rows, XLA does better to sum the blocks of each start side by side


def _is_small_trace(matrix: Array) -> bool:
    return isinstance(matrix, jax.Array) and not is_recording() and len(matrix) < _TALL


class Band(NamedTuple):
    """A matrix whose row i is zero but for `values[i]`, which begins at column `start[i]`.

    Local spline bases and random effects both have this form. A dense matrix has no `start`.
    """

    values: Annotated[Array, "rows _"]
    start: Annotated[Array, "rows"] | None = None

    def times(self, matrix: Array) -> Array:
        """The product with a vector or a matrix."""
        if self.start is None:
            return self.values @ matrix
        matrix = namespace(self, matrix).asarray(matrix)
        values = self.values if matrix.ndim == 1 else self.values[:, :, None]
        width = values.shape[1]
        if _is_small_trace(self.values) and matrix.ndim == 1:  # one gather compiles sooner
            run_from = functools.partial(jax.lax.dynamic_slice_in_dim, matrix, slice_size=width)
            return (values * jax.vmap(run_from)(self.start)).sum(1)
        rows = (matrix[j:].take(self.start, axis=0, mode="clip") for j in range(width))
        return functools.reduce(operator.add, (values[:, j] * row for j, row in enumerate(rows)))


def _transposed(matrix: Array) -> Array:
    """XLA multiplies a stack of small matrices twice as fast if it must transpose them first."""
    if _is_small_trace(matrix) and matrix.shape[1] >= _WIDE:
        return jax.lax.optimization_barrier(matrix.T)
    return matrix.T


def add_cross(total: Array, left: Band, right: Band, upper: bool = False) -> Array:
    """`total + left' right`, whose cost does not grow with `total`. That may be overwritten.

    With `upper`, the bands start alike, and only the upper triangle is wanted.
    """
    if left.start is None and right.start is None:
        return total + _transposed(left.values) @ right.values
    axes, starts = zip(
        *((axis, band.start) for axis, band in enumerate((left, right)) if band.start is not None),
        strict=True,
    )
    if namespace(total, left, right) is jnp:
        blocks = left.values[:, :, None] * right.values[:, None, :]
        if left.start is right.start and len(blocks) >= max(_TALL, 8 * len(total)):
            blocks = jax.ops.segment_sum(blocks, starts[0], len(total))
            starts = (np.arange(len(total)),) * 2
        numbers = jax.lax.ScatterDimensionNumbers((1, 2), (), axes)
        return jax.lax.scatter_add(total, jnp.stack(starts, axis=1), blocks, numbers)
    strides = (total.shape[1], 1)
    first_cell = sum(start * strides[axis] for axis, start in zip(axes, starts, strict=True))
    flat = np.reshape(total, -1)
    product = np.empty(len(left.values))
    for i, row in enumerate(left.values.T):
        for j, column in enumerate(right.values.T[i * upper :], i * upper):
            np.add.at(flat[i * strides[0] + j :], first_cell, np.multiply(row, column, out=product))
    return total


def read_cross(matrix: Array, left: Band, right: Band, symmetric: bool = False) -> Array:
    """The diagonal of `left matrix right'`: the transpose of `add_cross`. For NumPy arrays only.

    If `symmetric`, the bands are the same, and so are the matrix's two triangles.
    """
    if left.start is None and right.start is not None:
        return read_cross(np.ascontiguousarray(matrix.T), right, left)
    if left.start is None or (right.start is None and right.values.shape[1] > _NARROW):
        return np.einsum("ij,ij->i", left.times(matrix), right.values)
    first_cell = left.start * matrix.shape[1] + (0 if right.start is None else right.start)
    flat = matrix.reshape(-1)
    total = np.zeros(len(first_cell))
    for i, row in enumerate(left.values.T):
        inner = np.zeros(len(first_cell))
        for j, column in enumerate(right.values.T[i * symmetric :], i * symmetric):
            entries = flat[i * matrix.shape[1] + j :].take(first_cell, mode="clip")
            entries *= column
            inner += 2 * entries if symmetric and i != j else entries
        total += inner * row
    return total

"""The Cholesky factor of a small matrix, and triangular systems, as loops over their rows.

Within a kernel they take about as long as LAPACK's routines, and do not cut the kernel in two.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsmooth._backend.xla.products import in_whole_registers


def _row_by_row(
    given: jax.Array, next_row: Callable[..., jax.Array], reverse: bool = False
) -> jax.Array:
    """The matrix whose row j is `next_row(j, given[j], the matrix so far)`, zero elsewhere."""
    order, width = given.shape
    given = in_whole_registers(given)

    def turn(so_far: jax.Array, j: jax.Array) -> tuple[jax.Array, None]:
        row = next_row(j, _at(given, j), so_far)[None]
        return lax.dynamic_update_slice(so_far, row, (j, 0), allow_negative_indices=False), None

    return lax.scan(turn, jnp.zeros(given.shape), jnp.arange(order), reverse=reverse)[0][:, :width]


def _at(array: jax.Array, j: jax.Array, axis: int = 0) -> jax.Array:
    return lax.dynamic_index_in_dim(array, j, axis, False, allow_negative_indices=False)


def cholesky_by_rows(matrix: jax.Array) -> jax.Array:
    """The lower factor, from the lower triangle. It is NaN throughout if there is none."""

    def next_row(j: jax.Array, row: jax.Array, upper: jax.Array) -> jax.Array:
        row = row - _at(upper, j, 1) @ upper
        return jnp.where(np.arange(len(row)) >= j, row * lax.rsqrt(_at(row, j)), 0.0)

    upper = _row_by_row(matrix.T, next_row)
    return jnp.where(upper[-1, -1] > 0, upper.T, np.nan)


def solve_by_rows(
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

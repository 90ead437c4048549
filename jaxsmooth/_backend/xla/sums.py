"""Sums by code into a small array, as products with the indicators of the codes.

XLA has a GPU add each row to its cell *atomically*. If the cells are few, the rows queue for them.
They also arrive in any order, so the last bits of the sum vary from run to run. A matrix product
has neither fault. But its work grows with the number of codes, so many codes are left to XLA.

A row adds a *window* of numbers to the array, at a place that its *starts* give along some axes.
"""

import functools
import math
from typing import Annotated, Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxsmooth._backend.xla.products import accelerated_product

_OVER_ROWS = (((1,), (1,)), ((0,), (0,)))  # a product that sums the rows of each of a stack
_FEW_STARTS = 256  # along any axis
_MOST_STORED = 10**8  # entries of the factors of one product
_SLIGHT = 4096  # rows times the entries of a window, up to which XLA fuses the work with its like


class _Rows(NamedTuple):
    starts: Annotated[jax.Array, "stack rows axes"]
    windows: Annotated[jax.Array, "stack rows ..."]  # with an axis for each of one array


def _spread(values: jax.Array, codes: jax.Array, count: int) -> jax.Array:
    """From `[stack rows ...]` to `[stack rows count ...]`, which is zero but at each row's code."""
    is_own = codes[:, :, None] == np.arange(count, dtype=codes.dtype)
    return jnp.where(lax.expand_dims(is_own, range(3, values.ndim + 1)), values[:, :, None], 0)


def _overlaid(windows: jax.Array, by_start: int, along: int) -> jax.Array:
    """The sum over the axis `by_start`, with each window moved that far `along` a later axis."""
    width = windows.shape[along]
    moved = jnp.moveaxis(windows, (along, by_start), (0, -1))
    unpadded = [(0, 0)] * (moved.ndim - 2)
    shifted = (jnp.pad(moved[j], [*unpadded, (j, width - 1 - j)]) for j in range(width))
    return jnp.moveaxis(functools.reduce(lax.add, shifted), -1, along - 1)


def _summed(axes: list[int], counts: list[int], rows: _Rows) -> jax.Array:
    """The windows are spread along all the axes but the first, whose starts are the codes."""
    codes, *other_starts = jnp.unstack(rows.starts, axis=2)
    windows = rows.windows
    for starts, count, axis in zip(other_starts, counts[1:], axes[1:], strict=True):
        windows = _overlaid(_spread(windows, starts, count), 2, 3 + axis)
    if windows.size == codes.size or windows[0].size <= _SLIGHT:
        by_code = _spread(windows, codes, counts[0]).sum(1)
    else:
        indicators = _spread(jnp.ones(codes.shape), codes, counts[0])
        # A row whose code is out of range is left out, even if it is not finite.
        is_kept = lax.expand_dims((codes >= 0) & (codes < counts[0]), range(2, windows.ndim))
        kept = jnp.where(is_kept, windows, 0)
        by_code = accelerated_product(indicators, kept, dimension_numbers=_OVER_ROWS)
    return _overlaid(by_code, 1, 2 + axes[0])


def _in_parts(rows: _Rows, count: int) -> _Rows:
    """With a first axis of parts. Each takes every `count`-th row, so sharded rows stay put."""

    def parted(leaf: jax.Array) -> jax.Array:
        stack, length, *rest = leaf.shape
        leaf = jnp.pad(leaf, [(0, 0), (0, -length % count)] + [(0, 0)] * len(rest))
        return jnp.moveaxis(leaf.reshape(stack, -1, count, *rest), 2, 0)

    return jax.tree.map(parted, rows)


def _as_rows(
    indices: jax.Array, updates: jax.Array, numbers: lax.ScatterDimensionNumbers, window: list[int]
) -> _Rows:
    stacked = numbers.scatter_indices_batching_dims
    across = [axis for axis in range(updates.ndim) if axis not in numbers.update_window_dims]
    order = [*stacked, *(axis for axis in range(len(across)) if axis not in stacked)]
    stack = math.prod(indices.shape[axis] for axis in stacked)
    starts = lax.transpose(indices, (*order, len(order)))
    windows = lax.transpose(updates, (*(across[i] for i in order), *numbers.update_window_dims))
    return _Rows(starts.reshape(stack, -1, indices.shape[-1]), windows.reshape(stack, -1, *window))


def summed_without_atomics(
    array: jax.Array,
    indices: jax.Array,
    updates: jax.Array,
    *,
    dimension_numbers: lax.ScatterDimensionNumbers,
    mode: lax.GatherScatterMode,
    unique_indices: bool,
    **_options: Any,
) -> jax.Array | None:
    """What `scatter_add` gives, or None if it had better do the work itself.

    In a product, one row that is not finite spoils the sums of the other codes too.
    """
    within, inserted, indexed, stacked, _ = dimension_numbers
    unstacked = [axis for axis in range(array.ndim) if axis not in stacked]
    widths = iter(updates.shape[axis] for axis in within)
    window = [1 if axis in inserted else next(widths) for axis in unstacked]
    shape = [array.shape[axis] for axis in unstacked]
    axes = [unstacked.index(axis) for axis in indexed]
    counts = [shape[axis] - window[axis] + 1 for axis in axes]
    spans_the_rest = all(window[i] == shape[i] for i in range(len(shape)) if i not in axes)
    is_sum = array.dtype == float and updates.size and counts and not unique_indices
    if not (is_sum and spans_the_rest and max(counts) <= _FEW_STARTS):
        return None

    if mode is lax.GatherScatterMode.CLIP:
        indices = jnp.clip(indices, 0, np.array(counts)[(None,) * (indices.ndim - 1)] - 1)
    rows = _as_rows(indices.astype(int), updates, dimension_numbers, window)
    stack, length, _ = rows.starts.shape
    per_row = counts[0] + math.prod(shape) // shape[axes[0]] * window[axes[0]]
    n_parts = min(-(-stack * length * per_row // _MOST_STORED), length)
    if n_parts == 1:
        total = _summed(axes, counts, rows)
    else:

        def add(total: jax.Array, part: _Rows) -> tuple[jax.Array, None]:
            return total + _summed(axes, counts, part), None

        total, _ = lax.scan(add, jnp.zeros((stack, *shape)), _in_parts(rows, n_parts))
    total = total.reshape(*(array.shape[axis] for axis in stacked), *shape)
    return array + jnp.moveaxis(total, range(len(stacked)), stacked)

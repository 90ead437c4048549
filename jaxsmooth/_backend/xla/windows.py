"""Writing small parts into an array, without the kernels that XLA would make for that."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

_MANY_PARTS = 9
_MOST_JOINED = 4096  # entries


def has_many_parts(*parts: Any) -> bool:
    is_small = sum(part.size for part in parts) <= _MOST_JOINED
    return len(parts) >= _MANY_PARTS and is_small and parts[0].dtype == float


def joined_as_sum(*parts: jax.Array, dimension: int) -> jax.Array:
    """The parts end to end, as a sum. In `concatenate`, each would get a kernel of its own."""
    ends = np.cumsum([part.shape[dimension] for part in parts])
    padded = []
    for part, end in zip(parts, ends, strict=True):
        margins = [(0, 0, 0)] * part.ndim
        margins[dimension] = (end - part.shape[dimension], ends[-1] - end, 0)
        padded.append(lax.pad(part, -0.0, margins))
    return functools.reduce(lax.add, padded)


def scatter_in_turn(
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

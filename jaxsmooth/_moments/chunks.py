"""Passes over rows, a chunk at a time, so that working memory does not grow with n.

NumPy rows go through a Python loop, which on a CPU is as fast as a compiled one and starts at once.
JAX rows go through `scan`.
"""

import functools
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._core.arrays import namespace
from jaxsmooth._core.progress import tick
from jaxsmooth._core.types import Array
from jaxsmooth._moments.design import Rows

_T = TypeVar("_T")
_R = TypeVar("_R")

CHUNK = 32_768
_CELLS = 4_000_000  # most entries in the dense columns of one chunk


def chunk_size(n_columns: int) -> int:
    """Rows in a chunk whose dense columns are this many."""
    size = CHUNK
    while size > 512 and size * n_columns > _CELLS:
        size //= 2
    return size


def repeat_last_row(tree: _T, size: int) -> _T:
    """`tree`, with its last row repeated up to this size."""

    def pad(leaf: Array) -> Array:
        widths = [(0, size - len(leaf))] + [(0, 0)] * (leaf.ndim - 1)
        return namespace(leaf).pad(leaf, widths, mode="edge") if len(leaf) < size else leaf

    return jax.tree.map(pad, tree)


def _padded_rows(rows: Rows, size: int) -> Rows:
    """`rows`, filled up with rows of weight zero."""
    xp, n = namespace(rows), len(rows.y)
    weights = xp.ones(n) if rows.weights is None else rows.weights
    return repeat_last_row(rows, size)._replace(weights=xp.pad(weights, (0, size - n)))


def _slices(tree: _T, n: int, size: int) -> Iterator[_T]:
    leaves, structure = jax.tree.flatten(tree)
    for first in range(0, n, size):
        tick()
        yield jax.tree.unflatten(structure, [leaf[first : first + size] for leaf in leaves])


def strided(tree: _T, steps: int) -> _T:
    """Chunks of every `steps`-th row, so that sharded rows stay on their devices."""
    return jax.tree.map(
        lambda a: a.reshape(len(a) // steps, steps, *a.shape[1:]).swapaxes(0, 1), tree
    )


def unstrided(tree: _T, n: int) -> _T:
    return jax.tree.map(
        lambda a: a.swapaxes(0, 1).reshape(a.shape[0] * a.shape[1], *a.shape[2:])[:n], tree
    )


def _filled(n: int, steps: int) -> int:
    """The rows, padding included, for chunks that the devices can share equally."""
    unit = steps * jax.device_count()
    return unit * -(-n // unit)


def fold(step: Callable[[_T, Rows], _T], total: _T, rows: Rows, size: int) -> _T:
    """`total = step(total, chunk)` over the chunks. `total` may be overwritten.

    If `step` closes over JAX arrays, `total` or `rows` must hold one too.
    """
    n = len(rows.y)
    if 0 < n <= size:
        return step(total, rows)
    if namespace(total, rows) is np:
        return functools.reduce(step, _slices(rows, n, size), total)
    steps = -(-n // size)
    chunks = strided(_padded_rows(rows, _filled(n, steps)), steps)
    body = jax.checkpoint(lambda total, chunk: (step(total, chunk), None))
    return jax.lax.scan(body, total, chunks)[0]


def per_row(function: Callable[[_T], _R], rows: _T, size: int) -> _R:
    """`function(rows)`, for a function that treats each row by itself.

    If it closes over JAX arrays, `rows` must hold one too.
    """
    n = len(jax.tree.leaves(rows)[0])
    if n <= size:
        return function(rows)
    if namespace(rows) is jnp:
        steps = -(-n // size)
        chunks = strided(repeat_last_row(rows, _filled(n, steps)), steps)
        results = jax.lax.map(jax.checkpoint(function), chunks)
        return unstrided(results, n)
    for number, chunk in enumerate(_slices(rows, n, size)):
        part = function(chunk)
        if not number:
            whole = jax.tree.map(lambda leaf: np.empty((n, *leaf.shape[1:]), leaf.dtype), part)
        for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[number * size : (number + 1) * size] = leaf
    return whole


Source = Rows | Callable[[], Iterable[Rows]]


def batches_of(source: Source) -> Iterable[Rows]:
    return [source] if isinstance(source, Rows) else source()


def weighted_rows(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights[:, None]

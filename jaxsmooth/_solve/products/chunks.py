"""Passes over rows, a chunk at a time, so that working memory does not grow with n.

NumPy rows go through a Python loop, which on a CPU is as fast as a compiled one and starts at once.
JAX rows go through `scan`. If devices were chosen, `sent.py` takes NumPy rows there.
"""

import functools
import math
import operator
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.host.devices import Devices, chosen_devices, goes_to_devices
from jaxsmooth._backend.host.views import viewed
from jaxsmooth._backend.progress import tick
from jaxsmooth._backend.replay.trace import ROOMY
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._backend.xla.room import LONGER_CHUNKS
from jaxsmooth._model.design import Rows
from jaxsmooth._solve.products.sent import Picked, fold_on, map_on

_T = TypeVar("_T")
_R = TypeVar("_R")

CHUNK = 32_768
_CACHED = 4096  # on a CPU, XLA keeps so many rows in the cache, and in one thread
_CELLS = 4_000_000  # most entries in the dense columns of one chunk
_UNCHANGED = Partial(lambda total: total)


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
    """`rows`, filled up with rows of weight zero. Their y is zero too, as it may be weighted."""
    xp = namespace(rows)
    extra = size - len(rows.y)
    weights = xp.ones(len(rows.y)) if rows.weights is None else rows.weights
    y = xp.pad(rows.y, [(0, extra)] + [(0, 0)] * (rows.y.ndim - 1))
    filled = repeat_last_row(rows._replace(y=None, weights=None), size)  # type: ignore[arg-type]
    return filled._replace(y=y, weights=xp.pad(weights, (0, extra)))


def _slices(tree: _T, n: int, size: int) -> Iterator[_T]:
    for first in range(0, n, size):
        tick()
        yield jax.tree.map(operator.itemgetter(slice(first, first + size)), tree)


class Cut(NamedTuple):
    """Traced rows in chunks. Each takes a run from each share, so sharded rows stay put."""

    shares: int  # of equal length, such as one for each device
    chunks: int
    run: int

    @property
    def filled(self) -> int:
        return math.prod(self)

    def apart(self, leaf: Array) -> Array:
        runs = leaf.reshape(*self, *leaf.shape[1:]).swapaxes(0, 1)
        return runs.reshape(self.chunks, self.shares * self.run, *leaf.shape[1:])

    def together(self, leaf: Array) -> Array:
        runs = leaf.reshape(self.chunks, self.shares, self.run, *leaf.shape[2:]).swapaxes(0, 1)
        return runs.reshape(self.filled, *leaf.shape[2:])


def _in_chunks(work: Callable[[Cut], _R], n: int, size: int) -> _R:
    """`work` on chunks that suit the platform, where NumPy's would have this size.

    A trace cannot tell how many devices share the rows. Too many costs only a little padding.
    """
    chosen = chosen_devices()
    devices = jax.device_count() if chosen is None else chosen.mesh.size

    def cut(size: int) -> _R:
        least = -(-n // size)  # a few more may divide the rows, and save copying them to pad
        chunks = next((c for c in range(least, 2 * least) if n % (devices * c) == 0), least)
        return work(Cut(devices, chunks, -(-n // (devices * chunks))))

    longer: Any = {ROOMY: lambda: cut(size * LONGER_CHUNKS)}
    return jax.lax.platform_dependent(**longer, default=lambda: cut(min(size, _CACHED * devices)))


def devices_for(function: object, *arguments: Tree) -> Devices | None:
    """Any chosen ones, if this work is on NumPy arrays and can go there, as a `Partial` can."""
    sent = goes_to_devices(function) and namespace(function, arguments) is np
    return chosen_devices() if sent else None


def fold_batches(
    step: Callable[[_T, Rows], _T],
    zero: _T,
    batches: Iterable[Rows | Picked],
    size: int,
    finish: Callable[[_T], _T] = _UNCHANGED,
) -> _T:
    """`finish` of a `fold` over the rows of all the batches, whose total begins as zeros.

    If both functions are `Partial`s, they run on any chosen devices, and the step must add to the
    total. Only then may a batch be `Picked`.
    """
    devices = devices_for(step, zero)
    if devices:
        return fold_on(devices, step, zero, batches, size, finish)
    total = zero
    for rows in batches:
        assert isinstance(rows, Rows)
        total = fold(step, total, rows, size)
    return finish(total)


def fold(step: Callable[[_T, Rows], _T], total: _T, rows: Rows, size: int) -> _T:
    """`total = step(total, chunk)` over the chunks. `total` may be overwritten.

    If `step` closes over JAX arrays, `total` or `rows` must hold one too.
    """
    n = len(rows.y)
    if 0 < n <= size:
        return step(total, rows)
    if namespace(total, rows) is np:
        return functools.reduce(step, _slices(rows, n, size), total)
    body = jax.checkpoint(lambda total, chunk: (step(total, chunk), None))

    def scanned(cut: Cut) -> _T:
        whole = rows if cut.filled == n else _padded_rows(rows, cut.filled)
        return jax.lax.scan(body, total, jax.tree.map(cut.apart, whole))[0]

    return _in_chunks(scanned, n, size)


def per_row(function: Callable[[_T], _R], rows: _T, size: int) -> _R:
    """`function(rows)`, for a function that treats each row by itself.

    If it closes over JAX arrays, `rows` must hold one too. A `Partial` runs on any chosen devices.
    """
    n = len(jax.tree.leaves(rows)[0])
    devices = devices_for(function, rows)
    if n <= size and not (devices and n):
        return function(rows)
    if namespace(rows) is jnp:

        def mapped(cut: Cut) -> _R:
            chunks = jax.tree.map(cut.apart, repeat_last_row(rows, cut.filled))
            results = jax.lax.map(jax.checkpoint(function), chunks)
            return jax.tree.map(lambda leaf: cut.together(leaf)[:n], results)

        return _in_chunks(mapped, n, size)
    chunks = _slices(rows, n, size)
    parts = map_on(devices, function, rows, size) if devices else map(function, chunks)
    done = 0
    for part in parts:
        if not done:
            whole = jax.tree.map(lambda leaf: np.empty((n, *leaf.shape[1:]), leaf.dtype), part)
        for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[done : done + len(leaf)] = leaf
        done += len(leaf)
    return whole


Source = Rows | Callable[[], Iterable[Rows]]


def batches_of(source: Source) -> Iterable[Rows]:
    """A reader may write each batch over the last. As views, they are new arrays to the devices."""
    return [source] if isinstance(source, Rows) else map(viewed, source())


def weighted_rows(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights[:, None]

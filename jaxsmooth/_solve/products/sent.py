"""Passes over NumPy rows that run on the chosen devices.

The columns are sent whole, and stay there for the next pass. A small program picks each chunk from
them. The chunks have one size, so the programs that do the work serve any number of rows.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from jaxsmooth._backend.arrays import taken
from jaxsmooth._backend.compile import quick_jit
from jaxsmooth._backend.host.devices import Devices, round_length
from jaxsmooth._backend.host.transfers import fetched
from jaxsmooth._backend.progress import tick
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._backend.xla.accelerators import suited_to
from jaxsmooth._backend.xla.room import LONGER_CHUNKS
from jaxsmooth._model.design import Rows

_T = TypeVar("_T")


class Picked(NamedTuple):
    """Rows that are made from columns at hand, so that only those columns have to be sent."""

    at: Callable[[Tree, Array], Tree]  # a `Partial`, of the columns and some places below `length`
    columns: Tree
    length: int

    @classmethod
    def all_of(cls, columns: Tree) -> "Picked":
        return cls(Partial(taken), columns, len(jax.tree.leaves(columns)[0]))

    def on_host(self, first: int, last: int) -> Tree:
        return self.at(self.columns, np.arange(first, min(last, self.length)))


def _chunk(devices: Devices, size: int, rows: Picked, first: Array) -> tuple[Tree, Array]:
    """The chunk from this row on, and the first row of the next.

    After the last row the others come again, and so do not all queue for one cell of a sum. They
    have no weight, and no y, as that may be weighted.
    """
    places = first + jnp.arange(size)
    chunk = rows.at(rows.columns, places % rows.length)
    if isinstance(chunk, Rows):
        assert chunk.weights is not None
        is_real = places < rows.length
        y = jnp.where(is_real, chunk.y.T, 0).T
        chunk = chunk._replace(y=y, weights=jnp.where(is_real, chunk.weights, 0))
    return jax.lax.with_sharding_constraint(chunk, devices.by_rows), first + size


def _zeros(devices: Devices, shapes: tuple[tuple[int, ...], ...], anchor: Array) -> list[Array]:
    """A total of each shape for each device. Without an argument, it could run anywhere."""
    zeros = [anchor + jnp.zeros((devices.mesh.size, *shape)) for shape in shapes]
    return jax.lax.with_sharding_constraint(zeros, devices.by_rows)


def _add_shares(devices: Devices, step: Callable[[_T, Rows], _T], totals: _T, rows: Rows) -> _T:
    """Each device adds its rows to a separate total, so none waits for another."""

    def add(step: Callable[[_T, Rows], _T], totals: _T, rows: Rows) -> _T:
        total = step(jax.tree.map(lambda leaf: leaf[0], totals), rows)
        return jax.tree.map(lambda leaf: leaf[None], total)

    return devices.sharing(suited_to(devices.platform, add), 2)(step, totals, rows)


def _grand_total(finish: Callable[[_T], _T], totals: _T) -> _T:
    return finish(jax.tree.map(lambda leaf: leaf.sum(0), totals))


def _map_shares(devices: Devices, function: Callable[[_T], Tree], rows: _T) -> Tree:
    apply = suited_to(devices.platform, lambda function, rows: function(rows))
    return devices.sharing(apply, 1)(function, rows)


def _head(count: int, rows: _T) -> _T:
    return jax.tree.map(lambda leaf: leaf[:count], rows)


_compiled_chunk = quick_jit(_chunk, static_argnums=(0, 1))
_compiled_zeros = quick_jit(_zeros, static_argnums=(0, 1))
_added = quick_jit(_add_shares, static_argnums=(0,), donated=(2,))
_compiled_total = quick_jit(_grand_total)
_mapped = quick_jit(_map_shares, static_argnums=(0,))
_compiled_head = quick_jit(_head, static_argnums=(0,))


def _chunks(devices: Devices, rows: Picked, size: int) -> Iterator[tuple[int, Tree]]:
    """Each chunk on the devices, after the number of its rows. NumPy's would have this size."""
    if not rows.length:
        return
    if devices.platform != "cpu":
        size = min(max(1 << (rows.length - 1).bit_length(), size), size * LONGER_CHUNKS)
    size = devices.filled(size)
    parts: Iterable[Picked] = [rows]
    if not devices.can_hold(rows.columns):
        parts = (Picked.all_of(rows.on_host(i, i + size)) for i in range(0, rows.length, size))
    for part in parts:
        there = devices.copied(part._replace(columns=devices.shard(part.columns)))
        first: Array = devices.copied(np.zeros((), int))
        for left in range(part.length, 0, -size):
            tick()
            chunk, first = _compiled_chunk(devices, size, there, first)
            yield min(size, left), chunk


def fold_on(
    devices: Devices,
    step: Tree,
    zero: _T,
    batches: Iterable[Rows | Picked],
    size: int,
    finish: Tree,
) -> _T:
    """As `fold_batches`. Only the shapes of `zero` are read."""
    step = devices.copied(step)
    leaves, structure = jax.tree.flatten(zero)
    zeros = _compiled_zeros(devices, tuple(map(np.shape, leaves)), devices.copied(np.zeros(())))
    totals = jax.tree.unflatten(structure, zeros)
    for batch in batches:
        rows = batch if isinstance(batch, Picked) else Picked.all_of(batch._replace(noise=None))
        for _, chunk in _chunks(devices, rows, size):
            # A chunk is picked while the one before is summed, but no queue builds up.
            totals = _added(devices, step, jax.block_until_ready(totals), chunk)
    return fetched(_compiled_total(finish, totals))


def map_on(devices: Devices, function: Tree, rows: Tree, size: int) -> Iterator[Tree]:
    """The results of `function` for each chunk, in NumPy arrays."""
    function = devices.copied(function)
    for count, chunk in _chunks(devices, Picked.all_of(rows), size):
        results = _mapped(devices, function, chunk)
        yield _head(count, fetched(_compiled_head(round_length(count), results)))

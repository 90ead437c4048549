"""One function of a fit, for many responses on the same rows at once.

The function is traced once, for one response. On the host NumPy replays it for a *block* of them,
whose searches go together, as `objectives/batch_surface.py` describes. Devices get it compiled.
"""

import contextlib
import math
import os
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.host.devices import Devices
from jaxsmooth._backend.primitive.calls import blockwise
from jaxsmooth._backend.replay.mapped import Mapped
from jaxsmooth._backend.replay.operation import UnsupportedError
from jaxsmooth._backend.types import Tree
from jaxsmooth._model.design import Design
from jaxsmooth._solve.products.chunks import chunk_size, repeat_last_row

_FEW = 16  # so few fits take less time one by one than tracing does
_MOST_COLUMNS = 128  # with more, or with more parameters, arithmetic outweighs the calls saved
_MOST_PARAMS = 12
_CELLS = 4_000_000  # most members of a block times the entries of an array
_SEARCH_CELLS = 2_000  # what a member's search holds, or as many as its runners' Hessians
_RUNNERS = 40
_MOST_THREADS = 4  # more would mostly wait for the interpreter
_ACCELERATED = 16  # times as many members go to a device that is no CPU


class BatchedCall(NamedTuple):
    """`call` takes up to `size` members, as the first axis of every leaf, and gives the same.

    It raises `UnsupportedError` if NumPy cannot replay them after all.
    """

    call: Callable[..., Tree]
    size: int
    abreast: int  # how many blocks may run at a time, each in a thread


def in_batch(batch: BatchedCall | None, *members: Tree) -> Tree:
    """Their results; or None if they must be taken one by one."""
    with contextlib.suppress(UnsupportedError):
        return batch and batch.call(*members)
    return None


def _suits_a_batch(design: Design, n: int) -> bool:
    is_small = design.n_dense <= _MOST_COLUMNS and design.n_params <= _MOST_PARAMS
    return is_small and n <= chunk_size(design.n_dense) and not design.sparse_crossed


def _even_blocks(count: int, most: int, least: int) -> int:
    """The size of equal blocks, whose number is a multiple of `least`."""
    return math.ceil(count / (least * math.ceil(count / (least * max(most, 1)))))


def _on_devices(function: Callable[..., Tree], devices: Devices, size: int) -> BatchedCall:
    """Each device takes its share of the members. A short block is filled up, to compile once."""

    def of_share(_: None, members: Tree) -> Tree:
        return jax.vmap(lambda *one: blockwise(function, function, None, *one))(*members)

    compiled = jax.jit(devices.sharing(of_share, 1))

    def call(*members: Tree) -> Tree:
        count = len(jax.tree.leaves(members)[0])
        results = compiled(None, jax.device_put(repeat_last_row(members, size), devices.by_rows))
        return jax.tree.map(lambda leaf: np.asarray(leaf)[:count], results)

    return BatchedCall(call, size, 1)


def batch_of(
    function: Callable[..., Tree],
    samples: tuple[Tree, ...],
    count: int,
    design: Design,
    n: int,
    devices: Devices | None = None,
) -> BatchedCall | None:
    """For `count` members like the `samples`; None if they are better taken one by one.

    `design` and the number of rows tell the size of the model that the function fits.
    """
    if design.held.any():  # only the host can meet df=
        return None
    if devices is not None and not design.sparse_crossed:
        cells = _CELLS * (1 if devices.mesh.devices.flat[0].platform == "cpu" else _ACCELERATED)
        share = _even_blocks(count, cells // max(n, _SEARCH_CELLS), devices.mesh.size)
        return _on_devices(function, devices, share * devices.mesh.size)
    if count <= _FEW or not _suits_a_batch(design, n):
        return None
    try:
        mapped = Mapped(function, *samples)
    except UnsupportedError:
        return None
    cells = max(mapped.widest, _SEARCH_CELLS, _RUNNERS * design.n_params**2)
    size = _even_blocks(count, _CELLS // cells, 2 if count * cells > _CELLS // 2 else 1)
    return BatchedCall(mapped, size, min(os.cpu_count() or 1, _MOST_THREADS))

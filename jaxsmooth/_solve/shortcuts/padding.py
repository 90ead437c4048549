"""Systems padded to round shapes, so that like models share a user's compiled optimiser."""

import dataclasses

import jax
import numpy as np

from jaxsmooth._backend.types import Array
from jaxsmooth._solve.equations.system import DiagonalBlock, System


def _bucket(size: int, least: int) -> int:
    """The next size with at most two significant bits."""
    step = max(1 << max(size.bit_length() - 2, 0), least)
    return -(-size // step) * step


def _grown(array: Array, before: tuple[int, ...], after: int) -> Array:
    """`array` with zeros after its first axis and before its last ones."""
    before = (0,) * (array.ndim - 1 - len(before)) + before
    grown = np.zeros(np.add(array.shape, (after, *before)), array.dtype)
    grown[(slice(len(array)), *(slice(count, None) for count in before))] = array
    return grown


def _padded_block(block: DiagonalBlock, size: int, extra: int) -> DiagonalBlock:
    """The block with empty groups added, and `extra` columns before its `size` dense ones."""
    groups, width = block.gram.shape[:2]
    more = _bucket(groups, 32) - groups if groups < 4096 else 0

    def lengthened(array: Array | None, before: tuple[int, ...] = ()) -> Array | None:
        return None if array is None else _grown(array, before, more)

    outer = block.outer
    if outer is not None:
        outer = _grown(outer.reshape(-1, size, size), (extra, extra), more * width * width)
        outer = outer.reshape(len(outer), -1)
    return DiagonalBlock(
        gram=_grown(block.gram, (), more),
        places=_grown(np.broadcast_to(block.places, block.gram.shape), (), more),
        rest=lengthened(block.rest, (extra,)),
        multiplicity=lengthened(block.multiplicity),
        outer=outer,
        turn=lengthened(block.turn),
    )


def with_padded_shapes(system: System) -> System:
    """The system with empty columns and groups added, so that like models share one compile."""
    size = len(system.dense_block)
    if size > 256 or len(system.diagonal_blocks) > 1:
        return system
    extra = -size % 8 if size > 1 else 0
    diagonal_blocks = [_padded_block(block, size, extra) for block in system.diagonal_blocks]
    return dataclasses.replace(
        system,
        dense_block=np.pad(system.dense_block, (extra, 0)),
        places=np.pad(system.places, (extra, 0)),
        starts=tuple(start + extra for start in system.starts),
        penalized=np.pad(system.penalized, (extra, 0), constant_values=1.0),
        response=np.pad(system.response, (extra, 0)),
        diagonal_blocks=tuple(diagonal_blocks),
        overlap=jax.tree.map(lambda rows: _grown(rows, (extra,), 0), system.overlap),
    )

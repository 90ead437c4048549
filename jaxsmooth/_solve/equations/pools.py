"""Pools of groups that have equal blocks, and the sums over each pool.

Eliminating a group takes `r' G r` from the dense block, where r has the group's products with the
dense columns and y, and the gain G depends only on its Z'Z and on the parameters. Groups with the
same Z'Z, such as those of one size, therefore share their gain. All that counts of them is the sum
of the outer products of their r, which is found once. A step of the search then costs as much for a
pool as it did for a group.

`find_pools` finds the pools from NumPy arrays, and `pooled` and `pooled_layers` sum over them.
`shortcuts/traced_pools.py` does both inside a trace.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array
from jaxsmooth._solve.equations.system import DiagonalBlock, System


class Pools(NamedTuple):
    order: Annotated[np.ndarray, "groups"]  # the groups, pool by pool
    edges: Annotated[np.ndarray, "pools+1"]  # where each pool starts in that order

    @property
    def first(self) -> Annotated[np.ndarray, "pools"]:
        """A group that stands for each pool."""
        return self.order[self.edges[:-1]]

    @property
    def sizes(self) -> Annotated[np.ndarray, "pools"]:
        return np.diff(self.edges)

    def members(self) -> list[np.ndarray]:
        """The groups of each pool."""
        return np.split(self.order, self.edges[1:-1])

    def of_groups(self) -> Annotated[np.ndarray, "groups"]:
        """The pool of each group."""
        pool = np.empty(len(self.order), int)
        pool[self.order] = np.repeat(np.arange(len(self.sizes)), self.sizes)
        return pool

    def outer_sums(self, rows: Annotated[Array, "groups cells"]) -> Annotated[Array, "pools _ _"]:
        """For each pool, the sum of the outer products of its groups' rows."""
        if namespace(rows) is not np:  # one product keeps the trace short
            inside = self.of_groups()[:, None] == np.arange(len(self.sizes))[:, None, None]
            return (1.0 * inside * rows).swapaxes(1, 2) @ rows
        sums = np.empty((len(self.sizes), rows.shape[1], rows.shape[1]))
        for pool, groups in enumerate(self.members()):
            some = rows[groups]
            sums[pool] = some.T @ some
        return sums


def find_pools(block: DiagonalBlock, *others: Array) -> Pools:
    """The sets of groups that have the same gain at any parameters, and the same `others`.

    The comparison is exact, since `with_equal_groups` has taken out what rounding alone did.
    """
    groups = len(block.gram)
    places = np.broadcast_to(block.places, block.gram.shape)
    compared = [array for array in (block.gram, block.turn, *others) if array is not None]
    keys = np.column_stack([*(array.reshape(groups, -1) for array in compared), places[:, 0, 0]])
    order = np.lexsort(keys.T)
    changes = np.diff(keys[order], axis=0).any(1)
    return Pools(order, np.flatnonzero(np.r_[True, changes, True]))


def _lone_block(system: System) -> DiagonalBlock | None:
    """The diagonal block, if it is the only one and holds the dense rows of its groups."""
    if len(system.diagonal_blocks) != 1 or system.diagonal_blocks[0].rest is None:
        return None
    return system.diagonal_blocks[0]


def _standing_for(block: DiagonalBlock, groups: Array, multiplicity: Array) -> DiagonalBlock:
    """Some groups of a block, without their rows. Each stands for this many."""
    return DiagonalBlock(
        gram=block.gram[groups],
        places=block.places if len(block.places) == 1 else block.places[groups],
        multiplicity=multiplicity * 1.0,
        turn=None if block.turn is None else block.turn[groups],
    )


def pooled(system: System, most_pools: Callable[[int, int, int], float]) -> System:
    """The system with each pool in the place of its groups, or as it is if that would not pay.

    It pays with up to `most_pools(groups, width, dense + 1)`. Z'Z must be a NumPy array. The
    products with y may be traced, so that one trace serves many responses.
    """
    block = _lone_block(system)
    if block is None or namespace(block.gram) is not np:
        return system
    assert block.rest is not None
    groups, width, size = block.rest.shape
    limit = most_pools(groups, width, size)
    if limit < 1:
        return system
    pools = find_pools(block)
    if len(pools.sizes) > limit:
        return system
    outer = pools.outer_sums(block.rest.reshape(groups, width * size))
    outer = outer.reshape(-1, width, size, width, size).swapaxes(2, 3).reshape(-1, size * size)
    merged = _standing_for(block, pools.first, pools.sizes)._replace(outer=outer)
    return dataclasses.replace(system, diagonal_blocks=(merged,))


def pooled_layers(systems: Sequence[System]) -> Sequence[System]:
    """Systems of one design with fewer groups, such that any weighted sum of them is unchanged.

    A weighted sum needs the outer products of the systems' rows side by side. The triangular factor
    of a pool's rows has the same outer products, so its rows stand for the groups.
    """
    if _lone_block(systems[0]) is None:
        return systems
    blocks = [system.diagonal_blocks[0] for system in systems]
    rest = np.stack([block.rest for block in blocks if block.rest is not None], axis=1)
    cells = rest[0].size
    pools = find_pools(blocks[0], *(block.gram for block in blocks))
    n_kept = np.minimum(pools.sizes, cells)
    if 2 * n_kept.sum() > len(rest):
        return systems
    kept = []
    factors = []
    for groups in pools.members():
        rows = rest[groups].reshape(len(groups), cells)
        factors.append(np.linalg.qr(rows, "r") if len(groups) > cells else rows)
        kept.append(groups[:cells])
    fewer = np.concatenate(factors).reshape(-1, *rest.shape[1:])
    standing = np.concatenate(kept)
    multiplicity = np.repeat(pools.sizes / n_kept, n_kept)
    merged = []
    for layer, (system, block) in enumerate(zip(systems, blocks, strict=True)):
        block = _standing_for(block, standing, multiplicity)._replace(rest=fewer[:, layer])
        merged.append(dataclasses.replace(system, diagonal_blocks=(block,)))
    return merged

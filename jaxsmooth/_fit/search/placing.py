"""Objectives as XLA takes them: dense, and in round shapes that like data share."""

import dataclasses

import jax
import numpy as np

from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._fit.search.objective import LayeredObjective, Objective, SystemObjective
from jaxsmooth._solve.equations.system import DiagonalBlock, System

_POOLS = 128  # the sizes of groups seldom take more values
_CHEAP = 2_000_000  # entries, up to which so many pools cost next to nothing


def _lengthened(array: Array, growth: tuple[int, int], axis: int = 0) -> Array:
    widths = [(0, 0)] * array.ndim
    widths[axis] = (0, array.shape[axis] // growth[0] * (growth[1] - growth[0]))
    return np.pad(array, widths)


def _growth(system: System) -> tuple[int, int] | None:
    """The number of pools, which follows the data, and the round one that it is raised to."""
    if len(system.diagonal_blocks) != 1 or system.diagonal_blocks[0].multiplicity is None:
        return None
    (diagonal_block,) = system.diagonal_blocks
    count, cells = (
        len(diagonal_block.gram),
        sum(leaf.size for leaf in jax.tree.leaves(diagonal_block)),
    )
    least = max(count, min(_POOLS, _CHEAP * count // cells))
    return count, 1 << (least - 1).bit_length()


def _grown(system: System, growth: tuple[int, int]) -> System:
    (diagonal_block,) = system.diagonal_blocks
    places = np.broadcast_to(diagonal_block.places, (growth[0], *diagonal_block.places.shape[1:]))
    diagonal_block = jax.tree.map(
        lambda leaf: _lengthened(leaf, growth), diagonal_block._replace(places=places)
    )
    return dataclasses.replace(system, diagonal_blocks=(diagonal_block,))


def _dense(diagonal_block: DiagonalBlock) -> DiagonalBlock:
    if diagonal_block.sparse is None:
        return diagonal_block
    groups, width, _ = diagonal_block.sparse.others.shape
    check_bytes(
        6 * 8 * groups * width * diagonal_block.sparse.size,  # with the temporaries of a gradient
        "This criterion must be compiled, and then crossed effects cannot be kept sparse.",
    )
    return diagonal_block._replace(rest=diagonal_block.sparse.rows(np.arange(groups)), sparse=None)


def with_dense_blocks(tree: Tree) -> Tree:
    """The same tree, without the sparse matrices that only a replay can read."""

    def is_tier(node: object) -> bool:
        return isinstance(node, DiagonalBlock)

    return jax.tree.map(lambda node: _dense(node) if is_tier(node) else node, tree, is_leaf=is_tier)


def with_round_pools(objective: Objective) -> Objective:
    """The same objective, with empty pools added."""
    if isinstance(objective, SystemObjective) and (growth := _growth(objective.system)):
        return dataclasses.replace(objective, system=_grown(objective.system, growth))
    if isinstance(objective, LayeredObjective) and (growth := _growth(objective.layered.like)):
        corner, *by_group = objective.layered.stacks
        layered = objective.layered._replace(
            like=_grown(objective.layered.like, growth),
            stacks=(corner, *(_lengthened(stack, growth, 1) for stack in by_group)),
        )
        return dataclasses.replace(objective, layered=layered)
    return objective

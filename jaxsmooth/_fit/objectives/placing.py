"""Objectives as XLA takes them: dense, and in round shapes, so that like data share a program."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._fit.objectives.gaussian import FixedSystem, GaussianObjective, Layered
from jaxsmooth._fit.objectives.objective import Objective
from jaxsmooth._solve.equations.system import DiagonalBlock, System

_POOLS = 128  # the sizes of groups seldom take more values
_CHEAP = 2_000_000  # entries, up to which so many pools cost next to nothing


class _Growth(NamedTuple):
    """The number of pools, which follows the data, and the round one that it is raised to."""

    pools: int
    rounded: int

    def lengthened(self, array: Array, axis: int = 0) -> Array:
        widths = [(0, 0)] * array.ndim
        widths[axis] = (0, array.shape[axis] // self.pools * (self.rounded - self.pools))
        return np.pad(array, widths)

    def grown(self, system: System) -> System:
        (block,) = system.diagonal_blocks
        places = np.broadcast_to(block.places, (self.pools, *block.places.shape[1:]))
        block = jax.tree.map(self.lengthened, block._replace(places=places))
        return dataclasses.replace(system, diagonal_blocks=(block,))


def _growth(system: System) -> _Growth | None:
    if len(system.diagonal_blocks) != 1 or system.diagonal_blocks[0].multiplicity is None:
        return None
    (block,) = system.diagonal_blocks
    pools = len(block.gram)
    cells = sum(leaf.size for leaf in jax.tree.leaves(block))
    least = max(pools, min(_POOLS, _CHEAP * pools // cells))
    return _Growth(pools, 1 << (least - 1).bit_length())


def with_round_pools(objective: Objective) -> Objective:
    """The same objective, with empty pools added."""
    if not isinstance(objective, GaussianObjective):
        return objective
    evaluator = objective.evaluator
    if isinstance(evaluator, FixedSystem) and (growth := _growth(evaluator.system)):
        evaluator = FixedSystem(growth.grown(evaluator.system))
    elif isinstance(evaluator, Layered) and (growth := _growth(evaluator.layered.like)):
        dense, *by_pool = evaluator.layered.stacks
        stacks = (dense, *(growth.lengthened(stack, 1) for stack in by_pool))
        like = growth.grown(evaluator.layered.like)
        evaluator = Layered(evaluator.layered._replace(like=like, stacks=stacks))
    return GaussianObjective(objective.criterion, evaluator)


def with_dense_blocks(tree: Tree) -> Tree:
    """The same tree, without the sparse matrices that only a replay can read."""

    def made_dense(node: object) -> object:
        if not isinstance(node, DiagonalBlock) or node.sparse is None:
            return node
        groups, width, _ = node.sparse.others.shape
        check_bytes(
            6 * 8 * groups * width * node.sparse.size,  # with the temporaries of a gradient
            "This criterion must be compiled, and then crossed effects cannot be kept sparse.",
        )
        return node._replace(rest=node.sparse.rows(np.arange(groups)), sparse=None)

    return jax.tree.map(made_dense, tree, is_leaf=lambda node: isinstance(node, DiagonalBlock))

"""Pytrees for a batch on the host, in which some leaves differ between members and some do not."""

import dataclasses
from collections.abc import Callable
from itertools import compress
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsmooth._backend.replay.native import native
from jaxsmooth._backend.tree import filled_in
from jaxsmooth._backend.types import Array, Tree

_T = TypeVar("_T")


@dataclasses.dataclass(frozen=True, eq=False)
class Each:
    """A leaf with a value for each member. Its shape and its length are those of one value."""

    stack: Array
    chosen: Array | None = None  # the members' places in the stack, unless they are all of it

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stack.shape[1:]

    @property
    def dtype(self) -> np.dtype:
        return self.stack.dtype

    def __len__(self) -> int:
        return self.shape[0]

    def of(self, members: Array | None) -> "Each":
        """The same for some of its members. Nothing is copied until their values are read."""
        if members is None:
            return self
        return Each(self.stack, members if self.chosen is None else self.chosen[members])

    def values(self) -> Array:
        return self.stack if self.chosen is None else self.stack[self.chosen]


def count_members(tree: Tree) -> int | None:
    """None if no leaf differs between them."""
    for leaf in jax.tree.leaves(tree):
        if isinstance(leaf, Each):
            return len(leaf.stack if leaf.chosen is None else leaf.chosen)
    return None


def some_members(tree: _T, members: Array) -> _T:
    return jax.tree.map(lambda leaf: leaf.of(members) if isinstance(leaf, Each) else leaf, tree)


def first_member(tree: _T) -> _T:
    first = some_members(tree, np.zeros(1, int))
    return jax.tree.map(lambda leaf: leaf.values()[0] if isinstance(leaf, Each) else leaf, first)


def spelt_out(tree: _T, count: int) -> _T:
    """The tree in plain arrays that all have an axis of members."""

    def stack(leaf: Any) -> Array:
        if isinstance(leaf, Each):
            return leaf.values()
        return np.broadcast_to(leaf, (count, *np.shape(leaf)))

    return jax.tree.map(stack, tree)


def for_all_members(function: Callable[..., Array], shape: tuple[int, ...], *trees: Tree) -> Array:
    """A step of a recorded trace, in which NumPy takes all the members of the replay at once.

    `function(count, *trees)` gives floats of this shape for each of `count` members. Its trees
    have `Each` for the leaves that differ between those.
    """
    leaves, structure = jax.tree.flatten(trees)
    is_traced = [isinstance(leaf, jax.Array) for leaf in leaves]
    ranks = [leaf.ndim for leaf in compress(leaves, is_traced)]
    constants = [None if flag else leaf for flag, leaf in zip(is_traced, leaves, strict=True)]

    def call(*arrays: Array) -> Any:
        given = [Each(x) if x.ndim > rank else x for x, rank in zip(arrays, ranks, strict=True)]
        count = count_members(given)
        arguments = jax.tree.unflatten(structure, filled_in(is_traced, given, constants))
        results = function(count or 1, *arguments)
        return results if count else results[0]

    return native(call, shape, *compress(leaves, is_traced))

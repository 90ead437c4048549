"""Helpers for pytrees whose leaves all have a leading axis with one entry for each member.

NumPy can work on just the members that need it. A trace has fixed shapes, so it works on all of
them and keeps the results that are wanted.
"""

from collections.abc import Callable
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from jaxsmooth._backend.tree import is_key
from jaxsmooth._backend.types import Array, Tree

_T = TypeVar("_T")

_SMALL = 256  # entries; copying a larger leaf at every turn would cost more than it saves


def select(mask: Array, chosen: _T, other: _T) -> _T:
    """`chosen` for the members in the mask, and `other` for the rest."""
    xp = jnp if isinstance(mask, jax.Array) else np
    if xp is np:
        count = np.count_nonzero(mask)
        if count == mask.size:
            return chosen
        if count == 0:
            return other

    def select_leaf(new: Array, old: Array) -> Array:
        if new is old:
            return old
        wide_mask = mask.reshape(mask.shape + (1,) * (old.ndim - mask.ndim))
        return xp.where(wide_mask, new, old)

    return jax.tree.map(select_leaf, chosen, other)


def update(mask: Array, change: Callable[..., _T], tree: _T, *others: Tree) -> _T:
    """`change(tree, *others)` for the members in the mask, and `tree` for the rest.

    A mask with two axes picks among the entries of each member. `change` must then take any number
    of leading axes.
    """
    if isinstance(mask, jax.Array):
        return select(mask, change(tree, *others), tree)
    count = np.count_nonzero(mask)
    if count == mask.size:
        return change(tree, *others)
    if count == 0:
        return tree
    places = np.flatnonzero(mask.T)

    def members_last(leaf: np.ndarray) -> np.ndarray:
        """The other axes are short, so NumPy is far quicker with the members side by side."""
        return leaf.T.reshape(*leaf.shape[mask.ndim :][::-1], mask.size)

    def put_back(whole: np.ndarray, old: np.ndarray, new: np.ndarray) -> np.ndarray:
        if new is old:
            return whole
        changed = members_last(whole).copy()
        changed[..., places] = new.T
        return changed.reshape(whole.T.shape).T

    parts = jax.tree.map(lambda leaf: members_last(leaf).take(places, -1).T, (tree, *others))
    return jax.tree.map(put_back, tree, parts[0], change(*parts))


def entries_at(tree: _T, places: Array) -> _T:
    """For each member, its entries at these places along the second axis."""
    members = np.arange(len(places))[:, None]
    return jax.tree.map(lambda leaf: leaf[members, places], tree)


class Packing:
    """The small leaves of a traced tree as one row for each member, and the way back.

    XLA compiles a kernel for each array that a loop or a branch gives, so fewer compile sooner.
    """

    def __init__(self, sample: Tree) -> None:
        self._leaves, self._structure = jax.tree.flatten(sample)
        self._is_small = [leaf.size <= _SMALL and not is_key(leaf) for leaf in self._leaves]

    def pack(self, tree: Tree) -> tuple[Array, list[Array]]:
        small = []
        large = []
        triples = zip(jax.tree.leaves(tree), self._leaves, self._is_small, strict=True)
        for leaf, sample, is_small in triples:
            if is_small:
                small.append(leaf.reshape(len(leaf), -1).astype(float))
            else:
                large.append(leaf.astype(sample.dtype))
        return jnp.concatenate(small, axis=1), large

    def unpack(self, packed: tuple[Array, list[Array]]) -> Any:
        row, large = packed
        samples = list(compress(self._leaves, self._is_small))
        parts = jnp.split(
            row, np.cumsum([sample.size // len(row) for sample in samples[:-1]]), axis=1
        )
        pairs = zip(parts, samples, strict=True)
        small = (part.reshape(sample.shape).astype(sample.dtype) for part, sample in pairs)
        others = iter(large)
        leaves = [next(small if is_small else others) for is_small in self._is_small]
        return jax.tree.unflatten(self._structure, leaves)

    def around(self, change: Callable[[Any], Tree]) -> Callable[[Tree], Tree]:
        """`change`, as a function from one packed tree to another."""
        return lambda packed: self.pack(change(self.unpack(packed)))


@custom_vmap
def least_in_batch(value: jax.Array) -> jax.Array:
    """The least entry over the members, those of every enclosing `vmap` included.

    The result is the same for all of them. So `lax.cond` and `lax.switch` on it take one branch,
    where on a batched value they would take every branch.
    """
    return value.min()


@least_in_batch.def_vmap
def _(size: int, batched: list[bool], value: jax.Array) -> tuple[jax.Array, bool]:
    return least_in_batch(value), False

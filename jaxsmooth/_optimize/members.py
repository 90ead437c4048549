"""Helpers for pytrees whose leaves all have a leading axis with one entry for each member.

NumPy can work on just the members that need it. A trace has fixed shapes, so it works on all of
them and keeps the results that are wanted.
"""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._backend.types import Array, Tree

_T = TypeVar("_T")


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

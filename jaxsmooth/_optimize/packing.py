"""The state of a traced loop, with its small arrays packed into one.

XLA compiles a kernel for each array that a loop or a branch gives, so fewer compile sooner.
"""

import math
from collections.abc import Callable
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._backend.tree import is_key
from jaxsmooth._backend.types import Array, Tree

_SMALL_STATE = 256  # entries; copying more at every turn would cost more than it saves


class Packing:
    """For trees like `sample`. The packed array keeps the `leading` axes that all leaves share."""

    def __init__(self, sample: Tree, leading: tuple[int, ...]) -> None:
        leaves, self._structure = jax.tree.flatten(sample)
        self._kinds = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        self._is_small = [leaf.size <= _SMALL_STATE and not is_key(leaf) for leaf in leaves]
        self._leading = leading
        self.pack = jax.jit(self._pack)  # so that all their uses share one trace
        self.unpack = jax.jit(self._unpack)

    def _pack(self, tree: Tree) -> tuple[Array, list[Array]]:
        small = []
        large = []
        triples = zip(jax.tree.leaves(tree), self._kinds, self._is_small, strict=True)
        for leaf, kind, is_small in triples:
            if is_small:
                small.append(leaf.reshape(*self._leading, -1).astype(float))
            else:
                large.append(leaf.astype(kind.dtype))
        return jax.lax.concatenate(small, len(self._leading)), large

    def _unpack(self, packed: tuple[Array, list[Array]]) -> Any:
        row, large = packed
        kinds = list(compress(self._kinds, self._is_small))
        widths = [kind.size // math.prod(self._leading) for kind in kinds]
        pairs = zip(jnp.split(row, np.cumsum(widths[:-1]), axis=-1), kinds, strict=True)
        small = (part.reshape(kind.shape).astype(kind.dtype) for part, kind in pairs)
        others = iter(large)
        leaves = [next(small if is_small else others) for is_small in self._is_small]
        return jax.tree.unflatten(self._structure, leaves)

    def around(self, change: Callable[[Any], Tree]) -> Callable[[Tree], Tree]:
        """`change`, as a function from one packed tree to another."""
        return lambda packed: self.pack(change(self.unpack(packed)))

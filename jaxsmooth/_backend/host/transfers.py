"""Between the host and the devices, each array makes the trip at most once.

NumPy leads a fit, and hands the same arrays to program after program. So within `keeping_sent`, a
device keeps its copy of an array for as long as the host has the original, which must not change.
What one program makes for the next is `Resident`, and does not come back at all.
"""

import functools
import weakref
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Sharding

from jaxsmooth._backend.host.views import viewed
from jaxsmooth._backend.tree import filled_in
from jaxsmooth._backend.types import Tree

_T = TypeVar("_T")
_Kept = dict[Hashable, tuple[weakref.ref[np.ndarray], jax.Array]]

_WORTH_KEEPING = 256  # entries

_kept: ContextVar[_Kept | None] = ContextVar("kept", default=None)


@contextmanager
def keeping_sent() -> Iterator[None]:
    kept: _Kept = {}
    token = _kept.set(kept)
    try:
        yield
    finally:
        _kept.reset(token)
        kept.clear()


def _is_kept(array: Any) -> bool:
    return _kept.get() is not None and np.size(array) >= _WORTH_KEEPING


def _once(array: np.ndarray, how: Hashable, send: Callable[[], jax.Array]) -> jax.Array:
    kept = _kept.get()
    if kept is None or not _is_kept(array):
        return send()
    key = id(array), how
    if key not in kept:
        kept[key] = weakref.ref(array, lambda _: kept.pop(key, None)), send()
    return kept[key][1]


def sent_whole(tree: _T, place: Sharding | Any) -> _T:
    """`tree` in JAX arrays. Any that it has already stay put, and small leaves go together."""

    def if_kept(leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) or not _is_kept(leaf):
            return leaf
        return _once(leaf, place, lambda: jax.device_put(viewed(leaf), place))

    leaves, structure = jax.tree.flatten(jax.tree.map(if_kept, tree))
    are_plain = [not isinstance(leaf, jax.Array) for leaf in leaves]
    sent = jax.device_put(viewed(list(compress(leaves, are_plain))), place)
    return jax.tree.unflatten(structure, filled_in(are_plain, sent, leaves))


@functools.lru_cache(32)
def _filler(length: int, place: Sharding) -> Callable[..., jax.Array]:
    def filled(value: jax.Array, count: jax.Array) -> jax.Array:
        return jnp.where(jnp.arange(length) < count, value, jnp.zeros_like(value))

    return jax.jit(filled, out_shardings=place)


def sent_rows(rows: np.ndarray, length: int, zeros: bool, place: Sharding) -> jax.Array:
    """Filled up to this length with the last row, or with `zeros`.

    A column with one value throughout is made where it is needed, and codes go in 32 bits.
    """

    def send() -> jax.Array:
        if rows.ndim == 1 and (rows == rows[0]).all():
            return _filler(length, place)(rows[0], len(rows) if zeros else length)
        is_narrow = rows.dtype == np.int64 and abs(rows).max() < 2**31
        filled = np.empty((length, *rows.shape[1:]), np.int32 if is_narrow else rows.dtype)
        filled[: len(rows)] = rows
        filled[len(rows) :] = 0 if zeros else rows[-1]
        return jax.device_put(filled, place)

    return _once(rows, (place, zeros), send)


def fetched(tree: _T) -> _T:
    """`tree` in NumPy arrays of its own, which keep no memory of a device alive."""
    return jax.tree.map(np.array, jax.device_get(tree))


class Resident:
    """Arrays that stay on their devices. To a pytree and to `namespace` they are one plain leaf."""

    def __init__(self, tree: Tree) -> None:
        self.tree = tree
        self.size = sum(leaf.size for leaf in jax.tree.leaves(tree))

    def on_devices(self, devices: object) -> Tree:
        return self.tree

    @functools.cached_property
    def on_host(self) -> Tree:
        return fetched(self.tree)


def at_hand(tree: _T) -> _T:
    """`tree`, with whatever is resident fetched."""
    return jax.tree.map(lambda leaf: leaf.on_host if isinstance(leaf, Resident) else leaf, tree)

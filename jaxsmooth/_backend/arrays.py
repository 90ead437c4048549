"""Array helpers that serve NumPy and JAX alike.

The engine is written once, against the namespace of its inputs. On NumPy arrays it runs at once,
with nothing to compile; on JAX arrays it traces. Whatever the two spell differently is here.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from itertools import compress
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.tree import filled_in
from jaxsmooth._backend.types import Array, Scalar, Tree

_T = TypeVar("_T")

_BINS = 2048
_COMPARED = 16_384  # up to so many pairs, a trace compares them all
_PLAIN = (np.ndarray, np.generic, float, int)  # far quicker to recognise than a `jax.Array`


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """NumPy's broadcasting and promotion, however strict the caller has set JAX to be.

    JAX traces derivative and batching rules later, so each of those needs this for itself.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def namespace(*trees: Tree) -> Any:
    """`jax.numpy` if any leaf belongs to JAX, else `numpy`."""
    for tree in trees:
        if not isinstance(tree, _PLAIN):
            for leaf in jax.tree_util.tree_leaves(tree):
                if not isinstance(leaf, _PLAIN) and isinstance(leaf, jax.Array):
                    return jnp
    return np


def stop_gradient(tree: _T) -> _T:
    """`tree`, with derivative zero."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree
    )


def jvp_of_moving(function: Callable[..., _T], primals: Tree, tangents: Tree) -> tuple[_T, _T]:
    """`jax.jvp` within a derivative rule, without the leaves whose tangents are symbolic zeros."""
    leaves, structure = jax.tree.flatten(primals)
    changes = jax.tree.leaves(tangents)
    moving = [not isinstance(change, SymbolicZero) for change in changes]

    def of_moving(*moved: Array) -> _T:
        return function(*jax.tree.unflatten(structure, filled_in(moving, moved, leaves)))

    return jax.jvp(of_moving, (*compress(leaves, moving),), (*compress(changes, moving),))


def positive_or(value: Scalar, fallback: Scalar = 1.0) -> Array:
    """`value` where it is positive, else `fallback`: a guard for divisors and logarithms."""
    return namespace(value, fallback).where(value > 0, value, fallback)


def safe_sqrt(value: Array) -> Array:
    """The square root, with derivative zero at zero."""
    xp = namespace(value)
    return xp.where(value == 0, 0.0, xp.sqrt(xp.where(value == 0, 1.0, value)))


def identity(order: int) -> Array:
    """The identity matrix, as a constant unless its order is symbolic."""
    return np.eye(order) if isinstance(order, int) else jnp.eye(order)


def last_of(array: Array) -> Array:
    """`array[-1]`, as a plain slice even if the length is symbolic."""
    if not isinstance(array, jax.Array):
        return array[-1]
    stop = array.shape
    start = (stop[0] - 1, *[0] * (array.ndim - 1))
    return jax.lax.squeeze(jax.lax.slice(array, start, stop), [0])


def all_true(flags: Array) -> Array | np.bool_:
    """`flags.all()`, in one kernel. XLA would compile another for each factor of 32 in the size."""
    if not isinstance(flags, jax.Array) or flags.size <= 32:
        return flags.all()
    return flags.ravel()[0] & (flags.argmin() == 0)  # argmin finds the first False


def put(target: Array, index: Array | tuple[Array | int | slice, ...], values: Array) -> Array:
    """`target` with `values` at `index`. A NumPy target is overwritten."""
    if namespace(target, index, values) is jnp:
        return jnp.asarray(target).at[index].set(values, mode="drop")
    target[index] = values
    return target


def taken(columns: _T, places: Array) -> _T:
    """The rows at these places, of each array in a pytree."""
    xp = namespace(columns, places)
    return jax.tree.map(lambda column: xp.asarray(column)[places], columns)


def _count_by_bins(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    """`count_at_most` in NumPy, five times faster than searching for each value.

    The range is cut into equal bins. A table answers for a value whose bin holds no entry of
    `ordered`, and only the other values are searched for.
    """
    finite = ordered[np.isfinite(ordered)]
    table_pays = values.size > 2 * _BINS and 1 < len(finite) < _BINS // 8
    if not table_pays or not 1e-300 < finite[-1] - finite[0] < 1e300:
        return np.searchsorted(ordered, values, side="right")

    def bins(x: np.ndarray) -> np.ndarray:
        position = (x - finite[0]) * (_BINS / (finite[-1] - finite[0]))
        return np.fmin(np.fmax(position, 0, out=position), _BINS, out=position).astype(int)

    held = np.bincount(bins(finite), minlength=_BINS + 1)
    counts = np.where(held, -1, held.cumsum()).take(bins(values))
    unsure = np.flatnonzero(counts < 0)
    counts[unsure] = np.searchsorted(ordered, values[unsure], side="right")
    return counts


def _count_by_halving(ordered: Array, values: Array) -> jax.Array:
    """`count_at_most` by a binary search, five times faster than JAX's `searchsorted`.

    Its steps have fixed lengths, so it keeps no bounds. They stay in a loop, or XLA would repeat
    the last one for each use of the result.
    """
    table = jnp.asarray(ordered)
    length = len(ordered)
    steps = [((length >> i) + 1) // 2 for i in range(length.bit_length())]

    def halve(counts: jax.Array, step: Array) -> tuple[jax.Array, None]:
        met = table.take(counts + (step - 1), mode="clip")
        return counts + step * (met <= values), None

    return jax.lax.scan(halve, jnp.zeros(values.shape, int), np.array(steps, int))[0]


def side_by_side(columns: list[Array]) -> Array:
    """The matrix of these columns. In NumPy each stays contiguous, for speed."""
    xp = namespace(columns)
    return np.moveaxis(np.array(columns), 0, -1) if xp is np else xp.stack(columns, axis=-1)


def count_at_most(ordered: Array, values: Array) -> Array:
    """For each value, how many entries of the sorted array do not exceed it."""
    if not isinstance(ordered, jax.Array) and not isinstance(values, jax.Array):
        return _count_by_bins(ordered, values)
    if is_recording() or len(ordered) * values.size <= _COMPARED:
        return (ordered <= values[..., None]).sum(-1)
    return _count_by_halving(*stop_gradient((ordered, values)))


def segment_sum(values: Array, codes: Array, count: int) -> Array:
    """Sums of the rows of `values` that share a code."""
    if namespace(values, codes) is jnp:
        return jax.ops.segment_sum(values, codes, count)
    columns = values.reshape(len(values), math.prod(values.shape[1:]))
    cells = codes[:, None] * columns.shape[1] + np.arange(columns.shape[1])
    total = np.bincount(cells.ravel(), columns.ravel(), count * columns.shape[1])
    return total.reshape(count, *values.shape[1:])


def row_products(left: Array, right: Array) -> Array:
    """The Kronecker product of each row of `left` with the same row of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])

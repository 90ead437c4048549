"""Array helpers that serve NumPy and JAX alike.

The engine is written once, against the namespace of its inputs. On NumPy arrays it runs at once,
with nothing to compile; on JAX arrays it traces. Whatever the two spell differently is here.
"""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

Array: TypeAlias = Any  # a NumPy array, a JAX array or a tracer

_BINS = 2048


class PrecisionError(TypeError, ValueError):
    """Raised for single precision, in which the normal equations lose every digit."""


@contextlib.contextmanager
def numpy_rules() -> Iterator[None]:
    """NumPy's broadcasting and promotion, however strict the caller has set JAX to be.

    JAX traces derivative and batching rules later, so each of those needs this for itself.
    """
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
        yield


def namespace(*trees: Any) -> Any:
    """`jax.numpy` if any leaf belongs to JAX, else `numpy`."""
    return jnp if any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(trees)) else np


def as_array(value: Any) -> Array:
    """An array from a list, a series or an array. JAX arrays stay where they are."""
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        raise ValueError(
            "A masked array would lose its mask. Fill it, and give the masked rows weight zero."
        )
    return value if isinstance(value, jax.Array) else namespace(value).asarray(value)


def as_real(value: Any, name: str) -> Array:
    """`value` in float64. Integers are converted; floats of lower precision are refused."""
    array = as_array(value)
    if jnp.issubdtype(array.dtype, jnp.floating):
        if array.dtype.itemsize < 8:
            raise PrecisionError(
                f"{name} is {array.dtype}, but jaxsmooth needs float64. Call "
                'jax.config.update("jax_enable_x64", True) before making arrays, and convert '
                "existing ones with .astype(float)."
            )
    elif array.dtype.kind not in "biu":
        raise ValueError(f"{name} must hold real numbers, not {array.dtype}.")
    return array if array.dtype == np.float64 else array.astype(float)


def as_codes(value: Any, name: str) -> Array:
    """`value` as integer codes."""
    array = as_array(value)
    if array.dtype.kind not in "biu":
        raise ValueError(
            f"{name} must be integer codes from 0, not {array.dtype}. "
            "numpy.unique(labels, return_inverse=True) makes them."
        )
    return array.astype(int)


def as_size(value: Any, name: str, least: int = 1) -> int:
    """`value` as a static size."""
    if isinstance(value, jax.core.Tracer) or np.asarray(value).dtype.kind not in "iu":
        raise ValueError(f"{name} sets the shape of arrays, so it must be a Python integer.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def constant(tree: Any) -> Any:
    """`tree`, with derivative zero."""
    return jax.tree.map(
        lambda leaf: jax.lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf, tree
    )


def positive_or(value: Array, fallback: Array = 1.0) -> Array:
    """`value` where it is positive, else `fallback`: a guard for divisors and logarithms."""
    return namespace(value, fallback).where(value > 0, value, fallback)


def root(value: Array) -> Array:
    """The square root, with derivative zero at zero."""
    xp = namespace(value)
    return xp.where(value == 0, 0.0, xp.sqrt(xp.where(value == 0, 1.0, value)))


def choose(condition: Array, chosen: Any, other: Any) -> Any:
    """One of two pytrees."""
    if namespace(condition) is np:
        return chosen if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def loop(count: int, step: Callable[[Any, Any], Any], state: Any, unroll: bool = False) -> Any:
    """`state = step(i, state)` for each i below `count`."""
    if namespace(state) is jnp:
        return jax.lax.fori_loop(0, count, step, state, unroll=unroll)
    for i in range(count):
        state = step(i, state)
    return state


def loop_while(unfinished: Callable[[Any], Array], step: Callable[[Any], Any], state: Any) -> Any:
    """`state = step(state)` for as long as it is unfinished."""
    if namespace(state) is jnp:
        return jax.lax.while_loop(unfinished, step, state)
    while unfinished(state):
        state = step(state)
    return state


def stacked(function: Callable[[Array], Any], values: Array) -> Any:
    """The results of `function` on each value in turn, stacked."""
    if namespace(values) is jnp:
        return jax.lax.map(function, values)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, values))


def put(target: Array, index: Any, values: Array) -> Array:
    """`target` with `values` at `index`. A NumPy target is overwritten."""
    if namespace(target, index, values) is jnp:
        return jnp.asarray(target).at[index].set(values, mode="drop")
    target[index] = values
    return target


def _count_by_bins(ordered: np.ndarray, values: np.ndarray) -> np.ndarray:
    """A table answers for every bin that holds no entry: five times faster than searching."""
    finite = ordered[np.isfinite(ordered)]
    if (
        not values.size > 2 * _BINS > 16 * len(finite) > 16
        or not 1e-300 < finite[-1] - finite[0] < 1e300
    ):
        return np.searchsorted(ordered, values, side="right")

    def bins(x: np.ndarray) -> np.ndarray:
        position = (x - finite[0]) * (_BINS / (finite[-1] - finite[0]))
        return np.fmin(np.fmax(position, 0, out=position), _BINS, out=position).astype(int)

    held = np.bincount(bins(finite), minlength=_BINS + 1)
    counts = np.where(held, -1, held.cumsum()).take(bins(values))
    unsure = np.flatnonzero(counts < 0)
    counts[unsure] = np.searchsorted(ordered, values[unsure], side="right")
    return counts


def side_by_side(columns: list[Array]) -> Array:
    """The matrix of these columns. In NumPy each stays contiguous, for speed."""
    xp = namespace(columns)
    return np.array(columns).T if xp is np else xp.stack(columns, axis=1)


def count_at_most(ordered: Array, values: Array) -> Array:
    """For each value, how many entries of the sorted array do not exceed it."""
    if namespace(ordered, values) is np:
        return _count_by_bins(ordered, values)
    method = "compare_all" if len(ordered) * values.size <= 16_384 else "scan_unrolled"
    return jnp.searchsorted(ordered, values, side="right", method=method).astype(int)


def segment_sum(values: Array, codes: Array, count: int) -> Array:
    """Sums of the rows of `values` that share a code."""
    if namespace(values, codes) is jnp:
        return jax.ops.segment_sum(values, codes, count)
    total = np.zeros((count, *values.shape[1:]))
    np.add.at(total, codes, values)
    return total


def row_products(left: Array, right: Array) -> Array:
    """The Kronecker product of each row of `left` with the same row of `right`."""
    return (left[:, :, None] * right[:, None, :]).reshape(len(left), left.shape[1] * right.shape[1])


class Band(NamedTuple):
    """A matrix whose row i is zero but for `values[i]`, which begins at column `start[i]`.

    Local spline bases and random effects both have this form. A dense matrix has no `start`.
    """

    values: Array
    start: Array | None = None

    def times(self, matrix: Array) -> Array:
        """The product with a vector or a matrix."""
        if self.start is None:
            return self.values @ matrix
        matrix = namespace(self, matrix).asarray(matrix)
        values = self.values if matrix.ndim == 1 else self.values[:, :, None]
        rows = (matrix[j:].take(self.start, axis=0, mode="clip") for j in range(values.shape[1]))
        return functools.reduce(operator.add, (values[:, j] * row for j, row in enumerate(rows)))


def add_cross(total: Array, left: Band, right: Band) -> Array:
    """`total + left' right`, at a cost free of the size of `total`, which may be overwritten."""
    if left.start is None and right.start is None:
        return total + left.values.T @ right.values
    axes, starts = zip(
        *((axis, band.start) for axis, band in enumerate((left, right)) if band.start is not None),
        strict=True,
    )
    if namespace(total, left, right) is jnp:
        blocks = left.values[:, :, None] * right.values[:, None, :]
        numbers = jax.lax.ScatterDimensionNumbers((1, 2), (), axes)
        return jax.lax.scatter_add(total, jnp.stack(starts, axis=1), blocks, numbers)
    strides = (total.shape[1], 1)
    corner = sum(start * strides[axis] for axis, start in zip(axes, starts, strict=True))
    flat = total.reshape(-1)
    product = np.empty(len(left.values))
    for i, row in enumerate(left.values.T):
        for j, column in enumerate(right.values.T):
            np.add.at(flat[i * strides[0] + j :], corner, np.multiply(row, column, out=product))
    return total

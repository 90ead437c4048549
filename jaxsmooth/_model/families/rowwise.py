"""Runs a JAX function of each row on NumPy arrays.

The function is traced once, and its operations are replayed in NumPy, which spares the time of
compiling. It is compiled only if it has an operation that cannot be replayed.
"""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.compile import quick_jit
from jaxsmooth._backend.replay.replay import replayed
from jaxsmooth._backend.types import Tree

_ROWS = 16_384  # at a time, so that a function's arrays stay in the processor's cache


@functools.lru_cache(64)
def _bound(function: Callable[..., Tree], options: tuple[object, ...]) -> Callable[..., Tree]:
    """The same object for the same options, so that its trace is found again."""
    return lambda rows, others: function(*options, *rows, *others)


@functools.partial(quick_jit, static_argnums=(0,))
def _compiled(function: Callable[..., Tree], rows: Tree, others: Tree) -> Tree:
    return function(rows, others)


def _shape_text(shape: tuple[int, ...]) -> str:
    return " ".join(map(str, shape))


def _row_axes(leaf: np.ndarray) -> str:
    """Its shape with the number of rows left open, so that one trace serves any number."""
    return f"rows {_shape_text(leaf.shape[1:])}" if leaf.ndim else ""


def _once(function: Callable[..., Tree], rows: Tree, others: Tree) -> Tree:
    axes = (
        jax.tree.map(_row_axes, rows),
        jax.tree.map(lambda leaf: _shape_text(np.shape(leaf)), others),
    )
    result = replayed(function, (rows, others), axes)
    if result is not None:
        return result
    with jax.enable_x64(True):
        return jax.tree.map(np.asarray, _compiled(function, rows, others))


def by_rows(
    function: Callable[..., Tree], options: tuple[object, ...], rows: Tree, others: Tree = ()
) -> Tree:
    """`function(*options, *rows, *others)`, whose results have the rows as their last axis.

    The options are static. Each leaf of `rows` has the rows as its first axis, or is one number.
    """
    bound = _bound(function, options)
    if namespace(rows, others) is not np:
        return bound(rows, others)
    leaves, structure = jax.tree.flatten(rows)
    n = len(leaves[0])
    if n <= _ROWS:
        return _once(bound, rows, others)
    results: list[np.ndarray] = []
    for first in range(0, n, _ROWS):
        span = slice(first, first + _ROWS)
        chunk = jax.tree.unflatten(structure, [x[span] if x.ndim else x for x in leaves])
        parts, result_structure = jax.tree.flatten(_once(bound, chunk, others))
        if not results:
            results = [np.empty((*part.shape[:-1], n)) for part in parts]
        for result, part in zip(results, parts, strict=True):
            result[..., span] = part
    return jax.tree.unflatten(result_structure, results)

"""Running a JAX function of each row on NumPy arrays, without compiling if that can be."""

import functools
from collections.abc import Callable

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.compile import quick_jit
from jaxsmooth._backend.replay.replay import replayed
from jaxsmooth._backend.types import Tree

_ROWS = 16_384  # so many keep a function's arrays in the cache


@functools.lru_cache(64)
def _bound(function: Callable[..., Tree], options: tuple[object, ...]) -> Callable[..., Tree]:
    return lambda rows, others: function(*options, *rows, *others)


@functools.partial(quick_jit, static_argnums=(0,))
def _compiled(function: Callable[..., Tree], rows: Tree, others: Tree) -> Tree:
    return function(rows, others)


def _words(shape: tuple[int, ...]) -> str:
    return " ".join(map(str, shape))


def _once(function: Callable[..., Tree], rows: Tree, others: Tree) -> Tree:
    axes = (
        jax.tree.map(lambda leaf: f"rows {_words(leaf.shape[1:])}" if leaf.ndim else "", rows),
        jax.tree.map(lambda leaf: _words(np.shape(leaf)), others),
    )
    found = replayed(function, (rows, others), axes)
    if found is not None:
        return found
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
    n, wholes, shapes = len(leaves[0]), None, None
    if n <= _ROWS:
        return _once(bound, rows, others)
    for first in range(0, n, _ROWS):
        span = slice(first, first + _ROWS)
        some = jax.tree.unflatten(structure, [x[span] if x.ndim else x for x in leaves])
        parts, shapes = jax.tree.flatten(_once(bound, some, others))
        wholes = wholes or [np.empty((*part.shape[:-1], n)) for part in parts]
        for whole, part in zip(wholes, parts, strict=True):
            whole[..., span] = part
    assert shapes is not None and wholes is not None
    return jax.tree.unflatten(shapes, wholes)

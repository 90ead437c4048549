"""Large batches on a CPU, a block at a time.

Under a plain `vmap` every array holds the whole batch, far beyond the cache, and every loop runs
until the slowest member is done. Blocks bound both, and the memory too.
"""

import functools
import sys
from collections.abc import Callable
from itertools import compress

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero

from jaxsmooth._core.types import Tree
from jaxsmooth._moments.chunks import repeat_last_row, strided, unstrided

_BLOCK = 32


def _merged(flags: list[bool], chosen: list[Tree], others: list[Tree]) -> list[Tree]:
    """`others`, with the chosen ones in the flagged places."""
    queue = iter(chosen)
    return [next(queue) if flag else other for flag, other in zip(flags, others, strict=True)]


def _in_blocks(function: Callable[..., Tree], block: int) -> Callable[..., Tree]:
    """`function` of flat arrays, with a batching rule that takes `block` members at a time."""
    wrapped = custom_vmap(function)

    @wrapped.def_vmap
    def _(size: int, flags: list[bool], *leaves: jax.Array) -> tuple[Tree, Tree]:
        batched = jax.vmap(function, [0 if flag else None for flag in flags])
        if size <= block:  # an outer vmap may still be large
            results = _in_blocks(batched, max(block // max(size, 1), 1))(*leaves)
        else:
            steps = -(-size // block)
            own = [leaf for leaf, flag in zip(leaves, flags, strict=True) if flag]
            blocks = strided(repeat_last_row(own, steps * -(-size // steps)), steps)
            results = jax.lax.map(lambda own: batched(*_merged(flags, own, [*leaves])), blocks)
            results = unstrided(results, size)
        return results, jax.tree.map(lambda _: True, results)

    return wrapped


@custom_vmap
def _broadcast(results: Tree, inputs: Tree) -> Tree:
    return results


@_broadcast.def_vmap
def _(size: int, flags: Tree, results: Tree, inputs: Tree) -> tuple[Tree, Tree]:
    def spread(leaf: jax.Array, flag: bool) -> jax.Array:
        return leaf if flag else jnp.broadcast_to(leaf, (size, *leaf.shape))

    results = _broadcast(jax.tree.map(spread, results, flags[0]), inputs)
    return results, jax.tree.map(lambda _: True, results)


@jax.custom_jvp
def _batched_like(results: Tree, inputs: Tree) -> Tree:
    """`results`, each batched along its first axis if any input is, as `_in_blocks` leaves them.

    JAX assumes that a function and its derivative rule agree in this.
    """
    return _broadcast(results, inputs)


_batched_like.defjvp(lambda primals, tangents: (_batched_like(*primals), tangents[0]))


def blockwise(value: Callable[..., Tree], differentiable: Callable[..., Tree], *args: Tree) -> Tree:
    """`value(*args)`, with the derivatives of `differentiable`, which gives the same result."""
    leaves, structure = jax.tree.flatten(args)
    leaves = [jnp.asarray(leaf) for leaf in leaves]
    flat = jax.jit(lambda *leaves: value(*jax.tree.unflatten(structure, leaves)))
    block = _BLOCK if jax.default_backend() == "cpu" else sys.maxsize
    call = jax.custom_jvp(_in_blocks(flat, block))

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Tree, ...], tangents: tuple[Tree, ...]) -> Tree:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]

        def of_moving(*own: Tree) -> Tree:
            return differentiable(
                *jax.tree.unflatten(structure, _merged(moving, [*own], [*primals]))
            )

        points, directions = (tuple(compress(side, moving)) for side in (primals, tangents))
        results, changes = jax.jvp(of_moving, points, directions)
        return _batched_like(results, primals), changes

    return call(*leaves)

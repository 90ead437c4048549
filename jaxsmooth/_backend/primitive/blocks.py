"""Running one member's function over the axes of a batch, a block of members at a time."""

import functools
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jaxsmooth._backend.tree import filled_in

_Flat: TypeAlias = Callable[..., list[jax.Array]]


class Axis(NamedTuple):
    """One `vmap`, which is the leading axis of the flagged operands and results.

    The members share any other operand, and any other result is their sum. Sharing and summing are
    each other's transpose, so a reverse derivative only exchanges the two sets of flags.
    """

    size: int
    operands: tuple[bool, ...]
    results: tuple[bool, ...]


def _in_equal_blocks(
    function: _Flat, axis: Axis, most: int, *operands: jax.Array
) -> list[jax.Array]:
    """Every member's results. Copies of the last member fill the blocks up."""
    in_axes = tuple(0 if flag else None for flag in axis.operands)

    def in_turn(run: _Flat, stacks: list[jax.Array], count: int) -> list[jax.Array]:
        def turn(_: None, slices: list[jax.Array]) -> tuple[None, list[jax.Array]]:
            return None, run(*filled_in(axis.operands, slices, operands))

        return jax.lax.scan(turn, None, stacks, count)[1]

    stacks = list(compress(operands, axis.operands))
    if most == 1:
        return in_turn(function, stacks, axis.size)
    if axis.size <= most:
        return jax.vmap(function, in_axes, axis_size=axis.size)(*operands)
    n_blocks = -(-axis.size // most)
    block_size = -(-axis.size // n_blocks)
    padded_size = n_blocks * block_size

    # A block takes every `n_blocks`-th member, so that a sharded batch stays on its devices.
    def split(stack: jax.Array) -> jax.Array:
        if padded_size > axis.size:
            widths = [(0, padded_size - axis.size)] + [(0, 0)] * (stack.ndim - 1)
            stack = jnp.pad(stack, widths, mode="edge")
        return stack.reshape(block_size, n_blocks, *stack.shape[1:]).swapaxes(0, 1)

    def joined(blocks: jax.Array) -> jax.Array:
        return blocks.swapaxes(0, 1).reshape(padded_size, *blocks.shape[2:])[: axis.size]

    batched = jax.vmap(function, in_axes, axis_size=block_size)
    results = in_turn(batched, list(map(split, stacks)), n_blocks)
    return [joined(result) for result in results]


def _over_axis(function: _Flat, axis: Axis, most: int, *operands: jax.Array) -> list[jax.Array]:
    stacks = _in_equal_blocks(function, axis, most, *operands)
    pairs = zip(stacks, axis.results, strict=True)
    return [stack if flag else stack.sum(0) for stack, flag in pairs]


def over_axes(function: _Flat, axes: Sequence[Axis], most: int) -> _Flat:
    """`function` over these axes, the innermost first, with at `most` so many members at once."""
    for axis in axes:
        function = functools.partial(_over_axis, function, axis, most)
        most = max(most // max(axis.size, 1), 1)
    return function

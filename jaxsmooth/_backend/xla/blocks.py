"""Running one member's function over the axes of a batch, a block of members at a time."""

import functools
import math
from collections.abc import Callable, Sequence
from itertools import compress
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax import lax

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
    """Every member's results. The last block may go back over some members of the one before.

    Blocks are read and written where they lie, so the memory does not grow with the batch.
    """
    stacks = list(compress(operands, axis.operands))
    if most == 1:

        def of_member(_: None, slices: list[jax.Array]) -> tuple[None, list[jax.Array]]:
            return None, function(*filled_in(axis.operands, slices, operands))

        return lax.scan(of_member, None, stacks, axis.size)[1]
    in_axes = tuple(0 if flag else None for flag in axis.operands)
    if axis.size <= most:
        return jax.vmap(function, in_axes, axis_size=axis.size)(*operands)

    # A block takes a run from each device's share, so that a sharded batch stays where it is.
    shares = math.gcd(axis.size, jax.device_count())
    if shares > most:
        shares = 1
    share = axis.size // shares
    n_blocks = -(-share // (most // shares))
    run = -(-share // n_blocks)

    @jax.jit  # so that its two uses share one trace
    def of_block(first: jax.Array) -> list[jax.Array]:
        by_share = (stack.reshape(shares, share, *stack.shape[1:]) for stack in stacks)
        runs = (lax.dynamic_slice_in_dim(stack, first, run, axis=1) for stack in by_share)
        block = (part.reshape(shares * run, *part.shape[2:]) for part in runs)
        batched = jax.vmap(function, in_axes, axis_size=shares * run)
        results = batched(*filled_in(axis.operands, block, operands))
        return [result.reshape(shares, run, *result.shape[1:]) for result in results]

    def with_block(wholes: list[jax.Array], first: jax.Array) -> tuple[list[jax.Array], None]:
        pairs = zip(wholes, of_block(first), strict=True)
        return [lax.dynamic_update_slice_in_dim(*pair, first, axis=1) for pair in pairs], None

    firsts = jnp.minimum(run * jnp.arange(n_blocks), share - run)
    kinds = jax.eval_shape(of_block, firsts[0])
    blank = [jnp.empty((shares, share, *kind.shape[2:]), kind.dtype) for kind in kinds]
    wholes, _ = lax.scan(with_block, blank, firsts)
    return [whole.reshape(axis.size, *whole.shape[2:]) for whole in wholes]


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

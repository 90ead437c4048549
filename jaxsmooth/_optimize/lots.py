"""A JAX function at many points, a *lot* of them at a time, so that a program holds it once."""

import functools
from collections.abc import Callable
from typing import Annotated

import jax
import jax.numpy as jnp

from jaxsmooth._backend.loops import any_in_batch, least_in_batch
from jaxsmooth._backend.types import Array
from jaxsmooth._optimize.members import select

_Results = tuple[Array, ...]  # the values, and perhaps the gradients
_AtLot = Callable[[Array], _Results]


def at_points(
    function: Callable[[Array], Array],
    points: Annotated[Array, "points params"],
    with_gradients: bool,
) -> _Results:
    """The values, and the gradients if they are wanted."""

    def at_point(u: Array) -> _Results:
        return jax.value_and_grad(function)(u) if with_gradients else (function(u),)

    if len(points) == 1:  # a batch of one would turn each branch into a select
        return tuple(result[None] for result in at_point(points[0]))
    return jax.vmap(at_point)(points)


def _zeros(lots: Array, with_gradients: bool) -> _Results:
    return (jnp.zeros(lots.shape[:-1]), jnp.zeros(lots.shape))[: 1 + with_gradients]


def _up_to_the_last(at_lot: _AtLot, with_gradients: bool, lots: Array, wanted: Array) -> _Results:
    """For a CPU: one lot after another, until none is left that is wanted."""
    needed = -least_in_batch(-jnp.arange(1, len(lots) + 1) * wanted)

    def with_lot(number: Array, results: _Results) -> _Results:
        lot = jax.lax.dynamic_index_in_dim(
            lots, number, keepdims=False, allow_negative_indices=False
        )
        is_this_lot = jnp.arange(len(lots)) == number
        return select(is_this_lot, tuple(result[None] for result in at_lot(lot)), results)

    return jax.lax.fori_loop(0, needed, with_lot, _zeros(lots, with_gradients))


def _each_if_wanted(at_lot: _AtLot, with_gradients: bool, lots: Array, wanted: Array) -> _Results:
    """For an accelerator: no turn waits for another, so it can take many of them at once."""

    def if_wanted(pair: tuple[Array, Array]) -> _Results:
        lot, is_wanted = pair
        skip = functools.partial(_zeros, with_gradients=with_gradients)
        return jax.lax.cond(any_in_batch(is_wanted), at_lot, skip, lot)

    return jax.lax.map(if_wanted, (lots, wanted))


def in_lots(
    function: Callable[[Array], Array],
    points: Annotated[Array, "points params"],
    with_gradients: bool,
    wanted: Annotated[Array, "points"] | None,
    size: int,
) -> _Results:
    """As `at_points`, in lots of the size that suits a CPU. An accelerator joins many into one.

    A lot in which no point is wanted may be skipped.
    """
    count, width = points.shape
    if count <= size:
        return at_points(function, points, with_gradients)
    spare = -count % size
    lots = jnp.pad(points, [(0, spare), (0, 0)], "edge").reshape(-1, size, width)
    at_lot = jax.jit(lambda lot: at_points(function, lot, with_gradients))  # traced once for both
    if wanted is None:
        results = jax.lax.map(at_lot, lots)
    else:
        results = jax.lax.platform_dependent(
            lots,
            jnp.pad(wanted, (0, spare)).reshape(-1, size).any(1),
            cpu=functools.partial(_up_to_the_last, at_lot, with_gradients),
            default=functools.partial(_each_if_wanted, at_lot, with_gradients),
        )
    return tuple(result.reshape(-1, *result.shape[2:])[:count] for result in results)

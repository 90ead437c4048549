"""A JAX function at many points, a *lot* of them at a time, so that a program holds it once."""

from collections.abc import Callable
from typing import Annotated

import jax
import jax.numpy as jnp

from jaxsmooth._backend.loops import least_in_batch
from jaxsmooth._backend.types import Array
from jaxsmooth._optimize.members import select


def at_points(
    function: Callable[[Array], Array],
    points: Annotated[Array, "points params"],
    with_gradients: bool,
) -> tuple[Array, ...]:
    """The values, and the gradients if they are wanted."""

    def at_point(u: Array) -> tuple[Array, ...]:
        return jax.value_and_grad(function)(u) if with_gradients else (function(u),)

    if len(points) == 1:  # a batch of one would turn each branch into a select
        return tuple(result[None] for result in at_point(points[0]))
    return jax.vmap(at_point)(points)


def in_lots(
    function: Callable[[Array], Array],
    points: Annotated[Array, "points params"],
    with_gradients: bool,
    wanted: Annotated[Array, "points"] | None,
    size: int,
) -> tuple[Array, ...]:
    """As `at_points`, in lots of this size. It stops after the last point that is wanted."""
    count, width = points.shape
    if count <= size:
        return at_points(function, points, with_gradients)
    lots = jnp.pad(points, [(0, -count % size), (0, 0)], "edge").reshape(-1, size, width)
    needed: Array | int = len(lots)
    if wanted is not None:
        needed = -least_in_batch(-(jnp.arange(count) // size + 1) * wanted)

    def evaluate_lot(number: Array, results: tuple[Array, ...]) -> tuple[Array, ...]:
        lot = jax.lax.dynamic_index_in_dim(
            lots, number, keepdims=False, allow_negative_indices=False
        )
        is_this_lot = jnp.arange(len(lots)) == number
        new = (result[None] for result in at_points(function, lot, with_gradients))
        return select(is_this_lot, tuple(new), results)

    empty = (jnp.zeros(lots.shape[:2]), jnp.zeros(lots.shape))[: 1 + with_gradients]
    results = jax.lax.fori_loop(0, needed, evaluate_lot, empty)
    return tuple(result.reshape(-1, *result.shape[2:])[:count] for result in results)

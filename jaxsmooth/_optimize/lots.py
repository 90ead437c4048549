"""A JAX function at many points, a *lot* of them at a time, so that a program holds it once."""

from collections.abc import Callable
from typing import Annotated

import jax
import jax.numpy as jnp

from jaxsmooth._backend.loops import any_in_batch
from jaxsmooth._backend.types import Array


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
    """As `at_points`, in lots of this size. A lot in which no point is wanted gives zeros.

    The size is that for a CPU. An accelerator takes as many lots at once as will keep it busy.
    """
    count, width = points.shape
    if count <= size:
        return at_points(function, points, with_gradients)
    spare = -count % size
    lots = jnp.pad(points, [(0, spare), (0, 0)], "edge").reshape(-1, size, width)

    def at_lot(lot: Array) -> tuple[Array, ...]:
        return at_points(function, lot, with_gradients)

    def if_wanted(lot: Array, is_wanted: Array) -> tuple[Array, ...]:
        zeros = (jnp.zeros(size), jnp.zeros((size, width)))[: 1 + with_gradients]
        return jax.lax.cond(any_in_batch(is_wanted), lambda: at_lot(lot), lambda: zeros)

    if wanted is None:
        results = jax.lax.map(at_lot, lots)
    else:
        are_wanted = jnp.pad(wanted, (0, spare)).reshape(-1, size).any(1)
        results = jax.lax.map(lambda pair: if_wanted(*pair), (lots, are_wanted))
    return tuple(result.reshape(-1, *result.shape[2:])[:count] for result in results)

"""Control flow that runs at once on NumPy arrays, and traces on JAX arrays."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._core.arrays import Array, namespace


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

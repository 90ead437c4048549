"""Where a call runs: at once on the host, or traced."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jaxsmooth._core.checks import PrecisionError, as_array
from jaxsmooth._core.types import Tree
from jaxsmooth._host.calls import hosted
from jaxsmooth._host.forks import xla_is_lost

_R = TypeVar("_R")


def _on_host(leaf: object) -> bool:
    if not isinstance(leaf, jax.Array):
        return True
    if isinstance(leaf, jax.core.Tracer):
        return False
    devices: Any = leaf.sharding.device_set
    return len(devices) == 1 and next(iter(devices)).platform == "cpu"


def is_eager(*trees: Tree) -> bool:
    """Whether the arrays are plain values in host memory, with no `jit` or `scan` around us."""
    probe = jax.lax.stop_gradient(np.float32(0))  # outside a trace it does not start XLA
    return not isinstance(probe, jax.core.Tracer) and all(map(_on_host, jax.tree.leaves(trees)))


def require_x64() -> None:
    if not jax.config.read("jax_enable_x64"):
        raise PrecisionError(
            "jaxsmooth needs float64 inside JAX transformations. Call "
            'jax.config.update("jax_enable_x64", True) before making arrays.'
        )


@functools.cache
def _compiled(function: Callable[..., Tree], count: int) -> Callable[..., Tree]:
    return jax.jit(function, static_argnums=tuple(range(count)))


@hosted
def run(function: Callable[..., _R], options: tuple[object, ...], *arrays: Tree) -> _R:
    """`function(*options, *arrays)`, where the options are static.

    Plain values go through NumPy, so that little is compiled. With float64 off the results stay
    NumPy arrays, since JAX would round them. So they do in a fork that has lost XLA.
    """
    if not is_eager(arrays):
        require_x64()
        return _compiled(function, len(options))(*options, *arrays)
    if xla_is_lost():  # an array that was still being computed will never come
        arrays = jax.tree.map(as_array, arrays)
    with jax.enable_x64(True):
        result = function(*options, *jax.tree.map(np.asarray, arrays))
    if jax.config.read("jax_enable_x64") and not xla_is_lost():
        return jax.device_put(result)
    return jax.tree.map(np.asarray, result)

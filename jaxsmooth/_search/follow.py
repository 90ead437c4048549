"""A descent by a user's optax optimiser. Its steps are capped, and the best point is kept."""

from collections.abc import Callable
from typing import Annotated, NamedTuple, Protocol

import jax
import jax.numpy as jnp

from jaxsmooth._core.loops import choose
from jaxsmooth._core.types import Array, Flag, Scalar, Tree
from jaxsmooth._search.curvature import unpressed
from jaxsmooth._search.descent import Found
from jaxsmooth._search.surface import Surface
from jaxsmooth._space.space import Space

_MOST_STEPS = 5000  # first-order methods take hundreds
_LEVEL = 1e-6  # a gradient below this times sqrt(n) ends the descent
_NEARLY_LEVEL = 1e-3  # and one below this counts as converged


class Optimizer(Protocol):
    """An `optax.GradientTransformation`, named here so that the default search needs no optax."""

    @property
    def init(self) -> Callable[..., Tree]: ...

    @property
    def update(self) -> Callable[..., Tree]: ...


class _Visit(NamedTuple):
    u: Annotated[Array, "params"]
    value: Scalar
    steepness: Scalar  # the largest entry of the gradient


class _Walk(NamedTuple):
    steps: Array | int
    u: Annotated[Array, "params"]
    state: Tree  # the optimiser's own
    best: _Visit


def follow(
    optimizer: Optimizer, surface: Surface, space: Space, start: Array, wanted: Flag
) -> Found:
    """As `descend`, for traced arrays only."""
    import optax

    optimizer = optax.with_extra_args_support(optimizer)
    scale, upper = jnp.sqrt(surface.n), space.upper

    def value_fn(u: Array) -> Array:
        return surface.values(u[None])[0]

    def unfinished(walk: _Walk) -> Flag:
        return wanted & (walk.steps < _MOST_STEPS) & (walk.best.steepness > _LEVEL * scale)

    def step(walk: _Walk) -> _Walk:
        u, best = walk.u, walk.best
        (value,), (gradient,) = surface.slopes(u[None])
        gradient = jnp.where(unpressed(u, gradient, -upper, upper), gradient, 0.0)
        here = _Visit(u, value, abs(gradient).max())
        finite = jnp.isfinite(value + here.steepness)
        tied = (value < best.value + 1e-12 * surface.n) & (here.steepness < best.steepness)
        best = choose(finite & ((value < best.value) | tied), here, best)
        change, state = optimizer.update(
            gradient, walk.state, u, value=value, grad=gradient, value_fn=value_fn
        )
        finite &= jnp.isfinite(change).all()
        change /= jnp.maximum(abs(change).max(), 1.0)
        u = jnp.where(finite, jnp.clip(u + change, -upper, upper), (u + best.u) / 2)
        return _Walk(walk.steps + 1, u, choose(finite, state, walk.state), best)

    first = _Walk(0, start, optimizer.init(start), _Visit(start, jnp.inf, jnp.inf))
    best = jax.lax.while_loop(unfinished, step, first).best
    return Found(best.u, jnp.asarray(best.value), best.steepness <= _NEARLY_LEVEL * scale)

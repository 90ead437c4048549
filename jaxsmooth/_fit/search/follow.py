"""A descent by a user's optax optimiser. Its steps are capped, and the best point is kept."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp

from jaxsmooth._backend.loops import choose
from jaxsmooth._backend.optimizers import GivenOptimizer, Optimizer, Stepper, as_optimizer
from jaxsmooth._backend.types import Array, Flag, Scalar, Tree
from jaxsmooth._fit.search.curvature import unpressed
from jaxsmooth._fit.search.descent import Found
from jaxsmooth._fit.search.surface import Surface
from jaxsmooth._fit.space.space import Space

__all__ = ["GivenOptimizer", "Optimizer", "as_optimizer", "follow"]

_MOST_STEPS = 5000  # first-order methods take hundreds
_LEVEL = 1e-6  # a gradient below this times sqrt(n) ends the descent
_NEARLY_LEVEL = 1e-3  # and one below this counts as converged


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
    stepper = Stepper(optimizer, lambda u: surface.values(u[None])[0])
    scale, upper = jnp.sqrt(surface.n), space.upper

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
        change, state = stepper.step(u, value, gradient, walk.state)
        finite &= jnp.isfinite(change).all()
        u = jnp.where(finite, jnp.clip(u + change, -upper, upper), (u + best.u) / 2)
        return _Walk(walk.steps + 1, u, choose(finite, state, walk.state), best)

    first = _Walk(0, start, stepper.start(start), _Visit(start, jnp.inf, jnp.inf))
    best = jax.lax.while_loop(unfinished, step, first).best
    return Found(best.u, jnp.asarray(best.value), best.steepness <= _NEARLY_LEVEL * scale)

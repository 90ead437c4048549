"""A descent by a user's optax optimiser. Its steps are capped, and the best point is kept.

It is always traced, and so has one member.
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp

from jaxsmooth._backend.optimizers import Optimizer, Stepper
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._optimize.box import Box, is_movable
from jaxsmooth._optimize.members import select
from jaxsmooth._optimize.starts import Found
from jaxsmooth._optimize.surface import Answer, Members, Request, Surface

_LEVEL = 1e-6  # a gradient below this times sqrt(n) ends the descent
_NEARLY_LEVEL = 1e-3  # and one below this counts as converged


class _Visit(NamedTuple):
    u: Annotated[Array, "members params"]
    value: Annotated[Array, "members"]
    steepness: Annotated[Array, "members"]  # the largest entry of the gradient


class Walk(NamedTuple):
    u: Annotated[Array, "members params"]
    optimizer_state: Tree
    best: _Visit


def _as_member(tree: Tree) -> Tree:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf)[None], tree)


class OptaxMethod:
    """It has the methods of `NewtonMethod`."""

    most_steps = 5000  # first-order methods take hundreds
    persists = False  # an optimiser that could not finish one descent gets no other
    asks_twice = False

    def __init__(self, surface: Surface, box: Box, optimizer: Optimizer) -> None:
        self._surface = surface
        self._box = box
        self._optimizer = optimizer

    def _stepper(self, members: Members) -> Stepper:
        def value_at(u: Array) -> Array:  # for a line search
            return members.evaluate(self._surface, Request(u[None, None]), False).values[0, 0]

        return Stepper(self._optimizer, value_at)

    def begin(self, members: Members, start: Array, guess: Array | None) -> Walk:
        infinite = jnp.full(1, jnp.inf, float)
        optimizer_state = _as_member(self._stepper(members).start(start[0]))
        return Walk(start, optimizer_state, _Visit(start, infinite, infinite))

    def request(self, members: Members, walk: Walk) -> Request:
        return Request(walk.u[:, None])

    def step(self, members: Members, walk: Walk, request: Request, answer: Answer) -> Walk:
        box = self._box
        u, optimizer_state, best = walk
        value = answer.values[:, 0]
        gradient = answer.gradients[:, 0]
        gradient = jnp.where(is_movable(box, u, gradient, -box.upper), gradient, 0.0)
        here = _Visit(u, value, abs(gradient).max(1))
        finite = jnp.isfinite(value + here.steepness)
        tied = (value < best.value + 1e-12 * self._surface.n) & (here.steepness < best.steepness)
        best = select(finite & ((value < best.value) | tied), here, best)

        arguments = jax.tree.map(lambda leaf: leaf[0], (u, value, gradient, optimizer_state))
        change, next_state = _as_member(self._stepper(members).step(*arguments))
        finite &= jnp.isfinite(change).all()
        ahead = jnp.clip(u + change, -box.upper, box.upper)
        halfway_back = (u + best.u) / 2
        u, optimizer_state = select(finite, (ahead, next_state), (halfway_back, optimizer_state))
        return Walk(u, optimizer_state, best)

    def is_unfinished(self, walk: Walk) -> Array:
        return walk.best.steepness > _LEVEL * jnp.sqrt(self._surface.n)

    def result(self, walk: Walk) -> Found:
        u, value, steepness = walk.best
        return Found(u, value, steepness <= _NEARLY_LEVEL * jnp.sqrt(self._surface.n))

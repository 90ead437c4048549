"""A descent by a user's optax optimiser. Its steps are capped, and the best point is kept."""

import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Annotated, Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._backend.float64.fingerprints import fingerprint
from jaxsmooth._backend.loops import choose
from jaxsmooth._backend.tree import is_traced, pytree, static
from jaxsmooth._backend.types import Array, Flag, Scalar, Tree
from jaxsmooth._fit.search.closures import closed, codes_in, may_change, opened
from jaxsmooth._fit.search.curvature import unpressed
from jaxsmooth._fit.search.descent import Found
from jaxsmooth._fit.search.surface import Surface
from jaxsmooth._fit.space.space import Space

_MOST_STEPS = 5000  # first-order methods take hundreds
_LEVEL = 1e-6  # a gradient below this times sqrt(n) ends the descent
_NEARLY_LEVEL = 1e-3  # and one below this counts as converged


class GivenOptimizer(Protocol):
    """An `optax.GradientTransformation`, named here so that the default search needs no optax."""

    @property
    def init(self) -> Callable[..., Tree]: ...

    @property
    def update(self) -> Callable[..., Tree]: ...


@pytree
class Optimizer:
    """Its two functions, opened, so that it passes through JAX's transformations as data."""

    functions: Tree
    steps: Hashable = static(default=None)  # their fingerprint, if they hold code of the user's


class _Stepper:
    """One way to call every optimiser, for all that some want of their caller."""

    def __init__(self, optimizer: Optimizer, value_fn: Callable[[Array], Array]) -> None:
        import optax

        codes, (init, update) = [*codes_in(optimizer.functions)], closed(optimizer.functions)
        self._init, self._update = init, update
        self._extras = {"value_fn": value_fn}
        if any("obj_fn" in code.co_varnames for code in codes):  # for a Hessian, as in sophia
            self._extras["obj_fn"] = value_fn
        paired = any(code.co_qualname.startswith("lookahead.") for code in codes)
        self._pair = optax.LookaheadParams if paired else None

    def start(self, u: Array) -> Tree:
        """The optimiser's state, and how far its slow parameters are from u, if it has any."""
        if self._pair is None:
            return self._init(u), None
        return self._init(self._pair(u, u)), jnp.zeros_like(u)

    def step(self, u: Array, value: Array, gradient: Array, state: Tree) -> tuple[Array, Tree]:
        own, lag = state
        params = u if self._pair is None else self._pair(u, u + lag)
        change, own = self._update(
            gradient, own, params, value=value, grad=gradient, **self._extras
        )
        if (shapes := {own.shape for own in jax.tree.leaves(change)}) != {u.shape}:
            raise ValueError(f"Its updates have shape {shapes.pop()}, and the vector {u.shape}.")
        longest = jnp.maximum(abs(jnp.asarray(jax.tree.leaves(change))).max(), 1.0)
        if self._pair is None:
            return change / longest, (own, None)
        return change.fast / longest, (own, (lag + change.slow - change.fast) / longest)


class _Visit(NamedTuple):
    u: Annotated[Array, "params"]
    value: Scalar
    steepness: Scalar  # the largest entry of the gradient


class _Walk(NamedTuple):
    steps: Array | int
    u: Annotated[Array, "params"]
    state: Tree  # the optimiser's own
    best: _Visit


def _trial(structure: Any, *shapes: jax.ShapeDtypeStruct) -> Any:
    """The trace of an optimiser's steps, or None if it can take none on traced leaves."""

    def walk(u: Array, *leaves: Array) -> Tree:
        stepper = _Stepper(jax.tree.unflatten(structure, leaves), lambda u: u @ u)

        def step(_: Array, carried: tuple[Array, Tree]) -> tuple[Array, Tree]:
            point, state = carried
            change, state = stepper.step(point, point @ point, point, state)
            return point + change, state

        return jax.lax.fori_loop(0, 2, step, (u, stepper.start(u)))

    try:
        with jax.enable_x64(True):
            trace = jax.make_jaxpr(walk)(np.ones(2), *shapes)
    except Exception:  # the search itself reports it, if it fails there too
        return None
    if is_traced(trace.consts):
        raise ValueError(
            "The optimizer holds a traced value in an object or a global variable. Pass that "
            "value to optax itself, as in optax.adam(rate), or close a function over it."
        )
    return trace


@functools.lru_cache(256)
def _can_step(structure: Any, *shapes: jax.ShapeDtypeStruct) -> bool:
    return _trial(structure, *shapes) is not None


def as_optimizer(given: GivenOptimizer | None) -> Optimizer | None:
    """A user's optimiser as a pytree. Its floats are leaves, unless it branches on one."""
    if given is None:
        return None
    if not all(callable(getattr(given, name, None)) for name in ("init", "update")):
        raise ValueError(
            f"optimizer must be one of optax, such as optax.adam(0.1), not {given!r:.60}."
        )
    import optax

    functions = tuple(optax.with_extra_args_support(given))
    for floats in (True, False):
        found = Optimizer(opened(functions, floats))
        leaves, structure = jax.tree.flatten(found)
        shapes = [jax.ShapeDtypeStruct(leaf.shape, leaf.dtype) for leaf in leaves]
        if not may_change(found.functions):
            if _can_step(structure, *shapes):
                return found
        elif (trace := _trial(structure, *shapes)) is not None:
            return dataclasses.replace(found, steps=fingerprint(trace))
    # Nothing is known of what it computes, so it is never taken for another.
    return dataclasses.replace(found, steps=object())


def _refusing(function: Callable[..., Tree], *arguments: Tree) -> Tree:
    try:
        return function(*arguments)
    except Exception as error:
        raise ValueError(
            "This optimizer cannot be used. It must step on one vector, from the gradient, value "
            f"and value_fn alone, and under jit. It raised {type(error).__name__}: {error!s:.200}"
        ) from error


def follow(
    optimizer: Optimizer, surface: Surface, space: Space, start: Array, wanted: Flag
) -> Found:
    """As `descend`, for traced arrays only."""
    stepper = _Stepper(optimizer, lambda u: surface.values(u[None])[0])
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
        change, state = _refusing(stepper.step, u, value, gradient, walk.state)
        finite &= jnp.isfinite(change).all()
        u = jnp.where(finite, jnp.clip(u + change, -upper, upper), (u + best.u) / 2)
        return _Walk(walk.steps + 1, u, _refusing(choose, finite, state, walk.state), best)

    first = _Walk(0, start, _refusing(stepper.start, start), _Visit(start, jnp.inf, jnp.inf))
    best = jax.lax.while_loop(unfinished, step, first).best
    return Found(best.u, jnp.asarray(best.value), best.steepness <= _NEARLY_LEVEL * scale)

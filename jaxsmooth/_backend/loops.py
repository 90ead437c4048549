"""Control flow that runs at once on NumPy arrays, and traces on JAX arrays."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.types import Array, Flag, Tree

_T = TypeVar("_T")


def _staged(construct: Callable[..., _T], *bodies: Callable[..., Any]) -> Callable[..., _T]:
    """JAX's loop or branch on these bodies, as a function of its operands.

    A trace for NumPy is made with `jit` off, under which JAX would run the bodies in Python.
    """
    if not is_recording():
        return functools.partial(construct, *bodies)
    without_jit = map(jax.disable_jit(), bodies)
    return jax.disable_jit(False)(functools.partial(construct, *without_jit))


def may_hold(condition: Flag) -> bool:
    """False only if the condition is known to fail, so that a trace can skip what it guards."""
    return isinstance(condition, jax.Array) or bool(condition)


def choose(condition: Flag, chosen: _T, other: _T) -> _T:
    """One of two pytrees."""
    if namespace(condition) is np:
        return chosen if condition else other
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), chosen, other)


def loop(count: int, step: Callable[[Array | int, _T], _T], state: _T, unroll: bool = False) -> _T:
    """`state = step(i, state)` for each i below `count`."""
    if namespace(state) is jnp:
        return _staged(functools.partial(jax.lax.fori_loop, 0, count, unroll=unroll), step)(state)
    for i in range(count):
        state = step(i, state)
    return state


def loop_while(unfinished: Callable[[_T], Flag], step: Callable[[_T], _T], state: _T) -> _T:
    """`state = step(state)` for as long as it is unfinished."""
    if namespace(state) is np:
        while unfinished(state):
            state = step(state)
        return state
    return _staged(jax.lax.while_loop, unfinished, step)(state)


def only_if(condition: Flag, work: Callable[[], _T], otherwise: Tree) -> _T:
    """`work()` if the condition holds. Under `vmap` it is done for all members in any case."""
    if namespace(condition) is np:
        return work() if condition else otherwise
    return _staged(functools.partial(jax.lax.cond, condition), work, lambda: otherwise)()


def mended_if(condition: Flag, mend: Callable[[Array], _T], given: Array, usual: _T) -> _T:
    """`mend(given)` in the rare case, and else `usual`. Neither may have a derivative.

    Under `vmap` a `cond` would always run `mend`; a loop does so only if some member needs it.
    """
    if namespace(condition) is np:
        return mend(given) if condition else usual

    def step(state: tuple[jax.Array, _T]) -> tuple[jax.Array, _T]:
        # The argument must depend on the state, or XLA would move the work out of the loop.
        return ~state[0], mend(jnp.where(state[0], given, 0.0))

    return loop_while(lambda state: state[0], step, (jnp.asarray(condition), usual))[1]


def stacked(function: Callable[[Array], _T], values: Array) -> _T:
    """The results of `function` on each value in turn, stacked."""
    if namespace(values) is jnp:
        return _staged(jax.lax.map, function)(values)
    return jax.tree.map(lambda *leaves: np.stack(leaves), *map(function, values))


def over_stack(function: Callable[[Tree], _T], stack: Tree) -> _T:
    """`vmap`. Steps that NumPy alone can run have no rule for that, so their trace has a loop."""
    if is_recording():
        return _staged(jax.lax.map, function)(stack)
    return jax.vmap(function)(stack)


def pick(index: Array | int, options: Sequence[_T]) -> _T:
    """One of several pytrees of the same shapes."""
    if namespace(index) is np:
        return options[int(index)]
    return jax.tree.map(lambda *leaves: jnp.stack(leaves)[index], *options)


@custom_vmap
def _least(value: jax.Array) -> jax.Array:
    return value.min()


@_least.def_vmap
def _(size: int, batched: list[bool], value: jax.Array) -> tuple[jax.Array, bool]:
    return _least(value), False


def least_in_batch(value: Array) -> Array:
    """The least entry over the members, those of every enclosing `vmap` included.

    The result is the same for all of them. So a branch on it is taken alone, where on a batched
    value every branch would be.
    """
    return _least(value) if isinstance(value, jax.Array) else value.min()


def any_in_batch(flag: Array) -> Array:
    """Whether it holds for any member. As with `least_in_batch`, all get the same answer."""
    return ~least_in_batch(~flag)

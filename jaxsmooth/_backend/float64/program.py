"""A function traced with x64 on and no mesh, and what JAX's transformations make of it.

Each is made once, by JAX's own `vmap`, `linearize` or `linear_transpose` under those same settings.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import NamedTuple, TypeAlias

import jax
from jax.custom_batching import custom_vmap
from jax.interpreters import partial_eval as pe
from jax.tree_util import Partial

from jaxsmooth._backend.float64.closure_conversion import engine_types, hoist
from jaxsmooth._backend.float64.wide import pack_wide, unpack_wide
from jaxsmooth._backend.host.settings import usual_settings
from jaxsmooth._backend.tree import filled_in, is_traced
from jaxsmooth._backend.types import Tree

Flags: TypeAlias = tuple[bool, ...]  # one for each argument, or for each result

KEPT_PROGRAMS = 128  # of each kind


@contextlib.contextmanager
def within_seal() -> Iterator[None]:
    with engine_types(), usual_settings():
        yield


def kinds_of(tree: Tree) -> Tree:
    """The shapes and dtypes of the leaves, and no more of their types."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def _evaluator(jaxpr: Tree, constants: Sequence[Tree]) -> Callable[..., list[Tree]]:
    def jaxsmooth(*arguments: Tree) -> list[Tree]:
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)

    return jaxsmooth


class Program:
    """`function` from flat arguments of these kinds to flat results.

    If it is `narrow`, its caller has x64 off, so nothing of 64 bits may go in or come out.
    """

    def __init__(self, function: Callable[..., Tree], kinds: Sequence[Tree], narrow: bool) -> None:
        with within_seal():
            self.jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*kinds)
        if is_traced(self.jaxpr.consts):
            raise ValueError(
                "A traced value is held where jaxsmooth cannot pass it on. Give it as an array "
                "argument, or close a criterion, likelihood, kernel or sigma function over it."
            )
        self.call = jax.jit(_evaluator(self.jaxpr.jaxpr, self.jaxpr.consts))
        self.arguments, self.narrow = [*kinds], narrow
        self.results, self.structure = jax.tree.flatten(kinds_of(shapes))

    def __repr__(self) -> str:
        return f"Program({len(self.arguments)} arguments, {len(self.results)} results)"


@functools.lru_cache(KEPT_PROGRAMS)
def pruned(program: Program, wanted: Flags) -> tuple[Program, Flags]:
    """The program for only these results, and which arguments it still reads."""
    with within_seal():
        whole = jax.make_jaxpr(lambda *own: program.call(*own))(*program.arguments)
        jaxpr, read = pe.dce_jaxpr(whole.jaxpr, wanted)
    kinds = [*compress(program.arguments, read)]
    return Program(_evaluator(jaxpr, whole.consts), kinds, program.narrow), tuple(read)


def _without_zeros(linear: Program, first: int) -> tuple[Program, Flags]:
    """A program that is linear in the arguments from `first` on, less the results that read none.

    Passed on as arrays, such zeros would have their own derivatives traced, and meet infinities.
    """
    jaxpr = linear.jaxpr.jaxpr
    reached = {*map(id, jaxpr.invars[first:])}  # a literal has no hash
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    live = tuple(id(own) in reached for own in jaxpr.outvars)

    def function(*arguments: Tree) -> Tree:
        return [*compress(linear.call(*arguments), live)]

    return linear if all(live) else Program(function, linear.arguments, linear.narrow), live


def _of_some(program: Program, arguments: Sequence[Tree], some: Flags, results: Flags) -> Tree:
    """Some results as a function of some arguments, with all the results on the side."""

    def function(*own: Tree) -> Tree:
        found = program.call(*filled_in(some, own, arguments))
        return [*compress(found, results)], found

    return function


class Derivative(NamedTuple):
    forward: Program  # from the arguments to the results, and then the residuals
    linear: Program  # from the residuals, and then the tangents, to the tangents that are `live`
    live: Flags


@functools.lru_cache(KEPT_PROGRAMS)
def linearized(program: Program, moving: Flags) -> Derivative:
    floats = tuple(jax.dtypes.issubdtype(own.dtype, jax.numpy.inexact) for own in program.results)

    def forward(*arguments: Tree) -> Tree:
        function = _of_some(program, arguments, moving, floats)
        _, linear, results = jax.linearize(function, *compress(arguments, moving), has_aux=True)
        pure, residuals = hoist(linear, *compress(program.arguments, moving))
        return results, Partial(pure, pack_wide(residuals) if program.narrow else residuals)

    first = Program(forward, program.arguments, program.narrow)
    residuals = first.results[len(program.results) :]

    def linear(*arguments: Tree) -> Tree:
        leaves = [*program.results, *arguments[: len(residuals)]]
        function = unpack_wide(jax.tree.unflatten(first.structure, leaves)[1])
        return function(*arguments[len(residuals) :])

    second = Program(linear, [*residuals, *compress(program.arguments, moving)], program.narrow)
    second, live = _without_zeros(second, len(residuals))
    return Derivative(first, second, tuple(filled_in(floats, live, floats)))


@functools.lru_cache(KEPT_PROGRAMS)
def transposed(program: Program, linear: Flags, given: Flags) -> tuple[Program, Flags]:
    """From the other arguments, and then the given cotangents, to those of the linear arguments.

    The flags say which of those it returns.
    """
    others = tuple(not flag for flag in linear)
    count = sum(others)

    def backward(*arguments: Tree) -> Tree:
        known = filled_in(others, arguments[:count], program.arguments)
        function = _of_some(program, known, linear, given)
        kinds = compress(program.arguments, linear)
        return jax.linear_transpose(lambda *own: function(*own)[0], *kinds)([*arguments[count:]])

    kinds = [*compress(program.arguments, others), *compress(program.results, given)]
    found, live = _without_zeros(Program(backward, kinds, program.narrow), count)
    return found, tuple(filled_in(linear, live, linear))


@functools.lru_cache(KEPT_PROGRAMS)
def vectorized(program: Program, mapped: Flags, size: int) -> tuple[Program, Flags]:
    """The program on a batch, and which results have its axis. The others are not repeated."""
    kinds = [
        jax.ShapeDtypeStruct((size, *own.shape), own.dtype) if flag else own
        for flag, own in zip(mapped, program.arguments, strict=True)
    ]
    batched = [False] * len(program.results)
    probe = custom_vmap(lambda *results: results)

    @probe.def_vmap
    def _(size: int, flags: list[bool], *results: Tree) -> Tree:
        batched[:] = flags
        return results, tuple(flags)

    def axes(flags: Sequence[bool]) -> list[int | None]:
        return [0 if flag else None for flag in flags]

    with within_seal():
        jax.eval_shape(jax.vmap(lambda *own: probe(*program.call(*own)), axes(mapped)), *kinds)
    function = jax.vmap(program.call, axes(mapped), axes(batched))
    return Program(function, kinds, program.narrow), tuple(batched)

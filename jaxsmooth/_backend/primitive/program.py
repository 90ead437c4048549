"""A function traced with x64 on and no mesh, and what JAX's transformations make of it.

Each is made once, by JAX's `vmap`, `linearize` or `linear_transpose` under those same settings.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator, Sequence
from itertools import compress
from typing import NamedTuple, TypeAlias, TypeVar

import jax
from jax.custom_batching import custom_vmap
from jax.interpreters import partial_eval as pe
from jax.tree_util import Partial

from jaxsmooth._backend.float64.closure_conversion import Converted, closure_convert, engine_types
from jaxsmooth._backend.float64.wide import pack_wide, unpack_wide
from jaxsmooth._backend.host.settings import collector_paused, usual_settings
from jaxsmooth._backend.tree import filled_in, is_traced
from jaxsmooth._backend.types import Array, Tree

Flags: TypeAlias = tuple[bool, ...]  # one for each argument, or for each result

_R = TypeVar("_R")

NAME = "jaxsmooth"  # of the primitive that calls a program
_KEPT_DERIVED = 32  # for each program


@contextlib.contextmanager
def engine_settings() -> Iterator[None]:
    """x64 on, no mesh, and none of the caller's strict settings."""
    with engine_types(), usual_settings(), collector_paused():
        yield


def kinds_of(tree: Tree) -> Tree:
    """The shapes and dtypes of the leaves, and no more of their types."""
    return jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), tree)


def _evaluator(jaxpr: Tree, constants: Sequence[Tree]) -> Callable[..., list[Tree]]:
    def jaxsmooth(*arguments: Tree) -> list[Tree]:  # the name shows in a lowered program
        return jax.core.eval_jaxpr(jaxpr, constants, *arguments)

    return jaxsmooth


class HeldTracerError(ValueError):
    """A function closes over a traced value, which cannot be part of a program."""


class Options(NamedTuple):
    """How a program is transformed. Whatever is made from it has the same options."""

    narrow: bool = False  # the caller has x64 off, so nothing of 64 bits may go in or come out
    block: int = 0  # members that go together on a CPU; with any, `vmap` waits for the lowering
    stored: str | None = None  # a derivative stores only values with this `checkpoint_name`


class Program:
    """The trace of `function`, from flat arguments of these kinds to flat results."""

    def __init__(
        self, function: Callable[..., Tree], kinds: Sequence[Tree], options: Options
    ) -> None:
        with engine_settings():
            self.jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*kinds)
        if is_traced(self.jaxpr.consts):
            raise HeldTracerError(
                "A traced value is held where jaxsmooth cannot pass it on. Give it as an array "
                "argument, or close a criterion, likelihood, kernel or sigma function over it."
            )
        self.call = jax.jit(_evaluator(self.jaxpr.jaxpr, self.jaxpr.consts))
        self.arguments = list(kinds)
        self.options = options
        self.results, self.structure = jax.tree.flatten(kinds_of(shapes))
        self.derive = functools.lru_cache(_KEPT_DERIVED)(lambda make, *keys: make(self, *keys))

    def __repr__(self) -> str:
        return f"Program({len(self.arguments)} arguments, {len(self.results)} results)"


def derived(make: Callable[..., _R]) -> Callable[..., _R]:
    """`make(program, *keys)`, kept with the program, so that its constants are freed with it."""
    return functools.wraps(make)(lambda program, *keys: program.derive(make, *keys))


@derived
def pruned(program: Program, wanted: Flags) -> tuple[Program, Flags]:
    """The program for only these results, and which arguments it still reads."""
    with engine_settings():
        whole = jax.make_jaxpr(lambda *arguments: program.call(*arguments))(*program.arguments)
        jaxpr, read = pe.dce_jaxpr(whole.jaxpr, wanted)
    kinds = list(compress(program.arguments, read))
    return Program(_evaluator(jaxpr, whole.consts), kinds, program.options), tuple(read)


def _without_zeros(linear: Program, first: int) -> tuple[Program, Flags]:
    """A program that is linear in the arguments from `first` on, less the results that read none.

    Those results are zero. Passed on as arrays, they would have derivatives traced for them, and
    meet infinities. The flags say which results are left.
    """
    jaxpr = linear.jaxpr.jaxpr
    reached = set(map(id, jaxpr.invars[first:]))  # a literal has no hash
    for equation in jaxpr.eqns:
        if not reached.isdisjoint(map(id, equation.invars)):
            reached.update(map(id, equation.outvars))
    nonzero = tuple(id(result) in reached for result in jaxpr.outvars)
    if all(nonzero):
        return linear, nonzero

    def function(*arguments: Tree) -> Tree:
        return list(compress(linear.call(*arguments), nonzero))

    return Program(function, linear.arguments, linear.options), nonzero


def _restricted(
    program: Program, arguments: Sequence[Tree], varied: Flags, wanted: Flags
) -> Callable[..., Tree]:
    """The `wanted` results as a function of the `varied` arguments, and then all the results."""

    def function(*values: Tree) -> Tree:
        results = program.call(*filled_in(varied, values, arguments))
        return list(compress(results, wanted)), results

    return function


@dataclasses.dataclass(frozen=True, eq=False)
class _LinearMap:
    """The map from tangents to tangents, and where each residual that it reads comes from.

    A residual that is an argument of the program is not stored a second time, and a constant is
    not stored for each member of a batch.
    """

    function: Converted
    reused: Flags  # the arguments that are residuals
    sources: list[int | Array]  # a position in the reused and then the stored, or else a constant

    def __call__(self, stored: list[Array], reused: Sequence[Array], *tangents: Array) -> Tree:
        given = [*reused, *stored]
        residuals = [
            given[source] if isinstance(source, int) else source for source in self.sources
        ]
        return self.function(residuals, *tangents)


def _linear_map(program: Program, linear: Tree, arguments: Sequence[Array], moving: Flags) -> Tree:
    """The function that `jax.linearize` gave, as a pytree whose leaves are what must be stored."""
    function, residuals = closure_convert(linear, *compress(program.arguments, moving))
    residual_ids = set(map(id, residuals))
    argument_ids = set(map(id, arguments))
    reused = tuple(id(argument) in residual_ids for argument in arguments)
    stored = [value for value in residuals if is_traced(value) and id(value) not in argument_ids]
    positions = {id(value): i for i, value in enumerate([*compress(arguments, reused), *stored])}
    sources = [positions.get(id(value), value) for value in residuals]
    if program.options.narrow:
        stored = pack_wide(stored)
    return Partial(_LinearMap(function, reused, sources), stored)


class Derivative(NamedTuple):
    forward: Program  # from the arguments to the results, and then the stored residuals
    linear: Program  # from the reused arguments, those residuals and the tangents, to tangents
    reused: Flags  # for each argument
    nonzero: Flags  # for each result: whether `linear` gives its tangent


@derived
def linearized(program: Program, moving: Flags) -> Derivative:
    """The derivative in the `moving` arguments."""
    floats = tuple(jax.dtypes.issubdtype(kind.dtype, jax.numpy.inexact) for kind in program.results)

    def forward_pass(*arguments: Tree) -> Tree:
        function = _restricted(program, arguments, moving, floats)
        if program.options.stored is not None:
            policy = jax.checkpoint_policies.save_only_these_names(program.options.stored)
            function = jax.checkpoint(function, policy=policy, prevent_cse=False)
        _, linear, results = jax.linearize(function, *compress(arguments, moving), has_aux=True)
        return results, _linear_map(program, linear, arguments, moving)

    forward = Program(forward_pass, program.arguments, program.options)

    def linear_map(stored: Sequence[Tree]) -> Tree:
        return jax.tree.unflatten(forward.structure, [*program.results, *stored])[1]

    stored_kinds = forward.results[len(program.results) :]
    reused = linear_map(stored_kinds).func.reused
    n_reused = sum(reused)
    n_known = n_reused + len(stored_kinds)

    def linear_pass(*operands: Tree) -> Tree:
        function = unpack_wide(linear_map(operands[n_reused:n_known]))
        return function(operands[:n_reused], *operands[n_known:])

    arguments = program.arguments
    kinds = [*compress(arguments, reused), *stored_kinds, *compress(arguments, moving)]
    linear, nonzero = _without_zeros(Program(linear_pass, kinds, program.options), n_known)
    return Derivative(forward, linear, reused, tuple(filled_in(floats, nonzero, floats)))


@derived
def transposed(program: Program, linear: Flags, given: Flags) -> tuple[Program, Flags]:
    """From the other arguments, and then the given cotangents, to those of the linear arguments.

    The flags say for which arguments it returns a cotangent.
    """
    known = tuple(not flag for flag in linear)
    n_known = sum(known)

    def backward_pass(*operands: Tree) -> Tree:
        arguments = filled_in(known, operands[:n_known], program.arguments)
        function = _restricted(program, arguments, linear, given)
        kinds = compress(program.arguments, linear)
        transpose = jax.linear_transpose(lambda *values: function(*values)[0], *kinds)
        return transpose(list(operands[n_known:]))

    kinds = [*compress(program.arguments, known), *compress(program.results, given)]
    backward, nonzero = _without_zeros(Program(backward_pass, kinds, program.options), n_known)
    return backward, tuple(filled_in(linear, nonzero, linear))


@derived
def vectorized(program: Program, mapped: Flags, size: int) -> tuple[Program, Flags]:
    """The program on a batch, and which results have its axis. The others are not repeated."""
    kinds = [
        jax.ShapeDtypeStruct((size, *kind.shape), kind.dtype) if flag else kind
        for flag, kind in zip(mapped, program.arguments, strict=True)
    ]
    # Only a batching rule is told which values have the axis, so an identity with a rule asks.
    batched = [False] * len(program.results)
    probe = custom_vmap(lambda *results: results)

    @probe.def_vmap
    def _(size: int, flags: list[bool], *results: Tree) -> Tree:
        batched[:] = flags
        return results, tuple(flags)

    def probed(*arguments: Tree) -> Tree:
        return probe(*program.call(*arguments))

    def axes(flags: Sequence[bool]) -> list[int | None]:
        return [0 if flag else None for flag in flags]

    with engine_settings():
        jax.eval_shape(jax.vmap(probed, axes(mapped)), *kinds)
    function = jax.vmap(program.call, axes(mapped), axes(batched))
    return Program(function, kinds, program.options), tuple(batched)

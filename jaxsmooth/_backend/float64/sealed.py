"""One primitive that stands for a whole `Program`, so that its caller's settings never reach it.

`enable_x64` around a function is not enough: JAX differentiates, batches and lowers the trace
later, under the settings of that time. Here each of those steps turns x64 on for itself.
"""

import functools
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any

import jax
import jax.numpy as jnp
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe

from jaxsmooth._backend.checks import is_readable
from jaxsmooth._backend.float64.meshes import batch_type, result_types, varying_alike
from jaxsmooth._backend.float64.program import (
    KEPT_PROGRAMS,
    Program,
    kinds_of,
    linearized,
    pruned,
    transposed,
    vectorized,
    within_seal,
)
from jaxsmooth._backend.float64.wide import pack_wide
from jaxsmooth._backend.host.settings import usual_settings
from jaxsmooth._backend.tree import filled_in
from jaxsmooth._backend.types import Array, Primitive, Tree

_Types = tuple[Any, ...]  # of the results, as the caller sees them

_KEPT_COMPILED = 32  # fewer than of traces, since a compiled search holds a thousand memory maps

_seal = Primitive("jaxsmooth")
_seal.multiple_results = True
_seal.def_effectful_abstract_eval(lambda *_, program, types: (types, program.jaxpr.effects))


@functools.lru_cache(KEPT_PROGRAMS)
def _program(function: Callable[..., Tree], narrow: bool, structure: Any, *kinds: Tree) -> Program:
    return Program(lambda *leaves: function(*jax.tree.unflatten(structure, leaves)), kinds, narrow)


def sealed(function: Callable[..., Tree], narrow: bool, *arguments: Tree) -> Tree:
    """`function(*arguments)`, traced with x64 on and no mesh, once for each shape.

    If the caller is `narrow`, with x64 off, the function gets a `Wide` for each constant of 64
    bits, and must return nothing of 64 bits.
    """
    if narrow:
        arguments = jax.tree.map(lambda a: pack_wide(a) if is_readable(a) else a, arguments)
    leaves, structure = jax.tree.flatten(arguments)
    program = _program(function, narrow, structure, *kinds_of(leaves))
    leaves = varying_alike(leaves)
    results = _seal.bind(*leaves, program=program, types=result_types(program.results, leaves))
    return jax.tree.unflatten(program.structure, results)


@functools.lru_cache(_KEPT_COMPILED)
def _alone(program: Program, types: _Types) -> Callable[..., list[Array]]:
    return jax.jit(functools.partial(_seal.bind, program=program, types=types))


@_seal.def_impl
def _(*arguments: Array, program: Program, types: _Types) -> list[Array]:
    with usual_settings():
        return _alone(program, types)(*arguments)


def _lower(context: Any, *arguments: Any, program: Program, types: _Types) -> Any:
    if program.narrow and context.dim_var_values:  # JAX passes them on in the default integer type
        raise ValueError(
            "With x64 off, jaxsmooth can be lowered or exported only for one platform at a time, "
            "and for fixed shapes. Name one platform, or turn on jax_enable_x64."
        )
    with within_seal():
        inner = context.replace(avals_in=program.jaxpr.in_avals)
        results = mlir.lower_fun(program.call)(inner, *arguments)
    context.set_tokens_out(inner.tokens_out)
    return results


def _tangents(
    primals: Sequence[Array], tangents: Sequence[Any], *, program: Program, types: _Types
) -> tuple[list[Array], list[Any]]:
    moving = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    forward, linear, live = linearized(program, moving)
    count, kinds = len(types), [own.to_tangent_aval() for own in types]
    hidden = result_types(forward.results[count:], primals)
    found = _seal.bind(*primals, program=forward, types=types + hidden)
    changes = _seal.bind(
        *found[count:], *compress(tangents, moving), program=linear, types=(*compress(kinds, live),)
    )
    return found[:count], filled_in(live, changes, [*map(ad.Zero, kinds)])


def _cotangents(
    changes: Sequence[Any], *arguments: Any, program: Program, types: _Types
) -> list[Array | None]:
    linear = tuple(map(ad.is_undefined_primal, arguments))
    given = tuple(not isinstance(change, ad.Zero) for change in changes)
    nothing = [None] * len(arguments)
    if not any(given):
        return [*nothing]
    backward, live = transposed(program, linear, given)
    known = [own for own in arguments if not ad.is_undefined_primal(own)]
    types = tuple(own.aval for own in compress(arguments, live))
    found = _seal.bind(*known, *compress(changes, given), program=backward, types=types)
    return filled_in(live, found, nothing)


def _batch(
    arguments: Sequence[Array], axes: Sequence[int | None], *, program: Program, types: _Types
) -> tuple[list[Array], list[int | None]]:
    mapped = tuple(axis is not None for axis in axes)
    arguments = [
        own if axis is None else jnp.moveaxis(own, axis, 0)
        for own, axis in zip(arguments, axes, strict=True)
    ]
    first = arguments[mapped.index(True)]
    program, batched = vectorized(program, mapped, len(first))
    stacks = [batch_type(own, first) for own in compress(types, batched)]
    found = _seal.bind(*arguments, program=program, types=tuple(filled_in(batched, stacks, types)))
    return found, [0 if flag else None for flag in batched]


def _used_part(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    equation = others[-1]  # JAX 0.12 passes one more argument before it
    if not (any(used) or equation.effects):
        return [False] * len(equation.invars), None
    program, read = pruned(equation.params["program"], tuple(used))
    return [*read], equation.replace(
        invars=[*compress(equation.invars, read)],
        outvars=[*compress(equation.outvars, used)],
        params={"program": program, "types": (*compress(equation.params["types"], used),)},
    )


pe.dce_rules[_seal] = _used_part
mlir.register_lowering(_seal, _lower)
ad.primitive_jvps[_seal] = _tangents
ad.primitive_transposes[_seal] = _cotangents
batching.primitive_batchers[_seal] = _batch

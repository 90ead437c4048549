"""The primitive, and its rules for evaluation, lowering, derivatives, batching and dead code.

It has three parameters: the `program` of one member; the `axes` of the `vmap`s that are noted but
not yet applied; and the `types` of the results, as the caller sees them. Each transformation binds
the primitive again with a transformed program, so transformations compose in any order.
"""

import functools
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe

from jaxsmooth._backend.host.devices import runs_on_one_cpu
from jaxsmooth._backend.host.settings import usual_settings
from jaxsmooth._backend.primitive.host import call_on_host
from jaxsmooth._backend.primitive.lowering import ONE_CPU, Target, function_to_lower
from jaxsmooth._backend.primitive.meshes import batch_type, result_types
from jaxsmooth._backend.primitive.program import (
    NAME,
    Program,
    engine_settings,
    linearized,
    pruned,
    transposed,
    vectorized,
)
from jaxsmooth._backend.threads import one_blas_thread
from jaxsmooth._backend.tree import filled_in, is_key
from jaxsmooth._backend.types import Array
from jaxsmooth._backend.xla.blocks import Axis

_Axes: TypeAlias = tuple[Axis, ...]  # the innermost first
_Types: TypeAlias = tuple[Any, ...]

_KEPT_COMPILED = 32  # fewer than of traces, since a compiled search holds hundreds of memory maps

call_p = Primitive(NAME)
call_p.multiple_results = True


def _result_types(*_: Any, program: Program, axes: _Axes, types: _Types) -> tuple[_Types, Any]:
    return types, program.jaxpr.effects


@functools.lru_cache(_KEPT_COMPILED)
def _compiled(program: Program, axes: _Axes, types: _Types) -> Callable[..., list[Array]]:
    return jax.jit(functools.partial(call_p.bind, program=program, axes=axes, types=types))


def _evaluate(*operands: Array, program: Program, axes: _Axes, types: _Types) -> list[Array]:
    """The rule for concrete operands, which it meets outside any `jit`."""
    gives_keys = not all(isinstance(kind.dtype, np.dtype) for kind in types)
    if gives_keys or not runs_on_one_cpu(operands):
        with usual_settings():
            return _compiled(program, axes, types)(*operands)
    with engine_settings(), one_blas_thread():
        arrays: list[Any] = [x if is_key(x) else np.asarray(x) for x in operands]
        results = call_on_host(program, axes, arrays)
    committed = (x.sharding for x in operands if isinstance(x, jax.Array) and x.committed)
    return jax.device_put(results, next(committed, None))


def _target(on_cpu: bool, context: Any) -> Target:
    """A kernel takes a whole member on one device, and no argument that JAX itself would add."""
    if not on_cpu:
        return Target.ACCELERATOR
    devices = getattr(context.module_context.axis_context, "num_devices", None)
    passes_constants = jax.config.values.get("jax_use_simplified_jaxpr_constants")
    adds_arguments = context.dim_var_values or passes_constants
    return ONE_CPU if devices == 1 and not adds_arguments else Target.CPU


def _lower(
    on_cpu: bool, context: Any, *operands: Any, program: Program, axes: _Axes, types: _Types
) -> Any:
    # JAX passes the platform and any symbolic sizes on in the default integer type.
    if program.options.narrow and context.dim_var_values:
        raise ValueError(
            "With x64 off, jaxsmooth can be lowered or exported only for one platform at a time, "
            "and for fixed shapes. Name one platform, or turn on jax_enable_x64."
        )
    with engine_settings():
        without_mesh = [jax.core.ShapedArray(kind.shape, kind.dtype) for kind in context.avals_in]
        inner = context.replace(avals_in=without_mesh)
        function = function_to_lower(program, axes, _target(on_cpu, context))
        results = mlir.lower_fun(function)(inner, *operands)
    context.set_tokens_out(inner.tokens_out)
    return results


def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[Any],
    *,
    program: Program,
    axes: _Axes,
    types: _Types,
) -> tuple[list[Array], list[Any]]:
    """Two calls: one for the results and the residuals, and one that is linear in the tangents."""
    moving = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    forward, linear, reused, nonzero = linearized(program, moving)
    n_results = len(types)
    batch_shape = tuple(axis.size for axis in reversed(axes))
    residual_kinds = [
        jax.ShapeDtypeStruct(batch_shape + kind.shape, kind.dtype)
        for kind in forward.results[n_results:]
    ]
    residual_flags = (True,) * len(residual_kinds)
    outputs = call_p.bind(
        *primals,
        program=forward,
        axes=tuple(axis._replace(results=axis.results + residual_flags) for axis in axes),
        types=types + result_types(residual_kinds, primals),
    )

    def linear_axis(axis: Axis) -> Axis:
        flags = *compress(axis.operands, reused), *residual_flags, *compress(axis.operands, moving)
        return Axis(axis.size, flags, tuple(compress(axis.results, nonzero)))

    tangent_types = [kind.to_tangent_aval() for kind in types]
    changes = call_p.bind(
        *compress(primals, reused),
        *outputs[n_results:],
        *compress(tangents, moving),
        program=linear,
        axes=tuple(map(linear_axis, axes)),
        types=tuple(compress(tangent_types, nonzero)),
    )
    return outputs[:n_results], filled_in(nonzero, changes, map(ad.Zero, tangent_types))


def _transpose(
    cotangents: Sequence[Any], *operands: Any, program: Program, axes: _Axes, types: _Types
) -> list[Array | None]:
    linear = tuple(map(ad.is_undefined_primal, operands))
    known = tuple(not flag for flag in linear)
    given = tuple(not isinstance(cotangent, ad.Zero) for cotangent in cotangents)
    if not any(given):
        return [None] * len(operands)
    backward, nonzero = transposed(program, linear, given)

    def backward_axis(axis: Axis) -> Axis:
        flags = *compress(axis.operands, known), *compress(axis.results, given)
        return Axis(axis.size, flags, tuple(compress(axis.operands, nonzero)))

    changes = call_p.bind(
        *compress(operands, known),
        *compress(cotangents, given),
        program=backward,
        axes=tuple(map(backward_axis, axes)),
        types=tuple(operand.aval for operand in compress(operands, nonzero)),
    )
    return filled_in(nonzero, changes, [None] * len(operands))


def _batch(
    vmap: Any,
    operands: Sequence[Array],
    positions: Sequence[int | None],
    *,
    program: Program,
    axes: _Axes,
    types: _Types,
) -> tuple[list[Array], list[int | None]]:
    mapped = tuple(position is not None for position in positions)
    if not any(mapped):
        return call_p.bind(*operands, program=program, axes=axes, types=types), [None] * len(types)
    stacks = [
        jnp.moveaxis(operand, position, 0) if position else operand  # even a void move compiles
        for operand, position in zip(operands, positions, strict=True)
        if position is not None
    ]
    if program.options.block:
        batched = (True,) * len(types)
        axes = (*axes, Axis(vmap.size, mapped, batched))
    else:
        program, batched = vectorized(program, mapped, vmap.size)
    stack_types = [batch_type(kind, stacks[0]) for kind in compress(types, batched)]
    results = call_p.bind(
        *filled_in(mapped, stacks, operands),
        program=program,
        axes=axes,
        types=tuple(filled_in(batched, stack_types, types)),
    )
    return results, [0 if flag else None for flag in batched]


def _prune(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    """The call that gives only the `used` results, and which operands it reads."""
    equation = others[-1]  # JAX 0.12 passes one more argument before it
    if not (any(used) or equation.effects):
        return [False] * len(equation.invars), None
    program, read = pruned(equation.params["program"], tuple(used))
    axes = tuple(
        Axis(axis.size, tuple(compress(axis.operands, read)), tuple(compress(axis.results, used)))
        for axis in equation.params["axes"]
    )
    types = tuple(compress(equation.params["types"], used))
    return list(read), equation.replace(
        invars=list(compress(equation.invars, read)),
        outvars=list(compress(equation.outvars, used)),
        params={"program": program, "axes": axes, "types": types},
    )


call_p.def_effectful_abstract_eval(_result_types)
call_p.def_impl(_evaluate)
mlir.register_lowering(call_p, functools.partial(_lower, True), platform="cpu")
mlir.register_lowering(call_p, functools.partial(_lower, False))
ad.primitive_jvps[call_p] = _jvp
ad.primitive_transposes[call_p] = _transpose
batching.fancy_primitive_batchers[call_p] = _batch
pe.dce_rules[call_p] = _prune

"""Batches of fits, and their derivatives, a block at a time on a CPU.

Under a plain `vmap` every array holds the whole batch, far beyond the cache, and every loop runs
until the slowest member is done. Blocks bound both, and the memory too.

So one member's program is a primitive, for which `vmap` only notes an axis. It is batched when it
is lowered: by then its device is known, and the results that nobody reads are gone. Its derivative
is the same primitive again, which keeps only the arguments and the minimum, and rebuilds the rest.
"""

import functools
import sys
from collections.abc import Callable, Sequence
from itertools import compress
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero
from jax.interpreters import ad, batching, mlir
from jax.interpreters import partial_eval as pe
from jax.sharding import PartitionSpec

from jaxsmooth._backend.float64.closure_conversion import hoist
from jaxsmooth._backend.host.settings import usual_settings
from jaxsmooth._backend.tree import filled_in
from jaxsmooth._backend.types import Primitive, Tree
from jaxsmooth._fit.optimum import KEPT
from jaxsmooth._solve.products.chunks import Cut, repeat_last_row

_BLOCK = 16  # more wait longer for one another, and fewer pay more for each call of a loop

_Flat: TypeAlias = Callable[..., list[jax.Array]]
_Jaxpr: TypeAlias = Any  # the trace of one member, whose constants are its first operands

_member = Primitive("jaxsmooth_fits")
_member.multiple_results = True


class _Axis(NamedTuple):
    """One `vmap`. It is a leading axis of the flagged operands, and of every result."""

    size: int
    flags: tuple[bool, ...]


def _operands(jaxpr: _Jaxpr) -> list[Any]:
    return [own.aval for own in (*jaxpr.constvars, *jaxpr.invars)]


def _results(jaxpr: _Jaxpr) -> list[Any]:
    return [own.aval for own in jaxpr.outvars]


def _evaluated(jaxpr: _Jaxpr) -> _Flat:
    count = len(jaxpr.constvars)
    return lambda *operands: jax.core.eval_jaxpr(jaxpr, operands[:count], *operands[count:])


def _giving(jaxpr: _Jaxpr, wanted: Sequence[bool]) -> _Jaxpr:
    return pe.dce_jaxpr(jaxpr, list(wanted), instantiate=True)[0]


def _apply(
    function: _Flat, shapes: Sequence[Any], operands: Sequence[jax.Array], axes: Sequence[_Axis]
) -> list[jax.Array]:
    """`function`, which takes members of these shapes, over the axes of the operands."""
    # JAX names the mesh when it traces a derivative, and its caches tell an empty one from none.
    mesh = jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh())
    with usual_settings(), jax.enable_x64(True), mesh:
        closed = jax.make_jaxpr(function)(*shapes)
    shared = (False,) * len(closed.consts)
    axes = tuple(_Axis(size, shared + tuple(flags)) for size, flags in axes)
    return _member.bind(*closed.consts, *operands, jaxpr=closed.jaxpr, axes=axes)


@_member.def_effectful_abstract_eval
def _shapes(*_: Any, jaxpr: _Jaxpr, axes: tuple[_Axis, ...]) -> tuple[list[Any], Any]:
    def stacked(member: Any, size: int) -> Any:
        sharding = member.sharding.update(spec=PartitionSpec(None, *member.sharding.spec))
        return member.update(shape=(size, *member.shape), sharding=sharding)

    results = _results(jaxpr)
    for axis in axes:
        results = [stacked(own, axis.size) for own in results]
    return results, jaxpr.effects


def _over(function: _Flat, axis: _Axis, block: int, *operands: jax.Array) -> list[jax.Array]:
    size, flags = axis
    batched = jax.vmap(function, tuple(0 if flag else None for flag in flags))
    if size <= block:
        return batched(*operands)
    steps = -(-size // block)
    cut = Cut(shares=-(-size // steps), chunks=steps, run=1)
    blocks = [*map(cut.apart, repeat_last_row([*compress(operands, flags)], cut.filled))]
    results = jax.lax.map(lambda own: batched(*filled_in(flags, own, operands)), blocks)
    return jax.tree.map(lambda own: cut.together(own)[:size], results)


def _in_blocks(
    block: int, *operands: jax.Array, jaxpr: _Jaxpr, axes: tuple[_Axis, ...]
) -> list[jax.Array]:
    function = _evaluated(jaxpr)
    for axis in axes:  # the innermost first
        function = functools.partial(_over, function, axis, block)
        block = max(block // max(axis.size, 1), 1)
    with usual_settings(), jax.enable_x64(True):
        return function(*operands)


for _platform, _block in (("cpu", _BLOCK), (None, sys.maxsize)):
    _rule = mlir.lower_fun(functools.partial(_in_blocks, _block), multiple_results=True)
    mlir.register_lowering(_member, _rule, platform=_platform)


@_member.def_impl
def _at_once(*operands: jax.Array, **params: Any) -> list[jax.Array]:
    """Only under `disable_jit`, or when a trace is evaluated step by step."""
    with usual_settings():
        return jax.jit(functools.partial(_member.bind, **params))(*operands)


def _batched(
    axis: Any, operands: Sequence[jax.Array], places: Sequence[int | None], **params: Any
) -> tuple[list[jax.Array], list[int | None]]:
    flags = tuple(place is not None for place in places)
    if any(flags):
        moved = [
            jnp.moveaxis(a, i, 0) for a, i in zip(operands, places, strict=True) if i is not None
        ]
        operands = filled_in(flags, moved, operands)
        params["axes"] += (_Axis(axis.size, flags),)
    results = _member.bind(*operands, **params)
    return results, [0 if any(flags) else None] * len(results)


def _pruned(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    equation = others[-1]  # JAX 0.12 passes one more argument before it
    if not (any(used) or equation.effects):
        return [False] * len(equation.invars), None
    params = equation.params | {"jaxpr": _giving(equation.params["jaxpr"], used)}
    kept = equation.replace(outvars=[*compress(equation.outvars, used)], params=params)
    return [True] * len(equation.invars), kept


def _jvp(
    primals: Sequence[jax.Array],
    tangents: Sequence[Any],
    jaxpr: _Jaxpr,
    axes: tuple[_Axis, ...],
) -> tuple[list[jax.Array], list[Any]]:
    moving = [not isinstance(own, ad.Zero) for own in tangents]
    smooth = [jnp.issubdtype(own.dtype, jnp.floating) for own in _results(jaxpr)]
    found: dict[str, Any] = {}

    def forwards(*operands: jax.Array) -> list[jax.Array]:
        def of_moving(*own: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
            results = _evaluated(jaxpr)(*filled_in(moving, own, operands))
            return [*compress(results, smooth)], results

        policy = jax.checkpoint_policies.save_only_these_names(KEPT)
        lean = jax.checkpoint(of_moving, policy=policy, prevent_cse=False)
        _, linear, results = jax.linearize(lean, *compress(operands, moving), has_aux=True)
        found["linear"], leaves = hoist(linear, *compress(_operands(jaxpr), moving))
        # An operand is not kept a second time, and a constant not for each member.
        kept = [own for own in leaves if isinstance(own, jax.core.Tracer)]
        kept = [own for own in kept if not any(own is other for other in operands)]
        places = {id(own): i for i, own in enumerate((*operands, *kept))}
        found["leaves"] = [places.get(id(own), own) for own in leaves]
        found["shapes"] = [jax.typeof(own) for own in kept]
        return [*results, *kept]

    results = _apply(forwards, _operands(jaxpr), primals, axes)
    results, kept = results[: len(smooth)], results[len(smooth) :]

    def linear(*operands: jax.Array) -> list[jax.Array]:
        leaves = [operands[own] if type(own) is int else own for own in found["leaves"]]
        return found["linear"](leaves, *operands[len(primals) + len(kept) :])

    changes = _apply(
        linear,
        [*_operands(jaxpr), *found["shapes"], *compress(_operands(jaxpr), moving)],
        [*primals, *kept, *compress(tangents, moving)],
        [_Axis(n, (*flags, *[True] * len(kept), *compress(flags, moving))) for n, flags in axes],
    )
    still = [ad.Zero(jax.typeof(own).to_tangent_aval()) for own in results]
    return results, filled_in(smooth, changes, still)


def _transposed(
    cotangents: Sequence[Any], *operands: Any, jaxpr: _Jaxpr, axes: tuple[_Axis, ...]
) -> list[jax.Array | None]:
    linear = [ad.is_undefined_primal(own) for own in operands]
    known, live = [not own for own in linear], [not isinstance(own, ad.Zero) for own in cotangents]
    if not any(live):
        return [None] * len(operands)
    jaxpr = _giving(jaxpr, live)

    def backwards(*own: jax.Array) -> list[jax.Array]:
        given = filled_in(known, own, _operands(jaxpr))
        transposed = jax.linear_transpose(
            lambda *unknown: _evaluated(jaxpr)(*filled_in(linear, unknown, given)),
            *compress(given, linear),
        )
        return [*transposed([*own[sum(known) :]])]

    changes = _apply(
        backwards,
        [*compress(_operands(jaxpr), known), *_results(jaxpr)],
        [*compress(operands, known), *compress(cotangents, live)],
        [_Axis(size, (*compress(flags, known), *[True] * sum(live))) for size, flags in axes],
    )
    # What the members share gets the sum of their changes.
    shared = [
        tuple(place for place, axis in enumerate(reversed(axes)) if not axis.flags[i])
        for i in compress(range(len(operands)), linear)
    ]
    sums = [own.sum(over) for own, over in zip(changes, shared, strict=True)]
    return filled_in(linear, sums, [None] * len(operands))


batching.fancy_primitive_batchers[_member] = _batched
pe.dce_rules[_member] = _pruned
ad.primitive_jvps[_member] = _jvp
ad.primitive_transposes[_member] = _transposed


def blockwise(value: Callable[..., Tree], differentiable: Callable[..., Tree], *args: Tree) -> Tree:
    """`value(*args)`, with the derivatives of `differentiable`, which gives the same result."""
    leaves, structure = jax.tree.flatten(args)
    leaves, found = [jnp.asarray(leaf) for leaf in leaves], []
    call = jax.custom_jvp(lambda *leaves: value(*jax.tree.unflatten(structure, leaves)))

    @functools.partial(call.defjvp, symbolic_zeros=True)
    def _(primals: tuple[Tree, ...], tangents: tuple[Tree, ...]) -> Tree:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]

        def of_moving(*own: Tree) -> Tree:
            return differentiable(*jax.tree.unflatten(structure, filled_in(moving, own, primals)))

        return jax.jvp(of_moving, (*compress(primals, moving),), (*compress(tangents, moving),))

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        results, shape = jax.tree.flatten(call(*leaves))
        found.append(shape)
        return results

    results = _apply(flat, [jax.typeof(leaf) for leaf in leaves], leaves, ())
    return jax.tree.unflatten(found[0], results)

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

from jaxsmooth._core.types import Tree
from jaxsmooth._host.settings import usual_settings
from jaxsmooth._moments.chunks import repeat_last_row, strided, unstrided
from jaxsmooth._tuning.optimum import KEPT

_BLOCK = 8  # more compile more slowly, and fewer pay more for each call of a loop

_Flat: TypeAlias = Callable[..., list[jax.Array]]

_member = type(jax.lax.add_p)("jaxsmooth_fits")  # `jax.extend` has the class, but is slow to import
_member.multiple_results = True


class _Axis(NamedTuple):
    """One `vmap`. It is a leading axis of the flagged operands, and of every result."""

    size: int
    flags: tuple[bool, ...]


def _merged(flags: Sequence[bool], chosen: Sequence[Tree], others: Sequence[Tree]) -> list[Tree]:
    """`others`, with the chosen ones in the flagged places."""
    queue = iter(chosen)
    return [next(queue) if flag else other for flag, other in zip(flags, others, strict=True)]


class _Program(NamedTuple):
    """The trace of one member. Its constants are its first operands."""

    jaxpr: Any

    @property
    def operands(self) -> list[Any]:
        return [own.aval for own in (*self.jaxpr.constvars, *self.jaxpr.invars)]

    @property
    def results(self) -> list[Any]:
        return [own.aval for own in self.jaxpr.outvars]

    def run(self, *operands: jax.Array) -> list[jax.Array]:
        count = len(self.jaxpr.constvars)
        return jax.core.eval_jaxpr(self.jaxpr, operands[:count], *operands[count:])

    def giving(self, wanted: Sequence[bool]) -> "_Program":
        return _Program(pe.dce_jaxpr(self.jaxpr, list(wanted), instantiate=True)[0])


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
    return _member.bind(*closed.consts, *operands, program=_Program(closed.jaxpr), axes=axes)


@_member.def_effectful_abstract_eval
def _shapes(*_: Any, program: _Program, axes: tuple[_Axis, ...]) -> tuple[list[Any], Any]:
    from jax.extend import core

    home: Any = core if hasattr(core, "unmapped_aval") else jax.core  # before JAX 0.10
    results = program.results
    for axis in axes:
        results = [home.unmapped_aval(axis.size, 0, own) for own in results]
    return results, program.jaxpr.effects


def _over(function: _Flat, axis: _Axis, block: int, *operands: jax.Array) -> list[jax.Array]:
    size, flags = axis
    batched = jax.vmap(function, tuple(0 if flag else None for flag in flags))
    if size <= block:
        return batched(*operands)
    steps = -(-size // block)
    blocks = strided(
        repeat_last_row([*compress(operands, flags)], steps * -(-size // steps)), steps
    )
    return unstrided(jax.lax.map(lambda own: batched(*_merged(flags, own, operands)), blocks), size)


def _in_blocks(
    block: int, *operands: jax.Array, program: _Program, axes: tuple[_Axis, ...]
) -> list[jax.Array]:
    function: _Flat = program.run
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
        operands = _merged(flags, moved, operands)
        params["axes"] += (_Axis(axis.size, flags),)
    results = _member.bind(*operands, **params)
    return results, [0 if any(flags) else None] * len(results)


def _pruned(used: list[bool], *others: Any) -> tuple[list[bool], Any]:
    equation = others[-1]  # JAX 0.12 passes one more argument before it
    if not (any(used) or equation.effects):
        return [False] * len(equation.invars), None
    params = equation.params | {"program": equation.params["program"].giving(used)}
    kept = equation.replace(outvars=[*compress(equation.outvars, used)], params=params)
    return [True] * len(equation.invars), kept


def _jvp(
    primals: Sequence[jax.Array],
    tangents: Sequence[Any],
    program: _Program,
    axes: tuple[_Axis, ...],
) -> tuple[list[jax.Array], list[Any]]:
    moving = [not isinstance(own, ad.Zero) for own in tangents]
    smooth = [jnp.issubdtype(own.dtype, jnp.floating) for own in program.results]
    found: dict[str, Any] = {}

    def forwards(*operands: jax.Array) -> list[jax.Array]:
        def of_moving(*own: jax.Array) -> tuple[list[jax.Array], list[jax.Array]]:
            results = program.run(*_merged(moving, own, operands))
            return [*compress(results, smooth)], results

        policy = jax.checkpoint_policies.save_only_these_names(KEPT)
        lean = jax.checkpoint(of_moving, policy=policy, prevent_cse=False)
        _, linear, results = jax.linearize(lean, *compress(operands, moving), has_aux=True)
        leaves, found["linear"] = jax.tree.flatten(linear)
        # An operand is not kept a second time, and a constant not for each member.
        kept = [own for own in leaves if isinstance(own, jax.core.Tracer)]
        kept = [own for own in kept if not any(own is other for other in operands)]
        places = {id(own): i for i, own in enumerate((*operands, *kept))}
        found["leaves"] = [(places.get(id(own)), own) for own in leaves]
        found["shapes"] = [jax.typeof(own) for own in kept]
        return [*results, *kept]

    results = _apply(forwards, program.operands, primals, axes)
    results, kept = results[: len(smooth)], results[len(smooth) :]

    def linear(*operands: jax.Array) -> list[jax.Array]:
        leaves = [own if place is None else operands[place] for place, own in found["leaves"]]
        return jax.tree.unflatten(found["linear"], leaves)(*operands[len(primals) + len(kept) :])

    changes = _apply(
        linear,
        [*program.operands, *found["shapes"], *compress(program.operands, moving)],
        [*primals, *kept, *compress(tangents, moving)],
        [_Axis(n, (*flags, *[True] * len(kept), *compress(flags, moving))) for n, flags in axes],
    )
    still = [ad.Zero(jax.typeof(own).to_tangent_aval()) for own in results]
    return results, _merged(smooth, changes, still)


def _transposed(
    cotangents: Sequence[Any], *operands: Any, program: _Program, axes: tuple[_Axis, ...]
) -> list[jax.Array | None]:
    linear = [ad.is_undefined_primal(own) for own in operands]
    known, live = [not own for own in linear], [not isinstance(own, ad.Zero) for own in cotangents]
    if not any(live):
        return [None] * len(operands)
    program = program.giving(live)

    def backwards(*own: jax.Array) -> list[jax.Array]:
        given = _merged(known, own, program.operands)
        transposed = jax.linear_transpose(
            lambda *unknown: program.run(*_merged(linear, unknown, given)), *compress(given, linear)
        )
        return [*transposed([*own[sum(known) :]])]

    changes = _apply(
        backwards,
        [*compress(program.operands, known), *program.results],
        [*compress(operands, known), *compress(cotangents, live)],
        [_Axis(size, (*compress(flags, known), *[True] * sum(live))) for size, flags in axes],
    )
    # What the members share gets the sum of their changes.
    shared = [
        tuple(place for place, axis in enumerate(reversed(axes)) if not axis.flags[i])
        for i in compress(range(len(operands)), linear)
    ]
    sums = [own.sum(over) for own, over in zip(changes, shared, strict=True)]
    return _merged(linear, sums, [None] * len(operands))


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
            return differentiable(*jax.tree.unflatten(structure, _merged(moving, own, primals)))

        return jax.jvp(of_moving, (*compress(primals, moving),), (*compress(tangents, moving),))

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        results, shape = jax.tree.flatten(call(*leaves))
        found.append(shape)
        return results

    results = _apply(flat, [jax.typeof(leaf) for leaf in leaves], leaves, ())
    return jax.tree.unflatten(found[0], results)

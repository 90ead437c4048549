"""What XLA gets of a call: its program with all that is constant worked out, over its batch."""

import sys
from collections.abc import Callable, Sequence
from itertools import compress

import jax

from jaxsmooth._backend.primitive.blocks import Axis, over_axes
from jaxsmooth._backend.primitive.program import NAME, Program
from jaxsmooth._backend.replay.flow import shared_and_own
from jaxsmooth._backend.replay.folding import folded
from jaxsmooth._backend.replay.operation import UnsupportedError
from jaxsmooth._backend.replay.steps import Body, Step, Trace
from jaxsmooth._backend.replay.trace import flattened
from jaxsmooth._backend.threads import one_blas_thread
from jaxsmooth._backend.tree import filled_in
from jaxsmooth._backend.xla.retrace import Target, as_function

_Flat = Callable[..., list[jax.Array]]


def _can_be_retraced(trace: Trace) -> bool:
    """A step with a function of its own, such as `shard_map`, is not bound like the others."""
    has_sizes = all(isinstance(n, int) for kind in trace.types for n in kind.shape)
    return has_sizes and not any(
        step.primitive.call_primitive or step.name == "shard_map" for step in trace.main.all_steps()
    )


def _around_constants(trace: Trace, call: Step) -> Step:
    """An inner call, with the constants that its members share as part of its program."""
    program = call.params["program"]
    axes = call.params["axes"]
    passed = [
        value not in trace.constants or any(axis.operands[i] for axis in axes)
        for i, value in enumerate(call.operands)
    ]
    if all(passed):
        return call
    constants = [trace.constants.get(value) for value in call.operands]

    def of_the_rest(*rest: jax.Array) -> list[jax.Array]:
        return program.call(*filled_in(passed, rest, constants))

    params = {
        **call.params,
        "program": Program(of_the_rest, [*compress(program.arguments, passed)], program.options),
        "axes": tuple(axis._replace(operands=(*compress(axis.operands, passed),)) for axis in axes),
    }
    return call._replace(params=params, operands=tuple(compress(call.operands, passed)))


def _with_constants_inside(trace: Trace, body: Body) -> Body:
    steps = []
    for step in body.steps:
        bodies = tuple(_with_constants_inside(trace, inner) for inner in step.bodies)
        step = step._replace(bodies=bodies)
        steps.append(_around_constants(trace, step) if step.name == NAME else step)
    return body._replace(steps=steps)


def _member_trace(program: Program, target: Target, for_vmap: bool) -> Trace | None:
    try:
        trace = flattened(program.jaxpr, target is not Target.ACCELERATOR, for_vmap=for_vmap)
    except UnsupportedError:
        return None
    if not _can_be_retraced(trace):
        return None
    with one_blas_thread():
        trace = folded(trace)
    return trace._replace(main=_with_constants_inside(trace, trace.main))


def _one_by_one(trace: Trace, axes: Sequence[Axis]) -> _Flat:
    """What the members of the innermost axis share is worked out once, before them."""
    innermost, *outer = axes
    shared, own = shared_and_own(trace, set(compress(trace.main.arguments, innermost.operands)))
    shared_work = as_function(shared, Target.CPU_KERNELS)
    axis = innermost._replace(operands=innermost.operands + (False,) * len(shared.main.results))
    own_work = over_axes(as_function(own, Target.CPU_KERNELS), [axis], 1)

    def over_innermost(*operands: jax.Array) -> list[jax.Array]:
        unmapped = compress(operands, (not flag for flag in innermost.operands))
        return own_work(*operands, *shared_work(*unmapped))

    return over_axes(over_innermost, outer, 1)


def function_to_lower(program: Program, axes: Sequence[Axis], target: Target) -> _Flat:
    """The function that a call stands for. Only an accelerator takes a batch whole."""
    in_kernels = target is Target.CPU_KERNELS
    trace = _member_trace(program, target, for_vmap=bool(axes) and not in_kernels)
    if trace is not None and axes and in_kernels:
        return _one_by_one(trace, axes)
    member = program.call if trace is None else as_function(trace, target)
    block = sys.maxsize if target is Target.ACCELERATOR else program.options.block
    return over_axes(member, axes, block)

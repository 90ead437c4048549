"""What XLA gets of a call: its program with all that is constant worked out, over its batch."""

import sys
from collections.abc import Callable, Sequence
from enum import Enum, auto
from itertools import compress

import jax

from jaxsmooth._backend.primitive.program import NAME, Program
from jaxsmooth._backend.replay.flow import shared_and_own
from jaxsmooth._backend.replay.folding import folded
from jaxsmooth._backend.replay.steps import Body, Step, Trace
from jaxsmooth._backend.threads import one_blas_thread
from jaxsmooth._backend.tree import filled_in
from jaxsmooth._backend.xla.accelerators import accelerator_steps, for_accelerator
from jaxsmooth._backend.xla.blocks import Axis, over_axes
from jaxsmooth._backend.xla.cpu import for_cpu
from jaxsmooth._backend.xla.retrace import retraceable

_Flat = Callable[..., list[jax.Array]]


class Target(Enum):
    """What a function is lowered for."""

    ACCELERATOR = auto()
    CPU = auto()
    CPU_KERNELS = auto()  # see `xla/kernels.py`


# Since JAX 0.12, XLA compiles each step of a marked call by itself, so the mark only costs time.
ONE_CPU = Target.CPU_KERNELS if jax.__version_info__ < (0, 12) else Target.CPU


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


def _prepared(trace: Trace) -> Trace:
    with one_blas_thread():
        trace = folded(trace)
    return trace._replace(main=_with_constants_inside(trace, trace.main))


def _one_by_one(trace: Trace, axes: Sequence[Axis]) -> _Flat:
    """What the members of the innermost axis share is worked out once, before them."""
    innermost, *outer = axes
    shared, own = shared_and_own(trace, set(compress(trace.main.arguments, innermost.operands)))
    shared_work = for_cpu(shared, joined=True)
    axis = innermost._replace(operands=innermost.operands + (False,) * len(shared.main.results))
    own_work = over_axes(for_cpu(own, joined=True), [axis], 1)

    def over_innermost(*operands: jax.Array) -> list[jax.Array]:
        unmapped = compress(operands, (not flag for flag in innermost.operands))
        return own_work(*operands, *shared_work(*unmapped))

    return over_axes(over_innermost, outer, 1)


def function_to_lower(program: Program, axes: Sequence[Axis], target: Target) -> _Flat:
    """The function that a call stands for."""
    joined = target is Target.CPU_KERNELS
    if target is Target.ACCELERATOR:
        trace = accelerator_steps(program.jaxpr)
        block = sys.maxsize  # without the steps, there is no telling what a member needs
    else:
        trace = retraceable(program.jaxpr, "cpu", for_vmap=bool(axes) and not joined)
        block = program.options.block
    if trace is None:
        return over_axes(program.call, axes, block)
    trace = _prepared(trace)
    if target is Target.ACCELERATOR:
        return for_accelerator(trace, axes)
    if axes and joined:
        return _one_by_one(trace, axes)
    return over_axes(for_cpu(trace, joined), axes, block)

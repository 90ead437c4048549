"""A trace as a function that suits a GPU, in two passes.

The first makes the arrays large: it takes many members of a batch at once, and many turns of any
loop whose turns are independent. `room.py` says how many. The second pass sees the sizes that this
has led to, and gives sums and products the form that suits them.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax

from jaxsmooth._backend.replay.hoisting import hoisted
from jaxsmooth._backend.replay.steps import Step, Trace
from jaxsmooth._backend.replay.trace import CRAMPED, ROOMY
from jaxsmooth._backend.xla.blocks import Axis, over_axes
from jaxsmooth._backend.xla.products import accelerated_product
from jaxsmooth._backend.xla.retrace import Retracer, retraceable
from jaxsmooth._backend.xla.room import (
    CROWDING,
    Abreast,
    is_worth_unrolling,
    members_with_room,
    peak_bytes,
    turns_abreast,
)
from jaxsmooth._backend.xla.sums import summed_without_atomics

_Flat = Callable[..., list[Any]]


class _Widening(Retracer):
    """`vmap` will run it for so many `members` at once, which leaves that much less to spare."""

    def __init__(self, trace: Trace, members: int = 1) -> None:
        super().__init__(hoisted(trace, for_xla=True))
        self._members = members

    def results_of(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        if step.name == "scan":
            abreast = turns_abreast(self._trace, step, self._members)
            if abreast.first > 1:
                return self._side_by_side(step, operands, abreast)
            if is_worth_unrolling(step):
                return self._unrolled(step, operands)
        return super().results_of(step, operands)

    def _side_by_side(self, scan: Step, stacks: list[Any], abreast: Abreast) -> Sequence[Any]:
        count = abreast.first
        first = self._in_blocks(scan, [stack[:count] for stack in stacks], count, count)
        n_later = scan.params["length"] - count
        if not n_later:
            return first
        later = self._in_blocks(scan, [stack[count:] for stack in stacks], n_later, abreast.later)
        return [jax.lax.concatenate(parts, 0) for parts in zip(first, later, strict=True)]

    def _in_blocks(self, scan: Step, stacks: list[Any], length: int, most: int) -> Sequence[Any]:
        axis = Axis(length, (True,) * len(stacks), (True,) * len(scan.results))
        in_blocks = over_axes(lambda *slices: self.run(scan.bodies[0], slices), [axis], most)
        members = self._members
        self._members = members * min(length, most)
        results = in_blocks(*stacks)
        self._members = members
        return results

    def _unrolled(self, scan: Step, operands: list[Any]) -> Sequence[Any]:
        state = operands[: scan.n_state]
        for i in range(scan.params["length"])[:: -1 if scan.params["reverse"] else 1]:
            slices = (stack[i] for stack in operands[scan.n_state :])
            state = self.run(scan.bodies[0], [*state, *slices])
        return state


class OnAccelerator(_Widening):
    def results_of(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        if step.name == "dot_general":
            return [accelerated_product(*operands, **step.params)]
        if step.name == "scatter-add":
            total = summed_without_atomics(*operands, **step.params)
            if total is not None:
                return [total]
        return super().results_of(step, operands)


def accelerator_steps(program: Any) -> Trace | None:
    """Those of a closed jaxpr. Long chunks of rows can be too much if it holds a batch already."""
    roomy = retraceable(program, ROOMY, for_vmap=True)
    if roomy is None or peak_bytes(roomy) <= CROWDING:
        return roomy
    cramped = retraceable(program, CRAMPED, for_vmap=True)
    return cramped if cramped and 2 * peak_bytes(cramped) < peak_bytes(roomy) else roomy


def for_accelerator(trace: Trace, axes: Sequence[Axis] = ()) -> _Flat:
    """The function of some `accelerator_steps`, over these axes."""
    mapped = [i for i in trace.main.arguments if any(axis.operands[i] for axis in axes)]
    members = math.prod(axis.size for axis in axes)
    if members > 1:
        members = min(members, members_with_room(trace, mapped))
    members = max(members, 1)
    widened = over_axes(_Widening(trace, members), axes, members)

    def function(*arguments: Any) -> list[Any]:
        whole = retraceable(jax.make_jaxpr(widened)(*arguments), ROOMY, for_vmap=False)
        return widened(*arguments) if whole is None else OnAccelerator(whole)(*arguments)

    return function


def suited_to(
    platform: str, function: Callable[..., Any], static_argnums: Sequence[int] = ()
) -> Callable[..., Any]:
    """A function of pytrees, shaped for this platform. It must close over nothing traced."""

    @functools.wraps(function)
    def on_accelerator(*arguments: Any) -> Any:
        traced = jax.make_jaxpr(function, static_argnums, return_shape=True)
        program, shapes = traced(*arguments)
        trace = accelerator_steps(program)
        if trace is None:
            return function(*arguments)
        arrays = [tree for i, tree in enumerate(arguments) if i not in static_argnums]
        results = for_accelerator(trace)(*jax.tree.leaves(arrays))
        return jax.tree.unflatten(jax.tree.structure(shapes), results)

    return function if platform == "cpu" else on_accelerator

"""From a list of steps back to a JAX function.

It has no custom derivative, no repeated step and no inner `jit` but its kernels. So JAX batches and
lowers it sooner than the function that it came from. It must not be differentiated.
"""

from collections.abc import Callable, Sequence
from enum import Enum, auto
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from jaxsmooth._backend.replay.hoisting import hoisted
from jaxsmooth._backend.replay.steps import Body, Step, Trace
from jaxsmooth._backend.xla.fences import hidden_one, worth_a_fence
from jaxsmooth._backend.xla.kernels import SPELLED_OUT, call_as_kernel, in_kernels
from jaxsmooth._backend.xla.products import is_short, written_out
from jaxsmooth._backend.xla.windows import has_many_parts, joined_as_sum


class Target(Enum):
    """What a function is retraced for."""

    ACCELERATOR = auto()
    CPU = auto()
    CPU_KERNELS = auto()  # see `kernels.py`


# Since JAX 0.12, XLA compiles each step of a marked call by itself, so the mark only costs time.
ONE_CPU = Target.CPU_KERNELS if jax.__version_info__ < (0, 12) else Target.CPU


def _already_hoisted(results: Sequence[Any]) -> list[Any]:
    """The results of a loop, marked so that XLA moves nothing out of it.

    That would take a tenth of its time, and give a kernel to each constant that it moves.
    """
    return [set_xla_metadata(x, _xla_disable_loop_instr_hoisting="true") for x in results]


def _is_uniform(array: np.ndarray) -> bool:
    return array.tobytes() == array.flat[0].tobytes() * array.size


class _Retracer:
    def __init__(self, trace: Trace, target: Target, within_kernel: bool = False) -> None:
        self._trace = trace
        self._target = target
        self._within_kernel = within_kernel
        self._values: dict[int, Any] = {}

    def run(self, body: Body, arguments: Sequence[Any]) -> list[Any]:
        outer = self._values
        self._values = outer | dict(zip(body.arguments, arguments, strict=True))
        fenced = worth_a_fence(self._trace, body) if self._within_kernel else ()
        one = hidden_one() if fenced else 1.0
        for step in body.steps:
            results = self._results(step, [self._read(i) for i in step.operands])
            if step.results[0] in fenced:
                results = [jax.lax.div(results[0], one)]
            self._values.update(zip(step.results, results, strict=True))
        results = [self._read(i) for i in body.results]
        self._values = outer
        return results

    def _read(self, position: int) -> Any:
        """A constant with one value throughout is made where it is read, so that XLA fuses it."""
        if position not in self._trace.constants:
            return self._values[position]
        constant = np.asarray(self._trace.constants[position])
        if constant.size > 1 and _is_uniform(constant):
            return jax.lax.broadcast(constant.flat[0], constant.shape)
        return constant

    def _results(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        if step.name == "kernel":
            inner = _Retracer(self._trace, self._target, within_kernel=True)
            return call_as_kernel(lambda *given: inner.run(step.bodies[0], given), operands)
        if step.name == "cond":
            return self._branches(step, *operands)
        if step.bodies:
            loop = self._while if step.name == "while" else self._scan
            return _already_hoisted(loop(step, operands))
        params = step.params
        if self._within_kernel and step.name in SPELLED_OUT:
            return [SPELLED_OUT[step.name](*operands, **params)]
        on_cpu = self._target is not Target.ACCELERATOR
        if step.name == "dot_general" and on_cpu and is_short(*operands, **params):
            return [written_out(*operands, **params)]
        if step.name == "concatenate" and not self._within_kernel and has_many_parts(*operands):
            return [joined_as_sum(*operands, **params)]
        if params.get("weak_type"):  # a loop with such a state would be traced twice
            params = {**params, "weak_type": False}
        results = step.primitive.bind(*operands, **params)
        return results if step.primitive.multiple_results else [results]

    def _branches(self, step: Step, position: Any) -> Sequence[Any]:
        if isinstance(position, np.ndarray):
            return self.run(step.bodies[np.clip(position, 0, len(step.bodies) - 1)], ())
        return jax.lax.switch(position, [lambda b=body: self.run(b, ()) for body in step.bodies])

    def _while(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        test, turn = step.bodies
        return jax.lax.while_loop(
            lambda state: self.run(test, state)[0], lambda state: self.run(turn, state), operands
        )

    def _scan(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        n_state = step.n_state
        options = {name: value for name, value in step.params.items() if name != "n_state"}

        def turn(state: list[Any], slices: list[Any]) -> tuple[list[Any], list[Any]]:
            results = self.run(step.bodies[0], [*state, *slices])
            return results[:n_state], results[n_state:]

        state, stacks = jax.lax.scan(turn, operands[:n_state], operands[n_state:], **options)
        return [*state, *stacks]


def as_function(trace: Trace, target: Target) -> Callable[..., list[Any]]:
    """The function of flat arguments that these steps make. It is for use within a JAX trace."""
    trace = hoisted(trace, for_xla=True)
    if target is Target.CPU_KERNELS:
        trace = in_kernels(trace)
    return lambda *arguments: _Retracer(trace, target).run(trace.main, arguments)

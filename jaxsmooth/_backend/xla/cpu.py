"""A trace as a function that XLA compiles quickly for a CPU."""

from collections.abc import Collection, Sequence
from typing import Any

import jax

from jaxsmooth._backend.replay.hoisting import hoisted
from jaxsmooth._backend.replay.steps import Body, Step, Trace
from jaxsmooth._backend.xla.fences import hidden_one, worth_a_fence
from jaxsmooth._backend.xla.kernels import SPELLED_OUT, call_as_kernel, in_kernels
from jaxsmooth._backend.xla.products import is_short, written_out
from jaxsmooth._backend.xla.retrace import Retracer


class _WithinKernel(Retracer):
    _fenced: Collection[int] = ()  # in the body that is being run
    _one: Any = 1.0

    def run(self, body: Body, arguments: Sequence[Any]) -> list[Any]:
        outer = self._fenced, self._one
        self._fenced = worth_a_fence(self._trace, body)
        self._one = hidden_one() if self._fenced else 1.0
        results = super().run(body, arguments)
        self._fenced, self._one = outer
        return results

    def results_of(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        if step.bodies:
            return super().results_of(step, operands)
        if step.name in SPELLED_OUT:
            results: Sequence[Any] = [SPELLED_OUT[step.name](*operands, **step.params)]
        else:
            results = self._bound(step, operands)
        return [jax.lax.div(results[0], self._one)] if step.results[0] in self._fenced else results


class _OnCpu(Retracer):
    def results_of(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        if step.name == "kernel":
            inner = _WithinKernel(self._trace)
            return call_as_kernel(lambda *given: inner.run(step.bodies[0], given), operands)
        if step.name == "dot_general" and is_short(*operands, **step.params):
            return [written_out(*operands, **step.params)]
        return super().results_of(step, operands)


def for_cpu(trace: Trace, joined: bool) -> Retracer:
    """If its small steps are `joined` into kernels, the function must not be batched."""
    trace = hoisted(trace, for_xla=True)
    return _OnCpu(in_kernels(trace) if joined else trace)

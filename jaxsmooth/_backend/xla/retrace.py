"""From a list of steps back to a JAX function.

It has no custom derivative, no repeated step and no inner `jit` but its kernels. So JAX batches and
lowers it sooner than the function that it came from. It must not be differentiated.
"""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata

from jaxsmooth._backend.replay.operation import UnsupportedError
from jaxsmooth._backend.replay.steps import Body, Step, Trace
from jaxsmooth._backend.replay.trace import flattened
from jaxsmooth._backend.xla.windows import has_many_parts, joined_as_sum


def retraceable(program: Any, platform: str, for_vmap: bool) -> Trace | None:
    """As `flattened`, or None if the steps could not be handed back to JAX."""
    try:
        trace = flattened(program, platform, for_vmap=for_vmap)
    except UnsupportedError:
        return None
    has_sizes = all(isinstance(n, int) for kind in trace.types for n in kind.shape)
    # A step with a function of its own, such as `shard_map`, is not bound like the others.
    holds_function = any(
        step.primitive.call_primitive or step.name == "shard_map" for step in trace.main.all_steps()
    )
    return trace if has_sizes and not holds_function else None


def _is_uniform(array: np.ndarray) -> bool:
    return array.tobytes() == array.flat[0].tobytes() * array.size


class Retracer:
    """The function of flat arguments that a hoisted trace makes, for use within a JAX trace.

    A platform's subclass puts other steps in the place of some.
    """

    def __init__(self, trace: Trace) -> None:
        self._trace = trace
        self._values: dict[int, Any] = {}

    def __call__(self, *arguments: Any) -> list[Any]:
        return self.run(self._trace.main, arguments)

    def run(self, body: Body, arguments: Sequence[Any]) -> list[Any]:
        outer = self._values
        self._values = outer | dict(zip(body.arguments, arguments, strict=True))
        for step in body.steps:
            results = self.results_of(step, [self._read(i) for i in step.operands])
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

    def results_of(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        if step.name == "cond":
            return self._branches(step, *operands)
        if step.bodies:
            loop = self._while if step.name == "while" else self._scan
            return self._already_hoisted(loop(step, operands))
        if step.name == "concatenate" and has_many_parts(*operands):
            return [joined_as_sum(*operands, **step.params)]
        return self._bound(step, operands)

    def _bound(self, step: Step, operands: list[Any]) -> Sequence[Any]:
        params = step.params
        if params.get("weak_type"):  # a loop with such a state would be traced twice
            params = {**params, "weak_type": False}
        results = step.primitive.bind(*operands, **params)
        return results if step.primitive.multiple_results else [results]

    def _already_hoisted(self, results: Sequence[Any]) -> Sequence[Any]:
        """The results of a loop, marked so that XLA moves nothing out of it.

        That would take a tenth of its time, and give a kernel to each constant that it moves.
        """
        return [set_xla_metadata(x, _xla_disable_loop_instr_hoisting="true") for x in results]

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

"""A call on concrete arrays, as under a `vmap` or a `grad` that has no `jit` around it.

NumPy replays the program, for any size of batch and with nothing to compile. That is a few times
slower than XLA. So once a program's replays have cost about as much as compiling it would, or a
batch is so long that they will, one block of it is compiled.
"""

import functools
import math
from collections import deque
from collections.abc import Sequence
from itertools import compress

import jax
import numpy as np

from jaxsmooth._backend.compile import quick_jit
from jaxsmooth._backend.primitive.lowering import Target, function_to_lower
from jaxsmooth._backend.primitive.program import NAME, Flags, Program, derived
from jaxsmooth._backend.replay.effort import Budget, OverBudgetError
from jaxsmooth._backend.replay.hoisting import hoisted
from jaxsmooth._backend.replay.operation import Operation, Routine, UnsupportedError, count_points
from jaxsmooth._backend.replay.plan import ReplayPlan
from jaxsmooth._backend.replay.planner import make_plan
from jaxsmooth._backend.replay.steps import Trace
from jaxsmooth._backend.replay.trace import flattened
from jaxsmooth._backend.types import Array
from jaxsmooth._backend.xla.blocks import Axis

_Arrays = Sequence[np.ndarray]

_SECONDS_PER_STEP = 2e-3  # that compiling takes
_LEAST_STEPS = 50  # however few it has, a program takes as long as these
_CELLS = 4_000_000  # members go together while their largest array stays below this many entries


class _Batch:
    """The operands of a call, with all its axes as one axis of members."""

    def __init__(self, program: Program, axes: Sequence[Axis], operands: _Arrays) -> None:
        self._axes = axes[::-1]  # the outermost first, as in the arrays
        self._shape = tuple(axis.size for axis in self._axes)
        self.operands = operands
        self.size = math.prod(self._shape)
        self.mapped = tuple(any(axis.operands[i] for axis in axes) for i in range(len(operands)))
        self._results = [np.empty((self.size, *kind.shape), kind.dtype) for kind in program.results]
        self.done = 0  # members

    def lots(self, most: int) -> list[np.ndarray]:
        """The members, in lots of about equal size."""
        return np.array_split(np.arange(self.size), -(-self.size // most)) if self.size else []

    def stacks(self, members: np.ndarray) -> dict[int, np.ndarray]:
        """The mapped operands of these members, by their positions."""
        places = np.unravel_index(members, self._shape or (1,))
        stacks = {}
        for i in compress(range(len(self.mapped)), self.mapped):
            index = [
                place for place, axis in zip(places, self._axes, strict=True) if axis.operands[i]
            ]
            stacks[i] = self.operands[i][tuple(index)]
        return stacks

    def record(self, count: int, results: Sequence[Array]) -> None:
        """The results of so many more members. One that they share may come without their axis."""
        for stack, result in zip(self._results, map(np.asarray, results), strict=True):
            stack[self.done : self.done + count] = (
                result[:count] if result.ndim == stack.ndim else result
            )
        self.done += count

    def results(self) -> list[np.ndarray]:
        results = []
        for i, stack in enumerate(self._results):
            result = stack.reshape(self._shape + stack.shape[1:])
            summed = tuple(j for j, axis in enumerate(self._axes) if not axis.results[i])
            results.append(result.sum(summed) if summed else result)
        return results


@derived
def _steps(program: Program) -> Trace:
    return hoisted(flattened(program.jaxpr))


def _count_steps(program: Program) -> int:
    steps = list(_steps(program).main.all_steps())
    return len(steps) + sum(_count_steps(s.params["program"]) for s in steps if s.name == NAME)


@derived
def _budget(program: Program) -> Budget:
    try:
        return Budget(_SECONDS_PER_STEP * max(_count_steps(program), _LEAST_STEPS))
    except UnsupportedError:
        return Budget(0.0)


def _inner_call(op: Operation) -> Routine:
    """The replay's rule for a call within a program. That may be compiled by itself."""
    program = op.params["program"]

    def run(*operands: np.ndarray) -> list[np.ndarray]:
        axes = op.params["axes"]
        if op.lead:
            size = count_points(operands, op.varies)
            axes = (*axes, Axis(size, op.varies, (True,) * len(program.results)))
        return call_on_host(program, axes, operands)

    return run


@derived
def _plan(program: Program, mapped: Flags) -> ReplayPlan:
    varying = np.flatnonzero(mapped).tolist()
    return make_plan(_steps(program), varying, rules={NAME: _inner_call}, crowded=bool(varying))


def _replay(program: Program, batch: _Batch, budget: Budget) -> None:
    """Replay the members, for as long as the budget can be expected to last for all of them."""
    plan = _plan(program, batch.mapped)
    prepared = plan.prepared(batch.operands)
    for members in batch.lots(max(_CELLS // max(plan.widest, 1), 1)):
        before = budget.left
        batch.record(len(members), plan.at_points(prepared, batch.stacks(members)))
        per_member = (before - budget.left) / len(members)
        if per_member * (batch.size - batch.done) > budget.left:
            raise OverBudgetError


@functools.partial(quick_jit, static_argnums=(0, 1))
def _compiled_block(program: Program, axes: tuple[Axis, ...], *operands: Array) -> list[jax.Array]:
    """With the options of `quick_jit`, joined kernels would run slower."""
    return function_to_lower(program, axes, Target.CPU)(*operands)


def _run_compiled(program: Program, batch: _Batch) -> None:
    """Every call has one shape. The last is filled up with copies of the last member."""
    size = min(program.options.block, batch.size) or 1
    axes = (Axis(size, batch.mapped, (True,) * len(program.results)),) * any(batch.mapped)
    operands = dict(enumerate(batch.operands))
    running: deque[tuple[int, Sequence[Array]]] = deque()  # one is read while XLA runs the next
    for first in range(batch.done, batch.size, size):
        members = np.minimum(first + np.arange(size), batch.size - 1)
        operands |= batch.stacks(members)
        results = _compiled_block(program, axes, *operands.values())
        running.append((min(size, batch.size - first), results))
        if len(running) > 1:
            batch.record(*running.popleft())
    if running:
        batch.record(*running.pop())


def call_on_host(program: Program, axes: Sequence[Axis], operands: _Arrays) -> list[np.ndarray]:
    """The results of a call. It must be made under the engine's settings."""
    batch = _Batch(program, axes, operands)
    budget = _budget(program)
    if budget.left > 0:
        try:
            with budget.charged():
                _replay(program, batch, budget)
        except (UnsupportedError, OverBudgetError):
            budget.left = 0.0
    _run_compiled(program, batch)
    return batch.results()

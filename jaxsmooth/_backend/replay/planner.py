"""From the steps of a trace to a plan: the NumPy call for each step, and which values vary."""

import functools
import math
import operator
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxsmooth._backend.replay import control
from jaxsmooth._backend.replay.effort import Effort, spend
from jaxsmooth._backend.replay.flow import dependents
from jaxsmooth._backend.replay.indexing import flat_positions, rows_rule, takes_rows
from jaxsmooth._backend.replay.operation import (
    PLAIN_DTYPES,
    Operation,
    Routine,
    Shape,
    UnsupportedError,
    at_each_point,
    broadcast,
    count_points,
    reshaper,
)
from jaxsmooth._backend.replay.plan import Call, ReplayPlan, leading_to, perform
from jaxsmooth._backend.replay.rules import ELEMENTWISE, STRUCTURAL
from jaxsmooth._backend.replay.steps import Body, Step, Trace
from jaxsmooth._backend.replay.trace import flattened, length_of

_Rules: TypeAlias = Mapping[str, Callable[[Operation], Routine]]

_LARGE = 1000  # from this many entries, a new array costs more than the call that fills it
_INDEXED = ("gather", "scatter", "scatter-add")
_SIZED = (  # the parameters that can hold a symbolic length
    "dim",
    "limit_indices",
    "padding_config",
    "reps",
    "sizes",
    "start_indices",
    "strides",
)


def _broadcast_length(*lengths: int) -> int:
    return min(lengths) and max(lengths)


def _into(ufunc: np.ufunc, position: int) -> Routine:
    return lambda *operands: ufunc(*operands, out=operands[position])


class _Planner:
    """Turns steps into NumPy calls.

    A broadcast is put off until something other than arithmetic needs the whole array.
    """

    def __init__(
        self,
        trace: Trace,
        sizes: Mapping[str, int],
        varying: Collection[int],
        rules: _Rules,
        crowded: bool,
    ) -> None:
        self._length = functools.cache(lambda symbol: length_of(str(symbol), sizes))
        self.shapes: list[Shape] = [self._resolved(kind.shape) for kind in trace.types]
        self.held = list(self.shapes)  # with length 1 where a broadcast is put off
        self.varying = dependents(trace, varying)
        self._rules: _Rules = {
            **STRUCTURAL,
            "custom_vmap_call": functools.partial(_nested, rules),
            **rules,
        }
        self._crowded = crowded
        self.calls: list[Call] = []
        self._dtypes = [kind.dtype for kind in trace.types]
        self._same: dict[int, int] = {}
        self._fresh: set[int] = set()  # values in memory of their own
        self._arithmetic: set[int] = set()  # large elementwise results in floats

    def _resolved(self, value: Any) -> Any:
        if isinstance(value, tuple | list):
            return tuple([self._resolved(item) for item in value])
        return self._length(value) if jax.export.is_symbolic_dim(value) else value

    def _derived(self, routine: Routine, operands: tuple[int, ...], held: Shape) -> int:
        """A value that the trace does not have. It stands for the first operand, if for any."""
        result = len(self.held)
        self.shapes.append(self.shapes[operands[0]] if operands else ())
        self._dtypes.append(self._dtypes[operands[0]] if operands else None)
        self.held.append(held)
        if not self.varying.isdisjoint(operands):
            self.varying.add(result)
        self.calls.append(Call(routine, operands, result))
        return result

    def whole(self, value: int) -> int:
        """The value with any broadcast carried out."""
        shape = self.shapes[value]
        lead = int(value in self.varying)
        if self.held[value] == shape:
            return value
        if value not in self._same:
            routine = lambda x: broadcast(x, x.shape[:lead] + shape)  # noqa: E731
            self._same[value] = self._derived(routine, (value,), shape)
        return self._same[value]

    def _ranked(self, value: int, rank: int) -> int:
        """A scalar at each point needs axes of its own to meet an array."""
        if len(self.held[value]) == rank or value not in self.varying:
            return value
        return self._derived(reshaper((1,) * rank, True), (value,), (1,) * rank)

    def in_place(self, calls: list[Call]) -> list[Call]:
        """The calls, with large arithmetic written over an operand that nothing else can see."""
        viewed = {i for call in calls if call.result not in self._fresh for i in call.operands}
        writable = (self._fresh & self.varying) - viewed
        rewritten = []
        for call in calls:
            routine, operands, result, spent = call
            if isinstance(routine, np.ufunc) and result in self._arithmetic:
                fits = (i for i in spent if i in writable and self.held[i] == self.held[result])
                target = next((i for i in fits if self._dtypes[i] == np.float64), None)
                if target is not None:
                    call = call._replace(routine=_into(routine, operands.index(target)))
            rewritten.append(call)
        return rewritten

    def _put_off(self, axes: Sequence[int], operand: int, result: int) -> None:
        """A broadcast that takes the operand's axes to these."""
        if list(axes) != sorted(axes):
            raise UnsupportedError("a broadcast that transposes")
        lengths = dict(zip(axes, self.held[operand], strict=True))
        self.held[result] = tuple(lengths.get(axis, 1) for axis in range(len(self.shapes[result])))
        reshape = reshaper(self.held[result], operand in self.varying)
        self.calls.append(Call(reshape, (operand,), result))

    def _emit_several(self, routine: Routine, operands: tuple[int, ...], step: Step) -> None:
        """A call that gives a sequence, and one for each result that picks it out."""
        together = self._derived(routine, operands, ())
        for position, result in enumerate(step.results):
            self.calls.append(Call(operator.itemgetter(position), (together,), result))

    def _operation(
        self, params: Mapping[str, Any], operands: Sequence[int], result: int
    ) -> Operation:
        return Operation(
            params,
            tuple([self.shapes[i] for i in operands]),
            tuple([self._dtypes[i] for i in operands]),
            tuple([i in self.varying for i in operands]),
            self.shapes[result],
            self._dtypes[result],
            self._crowded,
        )

    def _with_positions(self, step: Step, operands: tuple[int, ...]) -> tuple[int, ...]:
        """The operands of a gather or a scatter, with flat positions in place of the indices."""
        array, indices, *updates = operands
        window = updates[0] if updates else step.results[0]
        find = flat_positions(self._operation(step.params, [indices], window), self.shapes[array])
        return array, self._derived(find, (indices,), self.shapes[window]), *updates

    def add(self, step: Step) -> None:
        name = step.name
        params = step.params
        operands = step.operands
        result = step.results[0]
        dtypes = [self._dtypes[i] for i in (*operands, *step.results)]
        if not PLAIN_DTYPES.issuperset(dtypes):
            raise UnsupportedError(f"{name} with the types {dtypes}")
        if step.bodies:
            return self._add_control(step)
        if name == "broadcast_in_dim":
            return self._put_off(params["broadcast_dimensions"], operands[0], result)
        if name in ELEMENTWISE:
            operands = tuple([self._ranked(i, len(self.shapes[result])) for i in operands])
            held = [self.held[i] for i in operands if self.held[i]]
            self.held[result] = tuple(map(_broadcast_length, *held)) if held else ()
            is_large = math.prod(self.held[result]) >= _LARGE or self._crowded
            if is_large and self._dtypes[result] == np.float64:
                self._arithmetic.add(result)
        elif name in self._rules:
            operands = tuple([self.whole(i) for i in operands])
            params = {k: self._resolved(v) if k in _SIZED else v for k, v in params.items()}
        else:
            raise UnsupportedError(name)
        rule = ELEMENTWISE.get(name) or self._rules[name]
        if name == "gather" and takes_rows(self._operation(params, operands, result)):
            rule = rows_rule
        elif name in _INDEXED:
            operands = self._with_positions(step, operands)
        if name in ELEMENTWISE or name == "dot_general":
            self._fresh.add(result)
        routine = rule(self._operation(params, operands, result))
        if step.primitive.multiple_results:
            return self._emit_several(routine, operands, step)
        return self.calls.append(Call(routine, operands, result))

    def effort(self, calls: list[Call]) -> Effort:
        cells = [0, 0]  # shared, and varying
        for call in calls:
            if call.result in self._fresh:
                cells[call.result in self.varying] += math.prod(self.held[call.result])
        return Effort(len(calls), *cells)

    def _slots(self, values: Sequence[int]) -> tuple[control.Slot, ...]:
        return tuple(
            control.Slot(self.shapes[i], self._dtypes[i], i in self.varying) for i in values
        )

    def _planned_body(self, body: Body, inputs: list[int]) -> control.PlannedBody:
        """The outer values that it reads are appended to the `inputs` of its step."""
        outer_calls = self.calls
        outer_same = self._same
        self.calls = []
        self._same = {}
        for step in body.steps:
            self.add(step)
        results = [self.whole(result) for result in body.results]
        calls = leading_to(results, self.calls, set())
        self.calls = outer_calls
        self._same = outer_same

        made = {*body.arguments, *(call.result for call in calls)}
        outer = sorted({*results, *(i for call in calls for i in call.operands)} - made)
        inputs += [value for value in outer if value not in inputs]
        given = [*body.arguments, *outer]
        calls = self.in_place(leading_to(results, calls, set(given)))
        effort = self.effort(calls)

        def run(count: int, arguments: Sequence[Any], read: Sequence[Any]) -> list[Any]:
            spend(effort, count)
            values = perform(calls, dict(zip(given, (*arguments, *read), strict=True)))
            return [values[i] for i in results]

        reads = tuple(map(inputs.index, outer))
        return control.PlannedBody(run, self._slots(body.arguments), reads)

    def _add_control(self, step: Step) -> None:
        inputs = [self.whole(i) for i in step.operands]
        bodies = [self._planned_body(body, inputs) for body in step.bodies]
        varies = tuple(i in self.varying for i in inputs)
        planned = control.Control(bodies, varies, self._slots(step.results))
        if step.name == "scan":
            length = self._resolved(step.params["length"])
            routine = control.scan(planned, step.n_state, length, step.params["reverse"])
        else:
            routine = (control.branches if step.name == "cond" else control.while_loop)(planned)
        self._emit_several(routine, tuple(inputs), step)


def _nested(rules: _Rules, op: Operation) -> Routine:
    """A function with a rule for `vmap`. The replay needs no such rule, so it runs the function."""
    positions = [i for i, varies in enumerate(op.varies) if varies]
    trace = flattened(op.params["call"])
    plan = make_plan(trace, positions, rules=rules, crowded=op.crowded)

    def run(*operands: np.ndarray) -> list[np.ndarray]:
        results = plan.at_points(plan.prepared(operands), {i: operands[i] for i in positions})
        if not positions:
            return results
        count = count_points(operands, op.varies)
        return [at_each_point(*pair, count) for pair in zip(results, plan.shapes, strict=True)]

    return run


def has_rule(step: Step) -> bool:
    """Whether NumPy knows the primitive. It may still decline these types or options."""
    known = ELEMENTWISE, STRUCTURAL, ("broadcast_in_dim", "custom_vmap_call")
    return bool(step.bodies) or any(step.name in names for names in known)


def make_plan(
    trace: Trace,
    varying: Collection[int],
    sizes: Mapping[str, int] | None = None,
    rules: _Rules | None = None,
    crowded: bool = False,
) -> ReplayPlan:
    """The `varying` arguments have a leading axis of points, which are hundreds if `crowded`.

    `sizes` has the named lengths, and `rules` are for primitives beyond JAX's own.
    """
    planner = _Planner(trace, sizes or {}, varying, rules or {}, crowded)
    for step in trace.main.steps:
        planner.add(step)
    results = [planner.whole(result) for result in trace.main.results]
    start = [trace.constants.get(i) for i in range(len(planner.held))]

    # A loop runs at each point if any of its inputs varies, though some of its results may not.
    late = set(varying)
    for call in planner.calls:
        if not late.isdisjoint(call.operands):
            late.add(call.result)
    each = [call for call in planner.calls if call.result in late]
    shared = {*results, *(i for call in each for i in call.operands)} - late
    once = leading_to([*shared], planner.calls, shared)
    first = planner.in_place(leading_to(results[:1], each, shared))
    every = planner.in_place(leading_to(results, each, shared))
    widest = max((math.prod(planner.held[i]) for i in planner.varying), default=1)
    effort = planner.effort(once + every)
    read = frozenset(results).union(*(call.operands for call in every))
    shapes = [planner.shapes[i] for i in results]
    return ReplayPlan(
        start, once, first, every, read, results, shapes, trace.structure, effort, widest
    )

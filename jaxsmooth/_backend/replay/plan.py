"""A trace at known sizes: NumPy calls in order, those that are the same at every point first."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.replay.operation import (
    Operation,
    Routine,
    Shape,
    UnsupportedError,
    broadcast,
    reshaper,
)
from jaxsmooth._backend.replay.rules import ELEMENTWISE, STRUCTURAL
from jaxsmooth._backend.replay.trace import Step, Trace, length_of

_LARGE = 1000  # from this many entries, a new array costs more than the call that fills it
# In others, such as float16 and complex numbers, XLA and NumPy round or compare differently.
_DTYPES = set(map(np.dtype, ["bool", "i1", "i2", "i4", "i8", "u1", "u2", "u4", "u8", "f4", "f8"]))
_SIZED = (  # the parameters that can hold a symbolic length
    "dim",
    "limit_indices",
    "operand",
    "padding_config",
    "sizes",
    "start_indices",
    "strides",
)


class _Call(NamedTuple):
    routine: Routine
    operands: tuple[int, ...]
    result: int
    spent: tuple[int, ...] = ()  # values that no later call reads


class ReplayPlan(NamedTuple):
    start: list[Any]  # the constants, each in its value's place
    once: list[_Call]  # those that do not depend on the point
    value: list[_Call]  # those that the first result needs at each point
    gradient: list[_Call]  # those that all the results need
    results: list[int]
    structure: Any


def perform(calls: list[_Call], values: list[Any]) -> list[Any]:
    for routine, operands, result, spent in calls:
        if len(operands) == 2:
            values[result] = routine(values[operands[0]], values[operands[1]])
        elif len(operands) == 1:
            values[result] = routine(values[operands[0]])
        else:
            values[result] = routine(*[values[i] for i in operands])
        for i in spent:
            values[i] = None
    return values


def _leading_to(results: Sequence[int], calls: list[_Call], kept: set[int]) -> list[_Call]:
    """The calls that the results need. Each frees what it is the last to read, if not `kept`."""
    wanted = set(results)
    chosen = []
    for routine, operands, result, _ in reversed(calls):
        if result in wanted:
            chosen.append(_Call(routine, operands, result, tuple(set(operands) - wanted - kept)))
            wanted.update(operands)
    return chosen[::-1]


def _broadcast_length(*lengths: int) -> int:
    return min(lengths) and max(lengths)


def _into(ufunc: np.ufunc, position: int) -> Routine:
    return lambda *operands: ufunc(*operands, out=operands[position])


class _Planner:
    """Turns steps into NumPy calls.

    A broadcast is put off until something other than arithmetic needs the whole array.
    """

    def __init__(self, trace: Trace, sizes: Mapping[str, int], mapped: int) -> None:
        self._length = functools.cache(lambda symbol: length_of(str(symbol), sizes))
        self.shapes: list[Shape] = [self._resolved(kind.shape) for kind in trace.types]
        self.held = list(self.shapes)  # with length 1 where a broadcast is put off
        self.varying = set(range(mapped or 1))
        self._crowded = mapped > 0
        self.calls: list[_Call] = []
        self._types = trace.types
        self._same: dict[int, int] = {}
        self._fresh: set[int] = set()  # values in memory of their own
        self._arithmetic: set[int] = set()  # large elementwise results in floats

    def _resolved(self, value: Any) -> Any:
        if isinstance(value, tuple | list):
            return tuple([self._resolved(item) for item in value])
        return self._length(value) if jax.export.is_symbolic_dim(value) else value

    def _derived(self, routine: Routine, operand: int, held: Shape) -> int:
        result = len(self.held)
        self.shapes.append(self.shapes[operand])
        self.held.append(held)
        self._emit(routine, (operand,), result)
        return result

    def _emit(self, routine: Routine, operands: tuple[int, ...], result: int) -> None:
        if not self.varying.isdisjoint(operands):
            self.varying.add(result)
        self.calls.append(_Call(routine, operands, result))

    def whole(self, value: int) -> int:
        """The value with any broadcast carried out."""
        shape = self.shapes[value]
        lead = int(value in self.varying)
        if self.held[value] == shape:
            return value
        if value not in self._same:
            routine = lambda x: broadcast(x, x.shape[:lead] + shape)  # noqa: E731
            self._same[value] = self._derived(routine, value, shape)
        return self._same[value]

    def _ranked(self, value: int, rank: int) -> int:
        """A scalar at each point needs axes of its own to meet an array."""
        if len(self.held[value]) == rank or value not in self.varying:
            return value
        return self._derived(reshaper((1,) * rank, True), value, (1,) * rank)

    def in_place(self, calls: list[_Call]) -> list[_Call]:
        """The calls, with large arithmetic written over an operand that nothing else can see."""
        viewed = {i for call in calls if call.result not in self._fresh for i in call.operands}
        writable = (self._fresh & self.varying) - viewed
        rewritten = []
        for call in calls:
            routine, operands, result, spent = call
            if isinstance(routine, np.ufunc) and result in self._arithmetic:
                fits = (i for i in spent if i in writable and self.held[i] == self.held[result])
                target = next((i for i in fits if self._types[i].dtype == float), None)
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
        self._emit(reshaper(self.held[result], operand in self.varying), (operand,), result)

    def add(self, step: Step) -> None:
        name, params, operands, result = step
        shape = self.shapes[result]
        dtype = self._types[result].dtype
        dtypes = tuple([self._types[i].dtype for i in operands])
        if not _DTYPES.issuperset((dtype, *dtypes)):
            raise UnsupportedError(f"{name} from {dtypes} to {dtype}")
        if name == "broadcast_in_dim":
            return self._put_off(params["broadcast_dimensions"], operands[0], result)
        if name in ELEMENTWISE:
            operands = tuple([self._ranked(i, len(shape)) for i in operands])
            held = [self.held[i] for i in operands if self.held[i]]
            self.held[result] = tuple(map(_broadcast_length, *held)) if held else ()
            if math.prod(self.held[result]) >= _LARGE and dtype == np.float64:
                self._arithmetic.add(result)
        elif name in STRUCTURAL:
            operands = tuple([self.whole(i) for i in operands])
            params = {k: self._resolved(v) if k in _SIZED else v for k, v in params.items()}
        else:
            raise UnsupportedError(name)
        if name in ELEMENTWISE or name == "dot_general":
            self._fresh.add(result)
        shapes = tuple([self.shapes[i] for i in operands])
        varies = tuple([i in self.varying for i in operands])
        operation = Operation(params, shapes, dtypes, varies, shape, dtype, self._crowded)
        return self._emit((ELEMENTWISE.get(name) or STRUCTURAL[name])(operation), operands, result)


def make_plan(trace: Trace, sizes: Mapping[str, int], mapped: int = 0) -> ReplayPlan:
    """With `mapped`, so many leaves vary, and not only the first; and the points are many."""
    planner = _Planner(trace, sizes, mapped)
    for step in trace.steps:
        planner.add(step)
    results = [planner.whole(result) for result in trace.results]
    varying = planner.varying
    start = [trace.constants.get(i) for i in range(len(planner.held))]
    each = [call for call in planner.calls if call.result in varying]
    shared = {*results, *(i for call in each for i in call.operands)} - varying
    once = _leading_to([*shared], planner.calls, shared)
    value = planner.in_place(_leading_to(results[:1], each, shared))
    gradient = planner.in_place(_leading_to(results, each, shared))
    return ReplayPlan(start, once, value, gradient, results, trace.structure)

"""A trace at known sizes: NumPy calls in order, those that are the same at every point first."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax

from jaxsmooth._backend.replay.effort import Effort, spend
from jaxsmooth._backend.replay.operation import Routine, Shape, at_each_point


class Call(NamedTuple):
    routine: Routine
    operands: tuple[int, ...]
    result: int
    spent: tuple[int, ...] = ()  # values that no later call reads


class ReplayPlan(NamedTuple):
    start: list[Any]  # the constants, each in its value's place
    once: list[Call]  # those that do not depend on the point
    first: list[Call]  # those that the first result needs at each point
    every: list[Call]  # those that all the results need
    read: frozenset[int]  # the values that those calls read, and the results
    results: list[int]
    shapes: list[Shape]  # of the results
    structure: Any
    effort: Effort  # outside any loop or branch
    widest: int  # the most entries that a value has at one point

    def prepared(self, arguments: Sequence[Any]) -> list[Any]:
        """The values that are the same at every point. Those that vary may be anything."""
        return perform(self.once, [*arguments, *self.start[len(arguments) :]])

    def at_points(
        self, prepared: list[Any], varying: Mapping[int, Any], only_first: bool = False
    ) -> list[Any]:
        """The results, or only the first, given the arguments that vary, by their positions."""
        values = list(prepared)
        for position, stack in varying.items():
            values[position] = stack
        spend(self.effort, max(map(len, varying.values()), default=0))
        perform(self.first if only_first else self.every, values)
        return [values[i] for i in (self.results[:1] if only_first else self.results)]

    def for_members(self, prepared: list[Any], varying: Mapping[int, Any], count: int) -> Any:
        """The tree of the results, each with an axis of so many members."""
        pairs = zip(self.at_points(prepared, varying), self.shapes, strict=True)
        return jax.tree.unflatten(self.structure, [at_each_point(*pair, count) for pair in pairs])


def perform(calls: list[Call], values: Any) -> Any:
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


def leading_to(results: Sequence[int], calls: list[Call], kept: set[int]) -> list[Call]:
    """The calls that the results need. Each frees what it is the last to read, if not `kept`."""
    wanted = set(results)
    chosen = []
    for routine, operands, result, _ in reversed(calls):
        if result in wanted:
            chosen.append(Call(routine, operands, result, tuple(set(operands) - wanted - kept)))
            wanted.update(operands)
    return chosen[::-1]

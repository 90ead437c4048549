"""Loops and branches in NumPy, for a batch whose members may each go their own way.

Under `vmap`, every member would take every turn and every branch that any of them needs. Here a
body gets only the members that need it.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.replay.operation import Routine, Shape, at_each_point, count_points

_Arrays = Sequence[np.ndarray]


class Slot(NamedTuple):
    """A value that goes into a body or comes out. If it `varies`, it has an axis of members."""

    shape: Shape
    dtype: np.dtype
    varies: bool

    def empty(self, count: int) -> np.ndarray:
        return np.empty((count,) * self.varies + self.shape, self.dtype)

    def holding(self, value: np.ndarray, count: int) -> np.ndarray:
        """The value, repeated for each member if this slot has them and it has not."""
        return at_each_point(value, self.shape, count) if self.varies else value


class PlannedBody(NamedTuple):
    """`run` takes the number of members, the arguments, and the outer values that it `reads`."""

    run: Callable[[int, _Arrays, _Arrays], _Arrays]
    arguments: tuple[Slot, ...]
    reads: tuple[int, ...]  # positions among the inputs of the step


class Control(NamedTuple):
    """A step with bodies. Its inputs are its operands, and then the outer values of the bodies."""

    bodies: Sequence[PlannedBody]
    varies: tuple[bool, ...]  # for each input
    results: tuple[Slot, ...]

    def outer(
        self, body: PlannedBody, inputs: _Arrays, members: np.ndarray | None = None
    ) -> _Arrays:
        """The outer values that a body reads, for these members or for all."""
        if members is None:
            return [inputs[i] for i in body.reads]
        return [inputs[i][members] if self.varies[i] else inputs[i] for i in body.reads]


def _held(slots: Sequence[Slot], values: _Arrays, count: int) -> list[np.ndarray]:
    return [slot.holding(value, count) for slot, value in zip(slots, values, strict=False)]


def _of_members(slots: Sequence[Slot], values: _Arrays, members: np.ndarray) -> list[np.ndarray]:
    pairs = zip(slots, values, strict=True)
    return [value[members] if slot.varies else value for slot, value in pairs]


def branches(control: Control) -> Routine:
    def run(*inputs: np.ndarray) -> _Arrays:
        count = count_points(inputs, control.varies)
        choices = np.clip(inputs[0], 0, len(control.bodies) - 1)
        if choices.min() == choices.max():
            body = control.bodies[choices.min()]
            return _held(control.results, body.run(count, (), control.outer(body, inputs)), count)
        results = [slot.empty(count) for slot in control.results]
        for choice in np.unique(choices):
            members = np.flatnonzero(choices == choice)
            body = control.bodies[choice]
            parts = body.run(len(members), (), control.outer(body, inputs, members))
            for result, part in zip(results, parts, strict=True):
                result[members] = part
        return results

    return run


def while_loop(control: Control) -> Routine:
    test, turn = control.bodies
    slots = turn.arguments

    def run(*inputs: np.ndarray) -> _Arrays:
        count = count_points(inputs, control.varies)
        members = np.arange(count)  # those that are still in the loop
        state = _held(slots, inputs, count)
        for_test = control.outer(test, inputs)
        for_turn = control.outer(turn, inputs)
        results: list[np.ndarray] = []
        while True:
            (goes_on,) = test.run(len(members), state, for_test)
            if not goes_on.all():
                if len(members) == count and not goes_on.any():
                    return _held(control.results, state, count)
                results = results or [slot.empty(count) for slot in control.results]
                for result, last in zip(results, _of_members(slots, state, ~goes_on), strict=True):
                    result[members[~goes_on]] = last
                if not goes_on.any():
                    return results
                members = members[goes_on]
                state = _of_members(slots, state, goes_on)
                for_test = control.outer(test, inputs, members)
                for_turn = control.outer(turn, inputs, members)
            state = _held(slots, turn.run(len(members), state, for_turn), len(members))

    return run


def scan(control: Control, n_state: int, length: int, reverse: bool) -> Routine:
    (turn,) = control.bodies
    slots = turn.arguments[:n_state]

    def by_turn(stack: np.ndarray, varies: bool) -> np.ndarray:
        return stack.swapaxes(0, 1) if varies else stack

    def run(*inputs: np.ndarray) -> _Arrays:
        count = count_points(inputs, control.varies)
        state = _held(slots, inputs, count)
        outer = control.outer(turn, inputs)
        given = [by_turn(inputs[i], control.varies[i]) for i in range(n_state, len(turn.arguments))]
        stacks = [slot.empty(count) for slot in control.results[n_state:]]
        filled = list(map(by_turn, stacks, (slot.varies for slot in control.results[n_state:])))
        for i in range(length)[:: -1 if reverse else 1]:
            values = turn.run(count, [*state, *(stack[i] for stack in given)], outer)
            state = _held(slots, values, count)
            for stack, value in zip(filled, values[n_state:], strict=True):
                stack[i] = value
        return [*state, *stacks]

    return run

"""A function as a list of steps. Every value is known by its position in `Trace.types`."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

# These steps only give another view of an array, and XLA folds them into the kernel that reads it.
VIEWS = frozenset({"broadcast_in_dim", "reshape", "slice", "split", "squeeze", "transpose"})


class Step(NamedTuple):
    """One JAX primitive. Three of them have bodies:

    cond    its operand is the position of the body to run
    while   its operands are the first state; one body tests the state, and one moves it on
    scan    its operands are the first state and then stacks, and its one body gets a slice of
            each. That gives the next state, and a slice of each stack among the results
    """

    primitive: Any
    params: Mapping[str, Any]
    operands: tuple[int, ...]
    results: tuple[int, ...]
    bodies: tuple["Body", ...] = ()

    @property
    def name(self) -> str:
        return self.primitive.name

    @property
    def n_state(self) -> int:
        """How many of the operands and results are the state of a loop."""
        return len(self.operands) if self.name == "while" else self.params.get("n_state", 0)

    def values_read(self) -> set[int]:
        """Its operands, and the outer values that its bodies read."""
        return set(self.operands).union(*(body.values_read() for body in self.bodies))


class Body(NamedTuple):
    """Beside its arguments, it may read any value that was made before it."""

    arguments: tuple[int, ...]
    steps: list[Step]
    results: tuple[int, ...]

    def all_steps(self) -> Iterator[Step]:
        """Its steps, each after those of its own bodies."""
        for step in self.steps:
            for body in step.bodies:
                yield from body.all_steps()
            yield step

    def values_read(self) -> set[int]:
        """The outer values that it reads: neither its arguments, nor made by its steps."""
        read = set(self.results)
        for step in reversed(self.steps):
            read.difference_update(step.results)
            read |= step.values_read()
        return read.difference(self.arguments)


class Trace(NamedTuple):
    main: Body  # its arguments are the first values
    types: list[Any]  # each value's shape and dtype; a length may be a polynomial in named ones
    constants: dict[int, np.ndarray]
    structure: Any  # the tree of the results

    def new(self, kind: Any, constant: np.ndarray | None = None) -> int:
        """The position of a new value of this kind."""
        if constant is not None:
            self.constants[len(self.types)] = constant
        self.types.append(kind)
        return len(self.types) - 1

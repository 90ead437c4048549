"""Arithmetic as plain data: a list of steps on a stack, from a fixed set of operations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

TRANSFORMS = ("log", "log2", "log10", "log1p", "sqrt")  # alone on a column, these need no steps
FUNCTIONS = (*TRANSFORMS, "exp", "sin", "cos", "abs")
OPERATORS = ("+", "-", "*", "/", "^")
PI = "pi"  # a column if the data has one, and else the constant
MAX_DEGREE = 20

_OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_OPERATIONS |= {name: getattr(np, name) for name in ("negative", *FUNCTIONS)}


class StackStep(NamedTuple):
    """Takes its operands from a stack, and leaves its result there.

    `op` is one of `FUNCTIONS` or `OPERATORS`, or "negative"; or "column", with its name as `text`;
    or "number" or "polynomial", with `constants`. Until the data is seen, it may also be "scale" or
    "poly": `text` then spells the call, and `constants` has its options.
    """

    op: str
    text: str = ""
    constants: tuple[float, ...] = ()

    @property
    def operands(self) -> int:
        return 0 if self.op in ("column", "number") else 2 if self.op in OPERATORS else 1


Steps = tuple[StackStep, ...]


def with_number(operator: str, value: float) -> Steps:
    """The steps that combine the last result with a number."""
    return StackStep("number", constants=(float(value),)), StackStep(operator)


def columns_read(steps: Steps) -> tuple[str, ...]:
    return tuple(dict.fromkeys(step.text for step in steps if step.op == "column"))


def _polynomial(x: Any, constants: tuple[float, ...]) -> Any:
    """From b0, a1, b1, a2, ...: p0 = 1 / b0, and `b_k p_k = (x - a_k) p_k-1 - b_k-1 p_k-2`."""
    centers, norms = constants[1::2], constants[::2]
    earlier, last = 0.0, 1 / norms[0]
    for center, before, norm in zip(centers, norms[:-1], norms[1:], strict=True):
        earlier, last = last, ((x - center) * last - before * earlier) / norm
    return last


def evaluate(steps: Steps, column: Callable[[str], Any]) -> Any:
    """The result of the steps, which may not be finite."""
    stack: list[Any] = []
    with np.errstate(all="ignore"):
        for step in steps:
            if step.op == "column":
                stack.append(column(step.text))
            elif step.op == "number":
                stack.append(step.constants[0])
            elif step.op == "polynomial":
                stack.append(_polynomial(stack.pop(), step.constants))
            else:
                stack[-step.operands :] = [_OPERATIONS[step.op](*stack[-step.operands :])]
    return stack[0]

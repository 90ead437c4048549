"""Arithmetic as plain data: steps on a stack, from a fixed set of operations.

`log(x + 1)` is the four steps: column x, number 1, +, log. In this form an expression can be saved
with a fit and evaluated on new rows, without ever running code from a formula or a file.
"""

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
    """One step, which takes its operands from the stack and leaves its result there.

    `op` is one of these:

    - "column", which pushes the column named `text`, or "number", which pushes `constants[0]`;
    - one of `FUNCTIONS` or `OPERATORS`, or "negative";
    - "polynomial", an orthogonal polynomial whose recurrence has the coefficients `constants`;
    - "scale" or "poly", with the call's spelling as `text` and its options as `constants`. These
      depend on the data, and `spec/learning.py` replaces them with the steps above.
    """

    op: str
    text: str = ""
    constants: tuple[float, ...] = ()

    @property
    def operands(self) -> int:
        """How many entries it takes from the stack."""
        if self.op in ("column", "number"):
            return 0
        return 2 if self.op in OPERATORS else 1


Steps = tuple[StackStep, ...]


def with_number(operator: str, value: float) -> Steps:
    """The steps that combine the last result with a number."""
    return StackStep("number", constants=(float(value),)), StackStep(operator)


def columns_read(steps: Steps) -> tuple[str, ...]:
    return tuple(dict.fromkeys(step.text for step in steps if step.op == "column"))


def _polynomial(x: Any, constants: tuple[float, ...]) -> Any:
    """The last of the polynomials that a three-term recurrence defines.

    `constants` is b[0], a[1], b[1], a[2], b[2] and so on. With p[-1] = 0 and p[0] = 1 / b[0],

        b[k] p[k] = (x - a[k]) p[k-1] - b[k-1] p[k-2].
    """
    centers = constants[1::2]
    norms = constants[::2]
    previous = 0.0
    current = 1 / norms[0]
    for center, previous_norm, norm in zip(centers, norms[:-1], norms[1:], strict=True):
        following = ((x - center) * current - previous_norm * previous) / norm
        previous = current
        current = following
    return current


def evaluate(steps: Steps, column: Callable[[str], Any]) -> Any:
    """The result of the steps, which may not be finite. `column` gives a column by its name."""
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
                top = slice(-step.operands, None)
                stack[top] = [_OPERATIONS[step.op](*stack[top])]
    return stack[0]

"""Arithmetic as plain data: a list of steps on a stack, from a fixed set of operations."""

from typing import NamedTuple

TRANSFORMS = ("log", "log2", "log10", "log1p", "sqrt")  # alone on a column, these need no steps
FUNCTIONS = (*TRANSFORMS, "exp", "sin", "cos", "abs")
OPERATORS = ("+", "-", "*", "/", "^")
PI = "pi"  # a column if the data has one, and else the constant
MAX_DEGREE = 20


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

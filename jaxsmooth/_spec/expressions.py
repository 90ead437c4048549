"""The values of expressions, from the columns that they read."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from jaxsmooth._core.names import quoted
from jaxsmooth._formula.steps import FUNCTIONS, Steps, columns_read
from jaxsmooth._spec.measures import LARGEST
from jaxsmooth._spec.spec import Number, Values

RowFinder = Callable[[int], int]  # from a position among some rows to that in the data

_OPERATIONS = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide, "^": np.power}
_OPERATIONS |= {name: getattr(np, name) for name in ("negative", *FUNCTIONS)}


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


def finite_values(name: str, steps: Steps, values: Values, row_of: RowFinder | None) -> np.ndarray:
    """An expression in some rows. Where it is not finite: an error, or without `row_of` a NaN."""
    found = evaluate(steps, lambda column: values.numbers[quoted(column)])
    found = np.full(values.n, found) if np.ndim(found) == 0 else found
    bad = ~(abs(found) < LARGEST)
    if not bad.any():
        return np.asarray(found)
    if row_of is None:
        return np.where(bad, np.nan, found)
    first, count = int(bad.argmax()), int(bad.sum())
    read = (f"{c!r} is {values.numbers[quoted(c)][first]:g}" for c in columns_read(steps)[:6])
    fault = "too large to square" if np.isfinite(found[first]) else "not finite"
    raise ValueError(
        f"{name[:200]} is {fault} in row {row_of(first):,} (counting from 0), where "
        f"{' and '.join(read)}.{f' {count:,} rows are affected.' * (count > 1)}"
    )


def with_expressions(
    values: Values, numbers: Mapping[str, Number], row_of: RowFinder | None = None
) -> Values:
    """The rows, with the values of the expressions among `numbers`."""
    found = {k: finite_values(k, v.steps, values, row_of) for k, v in numbers.items() if v.steps}
    return replace(values, numbers=values.numbers | found)


def plain_names(numbers: Mapping[str, Number], names: Iterable[str]) -> list[str]:
    """These variables, with those of its columns in place of each expression."""
    return [
        own for name in names for own in [*map(quoted, columns_read(numbers[name].steps))] or [name]
    ]

"""Evaluating the expressions of a formula, such as `log(x + 1)`, on the columns that they read."""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.formula.steps import Steps, columns_read, evaluate
from jaxsmooth._frames.spec.measures import LARGEST, RowFinder, rows_affected
from jaxsmooth._frames.spec.spec import Number, Values


def finite_values(name: str, steps: Steps, values: Values, row_of: RowFinder | None) -> np.ndarray:
    """The value of an expression in each row.

    A value that is not finite is an error at the row `row_of(i)`, or without `row_of` a NaN.
    """
    result = evaluate(steps, lambda column: values.numbers[quoted(column)])
    if np.ndim(result) == 0:
        result = np.full(values.n, result)
    bad = ~(abs(result) < LARGEST)
    if not bad.any():
        return np.asarray(result)
    if row_of is None:
        return np.where(bad, np.nan, result)

    first = int(bad.argmax())
    fault = "too large to square" if np.isfinite(result[first]) else "not finite"
    inputs = [
        f"{column!r} is {values.numbers[quoted(column)][first]:g}"
        for column in columns_read(steps)[:6]
    ]
    raise ValueError(
        f"{name[:200]} is {fault} in row {row_of(first):,} (counting from 0), where "
        f"{' and '.join(inputs)}.{rows_affected(int(bad.sum()))}"
    )


def with_expressions(
    values: Values, numbers: Mapping[str, Number], row_of: RowFinder | None = None
) -> Values:
    """The rows, with the values of the expressions among `numbers`."""
    names = [name for name, number in numbers.items() if number.steps]
    check_bytes(8.0 * values.n * len(names), f"Its expressions make {len(names):,} columns.")
    computed = {name: finite_values(name, numbers[name].steps, values, row_of) for name in names}
    return replace(values, numbers=values.numbers | computed)


def plain_names(numbers: Mapping[str, Number], names: Iterable[str]) -> list[str]:
    """The names of these variables, with each expression replaced by the columns that it reads."""
    plain: list[str] = []
    for name in names:
        if numbers[name].steps:
            plain += map(quoted, numbers[name].columns)
        else:
            plain.append(name)
    return plain

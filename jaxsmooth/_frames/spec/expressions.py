"""The values of expressions, from the columns that they read."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace

import numpy as np

from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.formula.steps import Steps, columns_read, evaluate
from jaxsmooth._frames.spec.measures import LARGEST
from jaxsmooth._frames.spec.spec import Number, Values

RowFinder = Callable[[int], int]  # from a position among some rows to that in the data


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
    steps = {name: number.steps for name, number in numbers.items() if number.steps}
    check_bytes(8.0 * values.n * len(steps), f"Its expressions make {len(steps):,} columns.")
    found = {name: finite_values(name, own, values, row_of) for name, own in steps.items()}
    return replace(values, numbers=values.numbers | found)


def plain_names(numbers: Mapping[str, Number], names: Iterable[str]) -> list[str]:
    """These variables, with those of its columns in place of each expression."""
    return [
        own
        for name in names
        for own in (map(quoted, numbers[name].columns) if numbers[name].steps else [name])
    ]

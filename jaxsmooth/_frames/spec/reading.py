"""Reads the complete rows of a frame, with each variable as numbers or as codes of labels."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._backend.names import quoted
from jaxsmooth._backend.types import Frame
from jaxsmooth._frames.data.labels import Coded, code, recode
from jaxsmooth._frames.data.plain import Column
from jaxsmooth._frames.data.tables import read_table
from jaxsmooth._frames.formula.atoms import Variable
from jaxsmooth._frames.formula.formula import Formula
from jaxsmooth._frames.spec.measures import (
    OFFSET_REMEDIES,
    RESPONSE_REMEDIES,
    TERM_REMEDIES,
    Remedies,
    measure,
    origin_gap,
)
from jaxsmooth._frames.spec.response import TRIALS, FamilyRequest, as_binary
from jaxsmooth._frames.spec.spec import Number, Tally, Values

WEIGHTS = "weights="  # the name in messages of weights that are given as an array
_FEW_LABELS = 11  # as on a scale from 0 to 10


@dataclass(frozen=True)
class Batch:
    """Complete rows, with time origins and levels that come from these rows alone.

    `rows` are their positions in the frame, or None for all. `origins` has the columns behind
    `labels`, without their rows. `outcomes` are what 0 and 1 stand for in a binary response.
    `factors` names the formula's variables that are labels. `categories` has the labels of a
    categorical response that is taken as numbers, by its column.
    """

    n: int
    rows: np.ndarray | None
    numbers: dict[str, tuple[np.ndarray, Number]] = field(default_factory=dict)
    labels: dict[str, Coded] = field(default_factory=dict)
    origins: dict[str, Column] = field(default_factory=dict)
    weights: np.ndarray | None = None
    outcomes: tuple[str, ...] = ()
    factors: frozenset[str] = frozenset()
    categories: dict[str, np.ndarray] = field(default_factory=dict)

    def conform(self, numbers: Mapping[str, Number], levels: Mapping[str, np.ndarray]) -> Values:
        """The rows on the scales and levels of a model."""
        measured = {}
        for name, (values, number) in self.numbers.items():
            gap = origin_gap(number, numbers[name])
            measured[name] = values + gap if gap else values
        codes = {name: recode(coded, levels[name]) for name, coded in self.labels.items()}
        return Values(self.n, measured, codes, self.weights)


def find_missing(table: Mapping[str, Column]) -> tuple[np.ndarray | None, dict[str, int]]:
    """Which rows lack a value (None if none does), and how many lack one in each column."""
    masks = {name: column.missing for name, column in table.items() if column.missing is not None}
    if not masks:
        return None, {}
    counts = {name: int(mask.sum()) for name, mask in masks.items()}
    return np.logical_or.reduce(list(masks.values())), counts


def by_column(counts: Mapping[str, int]) -> str:
    return ", ".join(f"{count:,} in {name!r}" for name, count in counts.items())


def row_finder(rows: np.ndarray | None, start: int) -> Callable[[int], int]:
    """A function from a place among these rows to the row's number in all the data."""
    if rows is None:
        return lambda i: start + i
    return lambda i: start + int(rows[i])


def convert(
    table: Mapping[str, Column],
    rows: np.ndarray | None,
    n: int,
    variables: Iterable[Variable],
    labelled: Iterable[str],
    *,
    weights: np.ndarray | None = None,
    start: int | None = 0,
    remedies: Mapping[Variable, Remedies] | None = None,
) -> Batch:
    """Convert some `rows` of a table. The table has n, and its first is row `start` of the data.

    Without `start`, a value that is not finite becomes NaN instead of an error.
    """
    n = n if rows is None else len(rows)
    if not n:
        return Batch(0, rows)

    def column(name: str) -> Column:
        return table[name] if rows is None else table[name].take(rows)

    row_of = None if start is None else row_finder(rows, start)
    remedies = remedies or {}
    numbers = {v.name: measure(column(v.column), v, row_of, remedies.get(v)) for v in variables}
    labels = {name: code(column(name)) for name in labelled}
    for name, (levels, codes) in labels.items():
        if row_of is not None and levels.dtype.kind == "f" and np.isinf(levels).any():
            first = int(np.isinf(levels)[codes].argmax())
            raise ValueError(
                f"Column {name!r} is {levels[codes[first]]:g} in row {row_of(first):,} (counting "
                "from 0), which cannot be a label."
            )
    origins = {name: table[name].take(np.zeros(0, int)) for name in labels}
    return Batch(n, rows, numbers, labels, origins, weights)


def weights_name(weights: str | ArrayLike | None) -> str | None:
    if weights is None or isinstance(weights, str):
        return weights
    return WEIGHTS


def read_weights(column: Column, name: str, rows: np.ndarray | None, start: int = 0) -> np.ndarray:
    """The weights of some complete rows."""
    row_of = row_finder(rows, start)
    if rows is not None:
        column = column.take(rows)
    weights, number = measure(column, Variable(name), row_of)
    if number.kind == "time":
        raise ValueError(f"Column {name!r} holds dates, which cannot be weights.")
    if number.lower < 0:
        first = int((weights < 0).argmax())
        raise ValueError(
            f"Column {name!r} is {weights[first]:g} in row {row_of(first):,} (counting from 0), "
            "but a weight cannot be negative."
        )
    return weights


def _roles(formula: Formula, table: Mapping[str, Column]) -> tuple[list[Variable], list[Variable]]:
    """The numeric variables, and the factors. An expression gives way to the columns it reads."""
    variables = [variable for variable in formula.numeric() if not variable.steps]
    factors = []
    for atom in formula.atoms():
        if not isinstance(atom, Variable) or atom.steps or atom in variables:
            continue
        column = table[atom.column]
        if column.foreign and atom.call != "C" and not column.declared:
            raise ValueError(
                f"Column {atom.column!r} holds objects of type {column.foreign}. Convert them to "
                f"numbers or dates, or write C({quoted(atom.column)}) if they are labels."
            )
        if atom.call == "C" or column.labels is not None or column.kind == "boolean":
            factors.append(atom)
        else:
            variables.append(atom)
    read = [name for variable in formula.expressions() for name in variable.columns]
    read += [name for name in formula.optional_columns() if name in table]
    return list(dict.fromkeys([*variables, *map(Variable, read)])), factors


def _remedies(formula: Formula) -> dict[Variable, Remedies]:
    """The advice for a faulty variable, which depends on its place in the formula."""
    return (
        dict.fromkeys(formula.numeric(), TERM_REMEDIES)
        | dict.fromkeys(formula.offsets, OFFSET_REMEDIES)
        | {formula.response: RESPONSE_REMEDIES}
    )


def _categories(response: Variable, table: Mapping[str, Column]) -> dict[str, np.ndarray]:
    """The labels of the response's column, if it has just one and that is categorical.

    An Arrow dictionary may only be there to save memory, so it counts if its labels are few.
    """
    if len(response.columns) != 1:
        return {}
    (name,) = response.columns
    column = table[name]
    if column.labels is None or column.kind != "number":
        return {}
    if column.declared or len(column.labels) <= _FEW_LABELS:
        return {name: column.labels}
    return {}


def columns_needed(formula: Formula, *keywords: str | ArrayLike | None) -> Sequence[str]:
    return list(dict.fromkeys(formula.columns() + [k for k in keywords if isinstance(k, str)]))


def _refuse_missing_times(
    columns: Sequence[str], table: Mapping[str, Column], weights: str | None, start: int
) -> None:
    """Refuse a row that lacks only its time: it is unknown which rows it is correlated with."""
    lost, _ = find_missing({name: table[name] for name in columns})
    if lost is None:
        return
    lacks_more, _ = find_missing({name: table[name] for name in table if name not in columns})
    if lacks_more is not None:
        lost = lost & ~lacks_more
    rows = np.flatnonzero(lost)
    if weights is not None and len(rows):
        rows = rows[read_weights(table[weights], weights, rows, start) > 0]
    if len(rows):
        column = next(name for name in columns if table[name].take(rows[:1]).missing is not None)
        more = f" and {len(rows) - 1:,} more" if len(rows) > 1 else ""
        raise ValueError(
            f"Column {column!r} is missing in row {start + rows[0]:,} (counting from 0){more}, but "
            "ar1 needs the time of each row. Fill it in, or drop the row."
        )


def _split_by_weight(
    rows: np.ndarray | None, n: int, weights: np.ndarray | None, unused: np.ndarray | None
) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray]:
    """Of the complete `rows`: those to fit, their weights, and those that count as weightless."""
    positive = np.ones(1, bool) if weights is None else weights > 0
    if unused is None and positive.all():
        return rows, weights, np.zeros(0, int)
    if rows is None:
        rows = np.arange(n)
    if unused is not None:
        positive = positive & ~np.isin(rows, unused)
    if weights is not None:
        weights = weights[positive]
    return rows[positive], weights, rows[~positive]


def read_training(
    formula: Formula,
    data: Frame,
    weights: str | ArrayLike | None,
    missing: str,
    start: int = 0,
    family: FamilyRequest | None = None,
    unused: np.ndarray | None = None,
) -> tuple[Batch, Batch, Tally]:
    """The rows to fit, the complete rows of weight zero, and the count of all rows.

    Rows at the positions `unused` count as of weight zero.
    """
    trials = family and family.trials
    keywords = {WEIGHTS: weights, TRIALS: trials}
    arrays = {name: given for name, given in keywords.items() if not isinstance(given, str | None)}
    weights_column = weights_name(weights)
    needed = columns_needed(formula, weights, trials)
    table, n = read_table(data, needed, formula.optional_columns(), arrays)
    if formula.serial:
        _refuse_missing_times(formula.serial.time.columns, table, weights_column, start)
    incomplete, counts = find_missing(table)
    if incomplete is not None and missing == "raise":
        raise ValueError(
            f"Values are missing ({by_column(counts)}), first in row "
            f"{start + int(incomplete.argmax()):,} (counting from 0)."
        )
    rows = None if incomplete is None else np.flatnonzero(~incomplete)
    n_complete = n if rows is None else len(rows)
    row_weights = None
    if weights_column is not None and n_complete:
        row_weights = read_weights(table[weights_column], weights_column, rows, start)
    rows, row_weights, weightless = _split_by_weight(rows, n, row_weights, unused)

    variables, factors = _roles(formula, table)
    labelled = dict.fromkeys([*formula.grouping_columns(), *(atom.column for atom in factors)])
    outcomes: tuple[str, ...] = ()
    if family is not None and family.variable is not None:
        variables.append(family.variable)
    if family is not None and family.is_binary(formula):
        outcomes = ("0", "1")
        if not formula.response.steps:
            response = formula.response.column
            in_use = np.arange(n) if rows is None else rows
            table[response], outcomes = as_binary(table[response], response, in_use)

    remedies = _remedies(formula)
    batch = convert(
        table, rows, n, variables, labelled, weights=row_weights, start=start, remedies=remedies
    )
    batch = replace(
        batch,
        outcomes=outcomes,
        factors=frozenset(atom.name for atom in factors),
        categories=_categories(formula.response, table),
    )
    weightless_batch = convert(table, weightless, n, variables, labelled, start=None)
    return batch, weightless_batch, Tally(n, n - n_complete, len(weightless), counts)

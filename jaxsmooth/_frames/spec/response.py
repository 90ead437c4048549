"""Reads a response that has a family, and refuses the values that the family cannot take.

The family states its rules. This module finds the column and the row for the message.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._frames.data.labels import all_levels, code, positions
from jaxsmooth._frames.data.plain import Column
from jaxsmooth._frames.data.text import label_texts, listed
from jaxsmooth._frames.formula.atoms import Variable
from jaxsmooth._frames.formula.formula import Formula
from jaxsmooth._frames.spec.measures import rows_affected
from jaxsmooth._frames.spec.spec import FamilySpec, Spec, Values
from jaxsmooth._model.families.built_in import family_named
from jaxsmooth._model.families.family import Family
from jaxsmooth._model.families.support import GivenResponse, Requirement, whole_counts

TRIALS = "trials="  # the name in messages of trials that are given as an array


class FamilyRequest(NamedTuple):
    """The keywords of `fit`, with the name and the link known to be valid."""

    name: str
    link: str
    trials: str | ArrayLike | None

    @property
    def family(self) -> Family:
        return family_named(self.name, self.link)

    @property
    def variable(self) -> Variable | None:
        """The variable that holds `trials=`."""
        if self.trials is None:
            return None
        return Variable(self.trials if isinstance(self.trials, str) else TRIALS)

    def is_binary(self, formula: Formula) -> bool:
        """Whether the family has trials and none are given, so that each row is one trial."""
        return self.family.has_trials and self.trials is None and formula.trials is None

    def spec(self, formula: Formula, labels: tuple[str, ...]) -> FamilySpec:
        trials = self.variable or formula.trials
        return FamilySpec(self.name, self.link, trials.name if trials else None, labels)


def _place(column: str, value: object, row: int) -> str:
    return f"Column {column!r} is {value} in row {row:,} (counting from 0)"


def _binary_levels(column: Column, name: str, rows: np.ndarray) -> np.ndarray:
    """The labels of the failure and the success, from the `rows` in use."""
    levels, codes = code(column.take(rows))
    if len(levels) > 2:
        rarest = np.bincount(codes).argmin()
        first = int((codes == rarest).argmax())
        raise ValueError(
            f"{_place(name, listed(levels[codes[[first]]]), int(rows[first]))}, but a binary "
            f"response has two levels, and this one has {len(levels):,}: {listed(levels)}."
        )
    if len(levels) < 2:
        levels = all_levels(column)
    if len(levels) != 2:
        raise ValueError(
            f"Column {name!r} has only one level in the rows in use, so it is not known to be the "
            "success or the failure. A binary response needs both."
        )
    if column.kind == "text" and not column.ordered:  # "no" comes before "Yes", as in R
        levels = levels[np.argsort([text.casefold() for text in levels.tolist()], kind="stable")]
    return levels


def as_binary(column: Column, name: str, rows: np.ndarray) -> tuple[Column, tuple[str, ...]]:
    """A factor as zeros and ones, and what those stand for in the `rows` in use.

    In the other rows, any other label is NaN. Numbers stay as they are.
    """
    is_factor = column.labels is not None and (column.declared or column.kind == "text")
    if not is_factor or not len(rows):
        return column, ("False", "True") if column.kind == "boolean" else ("0", "1")
    levels = _binary_levels(column, name, rows)
    known = np.arange(len(column)) if column.missing is None else np.flatnonzero(~column.missing)
    coded = code(column.take(known))
    places = positions(coded.levels, levels)[coded.codes]
    values = np.full(len(column), np.nan)
    values[known] = np.where(places < 0, np.nan, places)
    return Column(values, column.missing), tuple(label_texts(levels))


def _enforce(
    requirement: Requirement, name: str, spec: Spec, values: Values, rows: np.ndarray | None
) -> None:
    """Raise if some row of the variable `name` breaks the requirement."""
    count = int(requirement.broken.sum())
    if not count:
        return
    first = int(requirement.broken.argmax())
    number = spec.numbers[name]
    column = name if number.call else number.column
    value = repr(float(values.numbers[name][first])).removesuffix(".0")
    row = first if rows is None else int(rows[first])
    message = f"{_place(column, value, row)}, but {requirement.reason}"
    raise ValueError(message + rows_affected(count))


def checked_response(
    spec: Spec, values: Values, rows: np.ndarray | None, failures: Variable | None
) -> Values:
    """The values, with any counts that are whole but for rounding error made whole.

    `rows` are their positions in the frame, or None if they are all of it.
    """
    assert spec.family is not None
    family = family_named(spec.family.name, spec.family.link)
    trials = spec.family.trials
    names = {"response": spec.response}
    if failures is not None:
        names["failures"] = failures.name
    if trials is not None:
        names["trials"] = trials
        if spec.numbers[trials].kind != "number":
            raise ValueError(f"{trials} holds times, which cannot be trials.")

    if family.discrete:
        n_trials = float(family.has_trials) if trials is None else values.numbers[trials]
        whole = {
            name: np.asarray(whole_counts(values.numbers[name], n_trials))
            for name in names.values()
        }
        values = replace(values, numbers=values.numbers | whole)

    columns = {part: values.numbers[name] for part, name in names.items()}
    given = GivenResponse(columns["response"], columns.get("trials"), columns.get("failures"))
    for requirement in family.requirements(given):
        _enforce(requirement, names[requirement.part], spec, values, rows)
    if given.trials is not None and not given.trials.any():
        raise ValueError(f"{trials} is zero in every row, so there is nothing to fit.")
    return values

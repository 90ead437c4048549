"""A response that has a family: reading it, and refusing what the family cannot take."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._frames.data.labels import all_levels, code, positions
from jaxsmooth._frames.data.plain import Column
from jaxsmooth._frames.data.text import label_texts, listed
from jaxsmooth._frames.formula.atoms import Variable
from jaxsmooth._frames.formula.formula import Formula
from jaxsmooth._frames.spec.spec import FamilySpec, Spec, Values
from jaxsmooth._model.families.family import whole_counts

TRIALS = "trials="  # the name in messages of trials that are given as an array


class FamilyRequest(NamedTuple):
    """The keywords of `fit`, with the name and the link known to be valid."""

    name: str
    link: str
    trials: str | ArrayLike | None

    @property
    def variable(self) -> Variable | None:
        if self.trials is None:
            return None
        return Variable(self.trials if isinstance(self.trials, str) else TRIALS)

    def spec(self, formula: Formula, labels: tuple[str, ...]) -> FamilySpec:
        trials = self.variable or formula.trials
        return FamilySpec(self.name, self.link, trials.name if trials else None, labels)


def _place(column: str, value: object, row: int) -> str:
    return f"Column {column!r} is {value} in row {row:,} (counting from 0)"


def as_binary(column: Column, name: str, rows: np.ndarray) -> tuple[Column, tuple[str, ...]]:
    """A factor as zeros and ones, and what those stand for in the `rows` in use.

    In the other rows, any other label is NaN. Numbers stay as they are.
    """
    if column.labels is None or not (column.declared or column.kind == "text") or not len(rows):
        return column, ("False", "True") if column.kind == "boolean" else ("0", "1")
    levels, codes = code(column.take(rows))
    if len(levels) > 2:
        first = int((codes == np.bincount(codes).argmin()).argmax())
        raise ValueError(
            f"{_place(name, listed(levels[codes[[first]]]), int(rows[first]))}, but a binary "
            f"response has two levels, and this one has {len(levels):,}: {listed(levels)}."
        )
    if len(levels) < 2 and len(levels := all_levels(column)) != 2:
        raise ValueError(
            f"Column {name!r} has only one level in the rows in use, so it is not known to be the "
            "success or the failure. A binary response needs both."
        )
    if column.kind == "text" and not column.ordered:  # "no" comes before "Yes", as in R
        levels = levels[np.argsort([text.casefold() for text in levels.tolist()], kind="stable")]
    known = np.arange(len(column)) if column.missing is None else np.flatnonzero(~column.missing)
    own, values = code(column.take(known)), np.full(len(column), np.nan)
    places = positions(own.levels, levels)[own.codes]
    values[known] = np.where(places < 0, np.nan, places)
    return Column(values, column.missing), tuple(label_texts(levels))


def _refuse(
    spec: Spec, values: Values, rows: np.ndarray | None, name: str, bad: np.ndarray, why: str
) -> None:
    if bad.any():
        first, count = int(bad.argmax()), int(bad.sum())
        value = repr(float(values.numbers[name][first])).removesuffix(".0")
        number = spec.numbers[name]
        place = _place(
            name if number.call else number.column,
            value,
            first if rows is None else int(rows[first]),
        )
        raise ValueError(f"{place}, but {why}" + f" {count:,} rows are affected." * (count > 1))


def _rounded(spec: Spec, values: Values, failures: Variable | None) -> Values:
    """The rows, with the counts that are whole but for rounding made whole."""
    assert spec.family is not None
    names = [spec.response, failures.name] if failures else [spec.response]
    trials: np.ndarray | float = float(spec.family.name == "binomial")
    if spec.family.trials is not None:
        names.append(spec.family.trials)
        trials = values.numbers[spec.family.trials]
    counts = {name: np.asarray(whole_counts(values.numbers[name], trials)) for name in names}
    return replace(values, numbers=values.numbers | counts)


def checked_response(
    spec: Spec, values: Values, rows: np.ndarray | None, failures: Variable | None
) -> Values:
    """The values, with whole counts. `rows` are their positions in the frame, unless all of it."""
    family = spec.family
    assert family is not None
    if family.name != "gamma":
        values = _rounded(spec, values, failures)
    y = values.numbers[spec.response]

    def refuse(bad: np.ndarray, why: str, name: str = spec.response) -> None:
        _refuse(spec, values, rows, name, bad, why)

    def counts(name: str, remedy: str = "") -> np.ndarray:
        given = values.numbers[name]
        refuse(given < 0, "a count cannot be negative.", name)
        refuse(given != np.floor(given), f"a count must be a whole number.{remedy}", name)
        refuse(given >= 2**53, "a count must be below 2^53.", name)
        return given

    if family.name == "gamma":
        refuse(y <= 0, "a gamma response must be positive.")
    elif family.name != "binomial":
        counts(spec.response, " For a rate, model the count with offset(log(exposure)).")
    elif family.trials is None:
        remedy = "For counts of successes, give trials=, or write cbind(successes, failures)."
        if y.min() >= 0 and y.max() <= 1:
            remedy = "For a share p of n trials, write cbind(p * n, (1 - p) * n)."
        elif y.max() - y.min() == 1 and np.isin(y, (y.min(), y.max())).all():
            remedy = f"If {y.max():g} is the success, subtract {y.min():g}. {remedy}"
        refuse(
            (y != 0) & (y != 1),
            f"a binary response must be 0 or 1, a boolean, or a factor of two levels. {remedy}",
        )
    else:
        for name in (spec.response, failures.name) if failures else ():
            counts(name, " If it comes from a rounded share, round it too.")
        if spec.numbers[family.trials].kind != "number":
            raise ValueError(f"{family.trials} holds times, which cannot be trials.")
        trials = counts(family.trials)
        counts(spec.response, " Give the number of successes, and not their share.")
        most = trials[(y > trials).argmax()]
        refuse(y > trials, f"that is more successes than its {most:,.0f} trials.")
        if not trials.any():
            raise ValueError(f"{family.trials} is zero in every row, so there is nothing to fit.")
    return values

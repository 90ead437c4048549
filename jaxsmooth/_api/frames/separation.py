"""The warning about a separated response, which names the terms and the cells at fault.

A response is separated if the likelihood keeps rising as some coefficient goes to infinity, as it
does when a level of a factor has no events.
"""

from collections.abc import Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.names import quoted
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.data.text import listed
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.groups import group_codes, value_of_group
from jaxsmooth._frames.spec.spec import MarginSpec, Spec, Values
from jaxsmooth._model.families.family import Outcomes
from jaxsmooth._post.inference.names import term_parts
from jaxsmooth._solve.criteria import GCV, Criterion
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.equations.posterior import Posterior

_ROWS = 500  # of each kind are looked at: the highest, the lowest, and some of all
_VAST = 25.0  # a variance on the scale of the link
_MOST_NAMES = 8


def _variances(spec: Spec, estimates: Estimates, values: Values) -> dict[str, float]:
    """The largest posterior variance of each term and random effect, on a sample of the rows."""
    order = np.argsort(estimates.fitted)
    picked = np.concatenate([order[:_ROWS], order[-_ROWS:], order[:: 1 + values.n // _ROWS]])
    rows = encoding.rows(spec, values.take(np.unique(picked)))
    posterior = Posterior.of(estimates)
    variances = {}
    for term, parts in term_parts(spec).items():
        columns = estimates.design.columns(rows.inputs, parts, len(rows.y))
        variances[term] = float(posterior.loadings(columns).variance().max())
    for i, effect in enumerate(spec.effects):
        groups = [members if j == i else None for j, members in enumerate(rows.groups)]
        variance = posterior.loadings(0 * columns, groups).variance().max()
        variances[f"the random effect of {effect.name}"] = float(variance)
    return variances


def _vast_terms(spec: Spec, estimates: Estimates, values: Values) -> list[str]:
    """The terms that have a vast variance, or else the one with the largest."""
    variances = _variances(spec, estimates, values)
    vast = [name for name, variance in variances.items() if variance > _VAST]
    largest = max(variances, key=variances.__getitem__)
    return [name for name in vast if name != "Intercept"] or [largest]


class _Factor(NamedTuple):
    column: str
    codes: np.ndarray
    levels: np.ndarray


class _Table(NamedTuple):
    term: str
    factors: tuple[_Factor, ...]


class _Cells(NamedTuple):
    """Combinations of levels in which every row has the same extreme response."""

    term: str
    columns: tuple[str, ...]
    kind: str  # the family's words for that extreme, such as "no events"
    labels: list[tuple[object, ...]]

    def sentence(self) -> str:
        if len(self.columns) == 1:
            where = f"{self.columns[0]} is {listed([label for (label,) in self.labels])}"
            return f"There are {self.kind} where {where}."
        places = [
            " and ".join(f"{c} is {listed([x])}" for c, x in zip(self.columns, cell, strict=True))
            for cell in self.labels[:_MOST_NAMES]
        ]
        if len(self.labels) > _MOST_NAMES:
            places.append(f"{len(self.labels) - _MOST_NAMES:,} more cells")
        return f"There are {self.kind} in these cells of {self.term}: {'; '.join(places)}."


def _factor(spec: Spec, margin: MarginSpec, values: Values) -> _Factor | None:
    """A factor, or a column of numbers that takes two values and so does the same job."""
    name = margin.variables[0]
    if margin.kind == "factor":
        return _Factor(name, values.codes[name], spec.levels[name])
    x = values.numbers[name]
    number = spec.numbers[name]
    plain = margin.kind == "linear" and number.kind == "number" and name == quoted(number.column)
    if plain and ((x == number.lower) | (x == number.upper)).all():
        return _Factor(number.column, x == number.upper, np.array([number.lower, number.upper]))
    return None


def _tables(spec: Spec, values: Values, terms: list[str]) -> dict[tuple[str, ...], _Table]:
    """Every subset of the factors of each of these terms, and of each term of factors alone."""
    tables: dict[tuple[str, ...], _Table] = {}
    for part in spec.parts:
        margins = [spec.margins[i] for i in part.margins]
        if part.term not in terms and any(margin.kind != "factor" for margin in margins):
            continue
        candidates = (_factor(spec, margin, values) for margin in margins)
        factors = [factor for factor in candidates if factor is not None]
        for size in range(1, len(factors) + 1):
            for subset in combinations(factors, size):
                columns = tuple(factor.column for factor in subset)
                tables.setdefault(columns, _Table(part.term, subset))
    return dict(sorted(tables.items(), key=lambda item: len(item[0])))


def _empty_cells(spec: Spec, values: Values, terms: list[str]) -> Iterator[_Cells]:
    """The cells in which every row is at one limit of the mean.

    A cell is left out if all its rows lie in a level, or a coarser cell, that is named already.
    """
    family = encoding.family_of(spec)
    assert family is not None
    y = np.asarray(encoding.response_rows(spec, values).y)
    distances = family.distances_from_limits(y)
    observed = np.asarray(family.observations(Outcomes(y, np.ones(values.n)))) > 0
    unexplained = observed
    for columns, (term, factors) in _tables(spec, values, terms).items():
        shape = [len(factor.levels) for factor in factors]
        cells = np.ravel_multi_index([factor.codes for factor in factors], shape)
        eligible = observed if len(columns) == 1 else unexplained
        counted = np.bincount(cells, eligible) > 0
        for kind, distance in distances.items():
            empty = counted & (np.bincount(cells, distance) == 0)
            if empty.any():
                unexplained = unexplained & ~empty[cells]
                codes = np.unravel_index(np.flatnonzero(empty), shape)
                labels = (factor.levels[c] for factor, c in zip(factors, codes, strict=True))
                yield _Cells(term, columns, kind, list(zip(*labels, strict=True)))


def _remedies(spec: Spec, values: Values, empty: list[_Cells]) -> Iterator[str]:
    if any(len(cells.columns) == 1 for cells in empty):
        yield "Merge or drop such levels, or make their factor a random effect."
    for columns in dict.fromkeys(cells.columns for cells in empty if len(cells.columns) > 1):
        joined = ":".join(map(quoted, columns))
        yield f"Merge levels, or leave out {joined}, or write (1 | {joined}) in its place."
    if empty:
        return
    y = values.numbers[spec.response]
    if y.min() == y.max():
        yield f"{spec.response} is {y[0]:g} in every row."
        return
    for effect in spec.effects:
        if effect.n_groups >= values.n:
            continue
        groups = group_codes(effect, spec.levels, values)
        _, disagreement = value_of_group([(groups, y)], effect.n_groups)
        if disagreement is None:
            yield (
                f"{spec.response} is constant within the groups of {effect.name}. Fit one row for "
                "each, without that random effect."
            )
            return
    yield "Leave out or simplify the term that splits the rows."


def separation_note(
    spec: Spec, estimates: Estimates, values: Values, criterion: Criterion
) -> str | None:
    """A cell without events is proof of separation, even if the search stopped short of it."""
    family = estimates.design.family
    if family is None or not family.separable:
        return None
    terms = _vast_terms(spec, estimates, values) if estimates.status == Status.SEPARATED else []
    empty = list(_empty_cells(spec, values, terms))
    terms = list(dict.fromkeys([*terms, *(cells.term for cells in empty)]))
    if not terms:
        return None
    sentences = [
        f"Separation: the estimates of {' and '.join(terms[:_MOST_NAMES])} cannot be trusted.",
        *(cells.sentence() for cells in empty[:_MOST_NAMES]),
        "On some rows the model can bring the mean as close to its limit as it likes, so their "
        "estimates and standard errors are arbitrary.",
        *_remedies(spec, values, empty),
    ]
    if isinstance(criterion, GCV):
        sentences.append('GCV is led astray by it more than criterion="reml".')
    return " ".join(sentences)

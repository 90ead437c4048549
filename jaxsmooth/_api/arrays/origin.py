"""How a solution came about, which its tests must know."""

import dataclasses
from collections.abc import Sequence
from enum import IntEnum
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace, stop_gradient
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array
from jaxsmooth._model.bases.parametric import FactorBasis, LinearBasis
from jaxsmooth._model.bases.term import Term
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._model.outline import Outline, Reading
from jaxsmooth._solve.criteria import ML, Criterion, is_likelihood


class LikelihoodKind(IntEnum):
    NONE = 0
    RESTRICTED = 1
    FULL = 2

    @classmethod
    def of(cls, criterion: Criterion) -> "LikelihoodKind":
        if not is_likelihood(criterion):
            return cls.NONE
        return cls.FULL if isinstance(criterion, ML) else cls.RESTRICTED


@pytree
class Origin:
    """The first two are leaves, so that solutions by different criteria have one structure."""

    likelihood: Array  # a code of `LikelihoodKind`
    tuned: Array
    rows: Rows | None  # if the design `rereads_rows`
    outline: Outline = static()

    @classmethod
    def of(
        cls, terms: Sequence[Term], design: Design, rows: Rows, criterion: Criterion, tuned: bool
    ) -> "Origin":
        kept = _filled(rows, design) if design.rereads_rows else None
        return cls(*_codes(criterion, tuned), kept, outline_of(terms, design))

    def made_by(self, criterion: Criterion, tuned: bool) -> None:
        """A trace hides the first two. So they are noted beside it, while this object lives."""
        _NOTED[self] = _codes(criterion, tuned)

    def known(self) -> "Origin":
        """The same with any noted constants, which tell the tests what they need not trace."""
        likelihood, tuned = _NOTED.get(self, (self.likelihood, self.tuned))
        return dataclasses.replace(self, likelihood=likelihood, tuned=tuned)


_NOTED: WeakKeyDictionary[Origin, tuple[Array, Array]] = WeakKeyDictionary()


def _codes(criterion: Criterion, tuned: bool) -> tuple[Array, Array]:
    return np.array(LikelihoodKind.of(criterion), np.int32), np.array(tuned)


def _filled(rows: Rows, design: Design) -> Rows:
    """A copy, with one structure whether or not the model has weights or an offset."""
    xp = namespace(rows)
    rows = jax.tree.map(xp.array, stop_gradient(rows))
    if rows.weights is None:
        rows = rows._replace(weights=xp.ones(len(rows.y)))
    if rows.offset is None and design.family is not None:
        rows = rows._replace(offset=xp.zeros(len(rows.y)))
    return rows


def outline_of(terms: Sequence[Term], design: Design) -> Outline:
    """Where no formula has said otherwise, each part is a term and each input a variable."""
    readings: list[Reading] = []
    names: list[str] = []
    for term in terms:
        if term.outline is not None:
            readings += term.outline.readings
            names += term.outline.term_names
            continue
        for basis in design.bases[len(readings) : len(readings) + len(term.margins)]:
            name = f"input {len(readings)}"
            smooth = not isinstance(basis, FactorBasis | LinearBasis)
            coding = "orthonormal" if isinstance(basis, FactorBasis) else None
            readings.append(Reading(name, (name,), smooth, coding))
        names += [f"part {len(names) + i}" for i in range(len(term.parts))]
    return Outline(tuple(readings), design.parts, tuple(names))

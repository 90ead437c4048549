"""Concurvity: which smooths a term could stand in for, because their columns are nearly its own.

A piece of a smooth (the columns that share one lambda) is judged by its few smoothest *shapes*,
the eigenvectors of its information with the largest eigenvalues. It is a *rival* of a term if the
largest squared canonical correlation between those shapes and the term exceeds a threshold. All
inner products are taken after the random effects and the other unpenalised columns are removed.
"""

import functools
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.linalg import eigh
from jaxsmooth._backend.loops import only_if
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._model.design import Design, piece_spans
from jaxsmooth._post.report.hypotheses import TestedTerm, smoothest_count
from jaxsmooth._solve.equations.elimination import absorbed_gram
from jaxsmooth._solve.equations.system import System

_SHAPES = 3  # how many of a curve's smoothest shapes count
_CONFOUNDED = 0.25  # the squared canonical correlation above which a piece is a rival
_ROUNDING = 1e-10  # a direction with less than this share of a piece's information has none


class _Spectrum(NamedTuple):
    """The eigenvalues of a Gram matrix, descending. Those that are mere rounding are zero."""

    values: Annotated[Array, "order"]
    whitener: Annotated[Array, "order order"]  # each eigenvector over the root of its eigenvalue


def _spectrum(gram: Array, rounding: float) -> _Spectrum:
    xp = namespace(gram)
    values, vectors = eigh(gram)
    is_real = values > rounding * abs(values[-1])
    whitener = vectors / xp.sqrt(xp.where(is_real, values, np.inf))
    return _Spectrum((values * is_real)[::-1], whitener[:, ::-1])


def _whitener(gram: Array, ridge: float) -> Array:
    """A W for which `W W'` is the inverse of `gram + ridge I`."""
    values, vectors = eigh(gram)
    return vectors / (namespace(values).maximum(values, 0.0) + ridge) ** 0.5


def _are_confounded(across: Array, second: Array) -> Array:
    """Whether orthonormal columns A are close to columns B, from `A'B` and `B'B`."""
    correlations = across @ _whitener(second, _ROUNDING**0.5)
    return eigh(correlations @ correlations.T)[0][-1] > _CONFOUNDED


def possible_rivals(design: Design, terms: Sequence[TestedTerm], index: int) -> dict[int, bool]:
    """The pieces that a term may be confounded with, and whether it contains each one's term.

    df= fixes the lambda of a piece, so that piece cannot be tuned away.
    """
    excluded = [index, *terms[index].containing]
    return {
        piece: index in other.containing
        for i, other in enumerate(terms)
        for piece in other.pieces
        if i not in excluded and not design.held[piece]
    }


class Concurvity:
    """How far the terms of a tuned fit overlap with its smooths, given the random effects."""

    def __init__(self, design: Design, system: System, cov_params: Array) -> None:
        gram = absorbed_gram(system, cov_params)
        unpenalized = slice(design.first_unpenalized, None)
        self._design = design
        self._gram = gram
        self._spans = piece_spans(design)
        self._spectra = [_spectrum(gram[span, span], _ROUNDING) for span in self._spans]
        self._shapes = [
            spectrum.whitener[:, : _SHAPES * smoothest_count(design, piece)]
            for piece, spectrum in enumerate(self._spectra)
        ]
        information = gram[unpenalized, unpenalized]
        information = information + np.eye(len(information)) * design.aliased
        # Takes the coefficients of orthonormal columns to those of the unpenalised ones.
        self._whitener = _spectrum(information, 1e-15).whitener if len(information) else information
        # For each piece, the inner products of those orthonormal columns with its shapes.
        self._overlaps = [
            self._whitener.T @ gram[unpenalized, span] @ shapes
            for span, shapes in zip(self._spans, self._shapes, strict=True)
        ]
        self._shape_grams = [self._shape_products(i, i) for i in range(len(self._spans))]

    def eigenvalues(self, piece: int) -> Array:
        """Those of the information on a piece, the largest first."""
        return self._spectra[piece].values

    def _shape_products(self, first: int, second: int) -> Array:
        """The inner products of two pieces' shapes, with the unpenalised columns projected out."""
        gram = self._gram[self._spans[first], self._spans[second]]
        whole = self._shapes[first].T @ gram @ self._shapes[second]
        return whole - self._overlaps[first].T @ self._overlaps[second]

    def _estimator(self, rows: Array) -> Annotated[Array, "_ unpenalized"]:
        """The matrix from the orthonormal columns' products with y to the estimates of `rows`.

        The estimates are rotated and scaled, so that they are uncorrelated with unit variance.
        """
        design = self._design
        assert design.mix is not None
        loadings = rows[:, design.n_penalized :] @ design.mix @ self._whitener
        return _spectrum(loadings @ loadings.T, 1e-15).whitener.T @ loadings

    def _with_unpenalized(self, estimator: Array, piece: int) -> Array:
        across = estimator @ self._overlaps[piece]
        shapes = self._shape_grams[piece] + across.T @ across  # those directions are put back
        return _are_confounded(across, shapes)

    def _with_penalized(self, pieces: list[int], piece: int) -> Flag:
        is_confounded: Flag = np.False_
        for tested in pieces:
            whitener = _whitener(self._shape_grams[tested], _ROUNDING)
            across = whitener.T @ self._shape_products(tested, piece)
            is_confounded |= _are_confounded(across, self._shape_grams[piece])
        return is_confounded

    def rivals(self, term: TestedTerm, possible: dict[int, bool]) -> Annotated[Array, "pieces"]:
        """Which pieces a term is confounded with, among its `possible_rivals`.

        A term is judged by its unpenalised columns. Its penalised ones count too if it has no
        others, and against a smooth that it contains: one level of g may have nearly all the
        information on `s(x):g`, which can then mimic `s(x)`.
        """
        flags: list[Flag] = [np.False_] * len(self._spans)
        estimator = self._estimator(term.rows) if len(term.rows) and possible else None
        for piece, is_contained in possible.items():
            by_penalized = functools.partial(self._with_penalized, term.pieces, piece)
            counts = is_contained or term.lacks_unpenalized
            flags[piece] = only_if(counts, by_penalized, np.False_)
            if estimator is not None:
                flags[piece] |= self._with_unpenalized(estimator, piece)
        return namespace(flags).asarray(flags)

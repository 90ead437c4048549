"""Concurvity: which smooths a term could stand in for, because their columns are nearly its own.

A piece of a smooth (the columns that share one lambda) is judged by its few smoothest *shapes*,
the eigenvectors of its information with the largest eigenvalues. It is a *rival* of a term if the
largest squared canonical correlation between those shapes and the term exceeds a threshold. All
inner products are taken after the random effects and the other unpenalised columns are removed.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.linalg import eigh
from jaxsmooth._backend.types import Array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._model.design import piece_spans
from jaxsmooth._post.inference.names import term_parts
from jaxsmooth._post.report.hypotheses import pieces_of, smoothest_count
from jaxsmooth._post.report.type_two import containing_terms
from jaxsmooth._solve.equations.elimination import absorbed_gram
from jaxsmooth._solve.equations.system import System

_SHAPES = 3  # how many of a curve's smoothest shapes count
_CONFOUNDED = 0.25  # the squared canonical correlation above which a piece is a rival
_ROUNDING = 1e-10  # a direction with less than this share of a piece's information has none


class _Spectrum(NamedTuple):
    """The eigenvalues of the information on a piece's coefficients, and its smoothest shapes."""

    eigenvalues: Annotated[Array, "_"]  # descending, and none of them zero
    shapes: Annotated[Array, "dense shapes"]  # as coefficients, each scaled to unit information


def _spectrum(record: FitRecord, gram: Array, piece: int) -> _Spectrum:
    span = piece_spans(record.estimates.design)[piece]
    eigenvalues, vectors = eigh(gram[span, span])
    order = np.flatnonzero(eigenvalues > _ROUNDING * abs(eigenvalues[-1]))[::-1]
    leading = order[: _SHAPES * smoothest_count(record, piece)]
    shapes = np.zeros((len(gram), len(leading)))
    shapes[span] = vectors[:, leading] / np.sqrt(eigenvalues[leading])
    return _Spectrum(eigenvalues[order], shapes)


def _squared_correlation(first: Array, across: Array, second: Array) -> float:
    """The largest squared canonical correlation of A and B, from `A'A`, `A'B` and `B'B`."""
    if not across.size:
        return 0.0
    explained = across.T @ np.linalg.solve(first + _ROUNDING * np.eye(len(first)), across)
    shares = np.linalg.solve(second + _ROUNDING**0.5 * np.eye(len(second)), explained)
    return float(np.linalg.eigvals(shares).real.max())


class Concurvity:
    """How far the terms of a tuned fit overlap with its smooths, given the random effects."""

    def __init__(self, record: FitRecord, system: System) -> None:
        design = record.estimates.design
        pieces = range(len(design.pieces))
        unpenalized = slice(design.first_unpenalized, None)
        self._record = record
        self._gram = absorbed_gram(system, record.estimates.roots)
        self._spectra = [_spectrum(record, self._gram, piece) for piece in pieces]
        information = self._gram[unpenalized, unpenalized] + np.diag(design.aliased)
        self._unpenalized_covariance = np.linalg.pinv(information, 1e-15, hermitian=True)
        # For each piece, the inner products of the unpenalised columns with its shapes.
        self._overlaps = [self._gram[unpenalized] @ spectrum.shapes for spectrum in self._spectra]
        self._shape_grams = [self._shape_products(piece, piece) for piece in pieces]

    def eigenvalues(self, piece: int) -> Array:
        """The nonzero eigenvalues of the information on a piece, the largest first."""
        return self._spectra[piece].eigenvalues

    def _shape_products(self, first: int, second: int) -> Array:
        """The inner products of two pieces' shapes, with the unpenalised columns projected out."""
        whole = self._spectra[first].shapes.T @ self._gram @ self._spectra[second].shapes
        explained = self._overlaps[first].T @ self._unpenalized_covariance @ self._overlaps[second]
        return whole - explained

    def _estimator(self, rows: Array) -> Annotated[Array, "_ unpenalized"]:
        """The matrix that takes `X'y`, for the unpenalised columns X, to the estimates of `rows`.

        The estimates are rotated and scaled, so that they are uncorrelated with unit variance.
        """
        design = self._record.estimates.design
        rows = rows[:, design.n_penalized :] @ np.asarray(design.mix)
        variances, axes = eigh(rows @ self._unpenalized_covariance @ rows.T)
        nonzero = variances > 1e-15 * variances[-1]
        standardized = (axes[:, nonzero] / np.sqrt(variances[nonzero])).T @ rows
        return standardized @ self._unpenalized_covariance

    def _with_unpenalized(self, estimator: Array, piece: int) -> float:
        """The squared correlation of a piece with the unpenalised directions of an `_estimator`."""
        across = estimator @ self._overlaps[piece]
        shapes = self._shape_grams[piece] + across.T @ across  # those directions are put back
        return _squared_correlation(np.eye(len(across)), across, shapes)

    def _between_pieces(self, tested: int, piece: int) -> float:
        across = self._shape_products(tested, piece)
        return _squared_correlation(self._shape_grams[tested], across, self._shape_grams[piece])

    def rivals(self, term: str, rows: Array) -> list[int]:
        """The tuned pieces that a term is confounded with. `rows` are the term's `type_two_rows`.

        A term is judged by its unpenalised columns. Its penalised ones count too if it has no
        others, and against a smooth that it contains: one level of g may have nearly all the
        information on `s(x):g`, which can then mimic `s(x)`.
        """
        spec = self._record.spec
        design = self._record.estimates.design
        pieces = {name: pieces_of(design, parts) for name, parts in term_parts(spec).items()}
        excluded = [term, *containing_terms(spec, term)]
        estimator = self._estimator(rows) if len(rows) else None
        rivals = []
        for other in (name for name in pieces if name not in excluded):
            penalized_count = estimator is None or term in containing_terms(spec, other)
            for piece in pieces[other]:
                if design.held[piece]:  # df= fixes its lambda, so it cannot be tuned away
                    continue
                correlations = []
                if estimator is not None:
                    correlations.append(self._with_unpenalized(estimator, piece))
                if penalized_count:
                    correlations += [self._between_pieces(tested, piece) for tested in pieces[term]]
                if max(correlations, default=0.0) > _CONFOUNDED:
                    rivals.append(piece)
        return rivals

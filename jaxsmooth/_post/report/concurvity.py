"""Which smooths a term could stand in for, as their shapes are nearly its own columns."""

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

_SHAPES = 3  # a curve's smoothest shapes, which a rival is judged by
_CONFOUNDED = 0.25  # the squared canonical correlation from which a smooth is a rival
_ROUNDING = 1e-10  # a direction with less than this share of a piece's information has none


class _Bend(NamedTuple):
    """The information on a piece's coefficients, and its smoothest shapes."""

    eigenvalues: Annotated[Array, "_"]  # descending, and none of them zero
    shapes: Annotated[Array, "dense shapes"]  # coefficients, each of unit information


def _bend(record: FitRecord, gram: Array, piece: int) -> _Bend:
    span = piece_spans(record.estimates.design)[piece]
    eigenvalues, vectors = eigh(gram[span, span])
    order = np.flatnonzero(eigenvalues > _ROUNDING * abs(eigenvalues[-1]))[::-1]
    leading = order[: _SHAPES * smoothest_count(record, piece)]
    shapes = np.zeros((len(gram), len(leading)))
    shapes[span] = vectors[:, leading] / np.sqrt(eigenvalues[leading])
    return _Bend(eigenvalues[order], shapes)


def _squared_correlation(first: Array, across: Array, second: Array) -> float:
    """The largest between two sets of columns, from the three blocks of their Gram matrix."""
    if not across.size:
        return 0.0
    explained = across.T @ np.linalg.solve(first + _ROUNDING * np.eye(len(first)), across)
    shares = np.linalg.solve(second + _ROUNDING**0.5 * np.eye(len(second)), explained)
    return float(np.linalg.eigvals(shares).real.max())


class Concurvity:
    """How the terms of a tuned fit overlap with its smooths, given the random effects."""

    def __init__(self, record: FitRecord, system: System) -> None:
        estimates = record.estimates
        design = estimates.design
        self._record = record
        self._gram = absorbed_gram(system, estimates.roots)
        self._bends = [_bend(record, self._gram, piece) for piece in range(len(design.pieces))]
        unpenalized = slice(design.first_unpenalized, None)
        information = self._gram[unpenalized, unpenalized] + np.diag(design.aliased)
        self._covariance = np.linalg.pinv(information, 1e-15, hermitian=True)
        self._overlaps = [self._gram[unpenalized] @ bend.shapes for bend in self._bends]
        self._grams = [self._beyond_unpenalized(piece, piece) for piece in range(len(self._bends))]

    def eigenvalues(self, piece: int) -> Array:
        """Those of the information on a piece that are not zero, the largest first."""
        return self._bends[piece].eigenvalues

    def _beyond_unpenalized(self, first: int, second: int) -> Array:
        """The products of two pieces' shapes, once the unpenalised columns are projected out."""
        whole = self._bends[first].shapes.T @ self._gram @ self._bends[second].shapes
        return whole - self._overlaps[first].T @ self._covariance @ self._overlaps[second]

    def _scores(self, rows: Array) -> Annotated[Array, "_ free"]:
        """From products with the unpenalised columns to the standardised estimates of `rows`."""
        design = self._record.estimates.design
        rows = rows[:, design.n_penalized :] @ np.asarray(design.mix)
        variances, axes = eigh(rows @ self._covariance @ rows.T)
        seen = variances > 1e-15 * variances[-1]
        standardized = (axes[:, seen] / np.sqrt(variances[seen])).T @ rows
        return standardized @ self._covariance

    def _with_lines(self, scores: Array, piece: int) -> float:
        """How closely a piece's shapes follow the unpenalised columns that have these `_scores`."""
        across = scores @ self._overlaps[piece]
        shapes = self._grams[piece] + across.T @ across
        return _squared_correlation(np.eye(len(across)), across, shapes)

    def _with_bend(self, tested: int, piece: int) -> float:
        across = self._beyond_unpenalized(tested, piece)
        return _squared_correlation(self._grams[tested], across, self._grams[piece])

    def rivals(self, term: str, rows: Array) -> list[int]:
        """The tuned pieces that a term is confounded with. `rows` are its `type_two_rows`.

        A term is judged by those lines. Its bends count too against the smooths within it, as when
        one level of g has nearly all the information on `s(x):g`; and if it has no lines.
        """
        spec, design = self._record.spec, self._record.estimates.design
        pieces = {name: pieces_of(design, parts) for name, parts in term_parts(spec).items()}
        apart = [term, *containing_terms(spec, term)]
        scores = self._scores(rows) if len(rows) else None
        found = []
        for other in (name for name in pieces if name not in apart):
            by_bends = term in containing_terms(spec, other) or scores is None
            for piece in (piece for piece in pieces[other] if not design.held[piece]):
                overlaps = [] if scores is None else [self._with_lines(scores, piece)]
                if by_bends:
                    overlaps += [self._with_bend(bend, piece) for bend in pieces[term]]
                if max(overlaps, default=0.0) > _CONFOUNDED:
                    found.append(piece)
        return found

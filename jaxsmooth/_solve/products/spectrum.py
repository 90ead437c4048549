"""The eigenvalues of a piece's Gram matrix, over as many orders of magnitude as that holds.

A piece is the columns under one lambda. It is *graded* if they differ vastly in size.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._backend.linalg import diagonal_of, eigenvalues, eigh, singular_pairs, square_root
from jaxsmooth._backend.loops import mended_if
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, piece_spans
from jaxsmooth._solve.products.cross_products import CrossProducts

_DIGIT = 1e-16  # the relative rounding error of a cross product
_GRADED = 1e-8  # squared norms this far apart are beyond a plain eigendecomposition


class Spectrum(NamedTuple):
    """Of a piece's Gram matrix, once the unpenalised columns are projected out. All constants."""

    values: Annotated[Array, "columns"]  # ascending
    errors: Annotated[Array, "columns"]  # by how much rounding may have moved each
    vectors: Annotated[Array, "columns columns"] | None


def _graded(gram: Array, norms: Array, with_vectors: bool) -> Spectrum:
    """Each entry is accurate beside its own two columns' norms, and so is this square root."""
    unit = positive_or(norms) ** -0.5
    values, vectors = singular_pairs(square_root(gram * unit * unit[:, None]) * norms**0.5)
    errors = _DIGIT * (10 * norms @ vectors**2 + 10 * _DIGIT * values[-1])
    return Spectrum(values, errors, vectors if with_vectors else None)


def piece_spectrum(
    design: Design, cross_products: CrossProducts, index: int, with_vectors: bool = False
) -> Spectrum:
    span = piece_spans(design)[index]
    first = design.first_unpenalized
    gram, inverted = stop_gradient((cross_products.gram, cross_products.unpenalized_inverse))
    xp = namespace(gram)
    norms = diagonal_of(gram)[span]
    gram = gram[span, span] - gram[span, first:] @ inverted @ gram[first:, span]
    values, vectors = eigh(gram) if with_vectors else (eigenvalues(gram), None)
    errors = _DIGIT * xp.maximum(values[-1], norms.max()) + np.zeros(len(norms))
    plain = Spectrum(values, errors, vectors)
    if design.theta_bases:  # whose splines are not graded
        return plain
    graded = ((norms > 0) & (diagonal_of(gram) < _GRADED * norms.max())).any()
    return mended_if(graded, lambda given: _graded(given, norms, with_vectors), gram, plain)

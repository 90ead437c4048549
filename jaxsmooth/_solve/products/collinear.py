"""Making unpenalised columns orthonormal that are nearly collinear, as powers of a year are.

A Gram matrix holds only half the digits of its columns. A second pass, over columns that the first
has made roughly orthonormal, finds the rest.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, put
from jaxsmooth._backend.linalg import ALIASED, diagonal_of, eigh, inverse_cholesky
from jaxsmooth._backend.loops import loop
from jaxsmooth._backend.types import Array, Flag

_DOUBTFUL = 1e-8  # with less of a column's squared norm new, the Gram matrix cannot be trusted
_ROUNDING = 1e-12  # of a combination of columns, beside the sum of their norms


def is_doubtful(gram: Array, mix: Array) -> Flag:
    """Whether a column that is not zero was left out of `mix`, or nearly."""
    norms = diagonal_of(gram)
    inflation = diagonal_of(mix) ** 2 * norms
    return ((norms > 0) & ((inflation == 0) | (inflation > 1 / _DOUBTFUL))).any()


def preconditioner(gram: Array) -> Array:
    """A triangular N with which no direction of `N' gram N` is large, and few are tiny."""
    unit = positive_or(diagonal_of(gram)) ** -0.5
    scaled = gram * unit * unit[:, None] + 1e-12 * len(gram) * np.eye(len(gram))
    return unit[:, None] * inverse_cholesky(scaled).T


def _inverted(upper: Array) -> Array:
    """The inverse of an upper triangular matrix, by substitution."""
    xp = namespace(upper)
    order = len(upper)

    def add_column(j: Array | int, inverted: Array) -> Array:
        column = ((xp.arange(order) == j) - inverted @ upper[:, j]) / upper[j, j]
        return put(inverted, (slice(None), j), column)

    return loop(order, add_column, xp.zeros_like(upper))


class _Basis(NamedTuple):
    mix: Annotated[Array, "unpenalized unpenalized"]
    columns: Annotated[Array, "unpenalized unpenalized"]  # a square root of the Gram matrix @ mix
    least: Array  # the smallest share of a kept column that was new


def careful_mix(gram: Array, first: Array, second: Array) -> Array:
    """As `orthonormalizer`, given the `second` Gram matrix of the columns times `first`.

    A column is judged once the first is taken out, which centres it, and beside its own length.
    It is left out if the earlier ones give it to six digits; to more if they are that close too.
    """
    xp = namespace(gram, first, second)
    order = len(gram)
    values, vectors = eigh(second)
    root = (vectors * xp.maximum(values, 0.0) ** 0.5).T @ _inverted(first)
    lengths = diagonal_of(gram) ** 0.5
    root = root * (lengths > 0)

    def add_column(j: Array | int, basis: _Basis) -> _Basis:
        weights = (xp.arange(order) == j) * 1.0
        rest = root[:, j]
        centered = rest - basis.columns[:, 0] * (basis.columns[:, 0] @ rest)
        for _ in range(2):  # Gram-Schmidt, twice for accuracy
            overlap = rest @ basis.columns
            weights = weights - basis.mix @ overlap
            rest = rest - basis.columns @ overlap
        size = (rest @ rest) ** 0.5
        share = size / positive_or((centered @ centered) ** 0.5)
        new = (share > ALIASED**0.5 * basis.least) & (size > _ROUNDING * (abs(weights) @ lengths))
        scale = new / positive_or(size)
        place = (slice(None), j)
        return _Basis(
            put(basis.mix, place, weights * scale),
            put(basis.columns, place, rest * scale),
            xp.where(new, xp.minimum(basis.least, share), basis.least),
        )

    empty = _Basis(xp.zeros_like(gram), xp.zeros_like(gram), xp.ones(()))
    return loop(order, add_column, empty).mix

"""The n x n form of the equations, for a search on more columns than rows.

With the unpenalised columns projected out of the weighted rows, y has covariance sigma2 V, where
`V = I + X L L' X'`. Then `I - A = inverse(V)` on what is left, which gives every statistic.
"""

import itertools
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import identity, namespace
from jaxsmooth._backend.linalg import combine, diagonal_of, inverse
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._model.params import FIRST_PARAM, patterns
from jaxsmooth._solve.criteria import ROUNDING, Statistics
from jaxsmooth._solve.equations.system import base_statistics
from jaxsmooth._solve.products.pilot import Pilot

_WIDE = 64  # fewer columns are quick in any form
_MOST = 40  # terms of V, each of which takes n^2 numbers


class MarginalCovariance(NamedTuple):
    """`V = I + sum(cov_params[left] * cov_params[right] * matrices)`."""

    matrices: Annotated[Array, "terms rows rows"]
    left: Annotated[Array, "terms"]
    right: Annotated[Array, "terms"]
    y: Annotated[Array, "rows"]
    base: Statistics  # n and rank; and what is added to the log determinant

    def axes(self) -> Tree:
        return "terms rows rows", "terms", "terms", "rows", [""] * len(self.base)


def _products(pattern: np.ndarray) -> Iterator[tuple[int, int, int, int, int]]:
    """The terms of `L L'` on and below its diagonal: a class, a row, a column, two parameters."""
    for kind, row, inner in zip(*np.nonzero(pattern), strict=True):
        params = pattern[kind, :, inner] - FIRST_PARAM
        for column in np.flatnonzero(pattern[kind, : row + 1, inner]).tolist():
            yield kind, row, column, params[row], params[column]


def is_wide(design: Design, rows: Rows) -> bool:
    """Whether the marginal covariance is the cheapest form."""
    if design.spectral or design.counts.custom or design.n_dense < max(1.25 * len(rows.y), _WIDE):
        return False
    terms = itertools.chain(design.pieces, *map(_products, patterns(design)))
    return len(list(itertools.islice(terms, _MOST + 1))) <= _MOST


def _terms(design: Design, rows: Rows) -> Iterator[tuple[Array, int, int]]:
    """Each matrix of `X L L' X'`, with the two parameters that multiply it."""
    xp = namespace(design, rows)
    for i, piece in enumerate(design.pieces):
        columns = design.piece_columns(piece, rows.inputs)
        yield columns @ columns.T, i, i
    effects = zip(design.groupings, rows.groups, patterns(design), strict=True)
    for grouping, members, pattern in effects:
        values = grouping.band(members).values
        together = members.codes[:, None] == members.codes
        classes = 0 if grouping.classes is None else xp.asarray(grouping.classes)[members.codes]
        for kind, a, b, left, right in _products(pattern):
            matrix = together * (values[:, a] * (classes == kind))[:, None] * values[:, b]
            yield matrix if a == b else matrix + matrix.T, left, right


def marginal_covariance(design: Design, pilot: Pilot, rows: Rows) -> MarginalCovariance:
    xp = namespace(design, rows)
    n = len(rows.y)
    root_weights = xp.ones(n) if rows.weights is None else xp.sqrt(rows.weights)
    unpenalized = design.mixed(rows.inputs, n) * root_weights[:, None]
    dual = unpenalized
    if unpenalized.size:  # `mix` leaves nearly collinear columns only roughly orthonormal
        gram = unpenalized.T @ unpenalized + xp.diag(design.aliased * 1.0)
        dual = unpenalized @ inverse(gram)[0]
    matrices, left, right = zip(*_terms(design, rows), strict=True)
    stack = xp.stack(matrices) * (root_weights[:, None] * root_weights)
    stack = stack - dual @ (unpenalized.T @ stack)
    stack = stack - (stack @ unpenalized) @ dual.T
    y = rows.y * root_weights - unpenalized @ pilot.shift
    y = y - dual @ (y @ unpenalized)
    base = base_statistics(design, pilot, 0.0)  # the unpenalised columns are projected out
    return MarginalCovariance(stack, np.array(left), np.array(right), y, base)


def marginal_statistics(marginal: MarginalCovariance, cov_params: Array) -> Statistics:
    """The statistics, from `I - A = inverse(V)`. Their derivative is for reverse mode only."""
    matrices, left, right, y, base = marginal
    count, n, _ = matrices.shape
    floor = ROUNDING * (y @ y)
    cov_params = namespace(marginal, cov_params).asarray(cov_params)
    (total,) = combine((cov_params[left] * cov_params[right])[None], matrices.reshape(count, n * n))
    inverted, log_det = inverse(total.reshape(n, n) + identity(n))
    residuals = inverted @ y
    return base._replace(
        edf=base.rank + (1 - diagonal_of(inverted)).sum(),
        rss=residuals @ residuals + floor,
        penalized_rss=y @ residuals + floor,
        log_det=base.log_det + log_det,
    )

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
_MOST = 40  # kernels, each of which takes n^2 numbers


class MarginalCovariance(NamedTuple):
    """`V = I + sum(roots[left] * roots[right] * matrices)`."""

    matrices: Annotated[Array, "kernels rows rows"]
    left: Annotated[Array, "kernels"]
    right: Annotated[Array, "kernels"]
    y: Annotated[Array, "rows"]
    base: Statistics  # n and rank; and what is added to the log determinant

    def axes(self) -> Tree:
        return "kernels rows rows", "kernels", "kernels", "rows", [""] * len(self.base)


def _products(pattern: np.ndarray) -> Iterator[tuple[int, int, int, int, int]]:
    """The terms of `L L'` below its diagonal: a class, a row, a column, and two roots."""
    for own, a, c in zip(*np.nonzero(pattern), strict=True):
        for b in np.flatnonzero(pattern[own, : a + 1, c]).tolist():
            yield own, a, b, pattern[own, a, c] - FIRST_PARAM, pattern[own, b, c] - FIRST_PARAM


def is_wide(design: Design, rows: Rows) -> bool:
    """Whether kernels are the cheapest form."""
    if design.spectral or design.counts.custom or design.n_dense < max(1.25 * len(rows.y), _WIDE):
        return False
    terms = itertools.chain(design.pieces, *map(_products, patterns(design)))
    return len(list(itertools.islice(terms, _MOST + 1))) <= _MOST


def _terms(design: Design, rows: Rows) -> Iterator[tuple[Array, int, int]]:
    xp = namespace(design, rows)
    for i, piece in enumerate(design.pieces):
        columns = design.piece_columns(piece, rows.inputs)
        yield columns @ columns.T, i, i
    for grouping, members, pattern in zip(
        design.groupings, rows.groups, patterns(design), strict=True
    ):
        values, together = grouping.band(members).values, members.codes[:, None] == members.codes
        classes = 0 if grouping.classes is None else xp.asarray(grouping.classes)[members.codes]
        for own, a, b, left, right in _products(pattern):
            matrix = together * (values[:, a] * (classes == own))[:, None] * values[:, b]
            yield matrix if a == b else matrix + matrix.T, left, right


def marginal_covariance(design: Design, pilot: Pilot, rows: Rows) -> MarginalCovariance:
    xp, n = namespace(design, rows), len(rows.y)
    root = xp.ones(n) if rows.weights is None else xp.sqrt(rows.weights)
    free = design.mixed(rows.inputs, n) * root[:, None]
    # `mix` leaves nearly collinear columns only roughly orthonormal.
    dual = free @ inverse(free.T @ free + xp.diag(design.aliased * 1.0))[0] if free.size else free
    matrices, left, right = zip(*_terms(design, rows), strict=True)
    stack = xp.stack(matrices) * (root[:, None] * root)
    stack = stack - dual @ (free.T @ stack)
    stack = stack - (stack @ free) @ dual.T
    y = rows.y * root - free @ pilot.shift
    y = y - dual @ (y @ free)
    base = base_statistics(design, pilot, 0.0)  # the free columns are projected out
    return MarginalCovariance(stack, np.array(left), np.array(right), y, base)


def marginal_statistics(kernels: MarginalCovariance, cov_params: Array) -> Statistics:
    """Their derivative is for reverse mode only."""
    matrices, left, right, y, base = kernels
    (count, n, _), floor = matrices.shape, ROUNDING * (y @ y)
    cov_params = namespace(kernels, cov_params).asarray(cov_params)
    (total,) = combine((cov_params[left] * cov_params[right])[None], matrices.reshape(count, n * n))
    inverted, log_det = inverse(total.reshape(n, n) + identity(n))
    residuals = inverted @ y
    return base._replace(
        edf=base.rank + (1 - diagonal_of(inverted)).sum(),
        rss=residuals @ residuals + floor,
        penalized_rss=y @ residuals + floor,
        log_det=base.log_det + log_det,
    )

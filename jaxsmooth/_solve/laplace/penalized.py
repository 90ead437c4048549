"""Solving a `System` whose last column is `X' pulls`, with no sum of squares in its corner.

The weights may be negative, or as good as zero, so there is no working response to square.
"""

from typing import Annotated, NamedTuple

from jaxsmooth._backend.arrays import last_of
from jaxsmooth._backend.linalg import (
    diagonal_matrix,
    inverse,
    log_det_and_last_pivot,
    total_product,
)
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._solve.equations.elimination import (
    SchurComplement,
    among,
    schur_complement,
    solve_blocks,
    without_overlap,
)
from jaxsmooth._solve.equations.system import System


class Solved(NamedTuple):
    dense: Annotated[Array, "dense+1"]  # the last is zero
    diagonal_blocks: tuple[Annotated[Array, "groups width"], ...]
    whitened: tuple[Array, ...]  # v of all that are penalised: the dense ones, then each tier's

    def penalty(self, ridge: Array) -> Array:
        return sum(((v * v).sum() for v in self.whitened), (ridge * self.dense**2).sum())


def _matrix(corner: SchurComplement, ridge: Array, kept: Array) -> Array:
    return among(corner.scaled.matrix + diagonal_matrix(ridge), kept)


def solve_penalized(
    system: System, cov_params: Array, ridge: Array, tilt: Scalar
) -> tuple[Solved, Array]:
    """The minimiser of `b'Cb / 2 - (pulls - tilt)'b` plus the penalty; and `log det M`, or NaN."""
    corner, kept = schur_complement(system, cov_params), 1 - system.response
    matrix, scaled = _matrix(corner, ridge, kept), corner.scaled
    inverted, log_det = inverse(matrix)
    pulls = last_of(scaled.matrix) * kept - tilt * scaled.factor.diagonal
    found = inverted @ pulls
    found = found + inverted @ (pulls - matrix @ found)  # an inverse alone is not backward stable
    dense = scaled.factor.times(found)
    solved = solve_blocks(corner.pivots, system.response - dense)
    pairs, diagonal_blocks = (
        zip(corner.pivots, solved, strict=True),
        tuple(own.effects for own in solved),
    )
    whitened = [(pivot.half * own.pull[:, :, None]).sum(1) for pivot, own in pairs]
    own = found * scaled.shrink * system.penalized
    return Solved(dense, diagonal_blocks, (own, *whitened)), corner.log_det + log_det


def penalized_log_det(system: System, cov_params: Array, ridge: Array, restricted: bool) -> Array:
    """`log det M`: over all columns if `restricted`, and else over the penalised ones."""
    corner = schur_complement(system, cov_params)
    matrix = _matrix(corner, ridge, 1 - system.response)
    if not restricted:
        matrix = among(without_overlap(system, matrix, corner.scaled.factor), system.penalized)
    return corner.log_det + corner.scaled.log_det + log_det_and_last_pivot(matrix)[0]


def trace_with(system: System, other: System, cov_params: Array, ridge: Array) -> Array:
    """`tr(inverse(M) L' C L)` for the C of another system. With the system's own, that is tr A."""
    corner = schur_complement(system, cov_params, other)
    kept = 1 - system.response
    inverted = inverse(_matrix(corner, ridge, kept))[0] - diagonal_matrix(system.response)
    assert corner.scaled.rate is not None
    return corner.log_det_rate + total_product(inverted, corner.scaled.rate)

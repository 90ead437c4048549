"""One Newton step of a family: the normal equations (2.3), with X'r as their right-hand side.

r is the working response times its weight. The weights may be negative, or as good as zero, so the
working response itself may not exist. These systems therefore have no sum of squares for y.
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
    """The coefficients `b = L v`, and the v of those that are penalised."""

    dense: Annotated[Array, "dense+1"]  # the last is zero
    diagonal_blocks: tuple[Annotated[Array, "groups width"], ...]
    whitened: tuple[Array, ...]  # v of the dense columns, and then of each diagonal block

    def penalty(self, ridge: Array) -> Array:
        """`v'v`, plus the small ridge penalty of the unpenalised coefficients."""
        return sum(((v * v).sum() for v in self.whitened), (ridge * self.dense**2).sum())


def _matrix(complement: SchurComplement, ridge: Array, kept: Array) -> Array:
    """The Schur complement with the ridge, and with the identity where `kept` leaves y out."""
    return among(complement.matrix + diagonal_matrix(ridge), kept)


def solve_penalized(
    system: System, cov_params: Array, ridge: Array, tilt: Scalar
) -> tuple[Solved, Array]:
    """The minimiser of `b'Cb - 2 (X'r - tilt)'b + v'v`; and `log det M`, or NaN if M has none."""
    complement = schur_complement(system, cov_params)
    kept = 1 - system.response
    matrix = _matrix(complement, ridge, kept)
    inverted, log_det = inverse(matrix)
    side = last_of(complement.matrix) * kept - tilt * complement.factor.diagonal
    solution = inverted @ side
    # An inverse alone is not backward stable, so the solution is refined once.
    solution = solution + inverted @ (side - matrix @ solution)
    dense = complement.factor.times(solution)
    blocks = solve_blocks(complement.pivots, system.response - dense)
    whitened = [solution * complement.shrink * system.penalized]
    for pivot, block in zip(complement.pivots, blocks, strict=True):
        whitened.append((pivot.half * block.side[:, :, None]).sum(1))
    solved = Solved(dense, tuple(block.effects for block in blocks), tuple(whitened))
    return solved, complement.blocks_log_det + log_det


def penalized_log_det(system: System, cov_params: Array, ridge: Array, restricted: bool) -> Array:
    """`log det M`: over all columns if `restricted`, and else over the penalised ones."""
    complement = schur_complement(system, cov_params)
    matrix = _matrix(complement, ridge, 1 - system.response)
    if not restricted:
        matrix = among(without_overlap(system, matrix, complement.factor), system.penalized)
    return complement.other_log_det + log_det_and_last_pivot(matrix)[0]


def trace_with(system: System, other: System, cov_params: Array, ridge: Array) -> Array:
    """`tr(inverse(M) L' C L)` for the C of another system. For the same system, that is tr A."""
    complement = schur_complement(system, cov_params, rates=True, along=other)
    inverted, _ = inverse(_matrix(complement, ridge, 1 - system.response))
    inverted = inverted - diagonal_matrix(system.response)
    assert complement.rate is not None
    return total_product(inverted, complement.rate) - complement.blocks_edf

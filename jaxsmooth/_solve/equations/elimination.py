"""Solving the normal equations (2.3), and the smoothing matrix (2.5) that they define.

Let X hold the columns of eta and of Z, and let `C = X'WX`. Write the coefficients as `L v`, so that
their penalty is `v'v`. Then

    M = L' C L + S,        A = X L inverse(M) L' X' W,

where S is the identity on the penalised columns and zero on the others. A has n x n entries and is
never formed: `smoother_trace` and `residual_squares` give what the criteria need of it.

M is solved as in the second line of (2.5). The nested random effects are eliminated group by group,
with the paper's `D = Z'Z + Sigma` as the pivots. That leaves the paper's E, the Schur complement on
the dense columns, which is inverted. y is carried along as one more dense column, the last.

If every penalty is multiplied by 1 + t, then at t = 0

    tr A = columns - d log det M / dt,      rss = r - dr / dt,

where r is the minimum of (2.2). So each matrix below travels with its derivative in t, its `rate`.
A likelihood needs neither number, and does without the rates.

One trace of this file serves all sizes, which are symbolic in it. So it has `x.shape[0]` for
`len(x)`, and uses `identity` and `last_of`.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import identity, last_of, namespace, segment_sum
from jaxsmooth._backend.linalg import (
    combine,
    diagonal_matrix,
    diagonal_of,
    inverse,
    inverse_cholesky,
    log_det_and_last_pivot,
    outer_square,
    small_inverse_cholesky,
    times,
    total_product,
    transpose,
)
from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._solve.criteria import ML, ROUNDING, Criterion, Statistics, is_likelihood
from jaxsmooth._solve.equations.factor import Factor, hold_large
from jaxsmooth._solve.equations.sparse_rest import sparse_gram, sparse_upward
from jaxsmooth._solve.equations.system import DiagonalBlock, System


class Pivot(NamedTuple):
    """An eliminated diagonal block.

    Given all later coefficients x, the effects of a group are `-gain @ diagonal_block.rows @ x`.
    """

    inverted: Annotated[Array, "groups width width"]  # inverse(D), where D = L' Z'Z L + I
    half: Annotated[Array, "groups width width"]  # L inverse(D)
    gain: Annotated[Array, "groups width width"]  # L inverse(D) L'
    diagonal_block: DiagonalBlock  # as the elimination of the finer ones left it

    def gain_factor(self) -> Array:
        """A square root of the gain."""
        return times(self.half, transpose(inverse_cholesky(self.inverted)))


class SchurComplement(NamedTuple):
    """What is left of M once the diagonal blocks are eliminated, and what those contributed."""

    matrix: Annotated[Array, "dense+1 dense+1"]
    rate: Array | None  # of the matrix, without that of the dense columns' penalty
    penalty: Annotated[Array, "dense+1"]  # the diagonal of S on the dense columns
    factor: Factor  # L on the dense columns
    shrink: Annotated[Array, "dense+1"]  # 1, with the derivative that `hold_large` took from L
    pivots: tuple[Pivot, ...]
    blocks_log_det: Scalar  # the sum of log det D
    blocks_edf: Scalar  # the diagonal blocks' share of tr A, if there are rates

    @property
    def other_log_det(self) -> Array:
        """`log det M`, less the log determinant of the matrix."""
        return self.blocks_log_det - 2 * namespace(self.shrink).log(self.shrink).sum()


class _DenseSolution(NamedTuple):
    """The inverse of a Schur complement, and what its last row says of y."""

    inverted: Annotated[Array, "dense+1 dense+1"]
    penalty: Annotated[Array, "dense+1 dense+1"]  # all of S, as the dense columns see it
    last_pivot: Array  # 1 + r, where r is the minimum of (2.2)
    penalty_paid: Array  # v'Sv, the penalty at that minimum


def smoother_trace(system: System, complement: SchurComplement, solution: _DenseSolution) -> Array:
    """tr A of (2.5), which is `tr(inverse(M) (M - S)) = columns - tr(inverse(M) S)`."""
    columns = (1 - system.response).sum()
    shrinkage = total_product(solution.inverted, solution.penalty)
    of_y = solution.penalty_paid / solution.last_pivot  # what carrying y along adds to that
    return system.base.edf + (complement.blocks_edf + (columns - shrinkage + of_y))


def residual_squares(system: System, solution: _DenseSolution) -> Array:
    """`y'(I - A)^2 y` of (5.3), which is the minimum of (2.2) less its penalty."""
    return _in_units_of_y(system, solution.last_pivot - 1 - solution.penalty_paid)


def _in_units_of_y(system: System, squares: Array) -> Array:
    return system.scale * (namespace(squares).maximum(squares, 0.0) + ROUNDING)


def _likelihood(system: System, log_det: Scalar, last_pivot: Array) -> Statistics:
    """From the log determinant of M with y's column, and the last pivot, which is y's."""
    return system.base._replace(
        penalized_rss=_in_units_of_y(system, last_pivot - 1),
        log_det=system.base.log_det + log_det - namespace(last_pivot).log(last_pivot),
    )


class Evaluation(NamedTuple):
    statistics: Statistics
    vector: Annotated[Array, "dense+1"]  # -coefficients, then 1; in units of sqrt(scale)
    pivots: tuple[Pivot, ...]


def evaluate_system(system: System, cov_params: Array) -> Evaluation:
    """Solve (2.3) for the dense coefficients, and find all that the criteria need."""
    complement = schur_complement(system, cov_params, rates=True)
    inverted, log_det = inverse(complement.matrix)
    last_row = last_of(inverted)
    last_pivot = 1 / last_of(last_row)
    vector = last_row * last_pivot
    penalty = diagonal_matrix(complement.penalty)
    if complement.rate is not None:
        penalty = complement.rate + penalty
    solution = _DenseSolution(inverted, penalty, last_pivot, vector @ penalty @ vector)
    statistics = _likelihood(system, complement.other_log_det + log_det, last_pivot)._replace(
        edf=smoother_trace(system, complement, solution), rss=residual_squares(system, solution)
    )
    return Evaluation(statistics, complement.factor.times(vector), complement.pivots)


def likelihood_statistics(system: System, cov_params: Array, restricted: bool = True) -> Statistics:
    """The statistics without edf and rss. Their values need no inverse.

    Unless they are `restricted`, the system must not be in the spectral form.
    """
    complement = schur_complement(system, cov_params)
    dense_log_det, last_pivot = log_det_and_last_pivot(complement.matrix)
    log_det = complement.other_log_det
    statistics = _likelihood(system, log_det + dense_log_det, last_pivot)
    if restricted:
        return statistics
    matrix = without_overlap(system, complement.matrix, complement.factor)
    penalized_log_det, _ = log_det_and_last_pivot(among(matrix, system.penalized))
    return statistics._replace(log_det=system.base.noise_log_det + log_det + penalized_log_det)


def statistics_for(criterion: Criterion, system: System, cov_params: Array) -> Statistics:
    """The statistics that this criterion reads."""
    restricted = not isinstance(criterion, ML)
    if is_likelihood(criterion):
        return likelihood_statistics(system, cov_params, restricted)
    statistics = evaluate_system(system, cov_params).statistics
    if restricted:
        return statistics
    return statistics._replace(log_det=likelihood_statistics(system, cov_params, False).log_det)


def among(matrix: Array, kept: Array) -> Array:
    """The matrix with the identity in place of the rows and columns where `kept` is zero."""
    return matrix * outer_square(kept) + diagonal_matrix(1 - kept)


def without_overlap(system: System, matrix: Array, factor: Factor) -> Array:
    """A Schur complement for ML's columns, in which each smooth is orthogonal to its line."""
    if system.overlap is None:
        return matrix
    picks = system.overlap.picks
    shares = system.overlap.shares * factor.diagonal
    matrix = matrix - (matrix @ picks.T) @ shares
    return matrix - shares.T @ (picks @ matrix)


def _total(terms: Iterable[Array | None]) -> Array | None:
    present = [term for term in terms if term is not None]
    return functools.reduce(operator.add, present) if present else None


class _Rated(NamedTuple):
    """A matrix with its derivative in t."""

    value: Array
    rate: Array | None = None  # None is zero

    def __add__(self, other: "_Rated") -> "_Rated":  # type: ignore[override]
        return _Rated(self.value + other.value, _total([self.rate, other.rate]))

    def through(self, linear: Callable[[Array], Array]) -> "_Rated":
        return _Rated(linear(self.value), None if self.rate is None else linear(self.rate))


def _product(multiply: Callable[[Array, Array], Array], left: _Rated, right: _Rated) -> _Rated:
    """A product, with its rate by the product rule."""
    pairs = ((left.rate, right.value), (left.value, right.rate))
    rate = _total(multiply(a, b) for a, b in pairs if a is not None and b is not None)
    return _Rated(multiply(left.value, right.value), rate)


def _mirror(blocks: Array) -> Array:
    """The transposes of square blocks. A block of one column stands for a diagonal one."""
    return blocks if blocks.shape[-1] == 1 else transpose(blocks)


def _sandwich(factor: Array, matrix: Array) -> Array:
    return times(_mirror(factor), times(matrix, factor))


def _summed(left: Array, right: Array) -> Array:
    """The sum over groups of `left' right`."""
    return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])


def pivot_of(factor: Array, block: DiagonalBlock) -> tuple[Pivot, Array]:
    """The pivot of a diagonal block whose L is `factor`, and each group's `log det D`."""
    factor = block.turned(factor)
    matrix = _sandwich(factor, block.gram) + identity(factor.shape[-1])
    if block.turn is None:
        inverted, log_det = inverse(matrix)
        half = times(factor, inverted)
        return Pivot(inverted, half, times(half, _mirror(factor)), block), log_det
    # D may be large in one direction only. Its inverse then has too few digits for that one.
    whitener = small_inverse_cholesky(matrix)
    root = factor @ transpose(whitener)
    log_det = -2 * namespace(matrix).log(diagonal_of(whitener)).sum(-1)
    inverted = transpose(whitener) @ whitener
    return Pivot(inverted, root @ whitener, root @ transpose(root), block), log_det


class _Rows(NamedTuple):
    """A diagonal block's rows of C, less what the elimination of the finer ones has taken."""

    blocks: list[_Rated]  # with its own columns, and then with those of each coarser grouping
    rest: list[_Rated]  # with the dense columns; empty if the block holds that in another form


def _first_rows(block: DiagonalBlock, along: DiagonalBlock | None) -> _Rows:
    if along is None:
        rest = [] if block.rest is None else [_Rated(block.rest)]
        return _Rows([*map(_Rated, (block.gram, *block.ups))], rest)
    assert block.rest is not None
    blocks = map(_Rated, (block.gram, *block.ups), (along.gram, *along.ups))
    return _Rows([*blocks], [_Rated(block.rest, along.rest)])


def _dense_share(block: DiagonalBlock, rows: _Rows, weight: _Rated, size: int) -> _Rated:
    """The sum over groups of `rest' weight rest`. The weight is minus the gain."""
    if block.sparse is not None:
        return weight.through(functools.partial(sparse_gram, block.sparse, size))
    if block.outer is not None:
        weights = namespace(weight).stack([part.ravel() for part in weight if part is not None])
        return _Rated(*(flat.reshape(size, size) for flat in combine(weights, block.outer)))
    return _product(_summed, rows.rest[0], _product(times, weight, rows.rest[0]))


def _pass_up(
    block: DiagonalBlock, rows: _Rows, weight: _Rated, step: int, coarser: DiagonalBlock, to: _Rows
) -> None:
    """Add a diagonal block's share to the rows of the one that is `step` coarser."""
    ancestors = block.ancestors[step - 1]
    left = _product(times, weight, rows.blocks[step]).through(transpose)
    summed = functools.partial(segment_sum, codes=ancestors, count=coarser.gram.shape[0])
    for i, right in enumerate(rows.blocks[step:]):
        to.blocks[i] += _product(times, left, right).through(summed)
    if block.sparse is None:
        to.rest[0] += _product(times, left, rows.rest[0]).through(summed)
    else:
        assert coarser.rest is not None
        upward = functools.partial(sparse_upward, block.sparse, ancestors, coarser.rest)
        to.rest[0] += left.through(upward)


def _pivot_rates(
    pivot: Pivot, factor: Array, gram_rate: Array | None, penalty_rate: Array
) -> tuple[Array, Array]:
    """The rate of minus the gain, and the block's share of tr A."""
    block = pivot.diagonal_block
    rate = penalty_rate  # of D
    rated = pivot.half
    if gram_rate is not None:
        rate = penalty_rate + _sandwich(block.turned(factor), gram_rate)
        rated = times(pivot.half, rate)
    edf = block.total((penalty_rate - pivot.inverted * rate).sum((1, 2)))
    return times(rated, _mirror(pivot.half)), edf


class _Eliminated(NamedTuple):
    """The dense block of C once the diagonal blocks are gone, and what those contributed."""

    dense_block: _Rated
    edf: Scalar
    log_det: Scalar
    pivots: tuple[Pivot, ...]


def _eliminate(system: System, entries: Array, rates: bool, along: System | None) -> _Eliminated:
    """Eliminate the diagonal blocks in turn, the finest first."""
    blocks = system.diagonal_blocks
    dense_block = _Rated(system.dense_block, along.dense_block if along else None)
    directions = along.diagonal_blocks if along else (None,) * len(blocks)
    pending = [*map(_first_rows, blocks, directions)]
    pivots = []
    edf: Scalar = 0.0
    log_det: Scalar = 0.0
    for position, (block, rows) in enumerate(zip(blocks, pending, strict=True)):
        gram, *ups = rows.blocks
        factor = entries[block.places]
        if is_recording():  # NumPy is quickest when every product is between two stacks
            factor = namespace(factor).broadcast_to(factor, gram.value.shape)
        remaining = block._replace(
            gram=gram.value,
            ups=tuple(up.value for up in ups),
            rest=rows.rest[0].value if rows.rest else None,
        )
        pivot, log_dets = pivot_of(factor, remaining)
        pivots.append(pivot)
        log_det += block.total(log_dets)
        weight = _Rated(-pivot.gain)
        if rates:
            penalty_rate = identity(factor.shape[-1]) if along is None else np.zeros(())
            weight_rate, block_edf = _pivot_rates(pivot, factor, gram.rate, penalty_rate)
            weight = weight._replace(rate=weight_rate)
            edf += block_edf
        dense_block += _dense_share(block, rows, weight, system.dense_block.shape[0])
        for step in range(1, len(rows.blocks)):
            _pass_up(block, rows, weight, step, blocks[position + step], pending[position + step])
    return _Eliminated(dense_block, edf, log_det, tuple(pivots))


def schur_complement(
    system: System, cov_params: Array, rates: bool = False, along: System | None = None
) -> SchurComplement:
    """The paper's E: M on the dense columns and y, with the diagonal blocks eliminated.

    Given `along`, the `rates` are as C moves in that direction and the penalties stay. The edf is
    then minus the rate of the blocks' log determinant.
    """
    entries = system.entries(cov_params)
    dense_block, edf, log_det, pivots = _eliminate(system, entries, rates, along)
    factor = system.factor(entries)
    dense_block = dense_block.through(factor.around_blocks)
    held, shrink = hold_large(factor.diagonal, diagonal_of(dense_block.value))
    weights = outer_square(held)
    matrix, rate = dense_block.through(lambda block: block * weights)
    penalty = system.penalized * shrink**2
    # One more unit in y's place keeps the matrix definite when the fit is exact.
    matrix = matrix + diagonal_matrix(penalty + system.response)
    factor = factor._replace(diagonal=held)
    return SchurComplement(matrix, rate, penalty, factor, shrink, pivots, log_det, edf)


def eliminated(system: System, cov_params: Array) -> tuple[tuple[Pivot, ...], Array]:
    """The pivots of the diagonal blocks, and the dense part of M that they leave, without y."""
    complement = schur_complement(system, cov_params)
    matrix = complement.matrix / complement.shrink / complement.shrink[:, None]
    return complement.pivots, matrix[:-1, :-1]


def absorbed_gram(system: System, cov_params: Array) -> Annotated[Array, "dense dense"]:
    """The cross products of the dense columns, less what the nested effects absorb."""
    return _eliminate(system, system.entries(cov_params), False, None).dense_block.value[:-1, :-1]


class BlockSolution(NamedTuple):
    side: Annotated[Array, "groups width"]  # what the later columns leave of the products with y
    effects: Annotated[Array, "groups width"]  # the gain times that


def solve_blocks(pivots: tuple[Pivot, ...], vector: Array) -> list[BlockSolution]:
    """The effects of each diagonal block, for a vector of minus the dense coefficients and 1."""
    solutions: list[BlockSolution] = []
    for pivot in reversed(pivots):
        block = pivot.diagonal_block
        side = block.rest_times(vector)
        for up, ancestors, coarser in zip(block.ups, block.ancestors, solutions, strict=True):
            side = side - (up * coarser.effects[ancestors][:, None]).sum(2)
        solutions.insert(0, BlockSolution(side, (pivot.gain * side[:, None]).sum(2)))
    return solutions


def back_substitute(
    pivots: tuple[Pivot, ...], vector: Array, scale: Array
) -> tuple[Array, list[Array]]:
    """The dense coefficients and the effects of each diagonal block, in the units of y."""
    nested = []
    for pivot, (_, effects) in zip(pivots, solve_blocks(pivots, vector), strict=True):
        if pivot.diagonal_block.unturn is not None:
            effects = (pivot.diagonal_block.unturn * effects[:, None]).sum(2)
        nested.append(effects * scale**0.5)
    return -vector[:-1] * scale**0.5, nested

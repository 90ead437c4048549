"""Solving a `System` at given roots, and all that the criteria need from it.

The tiers are eliminated group by group, then the dense rest is inverted.

If every penalty is multiplied by 1 + t, then at t = 0

    tr A = columns - d log det M / dt,      rss = r - dr / dt,

where r is the minimum of (2.2). So each matrix below travels with its derivative in t, its `rate`.
A likelihood needs neither number, and does without the rates.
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
    quadratic_form,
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
    """An eliminated tier. Given all later coefficients x, its own are `-gain @ tier.rows @ x`."""

    inverted: Annotated[Array, "groups width width"]  # inverse(D), where D = L' own L + I
    half: Annotated[Array, "groups width width"]  # L inverse(D)
    gain: Annotated[Array, "groups width width"]  # L inverse(D) L'
    diagonal_block: DiagonalBlock  # as the finer tiers left it

    def gain_factor(self) -> Array:
        """A square root of the gain."""
        return times(self.half, transpose(inverse_cholesky(self.inverted)))


class Evaluation(NamedTuple):
    statistics: Statistics
    vector: Annotated[Array, "dense+1"]  # -coefficients, then 1; in units of sqrt(scale)
    pivots: tuple[Pivot, ...]


def _total(terms: Iterable[Array | None]) -> Array | None:
    present = [term for term in terms if term is not None]
    return functools.reduce(operator.add, present) if present else None


class _Rated(NamedTuple):
    value: Array
    rate: Array | None = None  # None is zero

    def __add__(self, other: "_Rated") -> "_Rated":  # type: ignore[override]
        return _Rated(self.value + other.value, _total([self.rate, other.rate]))

    def through(self, linear: Callable[[Array], Array]) -> "_Rated":
        return _Rated(linear(self.value), None if self.rate is None else linear(self.rate))


def _product(multiply: Callable[[Array, Array], Array], left: _Rated, right: _Rated) -> _Rated:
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


def pivot_of(factor: Array, diagonal_block: DiagonalBlock) -> tuple[Pivot, Array]:
    """The pivot of a tier, and each group's `log det D`."""
    factor = diagonal_block.turned(factor)
    matrix = _sandwich(factor, diagonal_block.gram) + identity(factor.shape[-1])
    if diagonal_block.turn is None:
        inverted, log_det = inverse(matrix)
        half = times(factor, inverted)
        return Pivot(inverted, half, times(half, _mirror(factor)), diagonal_block), log_det
    # D may be large in one direction only. Its inverse then has too few digits for that one.
    whitener = small_inverse_cholesky(matrix)
    root, log_det = (
        factor @ transpose(whitener),
        -2 * namespace(matrix).log(diagonal_of(whitener)).sum(-1),
    )
    return Pivot(
        transpose(whitener) @ whitener, root @ whitener, root @ transpose(root), diagonal_block
    ), log_det


class _Rows(NamedTuple):
    """A tier's rows of C, less what the finer tiers have taken."""

    blocks: list[_Rated]  # its own, then one for each coarser tier
    rest: list[_Rated]  # one, unless the tier holds it in another form


def _corner_share(diagonal_block: DiagonalBlock, rows: _Rows, weight: _Rated, size: int) -> _Rated:
    """The sum over groups of `rest' weight rest`. The weight is minus the gain."""
    if diagonal_block.sparse is not None:
        return weight.through(functools.partial(sparse_gram, diagonal_block.sparse, size))
    if diagonal_block.outer is not None:
        weights = namespace(weight).stack([own.ravel() for own in weight if own is not None])
        sums = combine(weights, diagonal_block.outer)
        return _Rated(*(own.reshape(size, size) for own in sums))
    return _product(_summed, rows.rest[0], _product(times, weight, rows.rest[0]))


def _pass_up(
    diagonal_block: DiagonalBlock,
    rows: _Rows,
    weight: _Rated,
    step: int,
    coarser: DiagonalBlock,
    to: _Rows,
) -> None:
    """Add a tier's share to the rows of the one that is `step` coarser."""
    ancestors = diagonal_block.ancestors[step - 1]
    left = _product(times, weight, rows.blocks[step]).through(transpose)
    summed = functools.partial(segment_sum, codes=ancestors, count=coarser.gram.shape[0])
    for i, block in enumerate(rows.blocks[step:]):
        to.blocks[i] += _product(times, left, block).through(summed)
    if diagonal_block.sparse is None:
        to.rest[0] += _product(times, left, rows.rest[0]).through(summed)
    else:
        assert coarser.rest is not None
        upward = functools.partial(sparse_upward, diagonal_block.sparse, ancestors, coarser.rest)
        to.rest[0] += left.through(upward)


class _Eliminated(NamedTuple):
    """The corner once the tiers are gone, and what those contributed."""

    dense_block: _Rated
    edf: Scalar
    log_det: Scalar
    pivots: list[Pivot]


def _first_rows(diagonal_block: DiagonalBlock, along: DiagonalBlock | None) -> _Rows:
    if along is None:
        rest = [] if diagonal_block.rest is None else [_Rated(diagonal_block.rest)]
        return _Rows([*map(_Rated, (diagonal_block.gram, *diagonal_block.ups))], rest)
    assert diagonal_block.rest is not None
    blocks = map(_Rated, (diagonal_block.gram, *diagonal_block.ups), (along.gram, *along.ups))
    return _Rows([*blocks], [_Rated(diagonal_block.rest, along.rest)])


def _eliminate(
    system: System, entries: Array, rates: bool, along: System | None = None
) -> _Eliminated:
    """With `along`, the rates are as C moves that way, and the edf is minus that of `log_det`."""
    corner, pivots = _Rated(system.dense_block, along.dense_block if along else None), []
    edf: Scalar = 0.0
    log_det: Scalar = 0.0
    pending = [
        _first_rows(t, along.diagonal_blocks[i] if along else None)
        for i, t in enumerate(system.diagonal_blocks)
    ]
    for position, (diagonal_block, rows) in enumerate(
        zip(system.diagonal_blocks, pending, strict=True)
    ):
        (own, *ups), factor = rows.blocks, entries[diagonal_block.places]
        if is_recording():  # NumPy is quickest when every product is between two stacks
            factor = namespace(factor).broadcast_to(factor, own.value.shape)
        rest = rows.rest[0].value if rows.rest else None
        left = diagonal_block._replace(gram=own.value, ups=tuple(up.value for up in ups), rest=rest)
        pivot, log_dets = pivot_of(factor, left)
        pivots.append(pivot)
        log_det += diagonal_block.total(log_dets)
        weight = _Rated(-pivot.gain)
        if rates:
            unit, half = identity(factor.shape[-1]) if along is None else np.zeros(()), pivot.half
            rate = (
                unit
                if own.rate is None
                else unit + _sandwich(diagonal_block.turned(factor), own.rate)
            )
            edf += diagonal_block.total((unit - pivot.inverted * rate).sum((1, 2)))
            rated = half if own.rate is None else times(half, rate)
            weight = weight._replace(rate=times(rated, _mirror(half)))
        corner += _corner_share(diagonal_block, rows, weight, system.dense_block.shape[0])
        for step in range(1, len(rows.blocks)):
            coarser = position + step
            _pass_up(
                diagonal_block,
                rows,
                weight,
                step,
                system.diagonal_blocks[coarser],
                pending[coarser],
            )
    return _Eliminated(corner, edf, log_det, pivots)


class _Scaled(NamedTuple):
    """The corner as a part of M."""

    matrix: Annotated[Array, "dense+1 dense+1"]
    rate: Array | None  # without the penalty's
    penalty: Annotated[Array, "dense+1"]
    factor: Factor
    shrink: Annotated[Array, "dense+1"]  # 1, with the derivative that `factor` has been denied

    @property
    def log_det(self) -> Array:
        """What the matrix's log determinant lacks."""
        return -2 * namespace(self.shrink).log(self.shrink).sum()


def among(matrix: Array, kept: Array) -> Array:
    """The matrix with the identity in place of the rows and columns where `kept` is zero."""
    return matrix * outer_square(kept) + diagonal_matrix(1 - kept)


def _scaled(system: System, entries: Array, corner: _Rated) -> _Scaled:
    factor = system.factor(entries)
    corner = corner.through(factor.around_blocks)
    held, shrink = hold_large(factor.diagonal, diagonal_of(corner.value))
    weights = outer_square(held)
    matrix, rate = corner.through(lambda own: own * weights)
    penalty = system.penalized * shrink**2
    # One more unit in y's corner keeps the matrix definite when the fit is exact.
    matrix = matrix + diagonal_matrix(penalty + system.response)
    return _Scaled(matrix, rate, penalty, factor._replace(diagonal=held), shrink)


def without_overlap(system: System, matrix: Array, factor: Factor) -> Array:
    """A scaled corner for ML's columns, in which each smooth's bend is orthogonal to its line."""
    if system.overlap is None:
        return matrix
    picks, shares = system.overlap.picks, system.overlap.shares * factor.diagonal
    matrix = matrix - (matrix @ picks.T) @ shares
    return matrix - shares.T @ (picks @ matrix)


def _likelihood(system: System, log_det: Scalar, last: Array) -> Statistics:
    xp, base = namespace(last), system.base
    return base._replace(
        penalized_rss=system.scale * (xp.maximum(last - 1, 0.0) + ROUNDING),
        log_det=base.log_det + log_det - xp.log(last),
    )


def likelihood_statistics(system: System, cov_params: Array, restricted: bool = True) -> Statistics:
    """The statistics without edf and rss. Their values need no inverse.

    Unless they are `restricted`, the system must not be in the spectral form.
    """
    scaled, _, log_det, _ = schur_complement(system, cov_params)
    dense_log_det, last = log_det_and_last_pivot(scaled.matrix)
    log_det += scaled.log_det
    statistics = _likelihood(system, log_det + dense_log_det, last)
    if restricted:
        return statistics
    block = among(without_overlap(system, scaled.matrix, scaled.factor), system.penalized)
    penalized_log_det, _ = log_det_and_last_pivot(block)
    return statistics._replace(log_det=system.base.noise_log_det + log_det + penalized_log_det)


class SchurComplement(NamedTuple):
    """What is left of M once the tiers are gone, and their share of its log determinant."""

    scaled: _Scaled
    pivots: tuple[Pivot, ...]
    log_det: Scalar
    log_det_rate: Scalar


def schur_complement(
    system: System, cov_params: Array, along: System | None = None
) -> SchurComplement:
    """There are rates only with `along`, the direction in which C moves."""
    entries = system.entries(cov_params)
    corner, edf, log_det, pivots = _eliminate(system, entries, along is not None, along)
    return SchurComplement(_scaled(system, entries, corner), tuple(pivots), log_det, -edf)


def eliminated(system: System, cov_params: Array) -> tuple[tuple[Pivot, ...], Array]:
    """The pivots of the tiers, and the dense part of M that they leave."""
    (matrix, *_, shrink), pivots, *_ = schur_complement(system, cov_params)
    if namespace(shrink) is not np:
        matrix = matrix / shrink / shrink[:, None]
    return pivots, matrix[:-1, :-1]


def absorbed_gram(system: System, cov_params: Array) -> Annotated[Array, "dense dense"]:
    """The cross products of the dense columns, less what the effects of the tiers absorb."""
    return _eliminate(system, system.entries(cov_params), False).dense_block.value[:-1, :-1]


def evaluate_system(system: System, cov_params: Array) -> Evaluation:
    """Solve (2.3) for the dense coefficients, and find all that the criteria need."""
    xp, entries = namespace(system, cov_params), system.entries(cov_params)
    corner, edf, log_det, pivots = _eliminate(system, entries, True)
    matrix, rate, penalty, factor, _ = scaled = _scaled(system, entries, corner)
    inverted, dense_log_det = inverse(matrix)
    row = last_of(inverted)
    last = 1 / last_of(row)
    vector = row * last
    rate = diagonal_matrix(penalty) if rate is None else rate + diagonal_matrix(penalty)
    roughness = quadratic_form(rate, vector)
    edf += (1 - system.response).sum() - total_product(inverted, rate) + roughness / last
    statistics = _likelihood(system, log_det + scaled.log_det + dense_log_det, last)._replace(
        edf=system.base.edf + edf,
        rss=system.scale * (xp.maximum(last - 1 - roughness, 0.0) + ROUNDING),
    )
    return Evaluation(statistics, factor.times(vector), tuple(pivots))


def statistics_for(criterion: Criterion, system: System, cov_params: Array) -> Statistics:
    """Those that this criterion reads."""
    restricted = not isinstance(criterion, ML)
    if is_likelihood(criterion):
        return likelihood_statistics(system, cov_params, restricted)
    found = evaluate_system(system, cov_params).statistics
    if restricted:
        return found
    return found._replace(log_det=likelihood_statistics(system, cov_params, False).log_det)


class BlockSolution(NamedTuple):
    pull: Annotated[Array, "groups width"]  # what the later columns leave of the products with y
    effects: Annotated[Array, "groups width"]  # the gain times that


def solve_blocks(pivots: tuple[Pivot, ...], vector: Array) -> list[BlockSolution]:
    """For a vector of minus the dense coefficients, and then 1."""
    found: list[BlockSolution] = []
    for pivot in reversed(pivots):
        diagonal_block = pivot.diagonal_block
        pull = diagonal_block.rest_times(vector)
        for up, ancestors, (_, coarser) in zip(
            diagonal_block.ups, diagonal_block.ancestors, found, strict=True
        ):
            pull = pull - (up * coarser[ancestors][:, None]).sum(2)
        found.insert(0, BlockSolution(pull, (pivot.gain * pull[:, None]).sum(2)))
    return found


def back_substitute(
    pivots: tuple[Pivot, ...], vector: Array, scale: Array
) -> tuple[Array, list[Array]]:
    """The dense coefficients and those of each tier, in the units of y."""
    found = [own.effects for own in solve_blocks(pivots, vector)]
    for i, pivot in enumerate(pivots):
        if pivot.diagonal_block.unturn is not None:
            found[i] = (pivot.diagonal_block.unturn * found[i][:, None]).sum(2)
    return -vector[:-1] * scale**0.5, [own * scale**0.5 for own in found]

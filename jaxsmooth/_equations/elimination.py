"""Solving a `System` at given roots, and all that the criteria need from it.

The tiers are eliminated group by group, then the dense rest is inverted.

If every penalty is multiplied by 1 + t, then at t = 0

    tr A = columns - d log det M / dt,      rss = r - dr / dt,

where r is the minimum of (2.2). So each matrix below travels with its derivative in t, its `rate`.
"""

from typing import Annotated, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsmooth._core.arrays import namespace, segment_sum
from jaxsmooth._core.linalg import combine, diagonal_of, inverse, inverse_cholesky, transpose
from jaxsmooth._core.types import Array, Scalar
from jaxsmooth._equations.criteria import Statistics
from jaxsmooth._equations.system import System

_Pair: TypeAlias = tuple[Array, Array]

_ROUNDING = 1e-15  # sums of squares below this share of y'y are rounding error


class Pivot(NamedTuple):
    """An eliminated tier. Given all later coefficients x, its own are `-gain @ rest @ x`."""

    inverted: Annotated[Array, "groups width width"]  # inverse(D), where D = L' own L + I
    half: Annotated[Array, "groups width width"]  # L inverse(D)
    gain: Annotated[Array, "groups width width"]  # L inverse(D) L'
    rest: Annotated[Array, "groups width _"]
    parent: Annotated[Array, "groups"] | None

    def gain_factor(self) -> Array:
        """A square root of the gain."""
        return times(self.half, transpose(inverse_cholesky(self.inverted)))


class Evaluation(NamedTuple):
    statistics: Statistics
    vector: Annotated[Array, "dense+1"]  # -coefficients, then 1; in units of sqrt(scale)
    pivots: tuple[Pivot, ...]
    matrix: Annotated[Array, "dense dense"]  # the dense part of M, after elimination


def times(left: Array, right: Array) -> Array:
    """A stack of matrix products. With one inner column they are plain products."""
    return left * right if left.shape[-1] == 1 else left @ right


def _sandwiches(factor: Array, *matrices: Array) -> list[Array]:
    """`L' matrix L` for each matrix. A vector stands for a diagonal L."""
    if factor.ndim == 1:
        weights = factor[:, None] * factor
        return [matrix * weights for matrix in matrices]
    return [times(transpose(factor), times(matrix, factor)) for matrix in matrices]


def _summed(left: Array, right: Array) -> Array:
    """The sum over groups of `left' right`."""
    return left.reshape(-1, left.shape[-1]).T @ right.reshape(-1, right.shape[-1])


def pivot_of(factor: Array, own: Array, rest: Array, parent: Array | None) -> tuple[Pivot, Array]:
    """The pivot of a tier, and each group's `log det D`."""
    inverted, log_det = inverse(_sandwiches(factor, own)[0] + np.eye(own.shape[-1]))
    half = times(factor, inverted)
    return Pivot(inverted, half, times(half, transpose(factor)), rest, parent), log_det


class _Eliminated(NamedTuple):
    """The corner and its rate once the tiers are gone, and what those contributed."""

    corner: Annotated[Array, "dense+1 dense+1"]
    corner_rate: Annotated[Array, "dense+1 dense+1"]
    edf: Scalar
    log_det: Scalar
    pivots: list[Pivot]


def _eliminate(system: System, entries: Array) -> _Eliminated:
    xp = namespace(system, entries)
    corner, size = system.corner, len(system.corner)
    corner_rate = xp.zeros_like(corner)
    edf: Scalar = 0.0
    log_det: Scalar = 0.0
    pivots: list[Pivot] = []
    carried = carried_rate = None  # what finer tiers add to the rows of the coarser ones
    for position, tier in enumerate(system.tiers):
        own, rest, width = tier.own, tier.rest, tier.own.shape[-1]
        factor, rate, rest_rate = entries[tier.places], np.eye(width), None
        if carried is not None and carried_rate is not None:
            own, rest = own + carried[:, :width, :width], rest + carried[:, :width, width:]
            rate = rate + _sandwiches(factor, carried_rate[:, :width, :width])[0]
            rest_rate = carried_rate[:, :width, width:]
        pivot, log_dets = pivot_of(factor, own, rest, tier.parent)
        inverted, half, gain = pivot.inverted, pivot.half, pivot.gain
        loss = times(times(half, rate), transpose(half))  # minus the rate of the gain
        count = 1.0 if tier.multiplicity is None else tier.multiplicity
        edf += (count * (width - (inverted * rate).sum((1, 2)))).sum()
        log_det += (count * log_dets).sum()
        pivots.append(pivot)
        if tier.outer is not None:
            gained, lost = combine(xp.stack([gain.ravel(), loss.ravel()]), tier.outer)
            corner, corner_rate = corner - gained.reshape(size, size), lost.reshape(size, size)
            continue
        gained, lost = times(gain, rest), times(loss, rest)
        if rest_rate is not None:
            lost = lost - times(gain, rest_rate)
        corner = corner - _summed(rest[..., -size:], gained[..., -size:])
        corner_rate = corner_rate + _summed(rest[..., -size:], lost[..., -size:])
        if rest_rate is not None:
            corner_rate = corner_rate - _summed(rest_rate[..., -size:], gained[..., -size:])
        if tier.parent is not None:
            coarser = transpose(rest[..., :-size])
            change, change_rate = -times(coarser, gained), times(coarser, lost)
            if carried is not None and carried_rate is not None and rest_rate is not None:
                change = change + carried[:, width:, width:]
                change_rate = change_rate + carried_rate[:, width:, width:]
                change_rate = change_rate - times(transpose(rest_rate[..., :-size]), gained)
            groups = len(system.tiers[position + 1].own)
            carried = segment_sum(change, tier.parent, groups)
            carried_rate = segment_sum(change_rate, tier.parent, groups)
    return _Eliminated(corner, corner_rate, edf, log_det, pivots)


@jax.custom_jvp
def _held(factor: Array, corner: Array) -> _Pair:
    """K, which is a diagonal L with its large entries as constants, and K / L.

    For any diagonal K, `L' C L + I` is congruent to `K' C K + (K / L)^2`. With K held at L both
    have the same value. But the rate has a rounding error in proportion to `L^2 C`, which the
    derivative of the first multiplies by `L^2 C` again. At a large variance it drowns the gradient.
    """
    return factor, np.ones(len(factor))


@_held.defjvp
def _(primals: _Pair, tangents: _Pair) -> tuple[_Pair, _Pair]:
    (factor, corner), (change, _) = primals, tangents
    held, shrink = _held(factor, corner)
    large = factor * factor * diagonal_of(corner) > 1
    moved = jax.lax.select(large, change, np.zeros(len(factor)))
    divisor = jax.lax.select(large, factor, np.ones(len(factor)))
    return (held, shrink), (change - moved, moved * (-shrink / divisor))


def evaluate_system(system: System, roots: Array) -> Evaluation:
    """Solve (2.3) for the dense coefficients, and find all that the criteria need."""
    xp = namespace(system, roots)
    entries = xp.asarray(system.entries(roots))
    corner, corner_rate, edf, log_det, pivots = _eliminate(system, entries)
    factor, size = entries[system.places], len(corner)
    shrink: Array = np.ones(size)
    if xp is not np and factor.ndim == 1:
        factor, shrink = _held(factor, corner)
    penalty = np.eye(size) * (system.penalized * shrink**2)
    log_det = log_det - 2 * xp.log(shrink).sum()
    # One more unit in y's corner keeps the matrix definite when the fit is exact.
    matrix, rate = _sandwiches(factor, corner, corner_rate)
    matrix, rate = matrix + (penalty + np.diag(np.arange(size) == size - 1)), rate + penalty
    inverted, dense_log_det = inverse(matrix)
    last = 1 / inverted[-1, -1]
    vector = inverted[-1] * last
    roughness = (rate * vector * vector[:, None]).sum()
    edf += size - 1 - (inverted * rate).sum() + roughness / last
    base = system.base
    statistics = base._replace(
        edf=base.edf + edf,
        rss=system.scale * (xp.maximum(last - 1 - roughness, 0.0) + _ROUNDING),
        penalized_rss=system.scale * (xp.maximum(last - 1, 0.0) + _ROUNDING),
        log_det=base.log_det + log_det + dense_log_det - xp.log(last),
    )
    vector = factor * vector if factor.ndim == 1 else factor @ vector
    matrix = matrix / shrink / shrink[:, None]
    return Evaluation(statistics, vector, tuple(pivots), matrix[:-1, :-1])


def back_substitute(
    pivots: tuple[Pivot, ...], vector: Array, scale: Array
) -> tuple[Array, list[Array]]:
    """The dense coefficients and those of each tier, in the units of y."""
    xp, size = namespace(pivots, vector), len(vector)
    found: list[Array] = []
    coarser = None  # for each group of the tier just done, its own and its ancestors' values
    for pivot in reversed(pivots):
        rest = pivot.rest
        pull = (rest[..., -size:].reshape(-1, size) @ vector).reshape(rest.shape[:2])
        if coarser is not None:
            coarser = coarser[pivot.parent]
            pull = pull + (rest[..., :-size] * coarser[:, None]).sum(2)
        own = -(pivot.gain * pull[:, None]).sum(2)
        coarser = own if coarser is None else xp.concatenate([own, coarser], axis=1)
        found.insert(0, -own * scale**0.5)
    return -vector[:-1] * scale**0.5, found

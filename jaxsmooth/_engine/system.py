"""The normal equations (2.3) on moments, at a cost free of n.

With coefficients `L v`, the matrix of (2.3) is `M = L' C L + I`, the identity left out on
unpenalised columns. y is one more column of C. The chained effects are eliminated group by group,
then the dense rest is inverted.

If every penalty is multiplied by 1 + t, then at t = 0

    tr A = columns - d log det M / dt,      rss = r - dr / dt,

where r is the minimum of (2.2). So each matrix below travels with its derivative in t, its `rate`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsmooth._arrays import Array, constant, namespace, positive_or, segment_sum
from jaxsmooth._engine.criteria import Summary
from jaxsmooth._engine.design import Counts, Design, spans
from jaxsmooth._engine.moments import Moments, piece_spans
from jaxsmooth._engine.params import patterns, split
from jaxsmooth._linalg import combine, inverse, inverse_root, transpose
from jaxsmooth._tree import pytree, static

_ROUNDING = 1e-15  # sums of squares below this share of y'y are rounding error


class Level(NamedTuple):
    """The rows of C that belong to one block diagonal effect.

    Groups that share `own` and `places` may be pooled: then `members` says how many each entry
    stands for, and `outer` holds their summed outer products of `rest`.
    """

    own: Array  # groups x width x width
    rest: Array | None  # groups x width x (coarser effects, dense columns, y)
    places: Array  # (groups or 1) x width x width: where L stands in the entries
    parent: Array | None = None
    members: Array | None = None
    outer: Array | None = None  # (groups width width) x (dense columns and y)^2


class Stage(NamedTuple):
    """An eliminated level. Given all later coefficients x, its own are `-gain @ rest @ x`."""

    inverted: Array  # inverse(D), where D = L' own L + I
    half: Array  # L inverse(D)
    gain: Array  # L inverse(D) L'
    rest: Array
    parent: Array | None

    def root(self) -> Array:
        """A square root of the gain."""
        return times(self.half, transpose(inverse_root(self.inverted)))


@pytree
class System:
    """C, with y in units of `sqrt(scale)`, and the places of the roots in L."""

    corner: Array
    index: Array  # of the diagonal of L, or of all of it
    penalized: Array
    levels: tuple[Level, ...]
    scale: Array
    base: Summary  # n and rank; and what is added to the edf and the log determinant
    counts: Counts = static()
    penalties: tuple[tuple[Callable[[Array], Array], int, int], ...] = static()

    def entries(self, roots: Array) -> Array:
        """The numbers that L is made of: 0, 1, the roots, and the factors of custom Sigmas."""
        xp = namespace(roots)
        custom = split(self.counts, roots)[3]
        parts = [np.arange(2.0), roots[: sum(self.counts[:3])]]
        places = spans([count for _, count, _ in self.penalties])
        for (function, _, width), place in zip(self.penalties, places, strict=True):
            sigma = xp.asarray(function(custom[place]), float)
            if sigma.shape != (width, width):
                raise ValueError(
                    f"The function sigma must return a {width} x {width} matrix, "
                    f"not shape {sigma.shape}."
                )
            parts.append(inverse_root((sigma + sigma.T) / 2).T.ravel())
        return xp.concatenate(parts)


class Evaluation(NamedTuple):
    summary: Summary
    vector: Array  # minus the dense coefficients, then 1; in units of sqrt(scale)
    stages: tuple[Stage, ...]
    matrix: Array  # the dense part of M, after elimination


def by_group(design: Design, index: int, by_class: Array) -> Array:
    """One entry for each group, or a single one if they are all alike."""
    classes = design.groupings[index].classes
    return by_class if classes is None else namespace(classes, by_class).asarray(by_class)[classes]


def _dense_index(design: Design) -> Array:
    xp = namespace([grouping.classes for grouping in design.groupings])
    found = patterns(design)
    smooth = np.repeat(2 + np.arange(len(design.pieces)), [p.size for p in design.pieces])
    blocks = {
        i: xp.broadcast_to(by_group(design, i, found[i]), (g.n_groups, g.width, g.width))
        for i, g in enumerate(design.groupings)
        if i in design.minor
    }
    effects = [block.diagonal(0, 1, 2).ravel() for block in blocks.values()]
    diagonal = xp.concatenate([smooth, *effects, np.ones(len(design.free_parts) + 1, int)])
    full = [i for i in blocks if design.groupings[i].correlated]
    if not full:
        return diagonal
    index = xp.diag(diagonal)
    for i in full:
        span, (groups, width, _) = design.minor_spans[i], blocks[i].shape
        spread = (blocks[i] * (1 - np.eye(width, dtype=int)))[:, :, None] * np.eye(
            groups, dtype=int
        )[:, None, :, None]
        widths = (span.start, len(index) - span.stop)
        index = index + xp.pad(spread.reshape(groups * width, -1), (widths, widths))
    return index


def bordered(gram: Array, xy: Array, yy: Array) -> Array:
    return namespace(gram, xy, yy).block([[gram, xy[:, None]], [xy[None], yy.reshape(1, 1)]])


def build_system(design: Design, moments: Moments) -> System:
    xp, pilot = namespace(design, moments), moments.pilot
    scale = constant(positive_or(moments.yy, 1e-100))
    unit = scale**-0.5
    levels, found = [], patterns(design)
    for position, (own, cross, zy) in enumerate(moments.levels):
        i, width = design.chain[position], own.shape[1]
        rest = xp.concatenate([own[:, :, width:], cross, zy[:, :, None] * unit], axis=2)
        parent = design.parents[position] if position < len(design.parents) else None
        levels.append(Level(own[:, :, :width], rest, by_group(design, i, found[i]), parent))
    log_det = -moments.free_log_det - pilot.log_weights
    rank = (~design.aliased).sum(dtype=float)
    zero = np.zeros(())
    return System(
        bordered(moments.gram, moments.xy * unit, moments.yy / scale),
        _dense_index(design),
        xp.concatenate([np.ones(design.first_free), design.aliased * 1.0, np.zeros(1)]),
        tuple(levels),
        scale,
        Summary(positive_or(pilot.n), rank, zero, zero, zero, log_det),
        design.counts,
        tuple((g.penalty, g.counts[2], g.width) for g in design.groupings if g.penalty),
    )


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


def pivot(factor: Array, own: Array, rest: Array, parent: Array | None) -> tuple[Stage, Array]:
    """The stage of a level, and each group's `log det D`."""
    inverted, log_det = inverse(_sandwiches(factor, own)[0] + np.eye(own.shape[-1]))
    half = times(factor, inverted)
    return Stage(inverted, half, times(half, transpose(factor)), rest, parent), log_det


def _eliminate(system: System, entries: Array) -> tuple[Array, Array, Array, Array, list[Stage]]:
    """The dense corner and its rate once the levels are gone; their edf, log det and stages."""
    xp = namespace(system, entries)
    corner, size = system.corner, len(system.corner)
    corner_rate = xp.zeros_like(corner)
    edf = log_det = 0.0
    stages: list[Stage] = []
    carried = carried_rate = None  # what finer levels add to the rows of the coarser ones
    for position, level in enumerate(system.levels):
        own, rest, width = level.own, level.rest, level.own.shape[-1]
        factor, rate, rest_rate = entries[level.places], np.eye(width), None
        if carried is not None and carried_rate is not None:
            own, rest = own + carried[:, :width, :width], rest + carried[:, :width, width:]
            rate = rate + _sandwiches(factor, carried_rate[:, :width, :width])[0]
            rest_rate = carried_rate[:, :width, width:]
        stage, log_dets = pivot(factor, own, rest, level.parent)
        inverted, half, gain = stage[:3]
        loss = times(times(half, rate), transpose(half))  # minus the rate of the gain
        count = 1.0 if level.members is None else level.members
        edf += (count * (width - (inverted * rate).sum((1, 2)))).sum()
        log_det += (count * log_dets).sum()
        stages.append(stage)
        if level.outer is not None:
            gained, lost = combine(xp.stack([gain.ravel(), loss.ravel()]), level.outer)
            corner, corner_rate = corner - gained.reshape(size, size), lost.reshape(size, size)
            continue
        assert rest is not None
        gained, lost = times(gain, rest), times(loss, rest)
        if rest_rate is not None:
            lost = lost - times(gain, rest_rate)
        corner = corner - _summed(rest[..., -size:], gained[..., -size:])
        corner_rate = corner_rate + _summed(rest[..., -size:], lost[..., -size:])
        if rest_rate is not None:
            corner_rate = corner_rate - _summed(rest_rate[..., -size:], gained[..., -size:])
        if level.parent is not None:
            coarser = transpose(rest[..., :-size])
            change, change_rate = -times(coarser, gained), times(coarser, lost)
            if carried is not None and carried_rate is not None and rest_rate is not None:
                change = change + carried[:, width:, width:]
                change_rate = change_rate + carried_rate[:, width:, width:]
                change_rate = change_rate - times(transpose(rest_rate[..., :-size]), gained)
            groups = len(system.levels[position + 1].own)
            carried = segment_sum(change, level.parent, groups)
            carried_rate = segment_sum(change_rate, level.parent, groups)
    return corner, corner_rate, edf, log_det, stages


def evaluate(system: System, roots: Array) -> Evaluation:
    """Solve (2.3) for the dense coefficients, and find all that the criteria need."""
    xp = namespace(system, roots)
    entries = xp.asarray(system.entries(roots))
    corner, corner_rate, edf, log_det, stages = _eliminate(system, entries)
    factor, size = entries[system.index], len(corner)
    penalty = np.eye(size) * system.penalized
    # One more unit in y's corner keeps the matrix definite when the fit is exact.
    matrix, rate = _sandwiches(factor, corner, corner_rate)
    matrix, rate = matrix + (penalty + np.diag(np.arange(size) == size - 1)), rate + penalty
    inverted, dense_log_det = inverse(matrix)
    last = 1 / inverted[-1, -1]
    vector = inverted[-1] * last
    roughness = (rate * vector * vector[:, None]).sum()
    edf += size - 1 - (inverted * rate).sum() + roughness / last
    base = system.base
    summary = base._replace(
        edf=base.edf + edf,
        rss=system.scale * (xp.maximum(last - 1 - roughness, 0.0) + _ROUNDING),
        penalized_rss=system.scale * (xp.maximum(last - 1, 0.0) + _ROUNDING),
        log_det=base.log_det + log_det + dense_log_det - xp.log(last),
    )
    vector = factor * vector if factor.ndim == 1 else factor @ vector
    return Evaluation(summary, vector, tuple(stages), matrix[:-1, :-1])


def back_substitute(stages: tuple[Stage, ...], vector: Array, scale: Array) -> tuple[Array, list]:
    """The dense coefficients and those of each level, in the units of y."""
    xp, size = namespace(stages, vector), len(vector)
    found: list[Array] = []
    coarser = None  # for each group of the level just done, its own and its ancestors' values
    for _, _, gain, rest, parent in reversed(stages):
        pull = (rest[..., -size:].reshape(-1, size) @ vector).reshape(rest.shape[:2])
        if coarser is not None:
            coarser = coarser[parent]
            pull = pull + (rest[..., :-size] * coarser[:, None]).sum(2)
        own = -(gain * pull[:, None]).sum(2)
        coarser = own if coarser is None else xp.concatenate([own, coarser], axis=1)
        found.insert(0, -own * scale**0.5)
    return -vector[:-1] * scale**0.5, found


def piece_grams(design: Design, moments: Moments) -> list[Array]:
    """The Gram matrix of each piece, once the unpenalised columns are projected out."""
    gram, free, inverted = moments.gram, design.first_free, moments.free_inverse
    return [gram[s, s] - gram[s, free:] @ inverted @ gram[free:, s] for s in piece_spans(design)]

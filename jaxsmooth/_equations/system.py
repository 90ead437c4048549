"""The normal equations (2.3) on moments, at a cost free of n.

With coefficients `L v`, the matrix of (2.3) is `M = L' C L + I`, the identity left out on
unpenalised columns. y is one more column of C.
"""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._core.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._core.linalg import inverse_cholesky
from jaxsmooth._core.tree import pytree, static
from jaxsmooth._core.types import Array
from jaxsmooth._equations.criteria import Statistics
from jaxsmooth._equations.params import FIRST_ROOT, patterns, split
from jaxsmooth._moments.design import Counts, Design, piece_spans, spans
from jaxsmooth._moments.moments import Moments


class Tier(NamedTuple):
    """The rows of C for one block diagonal effect, or in the spectral form for the one piece.

    Groups that share `own` and `places` may be pooled: then `multiplicity` says how many each entry
    stands for, `outer` holds their summed outer products of `rest`, and `rest` has no columns.
    """

    own: Annotated[Array, "groups width width"]
    rest: Annotated[Array, "groups width _"]  # the coarser effects, the dense columns and y
    places: Annotated[Array, "_ width width"]  # of L in the entries: by group, or one for all
    parent: Annotated[Array, "groups"] | None = None
    multiplicity: Annotated[Array, "groups"] | None = None
    outer: Annotated[Array, "_ _"] | None = None  # (groups width width) x (dense columns and y)^2


class _CustomSigma(NamedTuple):
    """A user's function from some parameters to a `width` x `width` Sigma."""

    function: Callable[[Array], Array]
    n_params: int
    width: int


@pytree
class System:
    """C, with y in units of `sqrt(scale)`, and the places of the roots in L."""

    corner: Annotated[Array, "dense+1 dense+1"]
    places: Array  # of L in the entries: a vector for a diagonal L, else a matrix
    penalized: Annotated[Array, "dense+1"]  # 1 where the identity is added
    tiers: tuple[Tier, ...]
    scale: Array
    base: Statistics  # n and rank; and what is added to the edf and the log determinant
    counts: Counts = static()
    custom_sigmas: tuple[_CustomSigma, ...] = static()

    def entries(self, roots: Array) -> Array:
        """The numbers that L is made of: 0, 1, the roots, and the factors of custom Sigmas."""
        xp = namespace(roots)
        custom = split(self.counts, roots).custom
        parts = [np.arange(2.0), roots[: self.counts.in_factor]]
        counts = [own.n_params for own in self.custom_sigmas]
        for own, span in zip(self.custom_sigmas, spans(counts), strict=True):
            sigma, width = xp.asarray(own.function(custom[span]), float), own.width
            if sigma.shape != (width, width):
                raise ValueError(
                    f"The function sigma must return a {width} x {width} matrix, "
                    f"not shape {sigma.shape}."
                )
            parts.append(inverse_cholesky((sigma + sigma.T) / 2).T.ravel())
        return xp.concatenate(parts)


def by_group(design: Design, index: int, by_class: Array) -> Array:
    """One entry for each group, or a single one if they are all alike."""
    classes = design.groupings[index].classes
    return by_class if classes is None else namespace(classes, by_class).asarray(by_class)[classes]


def _dense_places(design: Design) -> Array:
    xp = namespace([grouping.classes for grouping in design.groupings])
    found = patterns(design)
    smooth = np.repeat(FIRST_ROOT + np.arange(len(design.pieces)), [p.size for p in design.pieces])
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
    scale = stop_gradient(positive_or(moments.yy, 1e-100))
    unit = scale**-0.5
    tiers, found = [], patterns(design)
    for position, (own, cross, zy) in enumerate(moments.tiers):
        i, width = design.chain[position], own.shape[1]
        rest = xp.concatenate([own[:, :, width:], cross, zy[:, :, None] * unit], axis=2)
        parent = design.parents[position] if position < len(design.parents) else None
        tiers.append(Tier(own[:, :, :width], rest, by_group(design, i, found[i]), parent))
    log_det = -moments.free_log_det - pilot.log_weights
    rank = (~design.aliased).sum(dtype=float)
    zero = np.zeros(())
    return System(
        bordered(moments.gram, moments.xy * unit, moments.yy / scale),
        _dense_places(design),
        xp.concatenate([np.ones(design.first_free), design.aliased * 1.0, np.zeros(1)]),
        tuple(tiers),
        scale,
        Statistics(positive_or(pilot.n), rank, zero, zero, zero, log_det),
        design.counts,
        tuple(
            _CustomSigma(g.penalty, g.counts.custom, g.width) for g in design.groupings if g.penalty
        ),
    )


def piece_grams(design: Design, moments: Moments) -> list[Array]:
    """The Gram matrix of each piece, once the unpenalised columns are projected out."""
    gram, free, inverted = moments.gram, design.first_free, moments.free_inverse
    return [gram[s, s] - gram[s, free:] @ inverted @ gram[free:, s] for s in piece_spans(design)]

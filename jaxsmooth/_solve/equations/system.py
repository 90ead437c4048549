"""The normal equations (2.3) on moments, at a cost free of n.

With coefficients `L v`, the matrix of (2.3) is `M = L' C L + I`, the identity left out on
unpenalised columns. y is one more column of C.
"""

import itertools
from collections.abc import Callable, Iterator
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._backend.linalg import diagonal_of, eigenvectors, inverse_cholesky, transpose
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Scalar, Tree
from jaxsmooth._model.design import Design, spans
from jaxsmooth._model.params import FIRST_PARAM, patterns
from jaxsmooth._solve.criteria import Statistics
from jaxsmooth._solve.equations.factor import Factor
from jaxsmooth._solve.equations.sparse_rest import SparseRest
from jaxsmooth._solve.products.cross_products import CrossProducts
from jaxsmooth._solve.products.pilot import Pilot

_SKEW = 1e-3  # a group's column with less of its squared norm new is nearly collinear


class DiagonalBlock(NamedTuple):
    """The rows of C for one block diagonal effect, or in the spectral form for the one piece.

    Its products with the dense columns and y are in `rest`, or else in `sparse`. `outer` may stand
    in for them in the elimination. Groups that share `own` and `places` may be pooled: then
    `multiplicity` says how many each entry stands for, and `outer` is summed over them.

    With `turn`, all of these are for the effects `turn @ b` of each group, whose columns are
    orthogonal. A group of one row, say, then has a column of zeros, not two that must cancel.
    Effects that share one variance are turned by a rotation, which leaves L alone: they have only
    `unturn`. If that makes `own` diagonal, it may be held as one column, and `places` as one cell.
    """

    gram: Annotated[Array, "groups width width"]
    places: Annotated[Array, "_ width width"]  # of L in the entries: by group, or one for all
    rest: Annotated[Array, "groups width dense+1"] | None = None
    ups: tuple[Annotated[Array, "groups width _"], ...] = ()  # with each coarser tier
    ancestors: tuple[Annotated[Array, "groups"], ...] = ()  # the group in each of those
    multiplicity: Annotated[Array, "groups"] | None = None
    outer: Annotated[Array, "_ _"] | None = None  # of rest: (groups width width) x (dense+1)^2
    sparse: SparseRest | None = None
    turn: Annotated[Array, "groups width width"] | None = None
    unturn: Annotated[Array, "groups width width"] | None = None  # its inverse

    def total(self, by_group: Array) -> Array:
        return (by_group if self.multiplicity is None else self.multiplicity * by_group).sum()

    def turned(self, factor: Array) -> Array:
        return factor if self.turn is None else self.turn @ factor

    def rest_times(self, vector: Array) -> Annotated[Array, "groups width"]:
        if self.sparse is not None:
            return self.sparse.times(np.asarray(vector))
        assert self.rest is not None
        return (self.rest.reshape(-1, vector.shape[0]) @ vector).reshape(self.rest.shape[:2])

    def rows(self, groups: Array) -> Annotated[Array, "_ width _"]:
        """For these groups, the products with the coarser effects, the dense columns and y."""
        xp = namespace(self, groups)
        blocks = [xp.asarray(own)[groups] for own in (*self.ups, self.rest) if own is not None]
        if self.sparse is not None:
            blocks.append(self.sparse.rows(np.asarray(groups)))
        return xp.concatenate(blocks, axis=2)


@pytree
class _CustomSigma:
    """A user's function from some parameters to a `width` x `width` Sigma."""

    function: Callable[[Array], Array]
    cov_params: range = static()
    width: int = static()


class Overlap(NamedTuple):
    """The coefficients that ML holds fixed are `(picks + shares) @ dense coefficients`."""

    picks: Annotated[Array, "free dense+1"]  # of the unpenalised columns
    shares: Annotated[Array, "free dense+1"]  # of those in the penalised ones

    @classmethod
    def of(cls, design: Design) -> "Overlap | None":
        if design.overlap is None:
            return None
        picks = np.eye(len(design.unpenalized_parts), design.n_dense + 1, design.first_unpenalized)
        after = design.n_dense + 1 - design.n_penalized
        return cls(picks, namespace(design).pad(design.overlap, ((0, 0), (0, after))))


@pytree
class System:
    """C, with y in units of `sqrt(scale)`, and the places of the roots in L."""

    dense_block: Annotated[Array, "dense+1 dense+1"]
    places: Annotated[Array, "dense+1"]  # of L's diagonal in the entries; 1 under a block
    blocks: tuple[Annotated[Array, "groups width width"], ...]  # of correlated minor effects
    penalized: Annotated[Array, "dense+1"]  # 1 where the identity is added
    response: Annotated[Array, "dense+1"]  # 1 at y, which is last
    diagonal_blocks: tuple[DiagonalBlock, ...]
    scale: Array
    base: Statistics  # n and rank; and what is added to the edf and the log determinant
    starts: tuple[int, ...] = static()  # the first column of each of `blocks`
    custom_sigmas: tuple[_CustomSigma, ...]
    overlap: Overlap | None = None

    def entries(self, cov_params: Array) -> Array:
        """The numbers that L is made of: 0, 1, the roots, and the factors of custom Sigmas."""
        xp = namespace(self, cov_params)
        parts = [np.arange(2.0), cov_params]
        for custom in self.custom_sigmas:
            own, width = custom.cov_params, custom.width
            sigma = xp.asarray(custom.function(cov_params[own.start : own.stop]), float)
            if sigma.shape != (width, width):
                raise ValueError(
                    f"The function sigma must return a {width} x {width} matrix, "
                    f"not shape {sigma.shape}."
                )
            parts.append(inverse_cholesky((sigma + sigma.T) / 2).T.ravel())
        return xp.concatenate(parts)

    def factor(self, entries: Array) -> Factor:
        return Factor(entries[self.places], tuple(entries[b] for b in self.blocks), self.starts)

    def axes(self) -> Tree:
        """A name for each axis, so that one trace serves all sizes; None if they must be known."""
        if self.blocks or self.custom_sigmas:
            return None
        diagonal_blocks = []
        for i, diagonal_block in enumerate(self.diagonal_blocks):
            groups, width, coarser = (
                f"groups{i}",
                f"width{i}",
                range(i + 1, len(self.diagonal_blocks)),
            )
            inner = width if diagonal_block.gram.shape[1] == diagonal_block.gram.shape[2] else 1
            named = {
                "gram": f"{groups} {width} {inner}",
                "places": f"{groups if len(diagonal_block.places) > 1 else 1} {inner} {inner}",
                "rest": f"{groups} {width} dense",
                "ups": tuple(f"{groups} {width} width{j}" for j in coarser),
                "ancestors": (groups,) * len(coarser),
                "multiplicity": groups,
                "outer": f"{groups}*{width}*{width} dense*dense",
                "sparse": "",
                "turn": f"{groups} {width} {width}",
                "unturn": f"{groups} {width} {width}",
            }
            diagonal_blocks.append(
                [named[name] for name, own in diagonal_block._asdict().items() if own is not None]
            )
        overlap = None if self.overlap is None else ["free dense"] * 2
        return "dense dense", ["dense"] * 3, diagonal_blocks, "", [""] * len(self.base), overlap


def by_group(design: Design, index: int, by_class: Array) -> Array:
    """One entry for each group, or a single one if they are all alike."""
    classes = design.groupings[index].classes
    return by_class if classes is None else namespace(classes, by_class).asarray(by_class)[classes]


def _dense_places(design: Design) -> tuple[Array, dict[int, Array]]:
    """The places of L's diagonal, and those of its blocks by their first column."""
    xp = namespace([grouping.classes for grouping in design.groupings])
    found, blocks = patterns(design), {}
    pieces = FIRST_PARAM + np.arange(len(design.pieces))
    diagonal = [np.repeat(pieces, [piece.size for piece in design.pieces])]
    for i, span in design.crossed_spans.items():
        g = design.groupings[i]
        own = xp.broadcast_to(by_group(design, i, found[i]), (g.n_groups, g.width, g.width))
        if g.correlated:
            blocks[span.start] = own
        diagonal.append(np.ones(g.size, int) if g.correlated else own.diagonal(0, 1, 2).ravel())
    return xp.concatenate([*diagonal, np.ones(len(design.unpenalized_parts) + 1, int)]), blocks


def _custom_sigmas(design: Design) -> tuple[_CustomSigma, ...]:
    own = [grouping for grouping in design.groupings if grouping.penalty]
    stretches = spans([g.counts.custom for g in own], design.counts.in_factor)
    pairs = zip(own, stretches, strict=True)
    return tuple(
        _CustomSigma(g.penalty, range(s.start, s.stop), g.width) for g, s in pairs if g.penalty
    )


class Turn(NamedTuple):
    """These two fields of a `Tier`."""

    turn: Array | None = None
    unturn: Array | None = None


def _shears(own: Array) -> Turn:
    """Unit triangular factors that make each group's columns orthogonal, if any are far from it."""
    xp, width = namespace(own), own.shape[-1]
    norms, unit = diagonal_of(own), np.eye(width)
    turn = unturn = xp.broadcast_to(unit, own.shape)
    for j in range(width - 1):
        pivot = xp.where(own[:, j, j] > 1e-12 * norms[:, j], own[:, j, j], np.inf)
        shares = (own[:, j] * (np.arange(width) > j) / pivot[:, None])[:, None]
        own, unturn = own - own[:, :, j, None] * shares, unturn - unturn[:, :, j, None] * shares
        turn = turn + unit[:, j, None] * shares
    if xp is np and (diagonal_of(own) >= _SKEW * norms).all():
        return Turn()
    return Turn(turn, unturn)


def find_turns(design: Design, cross_products: CrossProducts) -> list[Turn]:
    """One for each tier. Any would give the same fit, so they are constants."""

    def of(index: int) -> Turn:
        grouping = design.groupings[index]
        if grouping.width == 1:
            return Turn()
        own = stop_gradient(cross_products.group_grams(design, index))
        return Turn(None, eigenvectors(own)) if grouping.structure == "shared" else _shears(own)

    return [of(index) for index in design.nested]


def _tiers(
    design: Design, cross_products: CrossProducts, unit: Array, turns: list[Turn]
) -> Iterator[DiagonalBlock]:
    xp, found = namespace(design, cross_products), patterns(design)
    for position, (own, cross, zy, links) in enumerate(cross_products.diagonal_blocks):
        index, chain = design.nested[position], design.nested[position:]
        blocks = [own[:, :, span] for span in spans([design.groupings[i].width for i in chain])]
        ancestors = itertools.accumulate(design.parents[position:], lambda a, b: xp.asarray(b)[a])
        above, (turn, unturn) = tuple(ancestors), turns[position]
        rest = xp.concatenate([cross, zy[:, :, None] * unit], axis=2)
        if unturn is not None:
            blocks, rest = [transpose(unturn) @ b for b in blocks], transpose(unturn) @ rest
            blocks[0] = blocks[0] @ unturn
        for step, (groups, coarser) in enumerate(zip(above, turns[position + 1 :], strict=True), 1):
            if coarser.unturn is not None:
                blocks[step] = blocks[step] @ xp.asarray(coarser.unturn)[groups]
        places = by_group(design, index, found[index])
        diagonal_block = DiagonalBlock(
            blocks[0], places, None, tuple(blocks[1:]), above, turn=turn, unturn=unturn
        )
        if links is None:
            yield diagonal_block._replace(rest=rest)
        else:
            yield diagonal_block._replace(
                sparse=SparseRest.of(links, rest, design.crossed_columns, unturn)
            )


def bordered(gram: Array, xy: Array, yy: Array) -> Array:
    return namespace(gram, xy, yy).block([[gram, xy[:, None]], [xy[None], yy.reshape(1, 1)]])


def base_statistics(
    design: Design, pilot: Pilot, unpenalized_log_det: Scalar, noise_log_det: Scalar = 0.0
) -> Statistics:
    """The share of the statistics that no penalty changes."""
    zero, noise = np.zeros(()), noise_log_det - pilot.log_weights
    return Statistics(
        positive_or(pilot.n), design.rank, zero, zero, zero, noise - unpenalized_log_det, noise
    )


def build_system(
    design: Design,
    cross_products: CrossProducts,
    turns: list[Turn] | None = None,
    scale: Array | None = None,
) -> System:
    """`turns` and `scale` may be those of other moments of the same design."""
    xp = namespace(design, cross_products)
    cross_products = cross_products if xp is np else cross_products.as_dense(design)
    scale = stop_gradient(positive_or(cross_products.yy, 1e-100)) if scale is None else scale
    unit = scale**-0.5
    places, blocks = _dense_places(design)
    return System(
        bordered(cross_products.gram, cross_products.xy * unit, cross_products.yy / scale),
        places,
        tuple(blocks.values()),
        xp.concatenate([np.ones(design.first_unpenalized), design.aliased * 1.0, np.zeros(1)]),
        np.r_[np.zeros(design.n_dense), 1.0],
        tuple(_tiers(design, cross_products, unit, turns or find_turns(design, cross_products))),
        scale,
        base_statistics(
            design,
            cross_products.pilot,
            cross_products.unpenalized_log_det,
            cross_products.noise_log_det,
        ),
        tuple(blocks),
        _custom_sigmas(design),
        Overlap.of(design),
    )

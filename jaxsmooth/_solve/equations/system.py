"""The normal equations (2.3), set up from cross products, at a cost free of n.

Write the coefficients as `L v` with the penalty `v'v`, so that L is the relative covariance factor
and a zero on its diagonal is an infinite penalty. The matrix of (2.3) is then `M = L' C L + I`,
with the identity left out on the unpenalised columns. C is X'WX, with y as one more column of X.

A `System` holds C as one dense block and a diagonal block for each nested grouping. It also holds
the place of each cell of L among the *entries*: 0, 1, and the covariance parameters.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterator
from typing import Annotated, Any, NamedTuple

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
    """The rows of C for one nested grouping, or in the spectral form for the one smooth.

    `gram` is each group's Z'Z. Its products with the dense columns and y are in `rest`, or else in
    `sparse`. The outer products of `rest` may be at hand in `outer`, which the elimination then
    uses. If groups are pooled, `multiplicity` says how many each entry stands for, and `outer` is
    summed over them.

    With `turn`, all of these are for the effects `turn @ b` of each group, whose columns are
    orthogonal. A group of one row, say, then has a column of zeros, not two that must cancel.
    Effects that share one variance are turned by a rotation, which leaves L alone: they have only
    `unturn`. If that makes `gram` diagonal, it may be held as one column, and `places` as one cell.
    """

    gram: Annotated[Array, "groups width width"]
    places: Annotated[Array, "_ width width"]  # of L in the entries: by group, or one for all
    rest: Annotated[Array, "groups width dense+1"] | None = None
    ups: tuple[Annotated[Array, "groups width _"], ...] = ()  # products with each coarser grouping
    ancestors: tuple[Annotated[Array, "groups"], ...] = ()  # the group in each of those
    multiplicity: Annotated[Array, "groups"] | None = None
    outer: Annotated[Array, "_ _"] | None = None  # (groups width width) x (dense+1)^2
    sparse: SparseRest | None = None
    turn: Annotated[Array, "groups width width"] | None = None
    unturn: Annotated[Array, "groups width width"] | None = None  # its inverse

    def total(self, by_group: Array) -> Array:
        """The sum over all groups, those in a pool included."""
        if self.multiplicity is None:
            return by_group.sum()
        return (self.multiplicity * by_group).sum()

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
        parts = [xp.asarray(part)[groups] for part in (*self.ups, self.rest) if part is not None]
        if self.sparse is not None:
            parts.append(self.sparse.rows(np.asarray(groups)))
        return xp.concatenate(parts, axis=2)

    def axes(self, position: int, count: int) -> Tree:
        """The names of the axes of each field that is present, as one of `count` blocks."""
        groups = f"groups{position}"
        width = f"width{position}"
        coarser = range(position + 1, count)
        inner = width if self.gram.shape[1] == self.gram.shape[2] else 1
        named = {
            "gram": f"{groups} {width} {inner}",
            "places": f"{groups if len(self.places) > 1 else 1} {inner} {inner}",
            "rest": f"{groups} {width} dense",
            "ups": tuple(f"{groups} {width} width{j}" for j in coarser),
            "ancestors": (groups,) * len(coarser),
            "multiplicity": groups,
            "outer": f"{groups}*{width}*{width} dense*dense",
            "sparse": "",
            "turn": f"{groups} {width} {width}",
            "unturn": f"{groups} {width} {width}",
        }
        return [named[name] for name, field in self._asdict().items() if field is not None]


@pytree
class _CustomSigma:
    """A user's function from some parameters to a `width` x `width` Sigma."""

    function: Callable[[Array], Array]
    positions: range = static()  # of its parameters among all
    width: int = static()

    def factor(self, cov_params: Array, xp: Any) -> Annotated[Array, "width width"]:
        """L, for which `L L'` is the inverse of Sigma."""
        values = cov_params[self.positions.start : self.positions.stop]
        sigma = xp.asarray(self.function(values), float)
        if sigma.shape != (self.width, self.width):
            raise ValueError(
                f"The function sigma must return a {self.width} x {self.width} matrix, "
                f"not shape {sigma.shape}."
            )
        return inverse_cholesky((sigma + sigma.T) / 2).T


class Overlap(NamedTuple):
    """The coefficients that ML holds fixed are `(picks + shares) @ dense coefficients`."""

    picks: Annotated[Array, "unpenalized dense+1"]  # of the unpenalised columns
    shares: Annotated[Array, "unpenalized dense+1"]  # of those in the penalised ones

    @classmethod
    def of(cls, design: Design) -> "Overlap | None":
        if design.overlap is None:
            return None
        picks = np.eye(len(design.unpenalized_parts), design.n_dense + 1, design.first_unpenalized)
        after = design.n_dense + 1 - design.n_penalized
        return cls(picks, namespace(design).pad(design.overlap, ((0, 0), (0, after))))


@pytree
class System:
    """C, with y in units of `sqrt(scale)`, and the places of the cells of L among the entries."""

    dense_block: Annotated[Array, "dense+1 dense+1"]
    places: Annotated[Array, "dense+1"]  # of L's diagonal; the entry 1 where L has a block
    blocks: tuple[Annotated[Array, "groups width width"], ...]  # of correlated crossed effects
    penalized: Annotated[Array, "dense+1"]  # 1 where the identity is added
    response: Annotated[Array, "dense+1"]  # 1 at y, which is last
    diagonal_blocks: tuple[DiagonalBlock, ...]
    scale: Array
    base: Statistics  # n and rank; and what is added to the edf and the log determinant
    starts: tuple[int, ...] = static()  # the first column of each of `blocks`
    custom_sigmas: tuple[_CustomSigma, ...]
    overlap: Overlap | None = None

    def entries(self, cov_params: Array) -> Array:
        """The numbers that L is made of: 0, 1, the parameters, and the factors of custom Sigmas."""
        xp = namespace(self, cov_params)
        factors = [custom.factor(cov_params, xp).ravel() for custom in self.custom_sigmas]
        return xp.concatenate([np.arange(2.0), cov_params, *factors])

    def factor(self, entries: Array) -> Factor:
        """L on the dense columns."""
        blocks = tuple(entries[places] for places in self.blocks)
        return Factor(entries[self.places], blocks, self.starts)

    def linear_part(self) -> Tree:
        """C itself: all of the system that is linear in the cross products."""
        by_block = [(block.gram, block.rest, block.ups) for block in self.diagonal_blocks]
        return self.dense_block, by_block

    def with_linear_part(self, linear_part: Tree) -> "System":
        dense_block, by_block = linear_part
        diagonal_blocks = tuple(
            block._replace(gram=gram, rest=rest, ups=ups)
            for block, (gram, rest, ups) in zip(self.diagonal_blocks, by_block, strict=True)
        )
        return dataclasses.replace(self, dense_block=dense_block, diagonal_blocks=diagonal_blocks)

    def axes(self) -> Tree:
        """A name for each axis, so that one trace serves all sizes; None if they must be known."""
        if self.blocks or self.custom_sigmas:
            return None
        count = len(self.diagonal_blocks)
        diagonal_blocks = [block.axes(i, count) for i, block in enumerate(self.diagonal_blocks)]
        overlap = None if self.overlap is None else ["unpenalized dense"] * 2
        return "dense dense", ["dense"] * 3, diagonal_blocks, "", [""] * len(self.base), overlap


def by_group(design: Design, index: int, by_class: Array) -> Array:
    """One entry for each group, or a single one if they are all alike."""
    classes = design.groupings[index].classes
    return by_class if classes is None else namespace(classes, by_class).asarray(by_class)[classes]


def _dense_places(design: Design, by_class: list[np.ndarray]) -> tuple[Array, dict[int, Array]]:
    """The places of L's diagonal, and those of its blocks by their first column."""
    xp = namespace([grouping.classes for grouping in design.groupings])
    pieces = FIRST_PARAM + np.arange(len(design.pieces))
    diagonal = [np.repeat(pieces, [piece.size for piece in design.pieces])]
    blocks = {}
    for i, span in design.crossed_spans.items():
        grouping = design.groupings[i]
        shape = (grouping.n_groups, grouping.width, grouping.width)
        places = xp.broadcast_to(by_group(design, i, by_class[i]), shape)
        if grouping.correlated:
            blocks[span.start] = places
            diagonal.append(np.ones(grouping.size, int))
        else:
            diagonal.append(places.diagonal(0, 1, 2).ravel())
    return xp.concatenate([*diagonal, np.ones(len(design.unpenalized_parts) + 1, int)]), blocks


def _custom_sigmas(design: Design) -> tuple[_CustomSigma, ...]:
    custom = [grouping for grouping in design.groupings if grouping.penalty]
    if not custom:
        return ()
    stretches = spans([grouping.counts.custom for grouping in custom], design.counts.in_factor)
    return tuple(
        _CustomSigma(grouping.penalty, range(span.start, span.stop), grouping.width)
        for grouping, span in zip(custom, stretches, strict=True)
        if grouping.penalty
    )


class Turn(NamedTuple):
    """These two fields of a `DiagonalBlock`."""

    turn: Array | None = None
    unturn: Array | None = None


def _shears(gram: Annotated[Array, "groups width width"]) -> Turn:
    """Unit triangular factors that make each group's columns orthogonal, if any are far from it."""
    xp = namespace(gram)
    width = gram.shape[-1]
    norms = diagonal_of(gram)
    unit = np.eye(width)
    turn = unturn = xp.broadcast_to(unit, gram.shape)
    for j in range(width - 1):
        pivot = xp.where(gram[:, j, j] > 1e-12 * norms[:, j], gram[:, j, j], np.inf)
        shares = (gram[:, j] * (np.arange(width) > j) / pivot[:, None])[:, None]
        gram = gram - gram[:, :, j, None] * shares
        unturn = unturn - unturn[:, :, j, None] * shares
        turn = turn + unit[:, j, None] * shares
    if xp is np and (diagonal_of(gram) >= _SKEW * norms).all():
        return Turn()
    return Turn(turn, unturn)


def find_turns(design: Design, cross_products: CrossProducts) -> list[Turn]:
    """One for each nested grouping. Any would give the same fit, so they are constants."""

    def turn_of(index: int) -> Turn:
        grouping = design.groupings[index]
        if grouping.width == 1:
            return Turn()
        gram = stop_gradient(cross_products.group_grams(design, index))
        return Turn(None, eigenvectors(gram)) if grouping.structure == "shared" else _shears(gram)

    return [turn_of(index) for index in design.nested]


def _diagonal_blocks(
    design: Design,
    cross_products: CrossProducts,
    unit: Array,
    turns: list[Turn],
    by_class: list[np.ndarray],
    xp: Any,
) -> Iterator[DiagonalBlock]:
    for position, (within, cross, zy, sparse) in enumerate(cross_products.diagonal_blocks):
        index = design.nested[position]
        widths = [design.groupings[i].width for i in design.nested[position:]]
        gram, *ups = [within[:, :, span] for span in spans(widths)]
        rest = xp.concatenate([cross, zy[:, :, None] * unit], axis=2)
        ancestors = tuple(
            itertools.accumulate(design.parents[position:], lambda a, b: xp.asarray(b)[a])
        )
        turn, unturn = turns[position]
        if unturn is not None:
            gram = transpose(unturn) @ gram @ unturn
            ups = [transpose(unturn) @ up for up in ups]
            rest = transpose(unturn) @ rest
        for step, coarser in enumerate(turns[position + 1 :]):
            if coarser.unturn is not None:
                ups[step] = ups[step] @ xp.asarray(coarser.unturn)[ancestors[step]]
        places = by_group(design, index, by_class[index])
        block = DiagonalBlock(gram, places, None, tuple(ups), ancestors, turn=turn, unturn=unturn)
        if sparse is None:
            yield block._replace(rest=rest)
        else:
            yield block._replace(sparse=SparseRest.of(sparse, rest, design.crossed_columns, unturn))


def _bordered(gram: Array, xy: Array, yy: Array) -> Array:
    xp = namespace(gram, xy, yy)
    last_row = xp.concatenate([xy, yy.reshape(1)])
    return xp.concatenate([xp.concatenate([gram, xy[:, None]], axis=1), last_row[None]])


def base_statistics(
    design: Design, pilot: Pilot, unpenalized_log_det: Scalar, noise_log_det: Scalar = 0.0
) -> Statistics:
    """The share of the statistics that no penalty changes."""
    zero = np.zeros(())
    noise = noise_log_det - pilot.log_weights
    return Statistics(
        positive_or(pilot.n), design.rank, zero, zero, zero, noise - unpenalized_log_det, noise
    )


def build_system(
    design: Design,
    cross_products: CrossProducts,
    turns: list[Turn] | None = None,
    scale: Array | None = None,
) -> System:
    """`turns` and `scale` may be those of other cross products of the same design."""
    xp = namespace(design, cross_products)
    if xp is not np:
        cross_products = cross_products.as_dense(design)
    if scale is None:
        scale = stop_gradient(positive_or(cross_products.yy, 1e-100))
    turns = turns or find_turns(design, cross_products)
    unit = scale**-0.5
    by_class = patterns(design)
    places, blocks = _dense_places(design, by_class)
    # An aliased column is zero, and the identity keeps M definite there.
    penalized = [np.ones(design.first_unpenalized), design.aliased * 1.0, np.zeros(1)]
    return System(
        dense_block=_bordered(
            cross_products.gram, cross_products.xy * unit, cross_products.yy / scale
        ),
        places=places,
        blocks=tuple(blocks.values()),
        penalized=xp.concatenate(penalized),
        response=np.concatenate([np.zeros(design.n_dense), [1.0]]),
        diagonal_blocks=tuple(_diagonal_blocks(design, cross_products, unit, turns, by_class, xp)),
        scale=scale,
        base=base_statistics(
            design,
            cross_products.pilot,
            cross_products.unpenalized_log_det,
            cross_products.noise_log_det,
        ),
        starts=tuple(blocks),
        custom_sigmas=_custom_sigmas(design),
        overlap=Overlap.of(design),
    )

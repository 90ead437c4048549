"""Moments: the only sums over rows that a fit needs."""

import dataclasses
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, segment_sum
from jaxsmooth._backend.linalg import diagonal_of, inverse
from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design
from jaxsmooth._solve.products.pilot import Pilot
from jaxsmooth._solve.products.sparse import SparseProducts

SPANNED = 1e-9  # an effect with less `room` than this a group is one of the unpenalised terms


class GroupSums(NamedTuple):
    """For each group of a chained effect, its columns of Z times the others.

    With `links`, those hold the products with the minor groupings, and `cross` lacks their columns.
    """

    gram: Annotated[Array, "groups width _"]  # its own columns, then the coarser effects'
    cross: Annotated[Array, "groups width dense"]
    zy: Annotated[Array, "groups width"]
    links: SparseProducts | None = None


class ColumnNorms(NamedTuple):
    """The squared norms of an effect's columns."""

    total: Annotated[Array, "groups width"]
    new: Annotated[Array, "groups width"]  # what the unpenalised columns do not span

    @property
    def room(self) -> Annotated[Array, "groups width"]:
        """The share that is new. Over the groups, it adds up to about their degrees of freedom."""
        return self.new / positive_or(self.total)


@pytree
class CrossProducts:
    """Weighted cross products of the dense columns X, the chained effects and y."""

    gram: Annotated[Array, "dense dense"]
    xy: Annotated[Array, "dense"]
    yy: Array
    diagonal_blocks: tuple[GroupSums, ...]
    pilot: Pilot
    unpenalized_inverse: Annotated[Array, "free free"]  # of the unpenalised columns' Gram matrix
    unpenalized_log_det: Array  # of that matrix, as it is with white noise
    noise_log_det: Array  # log det W, without the share of the weights

    def as_dense(self, design: Design) -> "CrossProducts":
        """The same in dense arrays, which is how XLA and saved files take them."""
        links = self.diagonal_blocks[0].links if self.diagonal_blocks else None
        if links is None:
            return self
        check_bytes(
            design.bytes_needed(sparse=False),
            "Crossed effects are sparse only with a built-in criterion and the default optimizer, "
            "outside jit, and a fit from batches is saved dense.",
        )
        (own, cross, zy, _), span = self.diagonal_blocks[0], design.crossed_columns
        minor = links.spelt_out((zy.size, design.n_crossed)).reshape(*zy.shape, -1)
        parts = [cross[:, :, : span.start], minor, cross[:, :, span.start :]]
        first = GroupSums(own, namespace(parts).concatenate(parts, axis=2), zy)
        return dataclasses.replace(self, diagonal_blocks=(first, *self.diagonal_blocks[1:]))

    def as_sparse(self, design: Design) -> "CrossProducts":
        """The way back, for NumPy arrays."""
        if not design.sparse_crossed:
            return self
        (own, cross, zy, _), span = self.diagonal_blocks[0], design.crossed_columns
        links = SparseProducts.of(cross[:, :, span].reshape(zy.size, -1))
        first = GroupSums(own, np.delete(cross, span, axis=2), zy, links)
        return dataclasses.replace(self, diagonal_blocks=(first, *self.diagonal_blocks[1:]))

    def group_grams(self, design: Design, index: int) -> Annotated[Array, "groups width width"]:
        """`Z'Z` of each group of an effect."""
        grouping = design.groupings[index]
        if index in design.nested:
            return self.diagonal_blocks[design.nested.index(index)].gram[:, :, : grouping.width]
        own = design.crossed_spans[index].start + np.arange(grouping.size)
        own = own.reshape(grouping.n_groups, grouping.width, 1)
        return self.gram[own, own.swapaxes(1, 2)]

    def unevenness(self, design: Design) -> Array:
        """The weights' mean over their geometric mean. Sums over rows lose that many digits."""
        xp, pilot = namespace(self), self.pilot
        if not design.constant:
            return xp.ones(())
        n = positive_or(pilot.n)
        return pilot.gram[0, 0] / n * xp.exp(-pilot.log_weights / n)

    def drowned(self, design: Design) -> Array:
        """Whether a few weights are so heavy that the typical rows are lost in rounding error."""
        return self.unevenness(design) * self.pilot.n > 2e13

    def column_norms(self, design: Design, index: int) -> ColumnNorms:
        grouping, first = design.groupings[index], design.first_unpenalized
        if index in design.nested:
            own, cross, *_ = self.diagonal_blocks[design.nested.index(index)]
            free = cross[:, :, cross.shape[2] - len(design.unpenalized_parts) :]
            total, overlap = diagonal_of(own), free.reshape(grouping.size, -1)
        else:
            span = design.crossed_spans[index]
            total, overlap = diagonal_of(self.gram)[span], self.gram[span, first:]
        total = total.reshape(grouping.n_groups, grouping.width)
        spanned = (overlap @ self.unpenalized_inverse * overlap).sum(1)
        return ColumnNorms(total, total - spanned.reshape(total.shape))

    def spanned(self, design: Design) -> Annotated[Array, "groupings"]:
        """Whether the unpenalised columns span one of a grouping's effects, in any class."""
        flags = []
        for i, grouping in enumerate(design.groupings):
            exposure = self.column_norms(design, i)
            excess = exposure.room - SPANNED * (exposure.total > 0)
            if grouping.classes is None:
                flags.append((excess.sum(0) < 0).any())
            else:
                flags.append((segment_sum(excess, grouping.classes, grouping.n_classes) < 0).any())
        return namespace(self).asarray(flags, bool)

    def exact(self, design: Design) -> Array:
        """Whether y is a sum of the unpenalised columns, to rounding error."""
        overlap = self.xy[design.first_unpenalized :]
        rest = self.yy - overlap @ self.unpenalized_inverse @ overlap
        return rest <= 1e-29 * self.pilot.y_norm + 1e-12 * self.yy


def invert_unpenalized(design: Design, gram: Array) -> tuple[Array, Array]:
    """The inverse and the log determinant of the unpenalised columns' Gram matrix."""
    if not design.unpenalized_parts:
        xp = namespace(design, gram)
        return xp.zeros((0, 0)), xp.zeros(())
    return inverse(gram + np.eye(len(gram)) * design.aliased)


def make_cross_products(
    design: Design,
    gram: Array,
    xy: Array,
    yy: Array,
    diagonal_blocks: tuple[GroupSums, ...],
    pilot: Pilot,
) -> CrossProducts:
    free = invert_unpenalized(design, gram[design.first_unpenalized :, design.first_unpenalized :])
    return CrossProducts(gram, xy, yy, diagonal_blocks, pilot, *free, np.zeros(()))

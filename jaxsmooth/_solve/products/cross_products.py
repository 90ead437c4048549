"""The cross products X'WX, X'Wy and y'Wy: the only sums over rows that a Gaussian fit needs.

They are the matrix and the right-hand side of the normal equations (2.3), without the penalties.
The dense columns have one full matrix. A nested grouping has a small block for each group.
"""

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

# If less than this share of an effect's squared norm is new, it is one of the unpenalised terms.
SPANNED = 1e-9


class GroupSums(NamedTuple):
    """For each group of a nested effect, its columns of Z times the others.

    The products with the crossed groupings may be held as a sparse matrix, `sparse`. Then `cross`
    lacks their columns.
    """

    gram: Annotated[Array, "groups width _"]  # with themselves, then with the coarser effects
    cross: Annotated[Array, "groups width dense"]
    zy: Annotated[Array, "groups width"]
    sparse: SparseProducts | None = None


class ColumnNorms(NamedTuple):
    """The squared norms of an effect's columns."""

    total: Annotated[Array, "groups width"]
    new: Annotated[Array, "groups width"]  # what the unpenalised columns do not span

    @property
    def new_share(self) -> Annotated[Array, "groups width"]:
        """The share that is new. Over the groups, it adds up to about their degrees of freedom."""
        return self.new / positive_or(self.total)


@pytree
class CrossProducts:
    """Weighted cross products of the dense columns, the nested effects and y."""

    gram: Annotated[Array, "dense dense"]
    xy: Annotated[Array, "dense"]
    yy: Array
    diagonal_blocks: tuple[GroupSums, ...]
    pilot: Pilot
    unpenalized_inverse: Annotated[Array, "unpenalized unpenalized"]  # of their Gram matrix
    unpenalized_log_det: Array  # of that matrix, as it is with white noise
    noise_log_det: Array  # log det Omega, without the share of the weights

    @property
    def is_sparse(self) -> bool:
        return any(sums.sparse is not None for sums in self.diagonal_blocks)

    def _with_finest(self, finest: GroupSums) -> "CrossProducts":
        return dataclasses.replace(self, diagonal_blocks=(finest, *self.diagonal_blocks[1:]))

    def as_dense(self, design: Design) -> "CrossProducts":
        """The same in dense arrays, which is how XLA and saved files take them."""
        if not self.is_sparse:
            return self
        check_bytes(
            design.bytes_needed(sparse=False),
            "Crossed effects are sparse only with a built-in criterion and the default optimizer, "
            "outside jit, and a fit from batches is saved dense.",
        )
        gram, cross, zy, sparse = self.diagonal_blocks[0]
        assert sparse is not None
        crossed = sparse.spelt_out((zy.size, design.n_crossed)).reshape(*zy.shape, -1)
        start = design.crossed_columns.start
        parts = [cross[:, :, :start], crossed, cross[:, :, start:]]
        return self._with_finest(GroupSums(gram, namespace(parts).concatenate(parts, axis=2), zy))

    def as_sparse(self, design: Design) -> "CrossProducts":
        """The way back, for NumPy arrays."""
        if not design.sparse_crossed:
            return self
        gram, cross, zy, _ = self.diagonal_blocks[0]
        span = design.crossed_columns
        sparse = SparseProducts.of(cross[:, :, span].reshape(zy.size, -1))
        return self._with_finest(GroupSums(gram, np.delete(cross, span, axis=2), zy, sparse))

    def without_y(self) -> "CrossProducts":
        """Those of a response of zeros."""
        zero = np.zeros(())
        blocks = tuple(sums._replace(zy=np.zeros(sums.zy.shape)) for sums in self.diagonal_blocks)
        pilot = self.pilot._replace(shift=np.zeros(self.pilot.shift.shape), y_norm=zero)
        return dataclasses.replace(
            self, xy=np.zeros(self.xy.shape), yy=zero, diagonal_blocks=blocks, pilot=pilot
        )

    def group_grams(self, design: Design, index: int) -> Annotated[Array, "groups width width"]:
        """`Z'Z` of each group of an effect."""
        grouping = design.groupings[index]
        if index in design.nested:
            return self.diagonal_blocks[design.nested.index(index)].gram[:, :, : grouping.width]
        columns = design.crossed_spans[index].start + np.arange(grouping.size)
        columns = columns.reshape(grouping.n_groups, grouping.width, 1)
        return self.gram[columns, columns.swapaxes(1, 2)]

    def unevenness(self, design: Design) -> Array:
        """The weights' mean over their geometric mean. Sums over rows lose that many digits."""
        xp = namespace(self)
        if not design.constant:
            return xp.ones(())
        n = positive_or(self.pilot.n)
        return self.pilot.gram[0, 0] / n * xp.exp(-self.pilot.log_weights / n)

    def drowned(self, design: Design) -> Array:
        """Whether a few weights are so heavy that the typical rows are lost in rounding error."""
        return self.unevenness(design) * self.pilot.n > 2e13

    def column_norms(self, design: Design, index: int) -> ColumnNorms:
        grouping = design.groupings[index]
        if index in design.nested:
            gram, cross, *_ = self.diagonal_blocks[design.nested.index(index)]
            total = diagonal_of(gram)
            overlap = cross[:, :, cross.shape[2] - len(design.unpenalized_parts) :]
            overlap = overlap.reshape(grouping.size, -1)
        else:
            span = design.crossed_spans[index]
            total = diagonal_of(self.gram)[span]
            overlap = self.gram[span, design.first_unpenalized :]
        total = total.reshape(grouping.n_groups, grouping.width)
        spanned = (overlap @ self.unpenalized_inverse * overlap).sum(1)
        return ColumnNorms(total, total - spanned.reshape(total.shape))

    def spanned(self, design: Design) -> Annotated[Array, "groupings"]:
        """Whether the unpenalised columns span one of a grouping's effects, in any class."""
        flags = []
        for i, grouping in enumerate(design.groupings):
            norms = self.column_norms(design, i)
            excess = norms.new_share - SPANNED * (norms.total > 0)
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
    first = design.first_unpenalized
    inverted, log_det = invert_unpenalized(design, gram[first:, first:])
    return CrossProducts(gram, xy, yy, diagonal_blocks, pilot, inverted, log_det, np.zeros(()))

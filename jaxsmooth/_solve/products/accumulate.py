"""The one accumulator of X'WX and X'r, which are the sums in the normal equations (2.3).

X is all of the design's columns, W has the weights of the rows, and r is the right-hand side, which
is already weighted. A Gaussian fit has r = W y, and a Newton step of a family has its working
response times the weights.

The sums are kept block by block, as `layout.py` describes. They add over rows, so chunks, batches,
devices and hosts all take this path.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Annotated, Final, NamedTuple, cast

import numpy as np
from jax.tree_util import Partial

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.bands import Band, add_cross
from jaxsmooth._backend.host.devices import goes_to_devices
from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._model.design import Rows
from jaxsmooth._solve.products.chunks import chunk_size, fold_batches, weighted_rows
from jaxsmooth._solve.products.cross_products import GroupSums
from jaxsmooth._solve.products.layout import SIDE, WITHIN, Layout, Pair, within_band
from jaxsmooth._solve.products.sent import Picked
from jaxsmooth._solve.products.sparse import SparseSums, join_sparse

SQUARES: Final = (SIDE, SIDE)  # the pair that stands for y'Wy


class Chunk(NamedTuple):
    """Some rows of X, W and r."""

    bands: Sequence[Band]  # one for each block
    weights: Annotated[Array, "rows"] | None
    side: Annotated[Array, "rows"]
    y: Annotated[Array, "rows"] | None = None  # if the side is W y
    lagged: dict[int, Band] | None = None  # by block, a second band that is added to the first

    def terms(self, block: int) -> list[Band]:
        """The bands whose sum is this block."""
        if self.lagged and block in self.lagged:
            return [self.bands[block], self.lagged[block]]
        return [self.bands[block]]


def response_chunk(bands: Sequence[Band], weights: Array | None, y: Array) -> Chunk:
    """The chunk whose right-hand side is W y."""
    return Chunk(bands, weights, y if weights is None else weights * y, y)


def kept_rows(chunk: Chunk) -> Rows:
    """Columns that are already at hand, as rows that `kept_chunk` reads."""
    return Rows(cast(tuple[Array, ...], chunk.bands), (), chunk.side, chunk.weights)


def kept_chunk(rows: Rows) -> Chunk:
    return Chunk(cast(tuple[Band, ...], rows.inputs), rows.weights, rows.y)


class Sums(NamedTuple):
    """X'WX and X'r, in the shapes of `CrossProducts`."""

    gram: Annotated[Array, "dense dense"]
    xy: Annotated[Array, "dense"]
    diagonal_blocks: tuple[GroupSums, ...]


class Products(NamedTuple):
    """The sums of some pairs of blocks, and the ways to arrange them."""

    layout: Layout
    by_pair: dict[Pair, Tree]

    def dense_side(self) -> Annotated[Array, "dense"]:
        """X'r for the dense columns."""
        parts = [self.by_pair[block, SIDE] for block in self.layout.dense]
        return namespace(parts).concatenate(parts).ravel()

    def group_side(self, position: int) -> Annotated[Array, "groups width"]:
        """X'r for the nested grouping at this position."""
        product = self.by_pair[self.layout.nested[position], SIDE]
        return product.reshape(-1, self.layout.widths[position])

    def sums(self) -> Sums:
        """X'WX, with X'r, which is zero if it was not asked for."""
        layout, by_pair = self
        xp = namespace(by_pair[0, 0])
        dense = layout.dense
        has_side = (0, SIDE) in by_pair
        rows = [[by_pair[i, j] if i <= j else by_pair[j, i].T for j in dense] for i in dense]
        gram = xp.concatenate([xp.concatenate(row, axis=1) for row in rows])
        xy = self.dense_side() if has_side else xp.zeros(len(gram))
        diagonal_blocks = []
        for block, width in zip(layout.nested, layout.widths, strict=True):
            shape = (layout.sizes[block] // width, width)
            in_full = [by_pair[block, j] for j in dense if not layout.is_sparse((block, j))]
            sparse = [by_pair[block, j] for j in dense if layout.is_sparse((block, j))]
            group_sums = GroupSums(
                by_pair[block, WITHIN].reshape(*shape, -1),
                xp.concatenate(in_full, axis=1).reshape(*shape, -1),
                by_pair[block, SIDE].reshape(shape) if has_side else xp.zeros(shape),
                join_sparse(sparse) if sparse else None,
            )
            diagonal_blocks.append(group_sums)
        return Sums(gram, xy, tuple(diagonal_blocks))


@pytree
class _Plan:
    pairs: tuple[Pair, ...] = static()
    upper: tuple[Pair, ...] = static()  # those of which only the upper triangle is summed


def _right_bands(chunk: Chunk, pair: Pair) -> list[Band]:
    left, right = pair
    if right == SIDE:
        return [Band(chunk.side[:, None])]
    if right == WITHIN:
        return [within_band(chunk.bands, left)]
    return chunk.terms(right)


def _weighted_bands(chunk: Chunk, block: int) -> list[Band]:
    """W times a block. This is the one place where the weights meet the columns."""
    terms = chunk.terms(block)
    return [Band(weighted_rows(band.values, chunk.weights), band.start) for band in terms]


def _add_rows(
    plan: _Plan, read: Callable[[Rows], Chunk], totals: dict[Pair, Tree], rows: Rows
) -> dict[Pair, Tree]:
    """The totals, with the products of these rows added."""
    chunk = read(rows)
    weighted: dict[int, list[Band]] = {}
    added = {}
    for pair in plan.pairs:
        block, other = pair
        total = totals[pair]
        if pair == SQUARES:
            assert chunk.y is not None
            added[pair] = total + (chunk.side * chunk.y).sum()
            continue
        if other == SIDE:  # which has its weights already
            left_bands = chunk.terms(block)
        else:
            if block not in weighted:
                weighted[block] = _weighted_bands(chunk, block)
            left_bands = weighted[block]
        for left, right in itertools.product(left_bands, _right_bands(chunk, pair)):
            if isinstance(total, SparseSums):
                total = total.add(left, right)
            else:
                total = add_cross(total, left, right, pair in plan.upper)
        added[pair] = total
    return added


def _of_blocks(plan: _Plan, layout: Layout, totals: dict[Pair, Tree]) -> dict[Pair, Tree]:
    """From the totals of the bands to those of their blocks, which are smaller."""
    for pair in plan.upper:
        totals[pair] = totals[pair] + np.triu(totals[pair], 1).T
    return {pair: layout.from_bands(pair, totals[pair]) for pair in plan.pairs}


def _right_widths(layout: Layout, sample: Chunk, pair: Pair) -> tuple[int, int]:
    """The columns of the right band of a pair, and how many of them a row has entries in."""
    left, right = pair
    if right >= 0:
        return layout.sizes[right], sample.bands[right].values.shape[1]
    count = sum(layout.widths[left - layout.nested.start :]) if right == WITHIN else 1
    return count, count


def _cells_per_row(layout: Layout, sample: Chunk, pair: Pair) -> int:
    """How many numbers a row makes on the way to this product."""
    if pair == SQUARES:
        return 1
    left = sample.bands[pair[0]]
    right_is_banded = pair[1] >= 0 and sample.bands[pair[1]].start is not None
    if left.start is None and not right_is_banded:
        return left.values.shape[1]
    return left.values.shape[1] * _right_widths(layout, sample, pair)[1]


def _upper_pays(sample: Chunk, pair: Pair) -> bool:
    """Whether NumPy should sum only the upper triangle, as it takes a pass for each entry."""
    if pair[0] != pair[1] or pair == SQUARES:
        return False
    band, *lagged = sample.terms(pair[0])
    return not lagged and band.start is not None and band.values.shape[1] > 2


def weighted_products(
    layout: Layout,
    pairs: Sequence[Pair],
    batches: Iterable[Rows | Picked],
    read: Callable[[Rows], Chunk],
    sample: Chunk,
    size: int | None = None,
) -> Products:
    """The cross products of these pairs of blocks, summed over the rows of all the batches.

    The rows are cut into chunks, of this `size` if it is given, and `read` gives the columns of
    each. If `read` is a pytree of arrays, the work goes to any chosen devices. `sample` is what it
    gives for any rows, and tells the shapes.
    """
    xp = namespace(layout, sample)
    # In a batch on the host, columns that the members share give NumPy sums, which can be pooled.
    of_columns = namespace(layout, sample.bands, sample.weights, sample.lagged)
    totals: dict[Pair, Tree] = {}
    for pair in pairs:
        zeros = of_columns.zeros if is_recording() and pair[1] != SIDE else xp.zeros
        n_right, _ = _right_widths(layout, sample, pair)
        if pair == SQUARES:
            totals[pair] = zeros(())
        elif layout.is_sparse(pair):
            totals[pair] = SparseSums((layout.sizes[pair[0]], n_right))
        else:
            totals[pair] = zeros((layout.sizes[pair[0]], n_right))
    upper: tuple[Pair, ...] = ()
    if xp is np and not goes_to_devices(read):
        upper = tuple(pair for pair in pairs if _upper_pays(sample, pair))
    if size is None:
        size = chunk_size(max(_cells_per_row(layout, sample, pair) for pair in pairs))
    plan = _Plan(tuple(pairs), upper)
    step = Partial(_add_rows, plan, read)
    finish = Partial(_of_blocks, plan, layout)
    return Products(layout, fold_batches(step, totals, batches, size, finish))

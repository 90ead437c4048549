"""The columns of a design, in blocks that are each as sparse as they come.

A block is `band @ transform`, where a band has one short run of entries in each row. The dense
blocks come first: the penalised pieces, the crossed effects and the unpenalised columns. One block
for each nested grouping follows, the finest first.
"""

import itertools
from collections.abc import Iterable, Sequence
from typing import Final, NamedTuple, TypeAlias

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.bands import Band
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, Rows, spans

_ROWS_PER_COLUMN = 8
_ONE_HOT = 64  # on few rows, a crossed effect with at most this many columns is written out

# The two blocks of a cross product, by position. The right one may also be one of these two.
Pair: TypeAlias = tuple[int, int]
SIDE: Final = -1  # the right-hand side
WITHIN: Final = -2  # the effects of the left block's own group, and of the groups that hold it


@pytree
class Layout:
    """What the blocks are, whichever rows they are taken at."""

    transforms: tuple[Array | None, ...]  # None is the identity
    sizes: tuple[int, ...] = static()  # the number of columns of each band
    widths: tuple[int, ...] = static()  # the effects in a group, for each nested grouping
    # The dense blocks whose products with the finest grouping are held as a sparse matrix.
    sparse: tuple[int, ...] = static(default=())

    @property
    def dense(self) -> range:
        return range(len(self.sizes) - len(self.widths))

    @property
    def nested(self) -> range:
        return range(len(self.sizes) - len(self.widths), len(self.sizes))

    def dense_spans(self) -> list[slice]:
        """Where each dense block lies among the dense columns."""
        counts = []
        for block in self.dense:
            transform = self.transforms[block]
            counts.append(self.sizes[block] if transform is None else transform.shape[1])
        return spans(counts)

    def column_pairs(self) -> list[Pair]:
        """The pairs of blocks that make up X'WX, each taken once."""
        return [
            *itertools.combinations_with_replacement(self.dense, 2),
            *itertools.product(self.nested, [*self.dense, WITHIN]),
        ]

    def side_pairs(self, blocks: Iterable[int] | None = None) -> list[Pair]:
        """The pairs of these blocks, or of all, with the right-hand side."""
        if blocks is None:
            blocks = range(len(self.sizes))
        return [(block, SIDE) for block in blocks]

    def is_sparse(self, pair: Pair) -> bool:
        return pair[1] in self.sparse and pair[0] == self.nested.start

    def _transform(self, block: int) -> Array | None:
        return None if block in (SIDE, WITHIN) else self.transforms[block]

    def to_band(self, block: int, values: Array) -> Array:
        """From coefficients of a block's columns to those of its band, along the first axis."""
        transform = self._transform(block)
        return values if transform is None else transform @ values

    def from_bands(self, pair: Pair, product: Array) -> Array:
        """From the product of two bands to that of their blocks."""
        left, right = map(self._transform, pair)
        if right is not None:
            product = product @ right
        return product if left is None else left.T @ product


def within_band(bands: Sequence[Band], block: int) -> Band:
    """The columns that `WITHIN` stands for beside a nested block.

    A group meets only one group of each coarser grouping, so these need no start.
    """
    values = [band.values for band in bands[block:]]
    if len(values) == 1:
        return Band(values[0])
    return Band(namespace(values).concatenate(values, axis=1))


class _Block(NamedTuple):
    band: Band
    size: int
    transform: Array | None = None
    crossed: bool = False


def _piece_blocks(design: Design, rows: Rows, banded: bool) -> list[_Block]:
    blocks = []
    for piece in design.pieces:
        if banded:
            band, transform = design.band(piece, rows.inputs)
            size = piece.size if transform is None else len(transform)
            blocks.append(_Block(band, size, transform))
        else:
            blocks.append(_Block(Band(design.piece_columns(piece, rows.inputs)), piece.size))
    return blocks


def _crossed_blocks(design: Design, rows: Rows, banded: bool) -> list[_Block]:
    blocks = []
    for i in design.crossed:
        grouping = design.groupings[i]
        band = grouping.band(rows.groups[i])
        if grouping.n_groups == 1:
            band = Band(band.values)
        elif not banded and grouping.size <= _ONE_HOT:
            band = Band(grouping.dense(rows.groups[i].codes, band.values))
        blocks.append(_Block(band, grouping.size, crossed=True))
    return blocks


def _unpenalized_block(design: Design, rows: Rows) -> _Block:
    assert design.mix is not None
    columns = design.unpenalized(rows.inputs, len(rows.y))
    if namespace(design, rows) is np:  # each column stays contiguous
        return _Block(Band((design.mix.T @ columns.T).T), columns.shape[1])
    return _Block(Band(columns @ design.mix), columns.shape[1])


def _joined(blocks: list[_Block]) -> list[_Block]:
    """The blocks, with neighbours that are plain matrices made one, which saves products."""

    def is_plain(block: _Block) -> bool:
        return block.band.start is None and block.transform is None

    joined = []
    for plain, together in itertools.groupby(blocks, is_plain):
        neighbours = list(together)
        if plain and len(neighbours) > 1:
            parts = [block.band.values for block in neighbours]
            values = namespace(parts).concatenate(parts, axis=1)
            joined.append(_Block(Band(values), values.shape[1]))
        else:
            joined += neighbours
    return joined


def bands_pay(design: Design, n: int) -> bool:
    """Whether n rows are so many that bands beat dense columns."""
    return n > _ROWS_PER_COLUMN * design.n_dense or n > 4096


def columns_at(
    design: Design, rows: Rows, banded: bool, sparse: bool = False
) -> tuple[Layout, tuple[Band, ...]]:
    """The layout, and the band of each block at these rows.

    Unless they are `banded`, the dense blocks are written out, which is quicker on few rows.
    `sparse` asks for sparse products of the finest grouping with the crossed ones. The unpenalised
    columns, made orthonormal, are the last ones of the last dense block.
    """
    blocks = _piece_blocks(design, rows, banded)
    blocks += _crossed_blocks(design, rows, banded or sparse)
    blocks = _joined([*blocks, _unpenalized_block(design, rows)])
    for i in design.nested:
        grouping = design.groupings[i]
        blocks.append(_Block(grouping.band(rows.groups[i]), grouping.size))
    layout = Layout(
        transforms=tuple(block.transform for block in blocks),
        sizes=tuple(block.size for block in blocks),
        widths=tuple(design.groupings[i].width for i in design.nested),
        sparse=tuple(i for i, block in enumerate(blocks) if sparse and block.crossed),
    )
    return layout, tuple(block.band for block in blocks)

"""The columns X of all rows, kept for the many passes that the search of a family makes.

Each Newton step needs `X @ coefficients`, and X'WX with new weights. The gradient of the criterion
needs the transposes of both.
"""

from collections.abc import Iterator, Sequence
from typing import Annotated, cast

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.bands import Band, read_cross
from jaxsmooth._backend.compile import quick_jit
from jaxsmooth._backend.host.devices import chosen_devices
from jaxsmooth._backend.host.transfers import Resident
from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.progress import tick
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, Rows, spans
from jaxsmooth._solve.products.accumulate import (
    Chunk,
    Products,
    Sums,
    kept_chunk,
    kept_rows,
    weighted_products,
)
from jaxsmooth._solve.products.chunks import chunk_size
from jaxsmooth._solve.products.layout import WITHIN, Layout, Pair, columns_at, within_band

# Bands beat dense columns from this many rows times columns.
_HOST_CELLS = 30_000
_TRACED_CELLS = 1_000_000
_ROWS = 16_384  # so many keep a chunk's products in the cache
_ROW_ARRAYS = 40  # numbers for each row that are alive at once in a search


@pytree
class Columns:
    """The band of each block, in chunks of rows.

    NumPy sums the chunks as they are. A trace has one chunk, which the accumulator cuts.
    """

    layout: Layout
    chunks: tuple[tuple[Band, ...], ...]

    def _by_chunk(self) -> Iterator[tuple[slice, tuple[Band, ...]]]:
        tick()
        lengths = [len(bands[0].values) for bands in self.chunks]
        return zip(spans(lengths), self.chunks, strict=True)

    def _products(self, pairs: list[Pair], weights: Array | None, side: Array) -> Products:
        chunks = [
            Chunk(bands, None if weights is None else weights[rows], side[rows])
            for rows, bands in self._by_chunk()
        ]
        size = _ROWS if namespace(chunks[0]) is np else None
        batches = map(kept_rows, chunks)
        return weighted_products(self.layout, pairs, batches, kept_chunk, chunks[0], size)

    def sums(self, weights: Array, side: Array | None = None) -> Sums:
        """X'WX and `X' side`. Without a side, that is zero."""
        pairs = self.layout.column_pairs()
        if side is None:
            return self._products(pairs, weights, weights).sums()
        return self._products(pairs + self.layout.side_pairs(), weights, side).sums()

    def times(self, dense: Array, diagonal_blocks: Sequence[Array]) -> Annotated[Array, "rows"]:
        """X times the dense coefficients and the effects of each nested grouping."""
        parts = [dense[span] for span in self.layout.dense_spans()]
        parts += [effects.ravel() for effects in diagonal_blocks]
        parts = [self.layout.to_band(block, part) for block, part in enumerate(parts)]
        values = [sum(map(Band.times, bands, parts)) for _, bands in self._by_chunk()]
        return namespace(values).concatenate(values)

    def dense_products(self, side: Array) -> Annotated[Array, "dense"]:
        """`X' side` for the dense columns: a part of the transpose of `times`."""
        pairs = self.layout.side_pairs(self.layout.dense)
        return self._products(pairs, None, side).dense_side()

    def group_products(self, side: Array, position: int) -> Annotated[Array, "groups width"]:
        """The same for the nested grouping at this position."""
        pairs = self.layout.side_pairs([self.layout.nested[position]])
        return self._products(pairs, None, side).group_side(position)

    def _band_forms(self, forms: Sums) -> dict[Pair, Array]:
        """For each pair of blocks, the matrix that stands between their bands in `quadratic`."""
        layout = self.layout
        places = layout.dense_spans()
        matrices: dict[Pair, Array] = {}
        for i, j in layout.column_pairs():
            if i in layout.dense:
                matrix = forms.gram[places[i], places[j]] + forms.gram[places[j], places[i]].T
                if i == j:
                    matrix = matrix / 2
            else:
                by_group = forms.diagonal_blocks[i - layout.nested.start]
                matrix = by_group.gram if j == WITHIN else by_group.cross[:, :, places[j]]
                matrix = matrix.reshape(layout.sizes[i], matrix.shape[2])
            matrices[i, j] = np.ascontiguousarray(layout.to_band(i, layout.to_band(j, matrix.T).T))
        return matrices

    def quadratic(self, forms: Sums) -> Annotated[np.ndarray, "rows"]:
        """`x' forms x` of each row x: the transpose of `sums`, as a map of the weights."""
        matrices = self._band_forms(forms)

        def of_pair(bands: tuple[Band, ...], i: int, j: int) -> Array:
            right = within_band(bands, i) if j == WITHIN else bands[j]
            return read_cross(matrices[i, j], bands[i], right, i == j)

        return np.concatenate(
            [sum(of_pair(bands, *pair) for pair in matrices) for _, bands in self._by_chunk()]
        )


def _traced_columns(design: Design, rows: Rows) -> Columns:
    layout, bands = columns_at(design, rows, len(rows.y) * design.n_dense > _TRACED_CELLS)
    return Columns(layout, (bands,))


def _host_columns(design: Design, rows: Rows) -> Columns:
    n = len(rows.y)
    banded = n * design.n_dense > _HOST_CELLS
    size = min(_ROWS, chunk_size(design.n_dense // 4))
    chunks = []
    for first in range(0, n, size):
        some = rows
        if size < n:
            some = jax.tree.map(lambda leaf, first=first: leaf[first : first + size], rows)
        layout, bands = columns_at(design, some, banded)
        if first == 0:
            per_row = sum(band.values.shape[1] + 1 for band in bands) + _ROW_ARRAYS
            check_bytes(8.0 * n * per_row, "With a family, the columns of every row are kept.")
        # The passes go column by column, so each column is made contiguous.
        chunks.append(tuple(Band(np.asfortranarray(band.values), band.start) for band in bands))
    return Columns(layout, tuple(chunks))


_compiled_columns = quick_jit(_traced_columns)


def make_columns(design: Design, rows: Rows) -> Columns:
    """With devices, the columns of NumPy rows are resident there, and serve only their programs."""
    if namespace(design, rows) is not np:
        return _traced_columns(design, rows)
    if chosen_devices() is None:
        return _host_columns(design, rows)
    return cast(Columns, Resident(_compiled_columns(design, rows)))

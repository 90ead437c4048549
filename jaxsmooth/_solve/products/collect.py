"""The cross products of a Gaussian model, from one pass over its rows.

The columns of a chunk of rows are made, summed and dropped, so memory does not grow with n.
"""

import itertools
from collections.abc import Callable, Iterable

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.bands import Band
from jaxsmooth._backend.host.devices import goes_to_devices
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._solve.products.accumulate import SQUARES, Chunk, response_chunk, weighted_products
from jaxsmooth._solve.products.chunks import Source, batches_of
from jaxsmooth._solve.products.cross_products import CrossProducts, make_cross_products
from jaxsmooth._solve.products.equal_groups import with_equal_groups
from jaxsmooth._solve.products.layout import Layout, bands_pay, columns_at
from jaxsmooth._solve.products.pilot import Pilot
from jaxsmooth._solve.products.sent import Picked

_FEW_CELLS = 200_000  # rows times columns
_REWEIGHTED = 128  # under a traced noise model, bands pay only with more columns than this


def _less_earlier(
    band: Band, earlier: Band, shares: Array, aligned: bool
) -> tuple[Band, Band | None]:
    """A band less these shares of earlier rows, as one band or as the sum of two.

    In `aligned` rows the two bands are known to start alike.
    """
    taken = earlier.values * shares[:, None]
    if band.start is None or earlier.start is None or aligned:
        return Band(band.values - taken, band.start), None
    # Where they do start alike, subtracting first keeps the digits of a small difference.
    near = taken * (band.start == earlier.start)[:, None]
    return Band(band.values - near, band.start), Band(near - taken, earlier.start)


@pytree
class _Reader:
    """From rows to their columns, with the pilot's unpenalised fit taken out of y."""

    design: Design
    shift: Array
    banded: bool = static()
    sparse: bool = static()

    def _columns(self, rows: Rows) -> tuple[Layout, tuple[Band, ...], Array]:
        layout, bands = columns_at(self.design, rows, self.banded, self.sparse)
        last = bands[layout.dense[-1]].values
        unpenalized = last[:, last.shape[1] - len(self.shift) :]
        return layout, bands, rows.y - unpenalized @ self.shift

    def with_layout(self, rows: Rows) -> tuple[Layout, Chunk]:
        layout, bands, y = self._columns(rows)
        if rows.lag is None:
            return layout, response_chunk(bands, rows.weights, y)
        # Serial noise is whitened by taking a share of the row before from each row.
        _, earlier_bands, earlier_y = self._columns(rows.lag.rows)
        shares = rows.lag.shares
        whitened = []
        lagged = {}
        for block, (band, earlier) in enumerate(zip(bands, earlier_bands, strict=True)):
            first, second = _less_earlier(band, earlier, shares, aligned=block in layout.nested)
            whitened.append(first)
            if second is not None:
                lagged[block] = second
        chunk = response_chunk(whitened, rows.weights, y - earlier_y * shares)
        return layout, chunk._replace(lagged=lagged)

    def __call__(self, rows: Rows) -> Chunk:
        return self.with_layout(rows)[1]


def _reader(design: Design, first: Rows, pilot: Pilot, is_layer: bool) -> _Reader:
    if namespace(design, first, pilot) is np:
        n = int(pilot.n)
        sparse = design.sparse_crossed
        reweighted = False
    else:
        n = len(first.y)
        sparse = False
        # Without layers a search sums at every step, and dense columns are the same at each.
        reweighted = design.noise is not None and not is_layer and design.n_dense <= _REWEIGHTED
    return _Reader(design, pilot.shift, bands_pay(design, n) and not reweighted, sparse)


def collect(
    design: Design, source: Source | Picked, pilot: Pilot, is_layer: bool = False
) -> CrossProducts:
    """The cross products of all rows, which may be those of one layer of a noise model."""
    batches: Iterable[Rows | Picked]
    if isinstance(source, Picked):
        first = source.on_host(0, 1)
        batches = [source]
    else:
        later = iter(batches_of(source))
        first = next(later)
        batches = itertools.chain([first], later)
    reader = _reader(design, first, pilot, is_layer)
    # Only the host can sum sparse products.
    sent = goes_to_devices(reader) and not reader.sparse and namespace(reader, first) is np
    # A sample gives the shapes. A few rows are their own sample, which then serves for the sums.
    few = not sent and len(first.y) * design.n_dense <= _FEW_CELLS
    sampled = first if few else jax.tree.map(lambda leaf: leaf[:1], first)
    layout, sample = reader.with_layout(sampled)

    def read_here(rows: Rows) -> Chunk:
        return sample if rows is sampled else reader(rows)

    read: Callable[[Rows], Chunk] = reader if sent else read_here
    pairs = [*layout.column_pairs(), *layout.side_pairs(), SQUARES]
    products = weighted_products(layout, pairs, batches, read, sample)
    gram, xy, diagonal_blocks = products.sums()
    yy = products.by_pair[SQUARES]
    diagonal_blocks = with_equal_groups(diagonal_blocks, pilot.n)
    return make_cross_products(design, gram, xy, yy, diagonal_blocks, pilot)

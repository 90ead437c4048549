"""The pass that sums the moments.

Moments add, so chunks, batches, devices and hosts all take this path.
"""

import itertools
from typing import NamedTuple, TypeAlias

import jax
import numpy as np
from jax.tree_util import Partial

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.bands import Band, add_cross
from jaxsmooth._backend.host.devices import goes_to_devices
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._solve.products.chunks import (
    Source,
    batches_of,
    chunk_size,
    fold_batches,
    weighted_rows,
)
from jaxsmooth._solve.products.cross_products import CrossProducts, GroupSums, make_cross_products
from jaxsmooth._solve.products.pilot import Pilot
from jaxsmooth._solve.products.sparse import SparseProducts, SparseSums, join_sparse

_ONE_HOT = 64  # a minor effect with at most this many columns is spelt out on few rows
_FEW_CELLS = 200_000  # rows times columns
_ROWS_PER_COLUMN = 8  # with more rows than this for each column, bands beat dense columns
_REWEIGHTED = 128  # but under a traced noise model, only with more columns than this

_Key: TypeAlias = tuple[str, int, int]  # "dense", "own", "cross" or "links"; then the two blocks


class _Block(NamedTuple):
    """Some of the dense columns, as `band @ transform`. The band has `n_columns`."""

    band: Band
    n_columns: int
    transform: Array | None = None
    linked: bool = False  # whether its products with the first tier are sparse
    lagged: Band | None = None  # is added to the band

    @property
    def bands(self) -> list[Band]:
        return [self.band] if self.lagged is None else [self.band, self.lagged]

    def weighted(self, weights: Array | None) -> "_Block":
        band, *lagged = (Band(weighted_rows(own.values, weights), own.start) for own in self.bands)
        return self._replace(band=band, lagged=lagged[0] if lagged else None)

    def less(self, earlier: "_Block", shares: Array, aligned: bool) -> "_Block":
        """Less these shares of other rows. In `aligned` rows the bands are known to start alike."""
        (values, start), (taken, other) = self.band, earlier.band
        taken = taken * shares[:, None]
        if start is None or other is None or aligned:
            return self._replace(band=Band(values - taken, start))
        # Where they do, subtracting first keeps the digits of a small difference.
        near = taken * (start == other)[:, None]
        return self._replace(band=Band(values - near, start), lagged=Band(near - taken, other))


def dense_blocks(design: Design, rows: Rows, banded: bool, linked: bool) -> list[_Block]:
    """The dense columns of some rows, as sparse as they come if `banded`."""
    xp = namespace(design, rows)
    blocks = []
    for piece in design.pieces:
        if banded:
            band, transform = design.band(piece, rows.inputs)
            blocks.append(
                _Block(band, piece.size if transform is None else len(transform), transform)
            )
        else:
            blocks.append(_Block(Band(design.piece_columns(piece, rows.inputs)), piece.size))
    for i in design.crossed:
        grouping = design.groupings[i]
        band = grouping.band(rows.groups[i])
        if grouping.n_groups == 1:
            band = Band(band.values)
        elif not (banded or linked) and grouping.size <= _ONE_HOT:
            band = Band(grouping.dense(rows.groups[i].codes, band.values))
        blocks.append(_Block(band, grouping.size, linked=linked))
    assert design.mix is not None
    free = design.unpenalized(rows.inputs, len(rows.y))
    free = (design.mix.T @ free.T).T if xp is np else free @ design.mix  # NumPy: contiguous columns
    blocks.append(_Block(Band(free), free.shape[1]))
    merged = []
    for plain, together in itertools.groupby(blocks, lambda b: b.band.start is None is b.transform):
        run = list(together)
        if plain and len(run) > 1:
            values = xp.concatenate([block.band.values for block in run], axis=1)
            merged.append(_Block(Band(values), values.shape[1]))
        else:
            merged += run
    return merged


@pytree
class _Plan:
    design: Design
    shift: Array
    banded: bool = static()
    linked: bool = static()

    def _columns(self, rows: Rows) -> tuple[list[_Block], list[_Block]]:
        """The blocks of the dense columns and y, and one for each tier."""
        design = self.design
        blocks = dense_blocks(design, rows, self.banded, self.linked)
        free = blocks[-1].band.values[:, blocks[-1].n_columns - len(self.shift) :]
        blocks.append(_Block(Band((rows.y - free @ self.shift)[:, None]), 1))
        chain = ((design.groupings[i], rows.groups[i]) for i in design.nested)
        diagonal_blocks = [
            _Block(grouping.band(members), grouping.size) for grouping, members in chain
        ]
        if rows.lag is not None:
            (dense, grouped), shares = self._columns(rows.lag.rows), rows.lag.shares
            blocks = [a.less(b, shares, False) for a, b in zip(blocks, dense, strict=True)]
            diagonal_blocks = [
                a.less(b, shares, True) for a, b in zip(diagonal_blocks, grouped, strict=True)
            ]
        return blocks, diagonal_blocks

    def pairs(self, rows: Rows) -> dict[_Key, tuple[_Block, _Block]]:
        """The two sides of each cross product, the left one weighted."""
        xp, (blocks, diagonal_blocks) = namespace(self, rows), self._columns(rows)
        pairs: dict[_Key, tuple[_Block, _Block]] = {}
        for i, block in enumerate(blocks):
            left = block.weighted(rows.weights)
            pairs |= {("dense", i, j): (left, blocks[j]) for j in range(i, len(blocks))}
        for diagonal_block, own in enumerate(diagonal_blocks):
            left = own.weighted(rows.weights)
            within = xp.concatenate(
                [coarser.band.values for coarser in diagonal_blocks[diagonal_block:]], axis=1
            )
            pairs["own", diagonal_block, 0] = left, _Block(Band(within), within.shape[1])
            for j, block in enumerate(blocks):
                pairs[
                    "links" if block.linked and not diagonal_block else "cross", diagonal_block, j
                ] = left, block
        return pairs


def _halved(key: _Key, block: _Block, host: bool) -> bool:
    """Whether only the upper triangle is summed: NumPy takes a pass for each entry of a band."""
    band = block.band
    square = key[0] == "dense" and key[1] == key[2] and block.lagged is None
    return host and square and band.start is not None and band.values.shape[1] > 2


def _add(total: Tree, key: _Key, left: _Block, right: _Block, host: bool) -> Tree:
    if key[0] == "links":
        return total.add(left.band, right.band)
    for a, b in itertools.product(left.bands, right.bands):
        total = add_cross(total, a, b, _halved(key, right, host))
    return total


def _add_rows(plan: _Plan, total: dict[_Key, Tree], rows: Rows) -> dict[_Key, Tree]:
    host = namespace(plan, rows) is np
    return {key: _add(total[key], key, a, b, host) for key, (a, b) in plan.pairs(rows).items()}


def collect(design: Design, source: Source, pilot: Pilot) -> CrossProducts:
    """The moments of all rows."""
    batches = iter(batches_of(source))
    first = next(batches)
    host = namespace(design, first, pilot) is np
    n = int(pilot.n) if host else len(first.y)
    banded = n > _ROWS_PER_COLUMN * design.n_dense or n > 4096
    if design.noise is not None and not host:
        # Dense columns are the same at every step of a search.
        banded &= design.n_dense > _REWEIGHTED
    plan = _Plan(design, pilot.shift, banded, host and design.sparse_crossed)
    sent = host and goes_to_devices(plan) and not plan.linked  # only the host can sum links
    # A sample gives the shapes. A few rows are their own sample, which then serves for the sums.
    few = not sent and len(first.y) * design.n_dense <= _FEW_CELLS
    sample = plan.pairs(first if few else jax.tree.map(lambda leaf: leaf[:1], first))

    def step(total: dict[_Key, Tree], rows: Rows) -> dict[_Key, Tree]:
        if not (few and rows is first):
            return _add_rows(plan, total, rows)
        return {key: _add(total[key], key, a, b, host) for key, (a, b) in sample.items()}

    xp = np if host else jax.numpy
    total = {
        key: (SparseSums if key[0] == "links" else xp.zeros)((a.n_columns, b.n_columns))
        for key, (a, b) in sample.items()
    }
    size = chunk_size(max(a.band.values.shape[1] * _fan_out(a, b) for a, b in sample.values()))
    batches = itertools.chain([first], batches)
    total = fold_batches(Partial(_add_rows, plan) if sent else step, total, batches, size)
    linked = [total.pop(key) for key in sample if key[0] == "links"]
    sums = {}
    for key in [*total]:
        left, right = sample[key]
        product = xp.asarray(total.pop(key))
        if _halved(key, right, host and not sent):
            product = product + np.triu(product, 1).T
        product = product if right.transform is None else product @ right.transform
        sums[key] = product if left.transform is None else left.transform.T @ product
    return _assemble(design, sums, join_sparse(linked) if linked else None, pilot)


def _fan_out(left: _Block, right: _Block) -> int:
    """Entries formed for each value of the left band."""
    dense = left.band.start is None and right.band.start is None
    return 1 if dense else right.band.values.shape[1]


def _assemble(
    design: Design, sums: dict[_Key, Array], links: SparseProducts | None, pilot: Pilot
) -> CrossProducts:
    xp = namespace(sums)
    y = max(j for _, _, j in sums)
    gram = xp.block(
        [
            [sums["dense", i, j] if i <= j else sums["dense", j, i].T for j in range(y)]
            for i in range(y)
        ]
    )
    xy = xp.concatenate([sums["dense", i, y][:, 0] for i in range(y)])
    diagonal_blocks = []
    for diagonal_block, index in enumerate(design.nested):
        shape = design.groupings[index].n_groups, design.groupings[index].width
        keys = [("cross", diagonal_block, j) for j in range(y)]
        cross = xp.concatenate([sums[key] for key in keys if key in sums], axis=1)
        own, zy = (
            sums["own", diagonal_block, 0].reshape(*shape, -1),
            sums["cross", diagonal_block, y].reshape(shape),
        )
        diagonal_blocks.append(
            GroupSums(own, cross.reshape(*shape, -1), zy, None if diagonal_block else links)
        )
    return make_cross_products(
        design, gram, xy, sums["dense", y, y][0, 0], tuple(diagonal_blocks), pilot
    )

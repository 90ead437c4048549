"""The pass that sums the moments.

Moments add, so chunks, batches, devices and hosts all take this path.
"""

import functools
import itertools
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsmooth._core.arrays import namespace
from jaxsmooth._core.bands import Band, add_cross
from jaxsmooth._core.tree import pytree, static
from jaxsmooth._core.types import Array
from jaxsmooth._moments.chunks import Source, batches_of, chunk_size, fold, weighted_rows
from jaxsmooth._moments.design import Design, Rows
from jaxsmooth._moments.moments import GroupSums, Moments, make_moments
from jaxsmooth._moments.pilot import Pilot

_ONE_HOT = 64  # a minor effect with at most this many columns is spelt out on few rows
_ROWS_PER_COLUMN = 8  # with more rows than this for each column, bands beat dense columns

_Key: TypeAlias = tuple[str, int, int]  # "dense", "own" or "cross"; then the left and right blocks


class _Block(NamedTuple):
    """Some of the dense columns, as `band @ transform`. The band has `n_columns`."""

    band: Band
    n_columns: int
    transform: Array | None = None


def _blocks(design: Design, rows: Rows, banded: bool) -> list[_Block]:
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
    for i in design.minor:
        grouping = design.groupings[i]
        band = grouping.band(rows.groups[i])
        if grouping.n_groups == 1:
            band = Band(band.values)
        elif not banded and grouping.size <= _ONE_HOT:
            band = Band(grouping.dense(rows.groups[i].codes, band.values))
        blocks.append(_Block(band, grouping.size))
    assert design.mix is not None
    free = design.free(rows.inputs, len(rows.y))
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

    def pairs(self, rows: Rows) -> dict[_Key, tuple[_Block, _Block]]:
        """The two sides of each cross product, the left one weighted."""
        design, xp = self.design, namespace(self, rows)
        blocks = _blocks(design, rows, self.banded)
        free = blocks[-1].band.values[:, blocks[-1].n_columns - len(self.shift) :]
        blocks.append(_Block(Band((rows.y - free @ self.shift)[:, None]), 1))

        def weighted(band: Band, n_columns: int, transform: Array | None = None) -> _Block:
            return _Block(
                Band(weighted_rows(band.values, rows.weights), band.start), n_columns, transform
            )

        pairs: dict[_Key, tuple[_Block, _Block]] = {}
        for i, block in enumerate(blocks):
            left = weighted(*block)
            pairs |= {("dense", i, j): (left, blocks[j]) for j in range(i, len(blocks))}
        bands = [design.groupings[i].band(rows.groups[i]) for i in design.chain]
        for tier, band in enumerate(bands):
            left = weighted(band, design.groupings[design.chain[tier]].size)
            within = xp.concatenate([coarser.values for coarser in bands[tier:]], axis=1)
            pairs["own", tier, 0] = left, _Block(Band(within), within.shape[1])
            pairs |= {("cross", tier, j): (left, block) for j, block in enumerate(blocks)}
        return pairs


def _step(plan: _Plan, total: dict[_Key, Array], rows: Rows) -> dict[_Key, Array]:
    pairs = plan.pairs(rows)
    return {key: add_cross(total[key], a.band, b.band) for key, (a, b) in pairs.items()}


def collect(design: Design, source: Source, pilot: Pilot) -> Moments:
    """The moments of all rows."""
    batches = iter(batches_of(source))
    first = next(batches)
    host = namespace(design, first, pilot) is np
    n = int(pilot.n) if host else len(first.y)
    plan = _Plan(design, pilot.shift, n > _ROWS_PER_COLUMN * design.n_dense or n > 4096)
    sample = plan.pairs(jax.tree.map(lambda leaf: leaf[:1], first))
    xp = np if host else jax.numpy
    total = {key: xp.zeros((a.n_columns, b.n_columns)) for key, (a, b) in sample.items()}
    size = chunk_size(max(a.band.values.shape[1] * _fan_out(a, b) for a, b in sample.values()))
    for rows in itertools.chain([first], batches):
        total = fold(functools.partial(_step, plan), total, rows, size)
    sums = {}
    for key, (left, right) in sample.items():
        product = xp.asarray(total.pop(key))
        product = product if right.transform is None else product @ right.transform
        sums[key] = product if left.transform is None else left.transform.T @ product
    return _assemble(design, sums, pilot)


def _fan_out(left: _Block, right: _Block) -> int:
    """Entries formed for each value of the left band."""
    dense = left.band.start is None and right.band.start is None
    return 1 if dense else right.band.values.shape[1]


def _assemble(design: Design, sums: dict[_Key, Array], pilot: Pilot) -> Moments:
    xp = namespace(sums)
    y = max(j for _, _, j in sums)
    gram = xp.block(
        [
            [sums["dense", i, j] if i <= j else sums["dense", j, i].T for j in range(y)]
            for i in range(y)
        ]
    )
    xy = xp.concatenate([sums["dense", i, y][:, 0] for i in range(y)])
    tiers = []
    for tier, index in enumerate(design.chain):
        shape = design.groupings[index].n_groups, design.groupings[index].width
        cross = xp.concatenate([sums["cross", tier, j] for j in range(y)], axis=1)
        own, zy = sums["own", tier, 0], sums["cross", tier, y]
        tiers.append(
            GroupSums(own.reshape(*shape, -1), cross.reshape(*shape, -1), zy.reshape(shape))
        )
    return make_moments(design, gram, xy, sums["dense", y, y][0, 0], tuple(tiers), pilot)

"""From rows to moments: the only sums over rows that a fit needs.

A light first pass finds the unpenalised fit. Taking it out of y keeps the residual sum of squares
from cancelling. Moments add, so chunks, batches, devices and hosts all take this path.
"""

import dataclasses
import itertools
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth._arrays import Array, Band, add_cross, constant, namespace, positive_or
from jaxsmooth._engine.chunks import chunk_size, fold
from jaxsmooth._engine.design import Design, Rows, spans
from jaxsmooth._linalg import diagonal_of, inverse, orthonormalizer
from jaxsmooth._tree import pytree, static

Source = Rows | Callable[[], Iterable[Rows]]
_ONE_HOT = 64  # a minor effect with at most this many columns is spelt out on few rows
_ROWS_PER_COLUMN = 8  # with more rows than this for each column, bands beat dense columns


class Pilot(NamedTuple):
    """What the first pass found. The moments are those of `y - free @ mix @ shift`."""

    shift: Array
    y_norm: Array  # the weighted sum of squares of y itself
    n: Array  # rows with weight
    log_weights: Array
    gram: Array  # of the unpenalised columns, before `mix`


class GroupSums(NamedTuple):
    """For each group of a chained effect, its columns of Z times the others."""

    own: Array  # groups x width x (width + the widths of the coarser effects)
    cross: Array  # groups x width x dense columns
    zy: Array  # groups x width


@pytree
class Moments:
    """Weighted cross products of the dense columns X, the chained effects and y."""

    gram: Array
    xy: Array
    yy: Array
    levels: tuple[GroupSums, ...]
    pilot: Pilot
    free_inverse: Array  # of the unpenalised columns' Gram matrix
    free_log_det: Array

    def exposure(self, design: Design, index: int) -> tuple[Array, Array]:
        """Squared norms of an effect's columns: in all, and beyond the unpenalised columns."""
        grouping, first = design.groupings[index], design.first_free
        if index in design.chain:
            own, cross, _ = self.levels[design.chain.index(index)]
            total, overlap = diagonal_of(own), cross[:, :, first:].reshape(grouping.size, -1)
        else:
            span = design.minor_spans[index]
            total, overlap = diagonal_of(self.gram)[span], self.gram[span, first:]
        total = total.reshape(grouping.n_groups, grouping.width)
        spanned = (overlap @ self.free_inverse * overlap).sum(1)
        return total, total - spanned.reshape(total.shape)

    def identified(self, design: Design) -> Array:
        """For each grouping, whether the unpenalised columns leave each of its effects room."""
        exposures = [self.exposure(design, i) for i in range(len(design.groupings))]
        flags = [(new.sum(0) >= 1e-9 * total.sum(0)).all() for total, new in exposures]
        return namespace(self).asarray(flags, bool)

    def exact(self, design: Design) -> Array:
        """Whether y is a sum of the unpenalised columns, to rounding error."""
        overlap = self.xy[design.first_free :]
        rest = self.yy - overlap @ self.free_inverse @ overlap
        return rest <= 1e-29 * self.pilot.y_norm + 1e-12 * self.yy


def _batches(source: Source) -> Iterable[Rows]:
    return [source] if isinstance(source, Rows) else source()


def _weighted(values: Array, weights: Array | None) -> Array:
    return values if weights is None else values * weights[:, None]


def _pilot_step(design: Design, total: Any, rows: Rows) -> Any:
    xp, weights = namespace(design, rows), rows.weights
    free = design.free(rows.inputs, len(rows.y))
    left = _weighted(free, weights)
    y = rows.y if weights is None else rows.y * weights
    n = float(len(y)) if weights is None else (weights > 0).sum(dtype=float)
    log_weights = 0.0 if weights is None else xp.log(positive_or(weights)).sum()
    sums = (left.T @ free, rows.y @ left, y @ rows.y, n, log_weights)
    return tuple(old + new for old, new in zip(total, sums, strict=True))


def run_pilot(design: Design, source: Source) -> tuple[Design, Pilot]:
    """The design with its unpenalised columns made orthonormal, and the fit of y on them."""
    width = len(design.free_parts)
    total = (np.zeros((width, width)), np.zeros(width), *np.zeros(3))
    for rows in _batches(source):
        total = fold(_pilot_step, design, total, rows, chunk_size(width))
    gram, xy, y_norm, n = constant(total[:4])
    mix = orthonormalizer(gram)
    return dataclasses.replace(design, mix=mix), Pilot(xy @ mix, y_norm, n, total[4], gram)


class _Block(NamedTuple):
    """Some of the dense columns, as `band @ transform`. The band is `width` columns wide."""

    band: Band
    width: int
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

    def pairs(self, rows: Rows) -> dict[tuple[str, int, int], tuple[_Block, _Block]]:
        """The two sides of each cross product, the left one weighted."""
        design, xp = self.design, namespace(self, rows)
        blocks = _blocks(design, rows, self.banded)
        free = blocks[-1].band.values[:, blocks[-1].width - len(self.shift) :]
        blocks.append(_Block(Band((rows.y - free @ self.shift)[:, None]), 1))

        def weighted(band: Band, width: int, transform: Array | None = None) -> _Block:
            return _Block(Band(_weighted(band.values, rows.weights), band.start), width, transform)

        pairs: dict[tuple[str, int, int], tuple[_Block, _Block]] = {}
        for i, block in enumerate(blocks):
            left = weighted(*block)
            pairs |= {("dense", i, j): (left, blocks[j]) for j in range(i, len(blocks))}
        bands = [design.groupings[i].band(rows.groups[i]) for i in design.chain]
        for level, band in enumerate(bands):
            left = weighted(band, design.groupings[design.chain[level]].size)
            within = xp.concatenate([coarser.values for coarser in bands[level:]], axis=1)
            pairs["own", level, 0] = left, _Block(Band(within), within.shape[1])
            pairs |= {("cross", level, j): (left, block) for j, block in enumerate(blocks)}
        return pairs


def _step(plan: _Plan, total: dict[Any, Array], rows: Rows) -> dict[Any, Array]:
    pairs = plan.pairs(rows)
    return {key: add_cross(total[key], a.band, b.band) for key, (a, b) in pairs.items()}


def collect(design: Design, source: Source, pilot: Pilot) -> Moments:
    """The moments of all rows."""
    batches = iter(_batches(source))
    first = next(batches)
    host = namespace(design, first, pilot) is np
    n = int(pilot.n) if host else len(first.y)
    plan = _Plan(design, pilot.shift, n > _ROWS_PER_COLUMN * design.n_dense or n > 4096)
    sample = plan.pairs(jax.tree.map(lambda leaf: leaf[:1], first))
    xp = np if host else jax.numpy
    total = {key: xp.zeros((a.width, b.width)) for key, (a, b) in sample.items()}
    size = chunk_size(max(a.band.values.shape[1] * _spread(a, b) for a, b in sample.values()))
    for rows in itertools.chain([first], batches):
        total = fold(_step, plan, total, rows, size)
    sums = {}
    for key, (left, right) in sample.items():
        product = xp.asarray(total.pop(key))
        product = product if right.transform is None else product @ right.transform
        sums[key] = product if left.transform is None else left.transform.T @ product
    return _assemble(design, sums, pilot)


def _spread(left: _Block, right: _Block) -> int:
    """Entries formed for each value of the left band."""
    dense = left.band.start is None and right.band.start is None
    return 1 if dense else right.band.values.shape[1]


def _assemble(design: Design, sums: dict[Any, Array], pilot: Pilot) -> Moments:
    xp = namespace(sums)
    y = max(j for _, _, j in sums)
    gram = xp.block(
        [
            [sums["dense", i, j] if i <= j else sums["dense", j, i].T for j in range(y)]
            for i in range(y)
        ]
    )
    xy = xp.concatenate([sums["dense", i, y][:, 0] for i in range(y)])
    levels = []
    for level, index in enumerate(design.chain):
        shape = design.groupings[index].n_groups, design.groupings[index].width
        cross = xp.concatenate([sums["cross", level, j] for j in range(y)], axis=1)
        own, zy = sums["own", level, 0], sums["cross", level, y]
        levels.append(
            GroupSums(own.reshape(*shape, -1), cross.reshape(*shape, -1), zy.reshape(shape))
        )
    return make_moments(design, gram, xy, sums["dense", y, y][0, 0], tuple(levels), pilot)


def make_moments(
    design: Design, gram: Array, xy: Array, yy: Array, levels: tuple[GroupSums, ...], pilot: Pilot
) -> Moments:
    first, xp = design.first_free, namespace(design, gram)
    free = xp.zeros((0, 0)), xp.zeros(())
    if design.free_parts:
        free = inverse(gram[first:, first:] + np.eye(len(gram) - first) * design.aliased)
    return Moments(gram, xy, yy, levels, pilot, *free)


def piece_spans(design: Design) -> list[slice]:
    return spans([piece.size for piece in design.pieces])

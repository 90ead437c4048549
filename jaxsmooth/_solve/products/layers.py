"""Cross products in layers, whose weighted sum is the whitened ones at any noise parameters.

A search over the noise parameters then needs no pass over the rows.

Let r be a weighted row and s the inverse of its sd. Each row has two sides, and across each is a
neighbour in its series at correlation rho, or nothing. With `k = rho / (1 - rho^2)`,

    X'WX = sum over sides of (s^2 (1 - rho) / (1 + rho) / 2 + k s (s - s_other)) r r'
         + sum over pairs of k s s_other (r - r_other) (r - r_other)'.

Nothing in that cancels as rho nears 1. Sides or pairs with the same gap and the same sds form a
layer, so equal steps take three, and a variance by level one for each level.
"""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jax.tree_util import Partial

from jaxsmooth._backend.arrays import namespace, positive_or, taken
from jaxsmooth._backend.loops import over_stack
from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._model.design import Design, Rows, spans
from jaxsmooth._model.noise.covariance import Noise, NoiseRows
from jaxsmooth._model.noise.series import Spacing, step_signs
from jaxsmooth._solve.products.chunks import Source, batches_of, devices_for
from jaxsmooth._solve.products.collect import collect
from jaxsmooth._solve.products.cross_products import CrossProducts, make_cross_products
from jaxsmooth._solve.products.layer_rows import (
    Couplings,
    LayerKey,
    LayerMembers,
    LayerRows,
    Sorting,
    make_couplings,
)
from jaxsmooth._solve.products.pilot import Pilot
from jaxsmooth._solve.products.sent import Picked

_MOST = 200  # layers of rows in memory, each of which takes a call
_FEW = 8  # so many always pay
# With more cells than both of these, layers outgrow the rows.
_CELLS_PER_ROW = 60
_FEW_CELLS = 1_000_000
_BINS = (16, 8, 4, 2)  # to try in turn, for rough layers


def _layer_sums(design: Design, pilot: Pilot, layer: Rows | Picked) -> Tree:
    cross_products = collect(design, layer, pilot, is_layer=True)
    return cross_products.gram, cross_products.xy, cross_products.yy, cross_products.diagonal_blocks


class _Columns(NamedTuple):
    """All that the rows of some layers are made from."""

    rows: Rows  # with weights, and without their noise
    previous: Array | None
    members: LayerMembers

    def layer(self) -> Rows:
        assert self.rows.weights is not None
        return self.members.selection(self.previous, self.rows.weights).of(self.rows)


def _layer_at(first: Array, columns: _Columns, places: Array) -> Rows:
    return columns._replace(members=taken(columns.members, first + places)).layer()


def _rows_of_layers(
    design: Design, rows: Rows, layers: Sequence[LayerMembers]
) -> Iterator[Rows | Picked]:
    """For devices, the members of all the layers of one kind are sent end to end."""
    assert rows.noise is not None
    previous = None if rows.noise.series is None else rows.noise.series.previous
    rows = rows._replace(noise=None)
    if not devices_for(design, rows):
        yield from (_Columns(rows, previous, members).layer() for members in layers)
        return
    for _, of_one_kind in itertools.groupby(layers, lambda members: members.n_pairs > 0):
        alike = list(of_one_kind)
        joined = jax.tree.map(lambda *parts: np.concatenate(parts), *alike)
        for span in spans([len(members.positions) for members in alike]):
            at = Partial(_layer_at, span.start)
            yield Picked(at, _Columns(rows, previous, joined), span.stop - span.start)


class Layers(NamedTuple):
    couplings: Couplings
    sums: Tree  # the first four fields of `CrossProducts`, with the layers as a first axis
    pilot: Pilot

    def at(self, design: Design, unpenalized_log_det: Array | None = None) -> CrossProducts:
        """The sums under the design's noise. `unpenalized_log_det` is that under white noise."""
        assert design.noise is not None
        weights, noise_log_det = self.couplings.weights(design.noise.values)
        xp = namespace(self, weights)
        sums = jax.tree.map(lambda stack: xp.tensordot(weights, stack, 1), self.sums)
        gram, xy, yy, diagonal_blocks = sums
        summed = make_cross_products(design, gram, xy, yy, diagonal_blocks, self.pilot)
        if unpenalized_log_det is None:
            unpenalized_log_det = summed.unpenalized_log_det
        return dataclasses.replace(
            summed, unpenalized_log_det=unpenalized_log_det, noise_log_det=noise_log_det
        )


def _cells(design: Design) -> int:
    """The entries of one layer."""
    n_nested = sum(design.groupings[i].size for i in design.nested)
    return design.n_dense * (design.n_dense + n_nested)


def _most_layers(design: Design, n: int) -> float:
    worth = max(_CELLS_PER_ROW * n, _FEW_CELLS) / max(_cells(design), 1)
    return np.clip(worth, _FEW, _MOST)


def make_layers(design: Design, source: Source, pilot: Pilot) -> Layers | None:
    """The layers of NumPy rows, or None if rows in memory have too many. Batches hold no series."""
    assert design.noise is not None
    layers: dict[LayerKey, Tree] = {}
    n_pairs: dict[LayerKey, int] = {}
    for rows in batches_of(source):
        assert rows.noise is not None
        n = len(rows.y)
        weights = np.ones(n) if rows.weights is None else np.asarray(rows.weights)
        sorting = Sorting(design.noise, rows.noise, weights)
        if rows is source and len(sorting) > _most_layers(design, n):
            return None
        count = max(len(sorting), len(layers))
        check_bytes(32.0 * count * _cells(design), f"Its noise model needs {count:,} sets of sums.")
        keyed = list(sorting)
        all_members = [members for _, members in keyed]
        layer_rows = _rows_of_layers(design, rows._replace(weights=weights), all_members)
        for (key, members), layer in zip(keyed, layer_rows, strict=True):
            sums = _layer_sums(design, pilot, layer)
            layers[key] = jax.tree.map(np.add, layers[key], sums) if key in layers else sums
            n_pairs[key] = members.n_pairs
    stacks = jax.tree.map(lambda *leaves: np.stack(leaves), *layers.values())
    return Layers(make_couplings(design.noise, n_pairs), stacks, pilot)


def traced_layers(design: Design, rows: Rows, pilot: Pilot, known: LayerRows) -> Layers | None:
    """The layers of traced rows, or None if they are too many."""
    if len(known.couplings.gaps) > _most_layers(design, len(rows.y)):
        return None
    sums = over_stack(lambda picks: _layer_sums(design, pilot, picks.of(rows)), known.selections)
    return Layers(known.couplings, sums, pilot)


def _binned(values: Array, count: int, kinds: Array | int = 0) -> np.ndarray:
    """Each value replaced by the mean of those of its kind in its bin."""
    bins = np.minimum((values - values.min()) * (count / positive_or(np.ptp(values))), count - 1)
    codes = bins.astype(int) + count * kinds
    return (np.bincount(codes, values) / np.maximum(np.bincount(codes), 1))[codes]


def _rounded_gaps(gaps: Array, spacing: Spacing, count: int) -> np.ndarray:
    """Positive gaps that take few values, and keep the signs that a negative phi gives them."""
    if not spacing.signed:
        return np.exp(_binned(np.log(gaps), count))
    step = spacing.step
    signs = step_signs(gaps, step)
    odd = (signs < 0).astype(int)
    means = np.exp(_binned(np.log(gaps), count, odd))
    nearest_alike = step * (odd + 2 * np.round((means / step - odd) / 2))
    return np.where(step_signs(means, step) == signs, means, nearest_alike)


def _rounded(noise: Noise, rows: NoiseRows, count: int) -> NoiseRows:
    pairs = zip(noise.variance_terms, rows.inputs, strict=True)
    inputs = tuple(x if term.by_level else _binned(x, count) for term, x in pairs)
    series = rows.series
    if series is None or noise.spacing is None or not noise.spacing.n_pairs:
        return NoiseRows(series, inputs)
    gaps = np.array(series.gaps)
    paired = gaps > 0
    gaps[paired] = _rounded_gaps(gaps[paired], noise.spacing, count)
    return NoiseRows(series._replace(gaps=gaps), inputs)


def rough_layers(design: Design, rows: Rows, pilot: Pilot) -> Layers | None:
    """The layers of a like model, whose gaps and covariates of the variance take few values."""
    assert design.noise is not None and rows.noise is not None
    for count in _BINS:
        rounded = rows._replace(noise=_rounded(design.noise, rows.noise, count))
        layers = make_layers(design, rounded, pilot)
        if layers is not None:
            return layers
    return None

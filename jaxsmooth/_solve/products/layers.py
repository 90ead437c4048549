"""Cross products in layers, whose weighted sum is the whitened ones at any noise parameters.

A search over the noise parameters then needs no pass over the rows.

Let r be a weighted row and s the inverse of its sd. Each row has two sides, and across each is a
neighbour in its series at correlation rho, or nothing. With `k = rho / (1 - rho^2)`,

    X'WX = sum over sides of (s^2 (1 - rho) / (1 + rho) / 2 + k s (s - s_other)) r r'
         + sum over pairs of k s s_other (r - r_other) (r - r_other)'.

Nothing in that cancels as rho nears 1. Sides or pairs with the same gap and the same sds form a
layer, so equal steps take three, and a variance by level one for each level. For NumPy only.
"""

import dataclasses
import operator
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._model.design import Design, Lag, Rows
from jaxsmooth._model.noise.covariance import Noise, NoiseRows
from jaxsmooth._model.noise.series import Spacing, correlations, step_signs
from jaxsmooth._solve.products.chunks import Source, batches_of
from jaxsmooth._solve.products.collect import collect
from jaxsmooth._solve.products.cross_products import CrossProducts, make_cross_products
from jaxsmooth._solve.products.pilot import Pilot
from jaxsmooth._solve.products.whitened import rows_at

_MOST = 200  # layers of rows in memory, each of which takes a call
_FEW = 8  # so many always pay
# With more cells than both of these, layers outgrow the rows.
_CELLS_PER_ROW = 60
_FEW_CELLS = 1_000_000
_BINS = (16, 8, 4, 2)  # to try in turn, for rough layers
_DIGITS = 1e9  # gaps that agree to this many parts share a layer


class _Key(NamedTuple):
    """What the rows of a layer have in common."""

    holds_pairs: bool
    gap: float
    here: tuple[float, ...]  # the columns of the log sd on this side
    there: tuple[float, ...]  # and on the other


class Couplings(NamedTuple):
    """What sets each layer's weight, in terms of a vector that holds the noise parameters."""

    serial: Annotated[Array, "params"]  # 1 at the correlation length
    here: Annotated[Array, "layers params"]  # times the vector, the log sd on this side
    there: Annotated[Array, "layers params"]  # and on the other
    gaps: Annotated[Array, "layers"]
    signs: Annotated[Array, "layers"]  # of the correlation over each gap, if phi is negative
    pairs: Annotated[Array, "layers"]  # how many it holds; none in a layer of sides

    def weights(self, values: Array) -> tuple[Annotated[Array, "layers"], Array]:
        """The weights of the formula above, and `log det Omega`."""
        xp = namespace(self, values)
        # The share of a row's variance that its neighbour leaves is 1 - rho^2.
        rho, innovation = correlations((self.serial * values).sum(), self.gaps, self.signs)
        s = xp.exp(-self.here @ values)
        s_other = xp.exp(-self.there @ values)
        k = rho / innovation
        # This is (1 - rho) / (1 + rho), in the form that keeps its digits.
        ratio = xp.where(rho > 0, innovation / (1 + rho) ** 2, (1 - rho) ** 2 / innovation)
        of_sides = s * (s * ratio / 2 + k * (s - s_other))
        weights = xp.where(self.pairs > 0, k * s * s_other, of_sides)
        return weights, (self.pairs * xp.log(innovation)).sum()

    def after(self, count: int) -> "Couplings":
        """The same for a vector that has this many other parameters first."""
        return self._replace(
            serial=np.pad(self.serial, (count, 0)),
            here=np.pad(self.here, ((0, 0), (count, 0))),
            there=np.pad(self.there, ((0, 0), (count, 0))),
        )


def _sums(cross_products: CrossProducts) -> Tree:
    return cross_products.gram, cross_products.xy, cross_products.yy, cross_products.diagonal_blocks


class Layers(NamedTuple):
    couplings: Couplings
    cross_products: tuple[CrossProducts, ...]

    def at(self, design: Design, unpenalized_log_det: Array | None = None) -> CrossProducts:
        """The sums under the design's noise. `unpenalized_log_det` is that under white noise."""
        assert design.noise is not None
        weights, noise_log_det = self.couplings.weights(design.noise.values)

        def total(*leaves: Array) -> Array:
            return np.asarray(sum(map(operator.mul, weights, leaves)))

        gram, xy, yy, diagonal_blocks = jax.tree.map(total, *map(_sums, self.cross_products))
        pilot = self.cross_products[0].pilot
        summed = make_cross_products(design, gram, xy, yy, diagonal_blocks, pilot)
        if unpenalized_log_det is None:
            unpenalized_log_det = summed.unpenalized_log_det
        return dataclasses.replace(
            summed, unpenalized_log_det=unpenalized_log_det, noise_log_det=noise_log_det
        )


def _codes(values: Array) -> np.ndarray:
    """The rank of each value among the distinct ones."""
    if values.min() == values.max():
        return np.zeros(len(values), int)
    return np.searchsorted(np.unique(values), values)


class _Sorting:
    """Which layers the rows in use belong to. Iterating gives each layer's key and rows."""

    def __init__(self, noise: Noise, rows: Rows) -> None:
        assert rows.noise is not None
        n = len(rows.y)
        series = rows.noise.series
        self._noise = noise
        self._rows = rows
        self._inputs = rows.noise.inputs
        self._weights = np.ones(n) if rows.weights is None else np.asarray(rows.weights)
        self._previous = np.asarray(series.previous) if series else np.arange(n)
        self._gaps = np.asarray(series.gaps) if series else np.zeros(n)

        kinds = np.zeros(n, int)  # rows of one kind have the same sd
        for x in self._inputs:
            codes = _codes(x)
            kinds = _codes(kinds * (codes.max() + 1) + codes)
        n_kinds = kinds.max() + 1

        later = np.flatnonzero(self._gaps)  # the second row of each pair
        earlier = self._previous[later]
        self._later = later
        self._next = np.arange(n)
        self._next[earlier] = later
        steps = later
        if len(later):
            steps = (1 + _codes(np.round(np.log(self._gaps[later]) * _DIGITS))) * n_kinds

        # A number names the layer of each row's side before it and after it, and of each pair. Its
        # digits, in base `n_kinds`, are the gap, the kind of this row and that of the other.
        self._sides = np.tile(kinds * (n_kinds + 1), (2, 1))
        self._sides[0, later] = (steps + kinds[later]) * n_kinds + kinds[earlier]
        self._sides[1, earlier] = (steps + kinds[earlier]) * n_kinds + kinds[later]
        self._pairs = np.minimum(self._sides[0, later], self._sides[1, earlier])
        self._sides[:, self._weights == 0] = -1
        self._side_layers = np.setdiff1d(self._sides, [-1])
        self._pair_layers = np.unique(self._pairs)

    def __len__(self) -> int:
        return len(self._side_layers) + len(self._pair_layers)

    def _columns(self, row: int) -> tuple[float, ...]:
        """This row's columns of the log sd."""
        columns: list[float] = []
        for term, x in zip(self._noise.variance_terms, self._inputs, strict=True):
            columns += term.columns(x[row : row + 1])[0].tolist()
        return tuple(columns)

    def _layer_of_sides(self, layer: int) -> tuple[_Key, Rows]:
        before, after = self._sides == layer
        members = np.flatnonzero(before | after)
        row = members[0]
        other = self._previous[row] if before[row] else self._next[row]
        later = row if before[row] else other
        gap = 0.0 if other == row else self._gaps[later]
        key = _Key(False, gap, self._columns(row), self._columns(other))
        n_sides = 1 + (before & after)[members]
        return key, rows_at(self._rows, members)._replace(weights=self._weights[members] * n_sides)

    def _layer_of_pairs(self, layer: int) -> tuple[_Key, Rows]:
        later = self._later[self._pairs == layer]
        earlier = self._previous[later]
        weights = self._weights[later]
        lag = Lag(rows_at(self._rows, earlier), np.sqrt(self._weights[earlier] / weights))
        key = _Key(True, self._gaps[later[0]], self._columns(later[0]), self._columns(earlier[0]))
        return key, rows_at(self._rows, later)._replace(weights=weights, lag=lag)

    def __iter__(self) -> Iterator[tuple[_Key, Rows]]:
        yield from map(self._layer_of_sides, self._side_layers)
        yield from map(self._layer_of_pairs, self._pair_layers)


def _added(first: CrossProducts, second: CrossProducts) -> CrossProducts:
    gram, xy, yy, diagonal_blocks = jax.tree.map(np.add, _sums(first), _sums(second))
    return dataclasses.replace(second, gram=gram, xy=xy, yy=yy, diagonal_blocks=diagonal_blocks)


def _couplings(noise: Noise, n_pairs: dict[_Key, int]) -> Couplings:
    _, gaps, here, there = (np.array(field, float) for field in zip(*n_pairs, strict=True))
    padding = ((0, 0), (noise.n_serial, 0))
    return Couplings(
        serial=1.0 * (np.arange(len(noise.values)) < noise.n_serial),
        here=np.pad(here, padding),
        there=np.pad(there, padding),
        gaps=gaps,
        signs=noise.signs(gaps),
        pairs=np.array([*n_pairs.values()], float),
    )


def make_layers(design: Design, source: Source, pilot: Pilot) -> Layers | None:
    """The layers, or None if rows in memory have too many. Batches hold no series."""
    assert design.noise is not None
    layers: dict[_Key, CrossProducts] = {}
    n_pairs: dict[_Key, int] = {}
    cells = design.n_dense * (design.n_dense + sum(design.groupings[i].size for i in design.nested))
    for rows in batches_of(source):
        sorting = _Sorting(design.noise, rows)
        worth = max(_CELLS_PER_ROW * len(rows.y), _FEW_CELLS) / max(cells, 1)
        if rows is source and len(sorting) > np.clip(worth, _FEW, _MOST):
            return None
        count = max(len(sorting), len(layers))
        check_bytes(32.0 * count * cells, f"Its noise model needs {count:,} sets of sums.")
        for key, members in sorting:
            cross_products = collect(design, members, pilot)
            if key in layers:
                cross_products = _added(layers[key], cross_products)
            layers[key] = cross_products
            n_pairs[key] = len(members.y) if key.holds_pairs else 0
    return Layers(_couplings(design.noise, n_pairs), tuple(layers.values()))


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

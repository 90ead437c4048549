"""Moments in layers, whose weighted sum is the whitened moments at any noise parameters.

Let r be a weighted row and s its precision. Each row has two sides, and across each is a
neighbour in its series at correlation rho, or nothing. With `k = rho / (1 - rho^2)`,

    moments = sum over sides of (s^2 (1 - rho) / (1 + rho) / 2 + k s (s - s_other)) r r'
            + sum over pairs of k s s_other (r - r_other) (r - r_other)'.

Nothing in that cancels as rho nears 1. Sides or pairs with the same gap and the same precisions
form a layer, so equal steps take three, and a variance by level one for each level. NumPy only.
"""

import dataclasses
import operator
from collections.abc import Iterator
from typing import Annotated, NamedTuple, TypeAlias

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
_CELLS_PER_ROW, _FEW_CELLS = 60, 1_000_000  # with more than both, layers outgrow the rows
_BINS = (16, 8, 4, 2)  # to try in turn, for rough layers
_DIGITS = 1e9  # gaps that agree to this many parts share a layer

# Whether a layer holds pairs; its gap; and the columns of the log sd, on this side and the other.
_Key: TypeAlias = tuple[bool, float, tuple[float, ...], tuple[float, ...]]


class Couplings(NamedTuple):
    """What sets each layer's weight, in terms of a vector that holds the noise parameters."""

    serial: Annotated[Array, "params"]  # 1 at the correlation length
    own: Annotated[Array, "layers params"]  # times the vector, a log sd
    other: Annotated[Array, "layers params"]
    gaps: Annotated[Array, "layers"]
    signs: Annotated[Array, "layers"]  # of the correlation over each gap, if phi is negative
    pairs: Annotated[Array, "layers"]  # how many it holds; none in a layer of sides

    def weights(self, values: Array) -> tuple[Annotated[Array, "layers"], Array]:
        """The weights, and `log det W`."""
        xp = namespace(self, values)
        rho, room = correlations((self.serial * values).sum(), self.gaps, self.signs)
        own, other = xp.exp(-self.own @ values), xp.exp(-self.other @ values)
        level = xp.where(rho > 0, room / (1 + rho) ** 2, (1 - rho) ** 2 / room)
        side = own * (own * level / 2 + rho / room * (own - other))
        weights = xp.where(self.pairs > 0, rho / room * own * other, side)
        return weights, (self.pairs * xp.log(room)).sum()


class Layers(NamedTuple):
    couplings: Couplings
    cross_products: tuple[CrossProducts, ...]

    def at(self, design: Design, unpenalized_log_det: Array | None = None) -> CrossProducts:
        """The moments under the design's noise. `free_log_det` is that under white noise."""
        assert design.noise is not None
        weights, log_det = self.couplings.weights(design.noise.values)

        def total(*leaves: Array) -> Array:
            return np.asarray(sum(map(operator.mul, weights, leaves)))

        gram, xy, yy, diagonal_blocks = jax.tree.map(total, *map(_sums, self.cross_products))
        found = make_cross_products(
            design, gram, xy, yy, diagonal_blocks, self.cross_products[0].pilot
        )
        kept = found.unpenalized_log_det if unpenalized_log_det is None else unpenalized_log_det
        return dataclasses.replace(found, unpenalized_log_det=kept, noise_log_det=log_det)


def _sums(cross_products: CrossProducts) -> Tree:
    return cross_products.gram, cross_products.xy, cross_products.yy, cross_products.diagonal_blocks


def _distinct(values: Array) -> tuple[np.ndarray, np.ndarray]:
    """A row for each distinct value, and each row's value among them."""
    if values.min() == values.max():
        return np.zeros(1, int), np.zeros(len(values), int)
    codes = np.searchsorted(np.unique(values), values)
    rows = np.zeros(codes.max() + 1, int)
    rows[codes] = np.arange(len(values))
    return rows, codes


class _Sorting:
    """Which layers the rows in use belong to."""

    def __init__(self, noise: Noise, rows: Rows) -> None:
        assert rows.noise is not None
        self._noise, self._rows, self._inputs = noise, rows, rows.noise.inputs
        n, series = len(rows.y), rows.noise.series
        self._weights = np.ones(n) if rows.weights is None else np.asarray(rows.weights)
        self._previous = np.asarray(series.previous) if series else np.arange(n)
        self._gaps = np.asarray(series.gaps) if series else np.zeros(n)
        kinds = np.zeros(n, int)
        for x in self._inputs:
            first, codes = _distinct(x)
            kinds = _distinct(kinds * len(first) + codes)[1]
        self._pairs = pairs = np.flatnonzero(self._gaps)
        earlier, count = self._previous[pairs], kinds.max() + 1
        sizes = np.round(np.log(self._gaps[pairs]) * _DIGITS)
        steps = (1 + _distinct(sizes)[1]) * count if len(pairs) else pairs
        self._after = np.arange(n)
        self._after[earlier] = pairs
        # The layers of each row's side before it and after it, and of each pair.
        self._sides = np.tile(kinds * (count + 1), (2, 1))
        self._sides[0, pairs] = (steps + kinds[pairs]) * count + kinds[earlier]
        self._sides[1, earlier] = (steps + kinds[earlier]) * count + kinds[pairs]
        self._across = np.minimum(self._sides[0, pairs], self._sides[1, earlier])
        self._sides[:, self._weights == 0] = -1
        self._names = np.setdiff1d(self._sides, [-1]), np.unique(self._across)

    def __len__(self) -> int:
        return sum(map(len, self._names))

    def _columns(self, row: int) -> tuple[float, ...]:
        terms = zip(self._noise.variance_terms, self._inputs, strict=True)
        return tuple(v for own, x in terms for v in own.columns(x[row : row + 1])[0].tolist())

    def __iter__(self) -> Iterator[tuple[_Key, Rows]]:
        for name in self._names[0]:
            before, after = self._sides == name
            own = np.flatnonzero(before | after)
            row = own[0]
            other = self._previous[row] if before[row] else self._after[row]
            gap = 0.0 if other == row else self._gaps[row if before[row] else other]
            weights = self._weights[own] * (1 + (before & after)[own])
            key = False, gap, self._columns(row), self._columns(other)
            yield key, rows_at(self._rows, own)._replace(weights=weights)
        for name in self._names[1]:
            own = self._pairs[self._across == name]
            earlier, weights = self._previous[own], self._weights[own]
            lag = Lag(rows_at(self._rows, earlier), np.sqrt(self._weights[earlier] / weights))
            key = True, self._gaps[own[0]], self._columns(own[0]), self._columns(earlier[0])
            yield key, rows_at(self._rows, own)._replace(weights=weights, lag=lag)


def make_layers(design: Design, source: Source, pilot: Pilot) -> Layers | None:
    """The layers, or None if rows in memory have too many. Batches hold no series."""
    noise, found, pairs = design.noise, dict[_Key, CrossProducts](), dict[_Key, int]()
    assert noise is not None
    cells = design.n_dense * (design.n_dense + sum(design.groupings[i].size for i in design.nested))
    for rows in batches_of(source):
        sorting = _Sorting(noise, rows)
        worth = max(_CELLS_PER_ROW * len(rows.y), _FEW_CELLS) / max(cells, 1)
        if rows is source and len(sorting) > np.clip(worth, _FEW, _MOST):
            return None
        count = max(len(sorting), len(found))
        check_bytes(32.0 * count * cells, f"Its noise model needs {count:,} sets of sums.")
        for key, own in sorting:
            cross_products = collect(design, own, pilot)
            if key in found:
                gram, xy, yy, diagonal_blocks = jax.tree.map(
                    np.add, _sums(found[key]), _sums(cross_products)
                )
                cross_products = dataclasses.replace(
                    cross_products, gram=gram, xy=xy, yy=yy, diagonal_blocks=diagonal_blocks
                )
            found[key], pairs[key] = cross_products, key[0] * len(own.y)
    _, gaps, *sides = (np.array(own, float) for own in zip(*found, strict=True))
    here, there = (np.pad(side, ((0, 0), (noise.n_serial, 0))) for side in sides)
    serial = 1.0 * (np.arange(len(noise.values)) < noise.n_serial)
    n_pairs = np.array([*pairs.values()], float)
    couplings = Couplings(serial, here, there, gaps, noise.signs(gaps), n_pairs)
    return Layers(couplings, tuple(found.values()))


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
    terms, series = zip(noise.variance_terms, rows.inputs, strict=True), rows.series
    inputs = tuple(x if spread.by_level else _binned(x, count) for spread, x in terms)
    if series is None or noise.spacing is None or not noise.spacing.n_pairs:
        return NoiseRows(series, inputs)
    gaps, paired = np.array(series.gaps), series.gaps > 0
    gaps[paired] = _rounded_gaps(gaps[paired], noise.spacing, count)
    return NoiseRows(series._replace(gaps=gaps), inputs)


def rough_layers(design: Design, rows: Rows, pilot: Pilot) -> Layers | None:
    """The layers of a like model, whose gaps and covariates of the variance take few values."""
    assert design.noise is not None and rows.noise is not None
    for count in _BINS:
        rounded = rows._replace(noise=_rounded(design.noise, rows.noise, count))
        if layers := make_layers(design, rounded, pilot):
            return layers
    return None

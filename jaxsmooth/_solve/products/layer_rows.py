"""Which rows make up each layer of `layers.py`, and what sets its weight. Found on the host.

It takes only the times, the series, the covariates of the variance and the weights. So a traced
fit can have layers too, if those are concrete.
"""

from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, Lag, Rows
from jaxsmooth._model.noise.covariance import Noise, NoiseRows
from jaxsmooth._model.noise.series import correlations
from jaxsmooth._solve.products.whitened import rows_at

_DIGITS = 1e9  # gaps that agree to this many parts share a layer
_ROUNDING = 1e-12
_MOST_TRACED = 16  # layers, each of which a trace pads to the length of the longest
_MOST_PADDING = 6  # times the rows, in all of them together
_FEW_ROWS = 100_000  # in all of them together, so many cost next to nothing


class LayerKey(NamedTuple):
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
        """The weights of the formula in `layers.py`, and `log det Omega`."""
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
        xp = namespace(self)
        return self._replace(
            serial=xp.pad(self.serial, (count, 0)),
            here=xp.pad(self.here, ((0, 0), (count, 0))),
            there=xp.pad(self.there, ((0, 0), (count, 0))),
        )


def make_couplings(noise: Noise, n_pairs: dict[LayerKey, int]) -> Couplings:
    """For these layers, which hold so many pairs."""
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


class Selection(NamedTuple):
    """The rows of a layer. One of pairs takes from each a share of an `earlier` row."""

    positions: Annotated[Array, "... rows"]
    weights: Annotated[Array, "... rows"]
    earlier: Annotated[Array, "... rows"] | None = None
    shares: Annotated[Array, "... rows"] | None = None

    def of(self, rows: Rows) -> Rows:
        lag = None
        if self.earlier is not None and self.shares is not None:
            lag = Lag(rows_at(rows, self.earlier), self.shares)
        return rows_at(rows, self.positions)._replace(weights=self.weights, lag=lag)


class LayerMembers(NamedTuple):
    """A selection in few bytes. In a layer of pairs, the positions are those of the later rows."""

    positions: Annotated[Array, "rows"]
    n_sides: Annotated[Array, "rows"] | None = None  # of each row, in a layer of sides

    @property
    def n_pairs(self) -> int:
        return len(self.positions) if self.n_sides is None else 0

    def selection(self, previous: Array | None, weights: Array) -> Selection:
        """From the predecessors and the weights of all the rows."""
        own_weights = weights[self.positions]
        if self.n_sides is not None:
            return Selection(self.positions, own_weights * self.n_sides)
        assert previous is not None
        earlier = previous[self.positions]
        shares = (weights[earlier] / own_weights) ** 0.5
        return Selection(self.positions, own_weights, earlier, shares)


def _codes(values: Array) -> np.ndarray:
    """The rank of each value among the distinct ones."""
    if values.min() == values.max():
        return np.zeros(len(values), int)
    return np.searchsorted(np.unique(values), values)


class Sorting:
    """Which layers the rows in use belong to. Iterating gives each layer's key and rows."""

    def __init__(self, noise: Noise, rows: NoiseRows, weights: np.ndarray) -> None:
        n = len(weights)
        series = rows.series
        self._noise = noise
        self._inputs = rows.inputs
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
        self._sides[:, weights == 0] = -1
        self._side_layers = np.setdiff1d(self._sides, [-1])
        self._pair_layers = np.unique(self._pairs)

    def __len__(self) -> int:
        return len(self._side_layers) + len(self._pair_layers)

    def is_exact(self) -> bool:
        """Whether the gaps that share a layer differ by no more than rounding."""
        spread = np.diff(np.log(np.unique(self._gaps[self._later])))
        return bool(spread[spread < 1 / _DIGITS].sum() < _ROUNDING)

    def _columns(self, row: int) -> tuple[float, ...]:
        """This row's columns of the log sd."""
        columns: list[float] = []
        for term, x in zip(self._noise.variance_terms, self._inputs, strict=True):
            columns += term.columns(x[row : row + 1])[0].tolist()
        return tuple(columns)

    def _layer_of_sides(self, layer: int) -> tuple[LayerKey, LayerMembers]:
        before, after = self._sides == layer
        members = np.flatnonzero(before | after)
        row = members[0]
        other = self._previous[row] if before[row] else self._next[row]
        later = row if before[row] else other
        gap = 0.0 if other == row else self._gaps[later]
        key = LayerKey(False, gap, self._columns(row), self._columns(other))
        return key, LayerMembers(members, np.int8(1) + (before & after)[members])

    def _layer_of_pairs(self, layer: int) -> tuple[LayerKey, LayerMembers]:
        later = self._later[self._pairs == layer]
        earlier = self._previous[later]
        key = LayerKey(
            True, self._gaps[later[0]], self._columns(later[0]), self._columns(earlier[0])
        )
        return key, LayerMembers(later)

    def __iter__(self) -> Iterator[tuple[LayerKey, LayerMembers]]:
        yield from map(self._layer_of_sides, self._side_layers)
        yield from map(self._layer_of_pairs, self._pair_layers)


class LayerRows(NamedTuple):
    """All layers in one shape, for a trace."""

    couplings: Couplings
    selections: Selection  # with the layers as the first axis


def traced_layer_rows(noise: Noise, rows: NoiseRows, weights: np.ndarray) -> LayerRows | None:
    """Each layer is filled up with rows of weight zero.

    None if they are too many, or not exact: a trace takes its last solve from them too.
    """
    sorting = Sorting(noise, rows, weights)
    if not 0 < len(sorting) <= _MOST_TRACED or not sorting.is_exact():
        return None
    keys, layers = zip(*sorting, strict=True)
    previous = None if rows.series is None else np.asarray(rows.series.previous)
    selections = [members.selection(previous, weights) for members in layers]
    if len(set(keys)) < len(keys):  # two kinds of row whose covariates differ only by rounding
        return None
    longest = max(len(selection.positions) for selection in selections)
    if len(keys) * len(weights) <= _FEW_ROWS:  # other missed visits then keep the shape
        longest = len(weights)
    elif len(keys) * longest > _MOST_PADDING * len(weights):
        return None

    def stacked(parts: list[Array], mode: Literal["edge", "constant"]) -> np.ndarray:
        return np.stack([np.pad(part, (0, longest - len(part)), mode) for part in parts])

    stack = Selection(
        stacked([each.positions for each in selections], "edge"),
        stacked([each.weights for each in selections], "constant"),
    )
    if any(key.holds_pairs for key in keys):
        earlier = [each.positions if each.earlier is None else each.earlier for each in selections]
        shares = [np.zeros(0) if each.shares is None else each.shares for each in selections]
        stack = stack._replace(earlier=stacked(earlier, "edge"), shares=stacked(shares, "constant"))
    n_pairs = {key: members.n_pairs for key, members in zip(keys, layers, strict=True)}
    return LayerRows(make_couplings(noise, n_pairs), stack)


def layer_rows_of(design: Design, rows: Rows) -> LayerRows | None:
    """Those of NumPy rows, for a batch in which only y is traced."""
    if design.noise is None or rows.noise is None:
        return None
    weights = np.ones(len(rows.y)) if rows.weights is None else np.asarray(rows.weights)
    return traced_layer_rows(design.noise, rows.noise, weights)

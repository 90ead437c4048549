"""Unit-free coordinates for the search.

A root is `unit sinh(u)`. Far from zero that is the log scale. Near zero the criterion is even in
u, so an infinite penalty is an ordinary minimum at u = 0, which Newton's method reaches at once.
"""

import dataclasses
import math
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._core.arrays import namespace, positive_or, segment_sum, stop_gradient
from jaxsmooth._core.linalg import diagonal_of
from jaxsmooth._core.tree import pytree, static
from jaxsmooth._core.types import Array
from jaxsmooth._equations.params import Params, neighbours, patterns, split, variance_numbers
from jaxsmooth._equations.system import by_group
from jaxsmooth._moments.design import Counts, Design, piece_spans
from jaxsmooth._moments.moments import Moments

_SMOOTH_BOUND = math.asinh(1e13**0.5)  # n lambda stays above 1e-13 of the largest eigenvalue
_EFFECT_BOUND = 12.0  # a variance stays below 7e9 times that of a group's mean error
_THETA_BOUND = math.asinh(20**0.5)  # theta times the range of x stays below 20
_CUSTOM_BOUND = 50.0  # e^50 either way, for parameters on a log scale
_EFFECT_TOP = 4.0  # scans end where a group's mean is shrunk by a thousandth
_AT_ZERO = 2e-3  # within this of zero, a parameter is at its limit
_INFINITE = 1e-7  # the u that stands for an infinite penalty, so that its log is finite


class Chart(NamedTuple):
    """The map from u to the roots."""

    unit: Annotated[Array, "params"]
    squared: Annotated[Array, "params"] | None  # the thetas, if there are any
    straight: tuple[Array, Array] | None  # the custom parameters, and their origin

    def roots(self, u: Array) -> Array:
        xp = namespace(self, u)
        stretched = xp.sinh(u)
        if self.squared is not None:
            stretched = xp.where(self.squared, stretched**2, stretched)
        if self.straight is None:
            return self.unit * stretched
        custom, origin = self.straight
        return origin + xp.where(custom, u, self.unit * stretched)


@pytree
class Space:
    """The box `|u| <= upper`. Scans run from zero to `top`."""

    unit: Annotated[Array, "params"]
    origin: Annotated[Array, "params"]
    upper: Annotated[Array, "params"]
    top: Annotated[Array, "params"]
    counts: Counts = static()
    powers: tuple[float, ...] = static()  # positive where the criterion is even; see newton.py

    def kind(self, *names: str) -> np.ndarray:
        """Which coordinates belong to these fields of `Params`."""
        return np.repeat([name in names for name in Counts._fields], self.counts)

    def only(self, movable: Array) -> "Space":
        """The space in which the other coordinates are held at zero."""
        return dataclasses.replace(self, upper=self.upper * movable, top=self.top * movable)

    @property
    def chart(self) -> Chart:
        counts = self.counts
        squared = self.kind("theta") if counts.theta else None
        return Chart(
            self.unit, squared, (self.kind("custom"), self.origin) if counts.custom else None
        )

    def roots(self, u: Array) -> Array:
        return self.chart.roots(u)

    def at_zero(self, u: Array) -> Array:
        return self.kind("log_lambda", "log_sigma", "theta") & (namespace(u).abs(u) < _AT_ZERO)

    def snapped(self, u: Array) -> Array:
        return namespace(u).where(self.at_zero(u), _INFINITE * ~self.kind("theta"), u)

    def interior(self, u: Array) -> Array:
        return ~self.at_zero(u) & (namespace(u).abs(u) < self.upper - 1e-6)

    def limits(self, u: Array) -> Params:
        """1 for a parameter at zero, -1 for one at its other bound, and 0 for the rest."""
        zero = self.at_zero(u)
        flags = zero * 1 - (~zero & ~self.interior(u) & (self.upper > 0))
        return Params(**split(self.counts, flags)._asdict())


class _Range(NamedTuple):
    """Some coordinates of a `Space`."""

    unit: Array
    upper: Array
    top: Array


def _smooth_range(values: Array, trace: Array, n: Array) -> _Range:
    """The range of a piece with these ascending eigenvalues.

    The scan ends where the piece is all but unpenalised, or has about n / 2 degrees of freedom.
    Beyond that lie the spurious minima of near-interpolation.
    """
    xp = namespace(values, n)
    live = values[-1] > 1e-12 * trace
    largest = xp.where(live, values[-1], positive_or(trace))
    counted = (values > 1e-13 * largest) & (np.arange(len(values), 0, -1) <= n / 2)
    smallest = xp.where(counted, values, largest).min()
    return _Range(largest**-0.5, _SMOOTH_BOUND * live, xp.arcsinh(xp.sqrt(3 * largest / smallest)))


def _effect_ranges(design: Design, moments: Moments) -> _Range:
    """The range of each variance. One that the data cannot see is held at zero."""
    xp, count = namespace(design, moments), design.counts.log_sigma
    sums = xp.zeros((count, 3))
    for i, pattern in enumerate(patterns(design)):
        if design.groupings[i].penalty is None:
            total, new = moments.exposure(design, i)
            owner = by_group(design, i, variance_numbers(design, pattern))
            values = xp.stack([total, total * total, new], axis=-1)
            values = values.sum(0, keepdims=True) if len(owner) == 1 else values
            sums = sums + segment_sum(values.reshape(-1, 3), owner.ravel(), count)
    total, squares, new = sums.T
    unit = xp.sqrt(positive_or(total) / positive_or(squares))
    return _Range(unit, _EFFECT_BOUND * (new > 1e-9 * total), np.full(count, _EFFECT_TOP))


def log_sigma_floor(design: Design, moments: Moments) -> Array:
    """Where each effect of one column a group is a fixed effect to nine digits.

    Lower down the fit stays the same, but rounding error reaches the fourth decimal of tr A.
    """
    xp = namespace(design, moments)
    floors = [np.zeros(0)]
    for i, grouping in enumerate(design.groupings):
        floor = -np.inf
        if grouping.width == 1:
            total = stop_gradient(moments.exposure(design, i).total)
            floor = xp.log(1e-9 * xp.where(total > 0, total, positive_or(total.max())).min())
        floors.append(xp.full(grouping.counts.log_sigma, floor))
    return xp.concatenate(floors)


def theta_units(design: Design) -> Array:
    """For each tuned theta, one over the range of its x."""
    return namespace(design).asarray(
        [1 / basis.span for basis in design.theta_bases.values()], float
    )


def make_space(
    design: Design, moments: Moments, spectra: list[Array], active: Array, effect_power: float
) -> Space:
    """The space for pieces with these eigenvalues. Unless `active`, it is the single point zero."""
    xp, counts = namespace(design, moments, active), design.counts
    diagonal = diagonal_of(moments.gram)
    pieces = [
        _smooth_range(values, diagonal[span].sum(), moments.pilot.n)
        for values, span in zip(spectra, piece_spans(design), strict=True)
    ]
    variances = _effect_ranges(design, moments)
    row, column = neighbours(design)
    custom, theta = np.ones(counts.custom), np.full(counts.theta, _THETA_BOUND)
    ranges = {
        "log_lambda": _Range(*xp.asarray(pieces, float).reshape(-1, 3).T),
        "log_sigma": variances,
        "cholesky": _Range(variances.unit[row], variances.upper[row], np.zeros(len(row))),
        "custom": _Range(custom, _CUSTOM_BOUND * custom, 0 * custom),
        "theta": _Range(theta_units(design), theta, theta),
    }
    unit, upper, top = map(xp.concatenate, zip(*(ranges[k] for k in Counts._fields), strict=True))
    upper = active * upper
    starts = [g.start for g in design.groupings if g.start is not None]
    origin = xp.concatenate([np.zeros(counts.in_factor), *starts, np.zeros(counts.theta)])
    power_of = {"log_lambda": 0.5, "log_sigma": effect_power, "theta": 0.5}
    powers = np.repeat([power_of.get(kind, 0.0) for kind in Counts._fields], counts)
    powers[counts.log_lambda + column] = 0.0  # the entries below it make the criterion uneven
    return Space(unit, origin, upper, xp.minimum(top, upper), counts, tuple(powers))

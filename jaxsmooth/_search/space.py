"""Unit-free coordinates for the search.

A root is `unit sinh(u)`. Far from zero that is the log scale. Near zero the criterion is even in
u, so an infinite penalty is an ordinary minimum at u = 0, which Newton's method reaches at once.
"""

import math

import numpy as np

from jaxsmooth._core.arrays import Array, namespace, positive_or, segment_sum, stop_gradient
from jaxsmooth._core.linalg import diagonal_of
from jaxsmooth._core.tree import pytree, static
from jaxsmooth._equations.params import Params, neighbours, patterns, split
from jaxsmooth._equations.system import by_group
from jaxsmooth._moments.design import Counts, Design, piece_spans
from jaxsmooth._moments.moments import Moments

SMOOTH_BOUND = math.asinh(1e13**0.5)  # n lambda stays above 1e-13 of the largest eigenvalue
EFFECT_BOUND = 12.0  # a variance stays below 7e9 times that of a group's mean error
THETA_BOUND = math.asinh(20**0.5)  # theta times the range of x stays below 20
CUSTOM_BOUND = 50.0
AT_ZERO = 2e-3  # within this of zero, a parameter is at its limit
_INFINITE = 1e-7  # the u that stands for an infinite penalty, so that its log is finite


@pytree
class Space:
    """The box `|u| <= upper`. Scans run from zero to `top`."""

    unit: Array
    origin: Array
    upper: Array
    top: Array
    counts: Counts = static()
    powers: tuple[float, ...] = static()  # positive where the criterion is even; see `newton`

    def kind(self, *names: str) -> np.ndarray:
        """Which coordinates belong to these fields of `Params`."""
        return np.repeat([name in names for name in Counts._fields], self.counts)

    def roots(self, u: Array) -> Array:
        xp = namespace(self, u)
        stretched = xp.sinh(u)
        if self.counts.theta:
            stretched = xp.where(self.kind("theta"), stretched**2, stretched)
        if self.counts.custom:
            return self.origin + xp.where(self.kind("custom"), u, self.unit * stretched)
        return self.unit * stretched

    def at_zero(self, u: Array) -> Array:
        return self.kind("log_lambda", "log_sigma", "theta") & (abs(u) < AT_ZERO)

    def snapped(self, u: Array) -> Array:
        return namespace(u).where(self.at_zero(u), _INFINITE * ~self.kind("theta"), u)

    def interior(self, u: Array) -> Array:
        return ~self.at_zero(u) & (abs(u) < self.upper - 1e-6)

    def limits(self, u: Array) -> Params:
        zero = self.at_zero(u)
        flags = zero * 1 - (~zero & ~self.interior(u) & (self.upper > 0))
        return Params(**dict(zip(Counts._fields, split(self.counts, flags), strict=True)))


def _smooth_range(values: Array, trace: Array, n: Array) -> tuple[Array, Array, Array]:
    """The unit, bound and top of a piece with these ascending eigenvalues.

    The scan ends where the piece is all but unpenalised, or has about n / 2 degrees of freedom.
    Beyond that lie the spurious minima of near-interpolation.
    """
    xp = namespace(values, n)
    live = values[-1] > 1e-12 * trace
    largest = xp.where(live, values[-1], positive_or(trace))
    counted = (values > 1e-13 * largest) & (np.arange(len(values), 0, -1) <= n / 2)
    smallest = xp.where(counted, values, largest).min()
    return largest**-0.5, SMOOTH_BOUND * live, xp.arcsinh(xp.sqrt(3 * largest / smallest))


def _effect_ranges(design: Design, moments: Moments) -> tuple[Array, Array]:
    """The unit and bound of each variance. One that the data cannot see is held at zero."""
    xp, count = namespace(design, moments), design.counts.log_sigma
    sums = xp.zeros((count, 3))
    for i, pattern in enumerate(patterns(design)):
        if design.groupings[i].penalty is None:
            total, new = moments.exposure(design, i)
            owner = by_group(design, i, pattern.diagonal(0, 1, 2) - 2 - len(design.pieces))
            values = xp.stack([total, total * total, new], axis=-1)
            values = values.sum(0, keepdims=True) if len(owner) == 1 else values
            sums = sums + segment_sum(values.reshape(-1, 3), owner.ravel(), count)
    total, squares, new = sums.T
    return xp.sqrt(positive_or(total) / positive_or(squares)), EFFECT_BOUND * (new > 1e-9 * total)


def log_sigma_floor(design: Design, moments: Moments) -> Array:
    """Where each effect of one column a group is a fixed effect to ten digits.

    Lower down the fit stays the same, but rounding error swamps tr A.
    """
    xp = namespace(design, moments)
    floors = [np.zeros(0)]
    for i, grouping in enumerate(design.groupings):
        floor = -np.inf
        if grouping.width == 1:
            total = stop_gradient(moments.exposure(design, i)[0])
            floor = xp.log(1e-10 * xp.where(total > 0, total, positive_or(total.max())).min())
        floors.append(xp.full(grouping.counts[0], floor))
    return xp.concatenate(floors)


def make_space(
    design: Design, moments: Moments, spectra: list[Array], active: Array, effect_power: float
) -> Space:
    """The space for pieces with these eigenvalues. Unless `active`, it is the single point zero."""
    xp, counts = namespace(design, moments, active), design.counts
    diagonal = diagonal_of(moments.gram)
    ranges = [
        _smooth_range(values, diagonal[span].sum(), moments.pilot.n)
        for values, span in zip(spectra, piece_spans(design), strict=True)
    ]
    smooth = xp.asarray(ranges, float).reshape(-1, 3).T
    unit, bound = _effect_ranges(design, moments)
    row, column = neighbours(design)
    powers = np.repeat([0.5, effect_power, 0.0, 0.0, 0.5], counts)
    powers[counts.log_lambda + column] = 0.0
    rates = xp.asarray([1 / design.bases[i].span for i in design.tuned], float)
    custom, theta = np.ones(counts.custom), np.full(counts.theta, THETA_BOUND)
    starts = [g.start for g in design.groupings if g.start is not None]
    upper = active * xp.concatenate([smooth[1], bound, bound[row], CUSTOM_BOUND * custom, theta])
    top = [smooth[2], np.full(counts.log_sigma, 4.0), np.zeros(len(row)), 0 * custom, theta]
    return Space(
        xp.concatenate([smooth[0], unit, unit[row], custom, rates]),
        xp.concatenate([np.zeros(sum(counts[:3])), *starts, np.zeros(counts.theta)]),
        upper,
        xp.minimum(xp.concatenate(top), upper),
        counts,
        tuple(powers),
    )

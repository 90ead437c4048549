"""Unit-free coordinates for the search.

A root is `unit sinh(u)`. Far from zero that is the log scale. Near zero the criterion is even in
u, so an infinite penalty is an ordinary minimum at u = 0, which Newton's method reaches at once.
"""

import dataclasses
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._core.arrays import namespace
from jaxsmooth._core.tree import pytree, static
from jaxsmooth._core.types import Array, Flag
from jaxsmooth._equations.params import Params, split
from jaxsmooth._moments.design import Counts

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
    """The box `|u| <= upper`. Scans run from zero to `top`.

    The flags are floats, since a derivative rule needs those.
    """

    unit: Annotated[Array, "params"]
    origin: Annotated[Array, "params"]
    upper: Annotated[Array, "params"]
    top: Annotated[Array, "params"]
    cut: Array  # whether rounding keeps the search from a range that matters
    endless: Annotated[Array, "params"]  # whether the criterion falls all the way to infinity
    counts: Counts = static()
    powers: tuple[float, ...] = static()  # positive where the criterion is even; see newton.py
    rows: tuple[int, ...] = static()  # for each entry below a diagonal, the variance of its row

    def kind(self, *names: str) -> np.ndarray:
        """Which coordinates belong to these fields of `Params`."""
        return np.repeat([name in names for name in Counts._fields], self.counts)

    def only(self, movable: Array) -> "Space":
        """The space in which the other coordinates are held at zero."""
        return dataclasses.replace(self, upper=self.upper * movable, top=self.top * movable)

    def reaching(self, u: Array, smooths: Flag) -> "Space":
        """The space whose scans go higher by as much as a variance at u is above their top.

        A large variance hides the smaller ones that share its rows, and perhaps the `smooths`.
        """
        xp, variances = namespace(self, u), self.kind("log_sigma")
        excess = xp.maximum((xp.abs(u) - self.top) * variances, 0.0).max()
        top = self.top + excess * (variances | self.kind("log_lambda") & smooths)
        return dataclasses.replace(self, top=xp.minimum(top, self.upper))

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

    def _on_bound(self, u: Array) -> Array:
        return ~self.at_zero(u) & ~self.interior(u) & (self.upper > 0)

    def binds(self, u: Array) -> Array:
        """Whether the box may have decided where the search ended."""
        return self._on_bound(u).any() | (self.cut > 0)

    def limits(self, u: Array) -> Params:
        """1 for a parameter at zero, -1 for one at its other bound, and 0 for the rest."""
        zero = self.at_zero(u)
        flags = zero * 1 - (self._on_bound(u) | (self.endless > 0))
        return Params(**split(self.counts, flags)._asdict())

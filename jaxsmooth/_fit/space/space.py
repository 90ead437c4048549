"""Unit-free coordinates for the search.

A root is `unit sinh(u)`. Far from zero that is the log scale. Near zero the criterion is even in
u, so an infinite penalty is an ordinary minimum at u = 0, which Newton's method reaches at once.
"""

import dataclasses
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Flag, Scalar
from jaxsmooth._fit.space.serial import SerialChart, is_walk, serial_place, serial_power
from jaxsmooth._model.design import Counts, Hold
from jaxsmooth._model.noise.series import Spacing, correlations
from jaxsmooth._model.params import Params, split

_AT_ZERO = 2e-3  # within this of zero, a parameter is at its limit
_INFINITE = 1e-7  # the u that stands for an infinite penalty, so that its log is finite


def _sinh(u: Array) -> Array:
    """XLA would compile four loops for its own, and two more for the derivative."""
    xp = namespace(u)
    if xp is np or is_recording():
        return xp.sinh(u)
    sign = xp.where(u < 0, -1.0, 1.0)
    growth = xp.expm1(sign * u)
    return sign * (growth + growth / (growth + 1)) / 2


class Chart(NamedTuple):
    """The map from u to the roots."""

    unit: Annotated[Array, "params"]
    squared: Annotated[Array, "params"] | None  # the thetas, if there are any
    straight: tuple[Array, Array] | None  # those that are linear in u; their origin
    serial: SerialChart | None

    def cov_params(self, u: Array) -> Array:
        xp = namespace(self, u)
        stretched = _sinh(u)
        if self.squared is not None:
            stretched = xp.where(self.squared, stretched**2, stretched)
        if self.straight is None:
            cov_params = self.unit * stretched
        else:
            straight, origin = self.straight
            cov_params = origin + self.unit * xp.where(straight, u, stretched)
        return cov_params if self.serial is None else self.serial.cov_params(u, cov_params)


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
    spacing: Spacing | None = None  # of serial noise
    unseen: Scalar = 0.0  # whether the criterion is flat where a noise parameter moves
    held: tuple[int, ...] = static(default=())  # the lambdas that stay at their `origin`
    stepwise: bool = static(default=False)  # as in `Hold`

    def kind(self, *names: str) -> np.ndarray:
        """Which coordinates belong to these fields of `Params`."""
        return np.repeat([name in names for name in Counts._fields], self.counts)

    def only(self, movable: Array) -> "Space":
        """The space in which the other coordinates are held at zero."""
        return dataclasses.replace(self, upper=self.upper * movable, top=self.top * movable)

    def holding(self, held: np.ndarray, hold: Hold) -> "Space":
        """The space in which the coordinates at these positions stay where they are held."""
        own = np.isin(np.arange(len(self.unit)), held)
        origin = namespace(self, hold).where(own, hold.cov_params[: len(own)], self.origin)
        return dataclasses.replace(
            self.only(~own), origin=origin, held=tuple(held.tolist()), stepwise=hold.stepwise
        )

    def _unless_held(self, *names: str) -> np.ndarray:
        found = self.kind(*names)
        found[list(self.held)] = False
        return found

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
        straight, serial = self.kind("custom", "log_sd", "likelihood"), None
        straight[list(self.held)] = True
        if self.spacing is not None:
            serial = SerialChart.of(self.spacing, self.kind("correlation_length"), self._in_factor)
        return Chart(
            self.unit, squared, (straight, self.origin) if straight.any() else None, serial
        )

    @property
    def _in_factor(self) -> np.ndarray:
        chosen = self.kind if self.stepwise else self._unless_held
        return chosen("log_lambda", "log_sigma", "cholesky", "log_dispersion")

    def cov_params(self, u: Array) -> Array:
        cov_params = self.chart.cov_params(u)
        if self.spacing is None:
            return cov_params
        return namespace(cov_params).where(
            self.kind("correlation_length") & (u == 0), 0.0, cov_params
        )

    def place(
        self, cov_params: Annotated[Array, "points params"]
    ) -> Annotated[Array, "points params"]:
        """The nearest points of the box. theta must be held."""
        xp, serial = namespace(self, cov_params), self.kind("correlation_length")
        u = (cov_params - self.origin) / self.unit
        if self.spacing is not None:
            length = (cov_params * serial).sum(1, keepdims=True)
            step = xp.sqrt(correlations(length, self.spacing.typical)[1])
            own = serial_place(self.spacing, xp.where(length == 0, 1.0, length)) * (length != 0)
            u = xp.where(serial, own, xp.where(self._in_factor, u / step, u))
        return xp.clip(xp.where(self._in_factor, xp.arcsinh(u), u), -self.upper, self.upper)

    def folded(self, u: Array) -> Array:
        """u, without the signs that mean nothing."""
        signed = self.kind("log_sd", "likelihood")
        if self.spacing is not None:
            signed = signed | self.kind("correlation_length") & (self.spacing.signed > 0)
        return namespace(self, u).where(signed, u, abs(u))

    def at_zero(self, u: Array) -> Array:
        size = namespace(u).abs(u)
        vanishing = self._unless_held("log_lambda", "log_sigma", "theta", "log_dispersion")
        found = vanishing & (size < _AT_ZERO)
        if self.spacing is None:
            return found
        none = size ** serial_power(self.spacing) < _AT_ZERO**2
        return found | self.kind("correlation_length") & none

    def snapped(self, u: Array) -> Array:
        return namespace(u).where(self.at_zero(u), _INFINITE * self._in_factor, u)

    def interior(self, u: Array) -> Array:
        return ~self.at_zero(u) & (namespace(u).abs(u) < self.upper - 1e-6)

    def _on_bound(self, u: Array) -> Array:
        return ~self.at_zero(u) & ~self.interior(u) & (self.upper > 0)

    def binds(self, u: Array, rank: Scalar) -> Array:
        """Whether the box may have decided where the search ended.

        With an unpenalised column for each series, a correlation of 1 is a limit like any other.
        """
        bound = self._on_bound(u)
        if self.spacing is not None:
            bound = bound & ~(self.kind("correlation_length") & (self.spacing.n_series <= rank))
        return bound.any() | (self.cut > 0)

    def undetermined(self, active: Array) -> Array:
        """Whether the data leave a noise parameter open."""
        held = self.kind("correlation_length", "log_sd") & (self.upper == 0)
        return (active > 0) & (held.any() | (self.unseen > 0))

    def limits(self, u: Array) -> Params:
        """1 for a parameter at zero, -1 for one at its other bound, and 0 for the rest."""
        far = self._on_bound(u) | (self.endless > 0)
        if self.spacing is not None:
            far = far | self.kind("correlation_length") & is_walk(self.spacing, u)
        return Params(**split(self.counts, self.at_zero(u) * 1 - far)._asdict())

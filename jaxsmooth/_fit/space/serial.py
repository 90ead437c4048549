"""The coordinate of serial correlation.

Over the least gap the correlation is `tanh(u)`, or its square unless the gaps are regular. Far
from zero that is the log scale of the correlation length, and near zero the criterion is smooth.

As the correlation nears 1, sigma2 grows while each step's own noise stays. So the roots of L are
scaled to that noise, and the penalties need not move with the correlation.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._model.noise.series import Spacing

_LONGEST = 1e3  # correlation lengths end at this many times the duration of one series
_LONGEST_STEPS = 1e9  # or at this many gaps, since the levels of several may be far apart
_WALK = 100.0  # from this many durations on, the noise is a random walk
_MARKS = np.array([0.7, 1.7, 5.0, 20.0])  # lengths over the typical gap: 0.24, 0.56, 0.82 and 0.95


def _flip(x: Array) -> Array:
    """`-log(tanh(x / 2))`, which is its own inverse."""
    xp = namespace(x)
    return xp.log1p(2 / xp.expm1(xp.minimum(x, 300.0)))


def serial_power(spacing: Spacing) -> Array:
    return 2 - spacing.regular


def serial_place(spacing: Spacing, length: Scalar) -> Array:
    """The u of a correlation length that is not zero."""
    xp = namespace(spacing, length)
    return xp.sign(length) * _flip(spacing.least / serial_power(spacing) / xp.abs(length)) / 2


def longest_length(spacing: Spacing) -> Array:
    several = (spacing.n_series > 1) * _LONGEST_STEPS * spacing.typical
    return namespace(spacing).maximum(_LONGEST * spacing.duration, several)


def is_walk(spacing: Spacing, u: Array) -> Array:
    return namespace(u).abs(u) >= serial_place(spacing, _WALK * spacing.duration)


def length_marks(spacing: Spacing) -> Annotated[Array, "marks"]:
    """Where a search may start: from all but no correlation to a slow drift, which is last.

    The first is negative if phi may be. Unless the least gap is one step, the criterion is level
    at zero and a descent from the other side would stop there. So that mark is then close to zero.
    """
    xp, least, typical = namespace(spacing), spacing.least, spacing.typical
    sloped = (spacing.regular > 0) & (spacing.step < 1.5 * least)
    negative = xp.where(sloped, -1.2 * least, -xp.maximum(spacing.step, least) / 3)
    other = xp.where(spacing.signed > 0, negative, xp.sqrt(least * typical) / 2)
    slow = xp.maximum(100 * typical, spacing.duration / 10)
    return xp.concatenate([xp.stack([other, least / 3]), _MARKS * typical, slow[None]])


class SerialChart(NamedTuple):
    """Each field has an entry for every parameter, so that one trace serves any number of them."""

    own: Annotated[Array, "params"]  # whether it is the correlation length
    scaled: Annotated[Array, "params"]  # whether it is an entry of L
    least: Annotated[Array, "params"]  # the rest are those of the `Spacing`
    typical: Annotated[Array, "params"]
    power: Annotated[Array, "params"]
    signed: Annotated[Array, "params"]

    @classmethod
    def of(cls, spacing: Spacing, own: np.ndarray, scaled: np.ndarray) -> "SerialChart":
        numbers = spacing.least, spacing.typical, serial_power(spacing), spacing.signed
        return cls(own, scaled, *(number + np.zeros(len(own)) for number in numbers))

    def cov_params(self, u: Array, plain: Array) -> Array:
        """From the roots of the other coordinates, as they would be without correlation."""
        xp, here = namespace(self, u), (self.own * u).sum()
        sign = xp.where(here < 0, -1.0, 1.0)
        # At zero itself the length has an infinite slope, though the correlation has not.
        rate = self.power * _flip(2 * (sign * here + 1e-30)) / self.least
        step = xp.sqrt(-xp.expm1(-2 * rate * self.typical))
        length = xp.where(self.signed > 0, sign, 1.0) / rate
        return xp.where(self.own, length, xp.where(self.scaled, plain * step, plain))

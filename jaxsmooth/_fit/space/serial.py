"""The coordinate of serial correlation, and the block of AR(1) noise.

The correlation over the least gap between visits is `tanh(u)` if the gaps are regular, and its
square if not. Far from zero, u is then the log of the correlation length, and near zero the
criterion is smooth in it.

As the correlation nears 1, sigma2 grows while the variance of the innovations stays. So the
transform multiplies the entries of L by the innovations' relative sd, `sqrt(1 - rho^2)` over the
typical gap. The coordinates of the penalties then need not move with the correlation.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._fit.space.block import Block, Traits
from jaxsmooth._fit.space.transforms import AT_ZERO, ChartStep, Transform
from jaxsmooth._model.noise.series import Spacing, correlations
from jaxsmooth._optimize.box import Role

_LONGEST = 1e3  # correlation lengths end at this many times the duration of one series
_LONGEST_STEPS = 1e9  # or at this many gaps, since the levels of several series may be far apart
_WALK = 100.0  # from a length of this many durations on, the noise is a random walk
# Starting lengths, in typical gaps. Over one gap their correlations are 0.24, 0.56, 0.82 and 0.95.
_STARTS = np.array([0.7, 1.7, 5.0, 20.0])


def _log_coth(x: Array) -> Array:
    """`log(coth(x / 2))`, which is its own inverse."""
    xp = namespace(x)
    return xp.log1p(2 / xp.expm1(xp.minimum(x, 300.0)))


def _tanh_power(spacing: Spacing) -> Array:
    """The power of `tanh(u)` that is the correlation over the least gap."""
    return 2 - spacing.regular


def _innovation_sd(spacing: Spacing, length: Scalar) -> Array:
    """The sd of a row's noise given that of a row one typical gap before, over sigma."""
    _, variance = correlations(length, spacing.typical)
    return namespace(variance).sqrt(variance)


def serial_place(spacing: Spacing, length: Scalar) -> Array:
    """The u of a correlation length that is not zero."""
    xp = namespace(spacing, length)
    return xp.sign(length) * _log_coth(spacing.least / _tanh_power(spacing) / xp.abs(length)) / 2


def is_walk(spacing: Spacing, u: Array) -> Array:
    """Whether the correlation lasts so long that the noise is a random walk."""
    return namespace(u).abs(u) >= serial_place(spacing, _WALK * spacing.duration)


def _drift_length(spacing: Spacing) -> Array:
    """The correlation length of a slow drift, which is the longest that a search starts from."""
    return namespace(spacing).maximum(100 * spacing.typical, spacing.duration / 10)


def length_marks(spacing: Spacing) -> Annotated[Array, "starts"]:
    """The correlation lengths at which a search may start, from almost none to a slow drift.

    The first is negative if phi may be. Unless the least gap is one step of the grid, the criterion
    is level at zero, and a descent from the positive side would stop there. So the negative start
    is then close to zero.
    """
    xp = namespace(spacing)
    least = spacing.least
    sloped_at_zero = (spacing.regular > 0) & (spacing.step < 1.5 * least)
    negative = xp.where(sloped_at_zero, -1.2 * least, -xp.maximum(spacing.step, least) / 3)
    first = xp.where(spacing.signed > 0, negative, xp.sqrt(least * spacing.typical) / 2)
    short = xp.stack([first, least / 3])
    return xp.concatenate([short, _STARTS * spacing.typical, _drift_length(spacing)[None]])


class _SerialStep(NamedTuple):
    """The last four are numbers from the `Spacing`, repeated for every parameter."""

    covers: Annotated[Array, "params"]
    in_factor: Annotated[Array, "params"]
    least: Annotated[Array, "params"]
    typical: Annotated[Array, "params"]
    power: Annotated[Array, "params"]
    signed: Annotated[Array, "params"]

    def applied(self, u: Array, values: Array) -> Array:
        xp = namespace(self, u)
        coordinate = (self.covers * u).sum()
        sign = xp.where(coordinate < 0, -1.0, 1.0)
        # At zero itself the length has an infinite slope, though the correlation has not.
        size = sign * coordinate + 1e-30
        decay_rate = self.power * _log_coth(2 * size) / self.least
        innovation_sd = xp.sqrt(-xp.expm1(-2 * decay_rate * self.typical))
        length = xp.where(self.signed > 0, sign, 1.0) / decay_rate
        rescaled = xp.where(self.in_factor, values * innovation_sd, values)
        return xp.where(self.covers, length, rescaled)


class SerialCorrelation(Transform):
    """The map from u to a correlation length, which also rescales the entries of L."""

    spacing: Spacing
    after_units = True

    def step(self) -> ChartStep:
        spacing = self.spacing
        numbers = (spacing.least, spacing.typical, _tanh_power(spacing), spacing.signed)
        zeros = np.zeros(len(self.covers))
        return _SerialStep(self.covers, self.in_factor, *(number + zeros for number in numbers))

    def exact(self, u: Array, cov_params: Array) -> Array:
        return namespace(cov_params).where(self.covers & (u == 0), 0.0, cov_params)

    def inverted(self, cov_params: Array, values: Array) -> Array:
        xp = namespace(self.spacing, values)
        length = (cov_params * self.covers).sum(1, keepdims=True)
        unscaled = xp.where(self.in_factor, values / _innovation_sd(self.spacing, length), values)
        nonzero_length = xp.where(length == 0, 1.0, length)
        coordinate = serial_place(self.spacing, nonzero_length) * (length != 0)
        return xp.where(self.covers, coordinate, unscaled)

    def signed(self, flags: Array) -> Array:
        return flags | self.covers & (self.spacing.signed > 0)

    def near_zero(self, size: Array, flags: Array) -> Array:
        uncorrelated = size ** _tanh_power(self.spacing) < AT_ZERO**2
        return flags & ~self.covers | uncorrelated & self.covers

    def at_far_limit(self, u: Array, flags: Array) -> Array:
        return flags | self.covers & is_walk(self.spacing, u)

    def binds(self, rank: Scalar, flags: Array) -> Array:
        """With an unpenalised column for each series, a correlation of 1 is an ordinary limit."""
        return flags & ~(self.covers & (self.spacing.n_series <= rank))


_CORRELATION_LENGTH = Traits(
    "correlation_length", Role.RANGE, SerialCorrelation, limit_at_zero=True, of_noise=True
)


def serial_block(spacing: Spacing, length: Array) -> Block:
    """The block of AR(1) noise, whose rows were whitened at this correlation length.

    If no series has two rows, the correlation is held at zero.
    """
    xp = namespace(spacing, length)
    between_series = (spacing.n_series > 1) * _LONGEST_STEPS * spacing.typical
    longest = xp.maximum(_LONGEST * spacing.duration, between_series)
    upper = serial_place(spacing, longest) * (spacing.n_pairs > 0)
    top = serial_place(spacing, _drift_length(spacing))
    return Block(
        _CORRELATION_LENGTH,
        unit=np.ones(1),
        upper=upper[None],
        top=top[None],
        spacing=spacing,
        factor_scale=_innovation_sd(spacing, length),
    )

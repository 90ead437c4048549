"""The maps from the search's coordinates u, which have no units, to the covariance parameters.

Most parameters are ratios of standard deviations, and are `unit sinh(u)`. Far from zero, u is then
their logarithm. Near zero the criterion is even in u, so an infinite penalty is an ordinary minimum
at u = 0, which Newton's method reaches at once.

A transform serves all the coordinates of its type together, through a mask. So the traced program
does not depend on the number of blocks or on their sizes, and one trace serves many models.
"""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, ClassVar, NamedTuple, Protocol

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._model.noise.series import Spacing

AT_ZERO = 2e-3  # within this distance of u = 0, a parameter is at its limit
_INFINITE_PENALTY = 1e-7  # the u that stands for zero, so that the log of the penalty is finite


class ChartStep(Protocol):
    """A transform's share of a `Chart`: a pytree whose leaves have an entry for every parameter."""

    def applied(self, u: Array, values: Array) -> Array: ...


@dataclasses.dataclass(frozen=True, eq=False)
class Transform:
    """A type of map from u, for the coordinates that it `covers`.

    The methods take a result for all coordinates, and return it with the changes that this
    transform calls for. By default there are none.
    """

    covers: Annotated[np.ndarray, "params"]
    in_factor: Annotated[np.ndarray, "params"]  # the entries of L, which a transform may rescale
    spacing: Spacing | None

    has_origin: ClassVar[bool] = False
    after_units: ClassVar[bool] = False  # whether its step acts on the parameters, not on sinh(u)

    def step(self) -> ChartStep | None:
        """What a chart must do beyond `unit sinh(u)`."""
        return None

    def exact(self, u: Array, cov_params: Array) -> Array:
        """The parameters, without any error that the step makes to keep its derivative finite."""
        return cov_params

    def inverted(self, cov_params: Array, values: Array) -> Array:
        """The values with this transform undone. They begin as `(cov_params - origin) / unit`."""
        return values

    def signed(self, flags: Array) -> Array:
        """Whether the sign of u matters."""
        return flags

    def near_zero(self, size: Array, flags: Array) -> Array:
        """Whether `|u|` is small enough to count as zero."""
        return flags

    def zero(self, u: np.ndarray) -> np.ndarray:
        """The u at which a parameter is reported when it is at zero."""
        return u

    def at_far_limit(self, u: Array, flags: Array) -> Array:
        """Whether a parameter is as good as infinite, even if u is short of its bound."""
        return flags

    def binds(self, rank: Scalar, flags: Array) -> Array:
        """Whether a coordinate's bound kept the search from values that the model allows."""
        return flags


class Sinh(Transform):
    """`unit sinh(u)`, for a standard deviation or another entry of a covariance factor."""

    def inverted(self, cov_params: Array, values: Array) -> Array:
        xp = namespace(values)
        return xp.where(self.covers, xp.arcsinh(values), values)

    def zero(self, u: np.ndarray) -> np.ndarray:
        return np.where(self.covers, _INFINITE_PENALTY, u)


class _SquaringStep(NamedTuple):
    covers: Annotated[Array, "params"]

    def applied(self, u: Array, values: Array) -> Array:
        return namespace(self, values).where(self.covers, values**2, values)


class SquaredSinh(Transform):
    """`unit sinh(u)^2`, for a parameter that cannot be negative but may be zero.

    It is not inverted, since a search that starts from given parameters holds these at zero.
    """

    def step(self) -> ChartStep:
        return _SquaringStep(self.covers)


class _AffineStep(NamedTuple):
    covers: Annotated[Array, "params"]

    def applied(self, u: Array, values: Array) -> Array:
        return namespace(self, values).where(self.covers, u, values)


class Affine(Transform):
    """`origin + unit u`, for a parameter without constraints."""

    has_origin = True

    def step(self) -> ChartStep:
        return _AffineStep(self.covers)

    def signed(self, flags: Array) -> Array:
        return flags | self.covers


def _sinh(u: Array) -> Array:
    """sinh by way of `expm1`. For `jnp.sinh` XLA compiles four loops, and two for its slope."""
    xp = namespace(u)
    if xp is np or is_recording():
        return xp.sinh(u)
    sign = xp.where(u < 0, -1.0, 1.0)
    growth = xp.expm1(sign * u)
    return sign * (growth + growth / (growth + 1)) / 2


class Chart(NamedTuple):
    """The map from u to the covariance parameters, in the form that an objective traces.

    Every leaf has an entry for each parameter, so it can be traced with a symbolic number of them.
    """

    unit: Annotated[Array, "params"]
    origin: Annotated[Array, "params"] | None
    before_units: tuple[ChartStep, ...]
    after_units: tuple[ChartStep, ...]

    @classmethod
    def of(cls, transforms: Sequence[Transform], unit: Array, origin: Array) -> "Chart":
        before_units: list[ChartStep] = []
        after_units: list[ChartStep] = []
        for transform in transforms:
            step = transform.step()
            if step is not None:
                steps = after_units if transform.after_units else before_units
                steps.append(step)
        has_origin = any(transform.has_origin for transform in transforms)
        return cls(unit, origin if has_origin else None, tuple(before_units), tuple(after_units))

    def cov_params(self, u: Array) -> Array:
        values = _sinh(u)
        for step in self.before_units:
            values = step.applied(u, values)
        values = self.unit * values
        if self.origin is not None:
            values = self.origin + values
        for step in self.after_units:
            values = step.applied(u, values)
        return values

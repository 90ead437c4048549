"""What the engine knows of a response that is not Gaussian."""

from typing import Annotated, ClassVar, NamedTuple

import numpy as np
from numpy.random import Generator

from jaxsmooth._backend.arrays import namespace, stop_gradient
from jaxsmooth._backend.types import Array, Flag, Scalar

LEAST_DISPERSION = 1e-16  # is added to each, so that a root of zero is an ordinary point


class Outcomes(NamedTuple):
    """The response, with the weights of its rows. Those may be one number for all."""

    y: Annotated[Array, "rows ..."]
    weights: Array

    def total(self, values: Annotated[Array, "rows"]) -> Array:
        return (self.weights * values).sum()


class FamilyCounts(NamedTuple):
    """How many entries of these fields of `Params` belong to a family."""

    log_dispersion: int = 0
    likelihood: int = 0


def dispersion_of(own: Array) -> Array:
    """From a built-in family's own roots."""
    return (own * own).sum() + LEAST_DISPERSION


class Family:
    """A log density of y given eta and the family's `own` roots. Its derivatives are autodiff's.

    The methods that say so are for JAX alone; `by_rows` runs them on NumPy arrays.
    """

    name: ClassVar[str]
    link: str
    concave: ClassVar[bool] = True  # in eta
    unitless: ClassVar[bool] = True  # whether eta is a logarithm or the like
    separable: ClassVar[bool] = True  # whether a row's density can be highest at an infinite eta

    @property
    def counts(self) -> FamilyCounts:
        return FamilyCounts()

    def log_density(self, eta: Array, outcomes: Outcomes, own: Array) -> Annotated[Array, "rows"]:
        """Each row's weighted log density, without its `constant`. For JAX."""
        raise NotImplementedError

    def constant(self, outcomes: Outcomes) -> Scalar:
        """The share of the log likelihood that depends on no parameter."""
        return 0.0

    def best_eta(self, y: Array) -> Annotated[Array, "rows"] | None:
        """Where each row's density is highest, or as good as that. For JAX."""
        return None

    def accepts(self, y: Array) -> Flag:
        """Which rows hold a possible response."""
        raise NotImplementedError

    def level(self, outcomes: Outcomes, offset: Array) -> Array:
        """About the best constant eta."""
        raise NotImplementedError

    def guess(self, outcomes: Outcomes, eta: Array, spent: Scalar, own: Array | None) -> Array:
        """Roughly the best own roots, at an eta whose edf is the share `spent` of the rows.

        At the constant eta there is no earlier guess, `own`.
        """
        return np.zeros(0)

    def dispersion_unit(self, outcomes: Outcomes) -> tuple[Scalar, bool]:
        """The root below which a dispersion is as good as zero, and whether fits may end there."""
        raise NotImplementedError

    def observations(self, outcomes: Outcomes) -> Array:
        """How many each row stands for: its weight, times any trials."""
        return outcomes.weights

    def observed(self, y: Array) -> Annotated[Array, "rows"]:
        """The response on the scale of the mean."""
        return y

    def variance(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        """That of `observed`."""
        raise NotImplementedError

    def limits(self, mean: Array, outcomes: Outcomes, dispersion: float) -> tuple[Array, Array]:
        """The probabilities of a lower response, and of one that is no higher. For NumPy."""
        raise NotImplementedError

    def draw(
        self, mean: Annotated[Array, "rows"], outcomes: Outcomes, dispersion: float, rng: Generator
    ) -> Annotated[Array, "rows"]:
        """A new response for each row; with trials, the successes. For NumPy."""
        raise NotImplementedError


class CrossValidated(Family):
    """A family with the GCV score of gss: `(-log likelihood + alpha cost) / size`.

    The cost needs `sum(exposure_i x_i' inverse(M) x_i)`, the *reach*.
    """

    def size(self, outcomes: Outcomes) -> Array:
        raise NotImplementedError

    def omitted(self, outcomes: Outcomes) -> Scalar:
        """What the kernel lacks of that log likelihood."""
        return 0.0

    def gcv_weights(self, outcomes: Outcomes) -> Annotated[Array, "rows"]:
        raise NotImplementedError

    def misfit(self, eta: Array, outcomes: Outcomes) -> Annotated[Array, "rows"] | None:
        """What else the cost sums over the rows. For JAX."""
        return None

    def cost(self, reach: Array, edf: Array, misfit: Scalar, size: Scalar) -> Array:
        raise NotImplementedError


def whole_counts(counts: Array, trials: Scalar = 0.0) -> Array:
    """Counts that are whole but for rounding, made whole. Other values stay as they are.

    A share in float32 times its trials is off by some 1e-7 of the trials.
    """
    xp = namespace(counts, trials)
    error = stop_gradient(xp.round(counts) - counts)
    tolerance = xp.clip(1e-6 * xp.maximum(counts, trials), 1e-12, 0.1)
    return counts + xp.where(abs(error) <= tolerance, error, 0.0)


def is_count(y: Array) -> Array:
    return (y >= 0) & (y < 2**53) & (y == namespace(y).floor(y))


def half_row(outcomes: Outcomes) -> Array:
    """Half the weight of one observation. A row of a weight above 1 stands for several."""
    return namespace(outcomes).minimum(outcomes.weights.mean(), 1.0) / 2


def log_mean(values: Array, outcomes: Outcomes) -> Array:
    """The log of the weighted mean of `exp(values)`, without overflow."""
    xp, top = namespace(values, outcomes), values.max()
    return top + xp.log(outcomes.total(xp.exp(values - top)) / outcomes.total(1 + 0 * values))

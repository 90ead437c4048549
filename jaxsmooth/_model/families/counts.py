"""Counts, with the log link."""

import math
from typing import ClassVar

import jax.numpy as jnp
from numpy.random import Generator

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array, Flag, Scalar
from jaxsmooth._model.families.family import (
    CrossValidated,
    Family,
    FamilyCounts,
    Outcomes,
    dispersion_of,
    half_row,
    is_count,
    log_mean,
)
from jaxsmooth._model.families.special import log_factorial, stirling_error

_NEVER = -40.0  # an eta that stands for a mean of zero
_LARGE = 1e4  # from this count on, Stirling's series has more digits than a difference of logs


@pytree
class Poisson:
    """y is a count, whose log mean is eta. Give the log of an exposure as the model's `offset`.

    >>> import jaxsmooth as js
    >>> model = js.Model([js.factor([0, 0, 1, 1], 2)], family=js.Poisson())
    >>> print(js.tune(model, [1, 3, 6, 8]).fitted.round(3))
    [2. 2. 7. 7.]
    """


@pytree
class NegativeBinomial:
    """y is a count with log mean eta, and variance `mean + dispersion mean^2`.

    >>> import jaxsmooth as js
    >>> model = js.Model([js.factor([0, 0, 0, 1, 1, 1], 2)], family=js.NegativeBinomial())
    >>> print(f"{js.tune(model, [0, 1, 8, 2, 5, 23], js.ML()).dispersion:.2f}")
    1.06
    """


def _poisson(mean: Array, rng: Generator) -> Array:
    if not (mean < 2**52).all():
        raise ValueError(
            f"A simulated count would have the mean {mean.max():.3g}, and a count must be below "
            "2^53. A variance of the fit is too large to draw from."
        )
    return rng.poisson(mean)


class _Counts(Family):
    link = "log"

    def best_eta(self, y: Array) -> Array:
        return jnp.where(y > 0, jnp.log(positive_or(y)), _NEVER)

    def constant(self, outcomes: Outcomes) -> Scalar:
        """Poisson's log likelihood where each mean is its count."""
        xp, y = namespace(outcomes), outcomes.y
        count = positive_or(y)
        direct = y * (xp.log(count) - 1) - log_factorial(y)
        by_stirling = -xp.log(2 * math.pi * count) / 2 - 1 / (12 * count)
        return outcomes.total(xp.where(y > _LARGE, by_stirling, direct))

    def accepts(self, y: Array) -> Flag:
        return is_count(y)

    def level(self, outcomes: Outcomes, offset: Array) -> Array:
        events = positive_or(outcomes.total(outcomes.y), half_row(outcomes))
        mean = events / outcomes.total(1 + 0 * offset)
        return namespace(mean).log(mean) - log_mean(offset, outcomes)


@pytree
class PoissonFamily(_Counts, CrossValidated):
    name: ClassVar[str] = "poisson"

    def log_density(self, eta: Array, outcomes: Outcomes, own: Array) -> Array:
        """`y eta - mean`, less its highest value, beside which its changes would be lost."""
        some, count = outcomes.y > 0, positive_or(outcomes.y)
        gap = eta - jnp.log(count)
        none = outcomes.y * (eta + 1) - jnp.exp(eta)  # which keeps the derivative in y
        return outcomes.weights * jnp.where(some, count * (gap - jnp.expm1(gap)), none)

    def omitted(self, outcomes: Outcomes) -> Scalar:
        return outcomes.total(outcomes.y * (namespace(outcomes).log(positive_or(outcomes.y)) - 1))

    def variance(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        return mean / outcomes.weights

    def limits(self, mean: Array, outcomes: Outcomes, dispersion: float) -> tuple[Array, Array]:
        from scipy.special import gammaincc

        y = outcomes.y
        return gammaincc(positive_or(y), mean) * (y > 0), gammaincc(y + 1, mean)

    def draw(self, mean: Array, outcomes: Outcomes, dispersion: float, rng: Generator) -> Array:
        return _poisson(mean, rng)

    def size(self, outcomes: Outcomes) -> Array:
        return outcomes.total(1 + 0 * outcomes.y)

    def gcv_weights(self, outcomes: Outcomes) -> Array:
        return outcomes.weights * outcomes.y

    def cost(self, reach: Array, edf: Array, misfit: Scalar, size: Scalar) -> Array:
        return reach - 1


@pytree
class NegativeBinomialFamily(_Counts):
    name: ClassVar[str] = "negative_binomial"

    @property
    def counts(self) -> FamilyCounts:
        return FamilyCounts(log_dispersion=1)

    def log_density(self, eta: Array, outcomes: Outcomes, own: Array) -> Array:
        """The log density, less Poisson's at a mean of y.

        So no term grows with a large count, whose rounding error would hide the changes. Nor does
        one grow with theta, so that this becomes Poisson's kernel as the dispersion vanishes.
        """
        y, dispersion = outcomes.y, dispersion_of(own)
        theta = 1 / dispersion
        gap = eta - jnp.log(positive_or(y))
        # The next terms stay the same if y and theta swap places, and the gap changes its sign.
        smaller = jnp.where(y < theta, y, theta)
        gap = jnp.where(y < theta, gap, -gap)
        # At y = 0, the second forms keep the derivative in y.
        linear = jnp.where(y > 0, smaller * gap, y * (eta + 1))
        excess = jnp.where(y > 0, smaller / (y + theta) * jnp.expm1(gap), dispersion * jnp.exp(eta))
        at_mean_y = (
            stirling_error(y + theta) - stirling_error(theta) - jnp.log1p(y * dispersion) / 2
        )
        return outcomes.weights * (linear - (y + theta) * jnp.log1p(excess) + at_mean_y)

    def guess(self, outcomes: Outcomes, eta: Array, spent: Scalar, own: Array | None) -> Array:
        """Each row's own estimate, weighted by its precision at the earlier guess."""
        xp, y = namespace(outcomes, eta), outcomes.y
        mean = xp.exp(eta)
        precision = (1 + mean * (1.0 if own is None else dispersion_of(own))) ** -2
        excess = outcomes.total(precision * ((y - mean) ** 2 / (1 - spent) - mean))
        found = excess / positive_or(outcomes.total(precision * mean**2))
        return xp.sqrt(xp.clip(found, self.dispersion_unit(outcomes)[0] ** 2 / 4, 10.0))[None]

    def dispersion_unit(self, outcomes: Outcomes) -> tuple[Scalar, bool]:
        return (1 + outcomes.total(outcomes.y**2)) ** -0.25, True

    def variance(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        return mean * (1 + dispersion * mean) / outcomes.weights

    def limits(self, mean: Array, outcomes: Outcomes, dispersion: float) -> tuple[Array, Array]:
        from scipy.special import betaincc

        y, chance = outcomes.y, dispersion * mean / (1 + dispersion * mean)
        lower = betaincc(positive_or(y), 1 / dispersion, chance) * (y > 0)
        return lower, betaincc(y + 1, 1 / dispersion, chance)

    def draw(self, mean: Array, outcomes: Outcomes, dispersion: float, rng: Generator) -> Array:
        return _poisson(rng.gamma(1 / dispersion, mean * dispersion), rng)

"""The Poisson and negative binomial families, for counts. The link is the log.

Both measure their log density from Poisson's at a mean of y, which is their `constant`. Otherwise
it would grow with a large count, and rounding error would hide its changes.
"""

import math
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array, Flag, Scalar
from jaxsmooth._model.families.family import (
    CrossValidated,
    Family,
    Outcomes,
    count_kurtosis,
    dispersion_of,
    half_row,
    log_mean,
)
from jaxsmooth._model.families.special import log_factorial, stirling_error
from jaxsmooth._model.families.support import (
    GivenResponse,
    Requirement,
    count_requirements,
    is_count,
)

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


def _draw_poisson(mean: Array, rng: Generator) -> Array:
    if not (mean < 2**52).all():
        raise ValueError(
            f"A simulated count would have the mean {mean.max():.3g}, and a count must be below "
            "2^53. A variance of the fit is too large to draw from."
        )
    return rng.poisson(mean)


class CountFamily(Family):
    """What the families of counts without an upper bound have in common."""

    link = "log"
    discrete = True
    instead_of_weights = "use offset(log(exposure))"

    def accepts(self, y: Array) -> Flag:
        return is_count(y)

    def requirements(self, given: GivenResponse) -> Iterator[Requirement]:
        for_a_rate = "For a rate, model the count with offset(log(exposure))."
        return count_requirements("response", given.y, for_a_rate)

    def distances_from_limits(self, y: np.ndarray) -> dict[str, np.ndarray]:
        return {"no events": y}

    def constant(self, outcomes: Outcomes) -> Scalar:
        """Poisson's log likelihood where each mean is its count."""
        xp = namespace(outcomes)
        y = outcomes.y
        count = positive_or(y)
        direct = y * (xp.log(count) - 1) - log_factorial(y)
        by_stirling = -xp.log(2 * math.pi * count) / 2 - 1 / (12 * count)
        return outcomes.total(xp.where(y > _LARGE, by_stirling, direct))

    def best_eta(self, y: Array) -> Array:
        return jnp.where(y > 0, jnp.log(positive_or(y)), _NEVER)

    def level(self, outcomes: Outcomes, offset: Array) -> Array:
        events = positive_or(outcomes.total(outcomes.y), half_row(outcomes))
        mean = events / outcomes.total(1 + 0 * offset)
        return namespace(mean).log(mean) - log_mean(offset, outcomes)


@pytree
class PoissonFamily(CountFamily, CrossValidated):
    name = "poisson"

    def log_density(self, eta: Array, outcomes: Outcomes, params: Array) -> Array:
        """`y eta - mean`, less its highest value."""
        positive = outcomes.y > 0
        count = positive_or(outcomes.y)
        log_ratio = eta - jnp.log(count)
        at_zero = outcomes.y * (eta + 1) - jnp.exp(eta)  # this form keeps the derivative in y
        elsewhere = count * (log_ratio - jnp.expm1(log_ratio))
        return outcomes.weights * jnp.where(positive, elsewhere, at_zero)

    def variance(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        return mean / outcomes.weights

    def excess_kurtosis(self, mean: np.ndarray, outcomes: Outcomes) -> np.ndarray:
        return count_kurtosis(1.0, mean)

    def cdf(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        from scipy.special import gammaincc

        return gammaincc(positive_or(outcomes.y + 1), mean) * (outcomes.y >= 0)

    def draw(self, mean: Array, outcomes: Outcomes, dispersion: float, rng: Generator) -> Array:
        return _draw_poisson(mean, rng)

    def size(self, outcomes: Outcomes) -> Array:
        return outcomes.total(1 + 0 * outcomes.y)

    def omitted(self, outcomes: Outcomes) -> Scalar:
        return outcomes.total(outcomes.y * (namespace(outcomes).log(positive_or(outcomes.y)) - 1))

    def gcv_weights(self, outcomes: Outcomes) -> Array:
        return outcomes.weights * outcomes.y

    def cost(self, trace: Array, edf: Array, misfit: Scalar, size: Scalar) -> Array:
        return trace - 1


@pytree
class NegativeBinomialFamily(CountFamily):
    name = "negative_binomial"
    has_dispersion = True
    at_zero_dispersion = "poisson"

    def log_density(self, eta: Array, outcomes: Outcomes, params: Array) -> Array:
        """No term grows with theta, so this becomes Poisson's as the dispersion vanishes."""
        y = outcomes.y
        dispersion = dispersion_of(params)
        theta = 1 / dispersion
        log_ratio = eta - jnp.log(positive_or(y))
        # The next terms stay the same if y and theta swap places and the log ratio changes sign.
        smaller = jnp.where(y < theta, y, theta)
        log_ratio = jnp.where(y < theta, log_ratio, -log_ratio)
        # At y = 0, the second forms keep the derivative in y.
        linear = jnp.where(y > 0, smaller * log_ratio, y * (eta + 1))
        excess = jnp.where(
            y > 0, smaller / (y + theta) * jnp.expm1(log_ratio), dispersion * jnp.exp(eta)
        )
        at_mean_y = (
            stirling_error(y + theta) - stirling_error(theta) - jnp.log1p(y * dispersion) / 2
        )
        return outcomes.weights * (linear - (y + theta) * jnp.log1p(excess) + at_mean_y)

    def guess(self, outcomes: Outcomes, eta: Array, spent: Scalar, params: Array | None) -> Array:
        """The mean of each row's moment estimate, weighted by its precision at the last guess."""
        xp = namespace(outcomes, eta)
        mean = xp.exp(eta)
        previous = 1.0 if params is None else dispersion_of(params)
        precision = (1 + mean * previous) ** -2
        excess = outcomes.total(precision * ((outcomes.y - mean) ** 2 / (1 - spent) - mean))
        dispersion = excess / positive_or(outcomes.total(precision * mean**2))
        unit, _ = self.dispersion_unit(outcomes)
        return xp.sqrt(xp.clip(dispersion, unit**2 / 4, 10.0))[None]

    def dispersion_unit(self, outcomes: Outcomes) -> tuple[Scalar, bool]:
        return (1 + outcomes.total(outcomes.y**2)) ** -0.25, True

    def variance(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        return mean * (1 + dispersion * mean) / outcomes.weights

    def cdf(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        from scipy.special import betaincc

        chance = dispersion * mean / (1 + dispersion * mean)
        return betaincc(positive_or(outcomes.y + 1), 1 / dispersion, chance) * (outcomes.y >= 0)

    def draw(self, mean: Array, outcomes: Outcomes, dispersion: float, rng: Generator) -> Array:
        return _draw_poisson(rng.gamma(1 / dispersion, mean * dispersion), rng)

    def dispersion_remark(self, dispersion: float) -> str:
        if not dispersion:
            return "the counts vary no more than Poisson's"
        return f"theta is {1 / dispersion:.4g}"

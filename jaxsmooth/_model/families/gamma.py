"""Positive responses whose sd is in proportion to their mean, with the log link."""

import math
from typing import ClassVar

import jax.numpy as jnp
from numpy.random import Generator

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array, Flag, Scalar
from jaxsmooth._model.families.family import (
    LEAST_DISPERSION,
    Family,
    FamilyCounts,
    Outcomes,
    dispersion_of,
    log_mean,
)
from jaxsmooth._model.families.special import stirling_error

_LEAST = 1e-300  # a draw of a small shape can underflow, and zero is no gamma response


@pytree
class Gamma:
    """y is positive, with log mean eta and variance `dispersion mean^2 / weight`.

    >>> import jaxsmooth as js
    >>> model = js.Model([js.factor([0, 0, 1, 1], 2)], family=js.Gamma())
    >>> solution = js.tune(model, [9, 11, 90, 110])
    >>> print(solution.fitted.round(3), f"{solution.dispersion:.2f}")
    [ 10.  10. 100. 100.] 0.02
    """


@pytree
class GammaFamily(Family):
    name: ClassVar[str] = "gamma"
    link = "log"
    separable: ClassVar[bool] = False

    @property
    def counts(self) -> FamilyCounts:
        return FamilyCounts(log_dispersion=1)

    def log_density(self, eta: Array, outcomes: Outcomes, own: Array) -> Array:
        used, gap = outcomes.weights > 0, jnp.log(outcomes.y) - eta
        shape = positive_or(outcomes.weights) / dispersion_of(own)
        scale = jnp.log(shape / (2 * math.pi)) / 2 - stirling_error(shape)
        return jnp.where(used, shape * (gap - jnp.expm1(gap)) + scale, 0.0)

    def constant(self, outcomes: Outcomes) -> Scalar:
        return -((outcomes.weights > 0) * namespace(outcomes).log(outcomes.y)).sum()

    def best_eta(self, y: Array) -> Array:
        return jnp.log(y)

    def accepts(self, y: Array) -> Flag:
        return (y > 0) & (y < math.inf)

    def level(self, outcomes: Outcomes, offset: Array) -> Array:
        return log_mean(namespace(outcomes).log(outcomes.y) - offset, outcomes)

    def guess(self, outcomes: Outcomes, eta: Array, spent: Scalar, own: Array | None) -> Array:
        """From the mean deviance, which is near a small dispersion, and below twice a large one."""
        xp = namespace(outcomes, eta)
        gap, rows = xp.log(outcomes.y) - eta, ((outcomes.weights > 0) + 0 * eta).sum()
        found = 2 * outcomes.total(xp.expm1(gap) - gap) / positive_or(rows * (1 - spent))
        return xp.sqrt(xp.maximum(found, 0.0))[None]

    def dispersion_unit(self, outcomes: Outcomes) -> tuple[Scalar, bool]:
        return LEAST_DISPERSION**0.5, False

    def variance(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        return dispersion * mean**2 / outcomes.weights

    def limits(self, mean: Array, outcomes: Outcomes, dispersion: float) -> tuple[Array, Array]:
        from scipy.special import gammainc

        shape = outcomes.weights / dispersion
        below = gammainc(shape, shape * outcomes.y / mean)
        return below, below

    def draw(self, mean: Array, outcomes: Outcomes, dispersion: float, rng: Generator) -> Array:
        shape = outcomes.weights / dispersion
        return rng.gamma(shape, mean / shape).clip(_LEAST)

"""The gamma family, for a positive response whose sd is in proportion to its mean.

With the shape `k = weight / dispersion` and `r = y / mean`, the log density is
`k (log r - r) + k log k - lgamma(k) - log y`. The link is the log.
"""

import math

import jax.numpy as jnp
from numpy.random import Generator

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array, Flag, Scalar
from jaxsmooth._model.families.family import Outcomes, dispersion_of, log_mean
from jaxsmooth._model.families.scale import ScaleFamily
from jaxsmooth._model.families.special import stirling_error

_LEAST_DRAW = 1e-300  # a draw of a small shape can underflow, and zero is no gamma response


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
class GammaFamily(ScaleFamily):
    name = "gamma"
    link = "log"
    response_rule = "a gamma response must be positive."

    def accepts(self, y: Array) -> Flag:
        return (y > 0) & (y < math.inf)

    def log_density(self, eta: Array, outcomes: Outcomes, params: Array) -> Array:
        used = outcomes.weights > 0
        log_ratio = jnp.log(outcomes.y) - eta
        shape = positive_or(outcomes.weights) / dispersion_of(params)
        at_mean_y = jnp.log(shape / (2 * math.pi)) / 2 - stirling_error(shape)
        return jnp.where(used, shape * (log_ratio - jnp.expm1(log_ratio)) + at_mean_y, 0.0)

    def constant(self, outcomes: Outcomes) -> Scalar:
        return -((outcomes.weights > 0) * namespace(outcomes).log(outcomes.y)).sum()

    def level(self, outcomes: Outcomes, offset: Array) -> Array:
        return log_mean(namespace(outcomes).log(outcomes.y) - offset, outcomes)

    def unit_deviances(self, eta: Array, outcomes: Outcomes) -> Array:
        """Their mean is near a small dispersion, and below twice a large one."""
        xp = namespace(outcomes, eta)
        log_ratio = xp.log(outcomes.y) - eta
        return 2 * (xp.expm1(log_ratio) - log_ratio)

    def variance(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        return dispersion * mean**2 / outcomes.weights

    def cdf(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        from scipy.special import gammainc

        shape = outcomes.weights / dispersion
        return gammainc(shape, shape * outcomes.y / mean)

    def draw(self, mean: Array, outcomes: Outcomes, dispersion: float, rng: Generator) -> Array:
        shape = outcomes.weights / dispersion
        return rng.gamma(shape, mean / shape).clip(_LEAST_DRAW)

    def dispersion_remark(self, dispersion: float) -> str:
        return f"the sd is {dispersion**0.5:.3g} of the mean"

"""Successes in trials. The engine's y has a column of each."""

from typing import ClassVar

import jax
import jax.numpy as jnp
from numpy.random import Generator

from jaxsmooth._backend.arrays import namespace, positive_or, side_by_side
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Flag, Given, Scalar
from jaxsmooth._model.families.family import CrossValidated, Outcomes, half_row, is_count
from jaxsmooth._model.families.links import log_chances
from jaxsmooth._model.families.special import log_factorial

_CERTAIN = 40.0  # an eta at which every link gives a probability of 1, and its negative one of 0


@pytree
class Binomial:
    """y counts the successes in `trials`: one number a row, or one for all. By default y is binary.

    `link` is "logit", "probit" or "cloglog". The mean is the probability of a success.

    >>> import jaxsmooth as js
    >>> model = js.Model([js.factor([0, 0, 1, 1], 2)], family=js.Binomial(trials=10))
    >>> print(js.tune(model, [1, 3, 6, 8]).fitted.round(3))
    [0.2 0.2 0.7 0.7]
    """

    trials: Given = None
    link: str = static(default="logit")


def with_trials(successes: Array, trials: Scalar) -> Array:
    return side_by_side([successes, trials + namespace(successes).zeros(len(successes))])


def _columns(y: Array) -> tuple[Array, Array]:
    """As plain slices, even if the number of rows is symbolic."""
    if isinstance(y, jax.Array):
        return jax.lax.index_in_dim(y, 0, 1, False), jax.lax.index_in_dim(y, 1, 1, False)
    return y[:, 0], y[:, 1]


@pytree
class BinomialFamily(CrossValidated):
    name: ClassVar[str] = "binomial"
    link: str = static(default="logit")

    def log_density(self, eta: Array, outcomes: Outcomes, own: Array) -> Array:
        (successes, trials), (success, failure) = _columns(outcomes.y), log_chances(self.link, eta)
        return outcomes.weights * (successes * success + (trials - successes) * failure)

    def constant(self, outcomes: Outcomes) -> Scalar:
        successes, trials = outcomes.y.T
        orders = log_factorial(successes) + log_factorial(trials - successes)
        return outcomes.total(log_factorial(trials) - orders)

    def _eta_of(self, chance: Array) -> Array:
        xp = namespace(chance)
        if self.link == "logit":
            return xp.log(chance / (1 - chance))
        if self.link == "cloglog":
            return xp.log(-xp.log1p(-chance))
        if xp is jnp:
            return 2**0.5 * jax.lax.erf_inv(2 * chance - 1)
        from scipy.special import ndtri

        return ndtri(chance)

    def best_eta(self, y: Array) -> Array:
        chance = self.observed(y)
        inside = (chance > 0) & (chance < 1)
        eta = self._eta_of(jnp.where(inside, chance, 0.5))
        return jnp.where(inside, eta, _CERTAIN * (2 * chance - 1))

    def accepts(self, y: Array) -> Flag:
        return is_count(y[:, 0]) & is_count(y[:, 1]) & (y[:, 0] <= y[:, 1])

    def level(self, outcomes: Outcomes, offset: Array) -> Array:
        ones = 1 + 0 * offset
        half = half_row(outcomes)  # in case all rows are alike
        chance = (outcomes.total(outcomes.y[:, 0]) + half) / (self.size(outcomes) + 2 * half)
        return self._eta_of(chance) - outcomes.total(offset) / outcomes.total(ones)

    def observed(self, y: Array) -> Array:
        successes, trials = _columns(y)
        return successes / positive_or(trials)

    def variance(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        return mean * (1 - mean) / self.gcv_weights(outcomes)

    def limits(self, mean: Array, outcomes: Outcomes, dispersion: float) -> tuple[Array, Array]:
        from scipy.special import betainc

        successes, trials = outcomes.y.T

        def at_most(count: Array) -> Array:
            inside = betainc(positive_or(trials - count), positive_or(count + 1), 1 - mean)
            return namespace(inside).where(count < trials, inside * (count >= 0), 1.0)

        return at_most(successes - 1), at_most(successes)

    def draw(self, mean: Array, outcomes: Outcomes, dispersion: float, rng: Generator) -> Array:
        return rng.binomial(outcomes.y[:, 1].astype(int), mean)

    def size(self, outcomes: Outcomes) -> Array:
        return outcomes.total(outcomes.y[:, 1])

    def observations(self, outcomes: Outcomes) -> Array:
        return outcomes.weights * outcomes.y[:, 1]

    def gcv_weights(self, outcomes: Outcomes) -> Array:
        return self.observations(outcomes)

    def misfit(self, eta: Array, outcomes: Outcomes) -> Array:
        """`y (y - mu)` of each trial. Other links multiply it by the logit's slope, squared."""
        ones = jnp.ones_like(eta)
        _, (success, failure) = jax.jvp(lambda eta: log_chances(self.link, eta), (eta,), (ones,))
        return outcomes.weights * _columns(outcomes.y)[0] * success * (success - failure)

    def cost(self, reach: Array, edf: Array, misfit: Scalar, size: Scalar) -> Array:
        cost = reach * misfit / positive_or(size - edf)
        return namespace(cost).where(size <= edf, jnp.inf, cost)

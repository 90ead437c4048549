"""The binomial family, for successes in trials. Inside the package, y has a column of each.

With p the inverse link of eta, a row's log density is
`successes log p + (trials - successes) log(1 - p)`, plus the log of the binomial coefficient.
"""

from collections.abc import Iterator

import jax
import jax.numpy as jnp
import numpy as np
from numpy.random import Generator

from jaxsmooth._backend.arrays import namespace, positive_or, side_by_side
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Flag, Given, Scalar
from jaxsmooth._model.families.family import CrossValidated, Outcomes, count_kurtosis, half_row
from jaxsmooth._model.families.links import eta_at, log_chances
from jaxsmooth._model.families.special import log_factorial
from jaxsmooth._model.families.support import (
    GivenResponse,
    Requirement,
    count_requirements,
    is_count,
)

_CERTAIN = 40.0  # every link gives a probability of 1 at this eta, and of 0 at its negative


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
    """The y of a family that has trials."""
    return side_by_side([successes, trials + namespace(successes).zeros(successes.shape)])


def _columns(y: Array) -> tuple[Array, Array]:
    """The successes and the trials. They are plain slices even if the rows' number is symbolic."""
    if isinstance(y, jax.Array):
        return jax.lax.index_in_dim(y, 0, 1, False), jax.lax.index_in_dim(y, 1, 1, False)
    return y[:, 0], y[:, 1]


def _binary_requirement(y: np.ndarray) -> Requirement:
    """The advice depends on what the response looks like: counts, shares, or codes 1 and 2."""
    remedy = "For counts of successes, give trials=, or write cbind(successes, failures)."
    if y.min() >= 0 and y.max() <= 1:
        remedy = "For a share p of n trials, write cbind(p * n, (1 - p) * n)."
    elif y.max() - y.min() == 1 and np.isin(y, (y.min(), y.max())).all():
        remedy = f"If {y.max():g} is the success, subtract {y.min():g}. {remedy}"
    reason = f"a binary response must be 0 or 1, a boolean, or a factor of two levels. {remedy}"
    return Requirement("response", (y != 0) & (y != 1), reason)


@pytree
class BinomialFamily(CrossValidated):
    name = "binomial"
    discrete = True
    has_trials = True
    gcv_alpha = 1.0
    gcv_has_pole = True
    instead_of_weights = "give trials="

    link: str = static(default="logit")

    def accepts(self, y: Array) -> Flag:
        return is_count(y[:, 0]) & is_count(y[:, 1]) & (y[:, 0] <= y[:, 1])

    def requirements(self, given: GivenResponse) -> Iterator[Requirement]:
        successes, trials, failures = given
        if trials is None:
            yield _binary_requirement(successes)
            return
        if failures is not None:
            round_it = "If it comes from a rounded share, round it too."
            yield from count_requirements("response", successes, round_it)
            yield from count_requirements("failures", failures, round_it)
        yield from count_requirements("trials", trials)
        not_a_share = "Give the number of successes, and not their share."
        yield from count_requirements("response", successes, not_a_share)
        too_many = successes > trials
        reason = f"that is more successes than its {trials[too_many.argmax()]:,.0f} trials."
        yield Requirement("response", too_many, reason)

    def observed(self, y: Array) -> Array:
        successes, trials = _columns(y)
        return successes / positive_or(trials)

    def observations(self, outcomes: Outcomes) -> Array:
        return outcomes.weights * outcomes.y[:, 1]

    def distances_from_limits(self, y: np.ndarray) -> dict[str, np.ndarray]:
        successes, trials = y.T
        return {"no events": successes, "only events": trials - successes}

    def log_density(self, eta: Array, outcomes: Outcomes, params: Array) -> Array:
        successes, trials = _columns(outcomes.y)
        log_success, log_failure = log_chances(self.link, eta)
        return outcomes.weights * (successes * log_success + (trials - successes) * log_failure)

    def constant(self, outcomes: Outcomes) -> Scalar:
        successes, trials = outcomes.y.T
        log_orders = log_factorial(successes) + log_factorial(trials - successes)
        return outcomes.total(log_factorial(trials) - log_orders)

    def best_eta(self, y: Array) -> Array:
        share = self.observed(y)
        inside = (share > 0) & (share < 1)
        eta = eta_at(self.link, jnp.where(inside, share, 0.5))
        return jnp.where(inside, eta, _CERTAIN * (2 * share - 1))

    def level(self, outcomes: Outcomes, offset: Array) -> Array:
        """Half a success and half a failure are added, in case all rows are alike."""
        half = half_row(outcomes)
        share = (outcomes.total(outcomes.y[:, 0]) + half) / (self.size(outcomes) + 2 * half)
        return eta_at(self.link, share) - outcomes.total(offset) / outcomes.total(1 + 0 * offset)

    def variance(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        return mean * (1 - mean) / self.observations(outcomes)

    def excess_kurtosis(self, mean: np.ndarray, outcomes: Outcomes) -> np.ndarray:
        """A single trial cannot be overdispersed."""
        trials = outcomes.y[:, 1]
        of_one_trial = mean * (1 - mean)
        kurtosis = count_kurtosis(1 - 6 * of_one_trial, trials * of_one_trial)
        return np.where(trials > 1, kurtosis, np.nan)

    def cdf(self, mean: Array, outcomes: Outcomes, dispersion: float) -> Array:
        from scipy.special import betainc

        successes, trials = outcomes.y.T
        inside = betainc(positive_or(trials - successes), positive_or(successes + 1), 1 - mean)
        return np.where(successes < trials, inside * (successes >= 0), 1.0)

    def draw(self, mean: Array, outcomes: Outcomes, dispersion: float, rng: Generator) -> Array:
        return rng.binomial(outcomes.y[:, 1].astype(int), mean)

    def size(self, outcomes: Outcomes) -> Array:
        return outcomes.total(outcomes.y[:, 1])

    def gcv_weights(self, outcomes: Outcomes) -> Array:
        return self.observations(outcomes)

    def misfit(self, eta: Array, outcomes: Outcomes) -> Array:
        """`y (y - p)` of each trial, times the square of the slope of logit p in eta."""
        ones = jnp.ones_like(eta)
        _, slopes = jax.jvp(lambda eta: log_chances(self.link, eta), (eta,), (ones,))
        success_slope, failure_slope = slopes
        successes, _ = _columns(outcomes.y)
        return outcomes.weights * successes * success_slope * (success_slope - failure_slope)

    def cost(self, trace: Array, edf: Array, misfit: Scalar, size: Scalar) -> Array:
        cost = trace * misfit / positive_or(size - edf)
        return namespace(cost).where(size <= edf, jnp.inf, cost)

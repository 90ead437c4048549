"""Link functions, which turn a mean into the linear predictor eta, and their inverses.

`mean_at` and `eta_at` take NumPy arrays too. The rest is for JAX alone.
"""

import functools
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array
from jaxsmooth._model.families.rowwise import by_rows
from jaxsmooth._model.families.special import log_normal_cdf

SCALES = ("response", "link")
BINOMIAL_LINKS = ("logit", "probit", "cloglog")
_SURE = 36.0  # beyond this |eta|, the first term of a cloglog tail is exact in float64
_HUGE = 300.0  # a cap on eta that keeps its exponential finite

_Pair: TypeAlias = tuple[Array, Array]


@jax.custom_jvp
def _logistic(eta: Array) -> _Pair:
    """The probabilities of a success and of a failure.

    JAX's rule for the derivative subtracts one of them from 1, which loses a small one's digits.
    """
    odds = jnp.exp(eta)
    return 1 / (1 + 1 / odds), 1 / (1 + odds)


@_logistic.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    success, failure = _logistic(*primals)
    change = success * failure * tangents[0]
    return (success, failure), (change, -change)


@jax.custom_jvp
def _log_logistic(eta: Array) -> _Pair:
    """Their logs. The rarer one comes from the likelier and eta, so it cannot underflow."""
    likelier = jnp.log(jnp.maximum(*_logistic(eta)))
    return likelier + jnp.minimum(eta, 0.0), likelier - jnp.maximum(eta, 0.0)


@_log_logistic.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    success, failure = _logistic(*primals)
    (change,) = tangents
    return _log_logistic(*primals), (failure * change, -success * change)


def log_chances(link: str, eta: Array) -> _Pair:
    """The log probabilities of a success and of a failure, for any finite eta."""
    if link == "logit":
        return _log_logistic(eta)
    if link == "probit":
        return log_normal_cdf(eta), log_normal_cdf(-eta)
    rare = eta < -_SURE
    rate = jnp.exp(jnp.where(rare, 0.0, jnp.minimum(eta, _SURE)))
    log_success = jnp.where(rare, eta, jnp.log(-jnp.expm1(-rate)))
    return log_success, -jnp.exp(jnp.minimum(eta, _HUGE))


def _mean(link: str, order: int, eta: Array) -> Array:
    if order:
        lower = functools.partial(_mean, link, order - 1)
        return jax.jvp(lower, (eta,), (jnp.ones_like(eta),))[1]
    if link == "logit":
        return _logistic(eta)[0]
    if link == "log":
        return jnp.exp(eta)
    log_success, _ = log_chances(link, eta)
    return jnp.exp(log_success)


def mean_at(link: str, eta: Array, order: int = 0) -> Array:
    """The inverse link: the mean at each eta, or its derivative of this order."""
    if link == "identity":
        return namespace(eta).full(eta.shape, float(order == 1)) if order else eta
    with np.errstate(all="ignore"):
        return by_rows(_mean, (link, order), (eta,))


def eta_at(link: str, mean: Array) -> Array:
    """The link: the eta at which a response has this mean."""
    xp = namespace(mean)
    if link == "identity":
        return mean
    if link == "log":
        return xp.log(mean)
    if link == "logit":
        return xp.log(mean / (1 - mean))
    if link == "cloglog":
        return xp.log(-xp.log1p(-mean))
    if xp is jnp:
        return 2**0.5 * jax.lax.erf_inv(2 * mean - 1)
    from scipy.special import ndtri

    return ndtri(mean)

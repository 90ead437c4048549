"""From eta to the mean. All but `mean_at` is for JAX alone."""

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
_SURE, _HUGE = 36.0, 300.0  # past the first a cloglog tail is exact; the second keeps e^eta finite


_Pair: TypeAlias = tuple[Array, Array]


@jax.custom_jvp
def _logistic(eta: Array) -> _Pair:
    """Both probabilities. JAX's own rule takes one from 1, which loses a small one's digits."""
    odds = jnp.exp(eta)
    return 1 / (1 + 1 / odds), 1 / (1 + odds)


@_logistic.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    success, failure = _logistic(*primals)
    change = success * failure * tangents[0]
    return (success, failure), (change, -change)


def _logs(eta: Array, chances: _Pair) -> _Pair:
    likelier = jnp.log(jnp.maximum(*chances))
    return likelier + jnp.minimum(eta, 0.0), likelier - jnp.maximum(eta, 0.0)


@jax.custom_jvp
def _log_logistic(eta: Array) -> _Pair:
    return _logs(eta, _logistic(eta))


@_log_logistic.defjvp
def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[_Pair, _Pair]:
    (success, failure), (change,) = _logistic(*primals), tangents
    return _log_logistic(*primals), (failure * change, -success * change)


def log_chances(link: str, eta: Array) -> _Pair:
    """The log probabilities of a success and of a failure, for any finite eta."""
    if link == "logit":
        return _log_logistic(eta)
    if link == "probit":
        return log_normal_cdf(eta), log_normal_cdf(-eta)
    rare = eta < -_SURE
    rate = jnp.exp(jnp.where(rare, 0.0, jnp.minimum(eta, _SURE)))
    return jnp.where(rare, eta, jnp.log(-jnp.expm1(-rate))), -jnp.exp(jnp.minimum(eta, _HUGE))


def _mean(link: str, order: int, eta: Array) -> Array:
    if order:
        lower = functools.partial(_mean, link, order - 1)
        return jax.jvp(lower, (eta,), (jnp.ones_like(eta),))[1]
    if link == "logit":
        return _logistic(eta)[0]
    return jnp.exp(eta if link == "log" else log_chances(link, eta)[0])


def mean_at(link: str, eta: Array, order: int = 0) -> Array:
    """The mean at each eta, or a derivative of it."""
    if link == "identity":
        return namespace(eta).full(eta.shape, float(order == 1)) if order else eta
    with np.errstate(all="ignore"):
        return by_rows(_mean, (link, order), (eta,))

"""From eta to the mean. All but `mean_at` is for JAX alone."""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._core.arrays import namespace
from jaxsmooth._core.types import Array
from jaxsmooth._families.rowwise import by_rows
from jaxsmooth._families.special import log_normal_cdf

SCALES = ("response", "link")
BINOMIAL_LINKS = ("logit", "probit", "cloglog")
_SURE, _HUGE = 36.0, 300.0  # past the first a cloglog tail is exact; the second keeps e^eta finite


def log_chances(link: str, eta: Array) -> tuple[Array, Array]:
    """The log probabilities of a success and of a failure, with derivatives that keep their digits."""
    if link == "logit":
        # Both forms hold for either sign, so the derivatives are right at zero too.
        above, below = jnp.where(eta > 0, eta, 0.0), jnp.where(eta > 0, 0.0, eta)
        rest = jnp.log1p(jnp.exp(below - above))
        return below - rest, -above - rest
    if link == "probit":
        return log_normal_cdf(eta), log_normal_cdf(-eta)
    rare = eta < -_SURE
    rate = jnp.exp(jnp.where(rare, 0.0, jnp.minimum(eta, _SURE)))
    return jnp.where(rare, eta, jnp.log(-jnp.expm1(-rate))), -jnp.exp(jnp.minimum(eta, _HUGE))


def _mean(link: str, order: int, eta: Array) -> Array:
    if order:
        lower = functools.partial(_mean, link, order - 1)
        return jax.jvp(lower, (eta,), (jnp.ones_like(eta),))[1]
    return jnp.exp(eta if link == "log" else log_chances(link, eta)[0])


def mean_at(link: str, eta: Array, order: int = 0) -> Array:
    """The mean at each eta, or a derivative of it."""
    if link == "identity":
        return namespace(eta).full(eta.shape, float(order == 1)) if order else eta
    with np.errstate(all="ignore"):
        return by_rows(_mean, (link, order), (eta,))

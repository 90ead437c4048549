"""Special functions. Those for NumPy arrays load SciPy, which takes time, on first use."""

import math

import jax
import jax.numpy as jnp

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array

_SERIES = 20.0  # from here on, four terms of Stirling's series give fourteen decimals


def log_factorial(count: Array) -> Array:
    if namespace(count) is jnp:
        return jax.lax.lgamma(count + 1.0)
    if count.max(initial=0) <= 1:  # a binary response need not wait for SciPy
        return 0 * count
    from scipy.special import gammaln

    return gammaln(count + 1.0)


def stirling_error(x: Array) -> Array:
    """`lgamma(x) - (x - 1/2) log x + x - log(2 pi) / 2`, which keeps its digits at a vast x."""
    far = x > _SERIES
    small = jnp.where(far, 1.0, x)
    r = 1 / jnp.where(far, x, _SERIES)
    series = r * (1 / 12 - r**2 * (1 / 360 - r**2 * (1 / 1260 - r**2 / 1680)))
    direct = jax.lax.lgamma(small) - (small - 0.5) * jnp.log(small) + small
    return jnp.where(far, series, direct - math.log(2 * math.pi) / 2)


def log_normal_cdf(x: Array) -> Array:
    from jax.scipy.special import log_ndtr

    return log_ndtr(x, series_order=6)

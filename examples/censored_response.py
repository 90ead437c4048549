"""A curve through values below a limit of detection, from a log density of three lines."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm

import jaxsmooth as js

LIMIT = -0.3


def censored(y: jax.Array, eta: jax.Array, log_sd: jax.Array) -> jax.Array:
    value, below = y
    sd = jnp.exp(log_sd)
    return jnp.where(below, norm.logcdf(value, eta, sd), norm.logpdf(value, eta, sd))


rng = np.random.default_rng(0)
time = rng.random(400)
patient = np.arange(400) // 8
effects = rng.normal(0, 0.5, 50)
truth = np.sin(6 * time) + effects.mean()
level = np.sin(6 * time) + effects[patient] + rng.normal(0, 0.4, 400)
seen = np.maximum(level, LIMIT)
below = level < LIMIT

terms = [js.cubic(time, k=15)]
groups = [js.intercepts(patient, 50)]
family = js.likelihood(censored, start=0.0)
careful = js.tune(js.Model(terms, groups, family=family), np.column_stack([seen, below]))
naive = js.tune(js.Model(terms, groups), seen, js.REML())

print(f"{below.mean():.0%} of the values are below the limit. The noise has sd 0.4.")
for name, fit, sd in (
    ("censored", careful, np.exp(careful.params.likelihood[0])),
    ("limit taken for the value", naive, naive.sigma2**0.5),
):
    error = np.sqrt(np.mean((fit.eta - truth) ** 2))
    print(f"{name}: error of the curve {error:.3f}, sd {sd:.3f}, {js.Status(int(fit.status)).name}")

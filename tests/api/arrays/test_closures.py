"""A user's functions may close over tracers and PRNG keys. Plain numbers are the check."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

RNG = np.random.default_rng(0)
CODES = np.arange(30) // 10
X = RNG.random(30)
Y = np.sin(6 * X) + CODES + RNG.normal(size=30) / 3
GROUPED = js.Model(effects=[js.intercepts(CODES, 3)])
PARAMS = js.Params(log_sigma=[0.0])


def criterion(draw):
    return js.score(GROUPED, Y, PARAMS, lambda fit: jnp.mean((fit.fitted - draw()) ** 2))


def tuned(draw):
    weighted = js.Model(effects=GROUPED.effects, weights=np.arange(30) > 0)
    return js.tune(weighted, Y, lambda fit: jnp.mean((fit.fitted - draw() * Y / 2) ** 2)).edf


def kernel(draw):
    term = js.kernel(
        X, lambda a, b: jnp.exp(-draw() * (a - b) ** 2), lambda a: a ** (1 + draw()), k=2
    )
    return js.solve(js.Model([term]), Y, js.Params([-5.0])).predict(0.5)


def sigma(draw):
    def function(p):
        return jnp.diag(jnp.exp(p[0] + draw() * jnp.arange(3)))

    effect = js.random_columns(np.eye(3)[CODES], function, start=[0.0])
    return js.solve(js.Model(effects=[effect]), Y, js.Params(custom=[1.0])).edf


def tuned_sigma(draw):
    effect = js.random_columns(
        np.eye(3)[CODES], lambda p: jnp.diag(jnp.exp(p[0] + draw() * jnp.arange(3))), start=[0.0]
    )
    return js.tune(js.Model(effects=[effect]), Y, js.REML()).edf


def likelihood(draw):
    family = js.likelihood(lambda y, eta, _: -draw() * (y - eta) ** 2)
    return js.solve(js.Model(effects=GROUPED.effects, family=family), Y, PARAMS).edf


def slow(*values):
    return [pytest.param(value, marks=pytest.mark.slow) for value in values]


def drawn(key):
    return lambda: jax.random.uniform(key, dtype=jnp.float32, minval=0.5)


def at(use, number):
    return use(lambda: float(number))


@pytest.mark.parametrize("use", [criterion, kernel, sigma, likelihood, *slow(tuned, tuned_sigma)])
def test_a_concrete_key(use):
    expected = at(use, drawn(jax.random.key(0))())
    for key in (jax.random.key(0), jax.random.PRNGKey(0)):
        assert_allclose(use(drawn(key)), expected, rtol=1e-6)


@pytest.mark.parametrize("make", [jax.random.key, *slow(jax.random.PRNGKey)])
@pytest.mark.parametrize("use", [criterion, sigma, *slow(kernel, tuned, tuned_sigma, likelihood)])
def test_batched_keys_and_a_gradient_with_x64_off(use, make, x64_off):
    def value(scale, key):
        return use(lambda: scale * drawn(key)())

    keys = jax.random.split(make(0))
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(value), (None, 0)))(1.0, keys)
    number = float(drawn(keys[1])())
    low, high = (at(use, number * scale) for scale in (1 - 1e-3, 1 + 1e-3))
    assert_allclose(values[1], at(use, number), rtol=1e-5)
    assert_allclose(slopes[1], (high - low) / 2e-3, rtol=1e-4)


@pytest.mark.parametrize("use", [criterion, *slow(tuned)])
def test_batched_keys_with_x64_on(use):
    keys = jax.random.split(jax.random.key(0))
    values = jax.vmap(lambda key: use(drawn(key)))(keys)
    assert_allclose(values[1], at(use, drawn(keys[1])()), rtol=1e-6)


def test_a_key_among_the_arguments_of_a_kernel():
    def fitted(function, *args):
        model = js.Model([js.kernel(X, function, k=2, args=args)])
        return js.solve(model, Y, js.Params([-5.0])).fitted

    key = jax.random.key(0)
    found = fitted(lambda a, b, key: jnp.exp(-drawn(key)() * (a - b) ** 2), key)
    expected = fitted(lambda a, b, rate: jnp.exp(-rate * (a - b) ** 2), drawn(key)())
    assert_allclose(found, expected, rtol=1e-10)

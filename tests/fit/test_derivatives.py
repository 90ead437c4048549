"""Derivatives of tuned fits, against finite differences of plain calls."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

import jaxsmooth as js

N = 48
GROUPS = 6
CODES = np.arange(N) % GROUPS
NEW = np.array([0.2, 0.5, 1.1])


def data(seed=0):
    rng = np.random.default_rng(seed)
    x = rng.random(N)
    y = np.sin(5 * x) + 0.5 * rng.normal(size=GROUPS)[CODES] + 0.3 * rng.normal(size=N)
    return {"x": x, "y": y, "weights": rng.uniform(0.5, 2, N), "alpha": np.array(1.3)}


def outputs(d):
    model = js.Model([js.cubic(d["x"], k=8)], [js.intercepts(CODES, GROUPS)], d["weights"])
    fit = js.tune(model, d["y"], js.GCV(d["alpha"]))
    scalars = jnp.array([fit.score, fit.edf, fit.sigma2, fit.fitted[0]])
    tuned = [fit.params.log_lambda, fit.params.log_sigma]
    return jnp.concatenate([scalars, *tuned, fit.predict(NEW), fit.standard_error(NEW)])


def difference(function, point, direction, step=1e-5):
    def at(t):
        return function(jax.tree.map(lambda p, d: p + t * d, point, direction))

    return (at(step) - at(-step)) / (2 * step)


def random_direction(point, seed, only=None):
    rng = np.random.default_rng(seed)
    return {k: rng.normal(size=v.shape) * (only in (None, k)) for k, v in point.items()}


@jax.jit
def reverse(d, mixture):
    return jax.grad(lambda d: outputs(d) @ mixture)(d)


@pytest.mark.parametrize("name", ["x", "y", "weights", "alpha"])
def test_reverse_mode_follows_the_tuned_parameters(name):
    point = data()
    direction = random_direction(point, 1, name)
    found = [np.sum(reverse(point, row)[name] * direction[name]) for row in np.eye(12)]
    expected = difference(outputs, point, direction)
    assert abs(expected[4]) > 1e-3
    assert_allclose(found, expected, rtol=1e-5, atol=1e-6)


def test_gradients_are_finite_and_right_at_infinity():
    point = data()
    x = point["x"]
    root = np.sqrt(point["weights"])
    columns = np.c_[dense.natural_spline(x, np.linspace(0, 1, 20))[0], np.eye(GROUPS)[CODES]]
    point["y"] += x - columns @ np.linalg.lstsq(columns * root[:, None], point["y"] * root)[0]
    assert_allclose(outputs(point)[1], 2.0, atol=1e-9)
    direction = random_direction(point, 2)
    kept = np.r_[np.ones(4), 0, 0, np.ones(6)]
    found = ravel_pytree(reverse(point, kept))[0] @ ravel_pytree(direction)[0]
    assert_allclose(found, difference(outputs, point, direction) @ kept, rtol=1e-5)
    assert np.isfinite(ravel_pytree(reverse(point, np.ones(12)))[0]).all()


def test_gradients_are_right_in_a_balanced_design():
    point = data(1) | {"x": np.repeat(np.linspace(0, 1, 8), GROUPS), "weights": np.ones(N)}
    point["y"] += 3 * np.sin(4 * point["x"])
    for name in ("y", "weights"):
        direction = random_direction(point, 3, name)
        gradient = reverse(point, np.ones(12))
        expected = difference(outputs, point, direction).sum()
        assert_allclose(gradient[name] @ direction[name], expected, rtol=1e-5)
    assert np.isfinite(gradient["x"]).all()


@pytest.mark.parametrize("y", [np.full(N, np.nan), np.ones(N), np.zeros(N)])
def test_a_failed_or_exact_fit_has_a_finite_gradient(y):
    assert np.isfinite(ravel_pytree(reverse(data() | {"y": y}, np.ones(12)))[0]).all()


def test_forward_mode_on_a_flat_ridge_with_own_columns():
    """With two clusters and a constant, only the sum of their variances matters."""
    clusters = js.intercepts(CODES % 2, 2, by=np.arange(2), n_classes=2)
    d = data()
    columns = np.cos(np.pi * np.outer(d["x"], np.arange(6)))
    point = {"y": d["y"] + CODES % 2, "columns": columns, "root": np.diag(np.arange(6.0))[1:]}

    def fitted(p):
        model = js.Model([js.penalized(p["columns"], p["root"].T @ p["root"])], [clusters])
        return js.tune(model, p["y"], js.REML()).fitted

    direction = random_direction(point, 4)
    direction["columns"][:, 0] = direction["root"][:, 0] = 0
    found = jax.jit(lambda p, d: jax.jvp(fitted, (p,), (d,))[1])(point, direction)
    assert_allclose(found, difference(fitted, point, direction), rtol=1e-5, atol=1e-6)


def test_gradient_of_a_batch_through_an_own_criterion():
    d = data()
    codes = np.arange(N) % 16
    model = js.Model([js.cubic(d["x"], k=8)], [js.intercepts(codes, 16)])
    truth = np.sin(5 * d["x"]) + 0.4 * np.cos(codes)

    def edf(target):
        y = truth + d["y"] - np.sin(5 * d["x"])
        return js.tune(model, y, lambda fit: jnp.mean((fit.fitted - target) ** 2)).edf

    targets = np.array([truth, 0.9 * truth])
    gradient = jax.jit(jax.grad(lambda targets: jax.vmap(edf)(targets).sum()))(targets)
    direction = np.random.default_rng(5).normal(size=N)
    assert_allclose(gradient[1] @ direction, difference(edf, targets[1], direction), rtol=1e-5)


@pytest.mark.slow
def test_second_derivatives():
    point = data()
    direction = random_direction(point, 6)
    mixture = np.ones(12)
    found = jax.jit(lambda p, d: jax.jvp(lambda p: reverse(p, mixture), (p,), (d,))[1])
    expected = difference(lambda p: reverse(p, mixture)["y"], point, direction)
    assert_allclose(found(point, direction)["y"], expected, rtol=1e-4, atol=1e-4)


@pytest.mark.slow
def test_gradient_follows_a_tuned_theta():
    d = data()
    point = {"x": d["x"], "y": d["y"] - np.sin(5 * d["x"]) + 9 * np.exp(-3 * d["x"])}

    def theta(p):
        model = js.Model([js.exponential(p["x"], k=8)], [js.intercepts(CODES, GROUPS)])
        return js.tune(model, p["y"]).params.theta[0]

    direction = random_direction(point, 7)
    found = ravel_pytree(jax.jit(jax.grad(theta))(point))[0] @ ravel_pytree(direction)[0]
    assert_allclose(found, difference(theta, point, direction), rtol=1e-5)

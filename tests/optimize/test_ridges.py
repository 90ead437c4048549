"""Where only a sum of variances matters, rounding must not decide where the search stops."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

ROWS = np.arange(80)


def own_variances(codes):
    return [js.intercepts(codes, 2, by=[0, 1], n_classes=2)]


def twice(codes):
    return [js.intercepts(codes, codes.max() + 1)] * 2


RIDGES = {
    "equal clusters": (ROWS % 2, own_variances, 10, js.GCV()),
    "unequal clusters": (1 * (ROWS % 4 == 0), own_variances, 10, js.GCV()),
    "reml": (ROWS % 2, own_variances, 10, js.REML()),
    "three knots": (ROWS % 2, own_variances, 3, js.GCV()),
    "two groups twice": (ROWS % 2, twice, 10, js.GCV()),
    "ten groups twice": (ROWS % 10, twice, 10, js.GCV()),
}


@pytest.mark.parametrize("name", RIDGES)
def test_row_order_and_last_bits_move_neither_the_fit_nor_its_parameters(name):
    codes, effects, k, criterion = RIDGES[name]
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x = rng.random(80)
        y = np.sin(6 * x) + codes % 2 * rng.choice([0.3, 1, 3]) + 0.3 * rng.normal(size=80)
        order = rng.permutation(80)
        nudged = np.nextafter(y, rng.choice([-np.inf, np.inf], 80))
        plain = js.tune(js.Model([js.cubic(x, k=k)], effects(codes)), y, criterion)
        model = js.Model([js.cubic(x[order], k=k)], effects(codes[order]))
        moved = js.tune(model, nudged[order], criterion)
        assert plain.status == moved.status == js.Status.OK
        assert_allclose(moved.edf, plain.edf, rtol=0, atol=1e-6)
        assert_allclose(moved.params.log_sigma, plain.params.log_sigma, rtol=0, atol=0.05)


@jax.jit
@jax.grad
def edf_slope(log_sigma):
    """Two clusters of 40 rows, crossed evenly with ten groups."""
    model = js.Model(effects=[js.intercepts(ROWS // 8, 10), js.intercepts(ROWS % 2, 2)])
    return js.solve(model, np.sin(ROWS), js.Params(log_sigma=[2.0, log_sigma])).edf


@pytest.mark.parametrize("log_sigma", [-10.0, -5.0, 0.0, 30.0, 800.0])
def test_the_gradient_keeps_its_digits_at_any_variance(log_sigma):
    """The clusters' one contrast has `40 / (40 + exp(log_sigma))` degrees of freedom."""
    expected = jax.grad(jax.nn.sigmoid)(-abs(log_sigma - np.log(40)))
    assert_allclose(-edf_slope(log_sigma), expected, rtol=1e-2)


@pytest.mark.parametrize("criterion", [js.GCV(), js.REML()], ids=["gcv", "reml"])
def test_second_derivatives_hold_at_large_and_small_variances(criterion):
    model = js.Model(effects=[js.intercepts(ROWS // 8, 10), js.intercepts(ROWS % 2, 2)])
    y = np.sin(ROWS) + ROWS % 2

    def score(log_sigma):
        return js.solve(model, y, js.Params(log_sigma=[2.0, log_sigma]), criterion).score

    curvature = jax.jit(jax.grad(jax.grad(score)))
    step = 1e-2
    for at in (0.0, 3.0, 6.0):
        expected = (score(at + step) - 2 * score(at) + score(at - step)) / step**2
        assert_allclose(curvature(at), expected, rtol=1e-3)

"""Many traced rows are sorted, searched and cut into chunks in ways of their own."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._model.bases.knots import place_knots


def test_knots_are_the_hosts_and_move_with_their_rows():
    rng = np.random.default_rng(0)
    x = np.r_[rng.normal(size=3000) * 1e3, rng.integers(-5, 5, 2000), -0.0, -1e-300, np.nan]
    used = np.isfinite(x) & (rng.random(len(x)) < 0.9)
    knots = place_knots(x, used, 30)
    assert np.array_equal(jax.jit(lambda x: place_knots(x, used, 30))(x), knots)
    slopes = jax.grad(lambda x: place_knots(x, used, 30).sum())(x)
    assert slopes.sum() == 30 and np.array_equal(np.sort(x[slopes > 0]), knots)


@pytest.mark.parametrize(
    "n", [pytest.param(36_000, marks=pytest.mark.slow), 36_007], ids=["divides", "padded"]
)
def test_chunks_give_the_plain_fit_and_its_derivative(n):
    rng = np.random.default_rng(1)
    x = rng.normal(size=n)
    codes = rng.integers(0, 30, n)
    change = rng.normal(size=n)
    y = np.sin(3 * x) + rng.normal(size=30)[codes] + rng.normal(size=n)

    def solve(y):
        model = js.Model([js.cubic(x, k=12)], [js.intercepts(codes, 30)])
        solution = js.solve(model, y, js.Params(log_lambda=[-9.0], log_sigma=[0.0]))
        return solution.rss, solution.fitted

    slopes, fitted = jax.jit(jax.grad(solve, has_aux=True))(y)
    assert_allclose(fitted, solve(y)[1], atol=1e-9)
    assert_allclose(slopes @ change, (solve(y + change)[0] - solve(y - change)[0]) / 2, rtol=1e-8)

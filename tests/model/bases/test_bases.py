"""Each basis against its dense definition."""

import dense
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.interpolate import CubicSpline
from scipy.linalg import null_space

import jaxsmooth as js

N = 40
rng = np.random.default_rng(0)
X = np.r_[0.0, 1.0, rng.random(N - 2)]
W = np.r_[1.0, 0.0, rng.random(N - 2)]
LEVEL = np.arange(N) % 3
Y = np.sin(5 * X) + W * LEVEL + 0.2 * rng.normal(size=N)
ONE = np.ones(N)


def check(terms, log_lambda, null, kernels, theta=(), atol=1e-8):
    prior = sum(k / (N * np.exp(value)) for k, value in zip(kernels, log_lambda, strict=True))
    matrix, reml = dense.by_kernel(Y, null, prior)
    params = js.Params(log_lambda, theta=theta)
    assert_allclose(js.smoothing_matrix(js.Model(terms), params), matrix, atol=atol)
    solution = js.solve(js.Model(terms), Y, params, js.REML())
    assert_allclose(solution.fitted, matrix @ Y, atol=atol)
    assert_allclose(solution.score, reml, atol=10 * atol)


def test_treatment_curves_have_the_kernel_of_example_3_2():
    kernel = dense.anova_kernel(X, X)
    same = np.equal.outer(LEVEL, LEVEL)
    null = dense.indicators(LEVEL, 3, np.c_[ONE, X])
    terms = [js.product(js.cubic(X, k=N), js.factor(LEVEL, 3))]
    check(terms, [-8.0, -6.0], null, [kernel, kernel * (same - 1 / 3)])


def test_parallel_curves():
    null = np.c_[dense.indicators(LEVEL, 3), X]
    check([js.cubic(X, k=N), js.factor(LEVEL, 3)], [-7.0], null, [dense.cubic_kernel(X, X)])


def test_two_smooths_add():
    kernels = [dense.cubic_kernel(X, X), dense.cubic_kernel(7 * W, 7 * W)]
    check([js.cubic(X, k=N), js.cubic(7 * W, k=N)], [-7.0, -1.0], np.c_[ONE, X, W], kernels)


def kernel_on_knots(x):
    """The kernel of the natural splines on the distinct x that have mean zero and f(0) = f(1)."""
    knots = np.unique(x)
    r, q = dense.natural_spline(x, knots)
    means = CubicSpline(knots, np.eye(len(knots)), bc_type="natural").integrate(0, 1)
    ends = np.eye(len(knots))[0] - np.eye(len(knots))[-1]
    allowed = null_space(np.array([means, ends]))
    return r @ allowed @ np.linalg.solve(allowed.T @ q @ allowed, (r @ allowed).T)


def test_tensor_product_splits_into_anova_pieces():
    x = X.round(1)
    w = (4 * W).round() / 4
    a = kernel_on_knots(x)
    b = kernel_on_knots(w)
    line_x = np.outer(x - 0.5, x - 0.5)
    line_w = np.outer(w - 0.5, w - 0.5)
    terms = [js.product(js.cubic(x, k=11), js.cubic(w, k=5))]
    kernels = [a, b, a * line_w, line_x * b, a * b]
    check(terms, [-7.0, -6.0, -9.0, -8.0, -12.0], np.c_[ONE, x, w, x * w], kernels)


@pytest.mark.parametrize("theta", [1e-9, 0.4, 2.0])
def test_exponential_spline_is_cubic_in_the_warped_x(theta):
    x = 2 * X + 0.5
    t = -np.expm1(-theta * x) / theta
    null = np.c_[ONE, t]
    kernels = [dense.cubic_kernel(t, t)]
    check([js.exponential(x, k=N, theta=theta)], [-8.0], null, kernels)
    check([js.exponential(x, k=N)], [-8.0], null, kernels, theta=[theta])


def test_exponential_spline_at_theta_zero_is_the_cubic_spline():
    check([js.exponential(X, k=N)], [-8.0], np.c_[ONE, X], [dense.cubic_kernel(X, X)], [0.0])


def test_periodic_spline_has_the_bernoulli_kernel():
    x = 60 * X - 7
    gap = np.subtract.outer(x, x) / 24 % 1
    kernel = -(24**3) * (gap**4 - 2 * gap**3 + gap**2 - 1 / 30) / 24
    check([js.periodic(x, k=N, period=24)], [0.5], ONE[:, None], [kernel])


@pytest.mark.parametrize("dimension", [2, 3])
def test_thin_plate_spline_has_the_radial_kernel(dimension):
    points = 5 * np.c_[X, W, np.cos(9 * W * X)][:, :dimension]
    r = np.linalg.norm(points[:, None] - points, axis=2)
    kernel = r**2 * np.log(r + (r == 0)) / (8 * np.pi) if dimension == 2 else -r / (8 * np.pi)
    check([js.thin_plate(points, k=N)], [-5.0], np.c_[ONE, points], [kernel])


def line(x):
    return jnp.array([1.0, x])


def test_a_users_kernel_gives_the_cubic_spline():
    terms = [js.kernel(X, js.cubic_kernel, line)]
    check(terms, [-7.0], np.c_[ONE, X], [dense.cubic_kernel(X, X)], atol=1e-7)


def test_a_users_kernel_on_a_seeded_subset():
    def fit(seed):
        model = js.Model([js.kernel(X, js.cubic_kernel, line, k=8, seed=seed)])
        return js.solve(model, Y, js.Params([-7.0]))

    solution = fit(1)
    centers = np.asarray(solution.design.bases[0].centers)
    assert len(set(centers)) == 8 and set(centers) <= set(X)
    # Close centres make the raw kernel nearly singular, so solve (2.2) as least squares.
    values, vectors = np.linalg.eigh(N * np.exp(-7) * dense.cubic_kernel(centers, centers))
    r = np.c_[ONE, X, dense.cubic_kernel(X, centers)]
    root = np.c_[np.zeros((8, 2)), (vectors * np.sqrt(values.clip(0))).T]
    expected = r @ np.linalg.lstsq(np.r_[r, root], np.r_[Y, np.zeros(8)])[0]
    assert_allclose(solution.fitted, expected, atol=1e-7)
    assert fit(1).score == solution.score != fit(2).score


@pytest.mark.parametrize("seed", range(4))
def test_a_users_matrices_may_be_rank_deficient(seed):
    rng = np.random.default_rng(seed)
    repeat = rng.normal(size=(6, 8))
    root = rng.normal(size=(4, 6))
    r = rng.normal(size=(N, 6)) @ repeat
    q = repeat.T @ root.T @ root @ repeat
    if seed % 2:  # a penalised direction that the rows do not see
        r = r - np.outer(r @ q[0], q[0]) / (q[0] @ q[0])
    solution = js.solve(js.Model([js.penalized(r, q)]), Y, js.Params([-1.0]))
    expected = dense.solve(Y, r, N * np.exp(-1.0) * q)
    assert_allclose(solution.fitted, expected.fitted, atol=1e-8)
    assert_allclose(solution.edf, expected.edf, atol=1e-8)
    assert_allclose(solution.predict(r[:3]), expected.fitted[:3], atol=1e-8)


def test_collinear_columns_change_nothing():
    terms = [js.cubic(X, k=N), js.linear(np.c_[3 * X + 1, W, 2 * W - X])]
    check(terms, [-7.0], np.c_[ONE, X, W], [dense.cubic_kernel(X, X)])


def test_curve_continues_straight_with_a_widening_error():
    solution = js.solve(js.Model([js.cubic(X, k=10)]), Y, js.Params([-7.0]))
    beyond = np.array([1 - 1e-6, 1.0, 2.0, 3.0])
    slopes = np.diff(solution.predict(beyond)) / np.diff(beyond)
    assert_allclose(slopes, slopes[0], rtol=1e-6)
    assert np.all(np.diff(solution.standard_error(beyond)) > 0)


def test_a_steep_warp_that_ties_the_last_knots():
    x, _, y = dense.grouped_data(0)
    x = x - x.min()
    solution = js.solve(js.Model([js.exponential(x, 60, theta=20.0)]), y, js.Params([-14.0]))
    warped = js.Model([js.cubic(-np.expm1(-20 * x) / 20, 60)])
    assert_allclose(solution.fitted, js.solve(warped, y, js.Params([-14.0])).fitted, atol=1e-6)


def test_a_thin_plate_on_three_knots_is_a_plane():
    x = np.random.default_rng(0).random((40, 2))
    solution = js.tune(js.Model([js.thin_plate(x, 3)]), np.sin(5 * x[:, 0]) * x[:, 1])
    assert_allclose(solution.edf, 3)

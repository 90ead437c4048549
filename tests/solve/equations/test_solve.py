"""The engine against the dense forms of (2.3) to (2.8)."""

import dense
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._solve.products import chunks

PARAMS = js.Params(log_lambda=[-6.0], log_sigma=[0.3])


def both_fits(seed, n=60, groups=7, k=9, weighted=False):
    x, codes, y = dense.grouped_data(seed, n, groups)
    knots = np.linspace(1.2, 3.9, k)
    weights = np.random.default_rng(seed).uniform(0.2, 3, n) if weighted else None
    model = js.Model([js.cubic(x, knots=knots)], [js.intercepts(codes, groups)], weights)
    r, q = dense.natural_spline(x, knots)
    z = dense.indicators(codes, groups)
    sigma = np.exp(0.3) * np.eye(groups)
    return model, y, dense.solve(y, r, n * np.exp(-6.0) * q, z, sigma, weights)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("n", "groups", "k"), [(60, 7, 12), (60, 25, 6), (700, 250, 8)])
@pytest.mark.parametrize("seed", range(3))
def test_solution_matches_the_normal_equations(seed, n, groups, k, weighted):
    model, y, expected = both_fits(seed, n, groups, k, weighted)
    solution = js.solve(model, y, PARAMS)
    assert solution.status == js.Status.OK
    for name in ("fitted", "eta", "edf", "rss", "sigma2"):
        assert_allclose(getattr(solution, name), getattr(expected, name), rtol=1e-9, atol=1e-10)
    assert_allclose(solution.effects[0][:, 0], expected.effects, atol=1e-10)
    assert_allclose(solution.score, expected.gcv(), rtol=1e-10)
    known = js.score(model, y, PARAMS, js.UBRE(0.1, alpha=1.2))
    assert_allclose(known, (expected.rss + 0.24 * expected.edf) / n, rtol=1e-10)


@pytest.mark.parametrize("groups", [5, 25])
def test_smoothing_matrix_is_a_shrinker(groups):
    model, _, expected = both_fits(0, groups=groups)
    matrix = np.asarray(js.smoothing_matrix(model, PARAMS))
    assert_allclose(matrix, expected.matrix, atol=1e-10)
    values = np.linalg.eigvalsh(matrix)
    assert values[0] > -1e-12 and values[-1] < 1 + 1e-12
    assert np.sum(values > 1 - 1e-9) == 2
    model, _, expected = both_fits(0, groups=groups, weighted=True)
    assert_allclose(js.smoothing_matrix(model, PARAMS), expected.matrix, atol=1e-10)


def test_smoothing_matrix_has_forms_2_6_and_2_7():
    x, codes, y = dense.grouped_data(1)
    model, _, _ = both_fits(1)
    r, q = dense.natural_spline(x, np.linspace(1.2, 3.9, 9))
    alone = dense.solve(y, r, 60 * np.exp(-6.0) * q).matrix
    z = dense.indicators(codes, 7)
    rest = np.eye(60) - alone
    middle = np.linalg.inv(z.T @ rest @ z + np.exp(0.3) * np.eye(7))
    expected = alone + rest @ z @ middle @ z.T @ rest
    assert_allclose(js.smoothing_matrix(model, PARAMS), expected, atol=1e-10)


@pytest.mark.parametrize("decimals", [1, 2, 12])
def test_a_knot_at_every_row_gives_the_exact_smoothing_spline(decimals):
    x, codes, y = dense.grouped_data(2, decimals=decimals)
    model = js.Model([js.cubic(x, k=60)], [js.intercepts(codes, 7)])
    z = dense.indicators(codes, 7)
    prior = dense.cubic_kernel(x, x) / (60 * np.exp(-6.0)) + z @ z.T / np.exp(0.3)
    matrix, reml = dense.by_kernel(y, np.c_[np.ones(60), x], prior)
    solution = js.solve(model, y, PARAMS, js.REML())
    assert_allclose(solution.fitted, matrix @ y, atol=1e-9)
    assert_allclose(solution.edf, np.trace(matrix), rtol=1e-9)
    assert_allclose(solution.score, reml, rtol=1e-9)


def test_traced_scores_and_gradients_match_the_dense_formulas():
    x, codes, y = dense.grouped_data(0, groups=25)
    model, _, _ = both_fits(0, groups=25)
    r, q = dense.natural_spline(x, np.linspace(1.2, 3.9, 9))
    z = dense.indicators(codes, 25)

    def expected(p):
        return dense.solve(y, r, 60 * np.exp(p[0]) * q, z, np.exp(p[1]) * np.eye(25)).gcv()

    slope = jax.jit(jax.value_and_grad(lambda p: js.score(model, y, js.Params(p[:1], p[1:]))))
    for p in np.random.default_rng(0).uniform([-9, -1], [0, 4], (5, 2)):
        value, gradient = slope(p)
        assert_allclose(value, expected(p), rtol=1e-9)
        steps = 1e-4 * np.eye(2)
        differences = [(expected(p + step) - expected(p - step)) / 2e-4 for step in steps]
        assert_allclose(gradient, differences, rtol=1e-5, atol=1e-9)


@pytest.mark.parametrize("route", ["numpy", "traced"])
def test_chunks_add_up(route, monkeypatch):
    model, y, expected = both_fits(3, 701, 40, 7, weighted=True)
    monkeypatch.setattr(chunks, "CHUNK", 128)
    solution = (jax.jit(js.solve) if route == "traced" else js.solve)(model, y, PARAMS)
    assert_allclose(solution.fitted, expected.fitted, atol=1e-10)
    assert_allclose(solution.edf, expected.edf, rtol=1e-10)


def test_rows_of_weight_zero_are_left_out_whatever_they_hold():
    x, codes, y = dense.grouped_data(4)
    plain = js.solve(js.Model([js.cubic(x, k=9)], [js.intercepts(codes, 7)]), y, PARAMS)
    model = js.Model(
        [js.cubic(np.r_[x, np.nan, 9.0, 2.0], k=9)],
        [js.intercepts(np.r_[codes, 0, 3, 99], 7)],
        weights=np.r_[np.ones(60), 0, 0, 0],
    )
    padded = js.solve(model, np.r_[y, 1.0, np.inf, np.nan], PARAMS)
    assert padded.n == 60 and padded.status == js.Status.OK
    assert_allclose(padded.score, plain.score, rtol=1e-12)
    assert_allclose(padded.fitted[:60], plain.fitted, atol=1e-12)
    assert_allclose(padded.eta[61], plain.predict(9.0), rtol=1e-10)
    assert np.isnan(padded.fitted[60]) and np.isnan(padded.fitted[62])


def test_an_offset_moves_the_response():
    x, codes, y = dense.grouped_data(5)
    terms = [js.cubic(x, k=9)]
    effects = [js.intercepts(codes, 7)]
    offset = np.cos(5 * x)
    moved = js.solve(js.Model(terms, effects, offset=offset), y, PARAMS)
    plain = js.solve(js.Model(terms, effects), y - offset, PARAMS)
    assert_allclose(moved.fitted, plain.fitted + offset, atol=1e-12)


def test_infinite_penalties_give_the_straight_line():
    x, _, y = dense.grouped_data(0)
    model, _, _ = both_fits(0)
    solution = js.solve(model, y, js.Params([np.inf], [np.inf]))
    assert_allclose(solution.fitted, np.polyval(np.polyfit(x, y, 1), x), atol=1e-12)
    assert_allclose(solution.edf, 2.0)


def test_score_is_infinite_beyond_the_pole():
    x, codes, y = dense.grouped_data(0, groups=45)
    model = js.Model([js.cubic(x, k=9)], [js.intercepts(codes, 45)])
    solution = js.solve(model, y, js.Params([-9.0], [-5.0]))
    assert solution.edf > 60 / 1.4 and solution.score == np.inf


@pytest.mark.parametrize("log_sigma", [-25.0, -40.0, -300.0])
def test_a_vanishing_sigma_gives_fixed_effects(log_sigma):
    x, codes, y = dense.grouped_data(0)
    model = js.Model([js.cubic(x, k=9)], [js.intercepts(codes, 7)])
    solution = js.solve(model, y, js.Params([-6.0], [log_sigma]))
    fixed = js.solve(js.Model([js.cubic(x, k=9), js.factor(codes, 7)]), y, js.Params([-6.0]))
    assert_allclose(solution.edf, fixed.edf, atol=1e-4)
    assert_allclose(solution.fitted, fixed.fitted, atol=1e-7)
    assert_allclose(solution.covariances[0], solution.sigma2 * np.exp(-log_sigma))


def test_reml_is_not_scored_where_rounding_swamps_it():
    model, y, _ = both_fits(0)
    assert js.solve(model, y, js.Params([-6.0], [-20.0]), js.REML()).status == js.Status.OK
    assert js.solve(model, y, js.Params([-6.0], [-40.0]), js.REML()).status == js.Status.SINGULAR

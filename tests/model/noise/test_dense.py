"""Noise models against the n x n covariance of y."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxsmooth as js
from jaxsmooth._backend.threads import one_blas_thread
from jaxsmooth._fit import plan
from jaxsmooth._fit.tuning import noise as search
from jaxsmooth._solve.equations import problem

pytestmark = pytest.mark.usefixtures("one_thread")
KNOTS = np.array([0.0, 2.0, 4.5, 7.0, 10.0])
SMOOTH = f"y ~ s(t, knots={KNOTS.tolist()})"
BOTH = "ar1(t | g) + variance(C(arm)) + variance(z)"


@pytest.fixture
def one_thread():
    with one_blas_thread():
        yield


def length_of(phi):
    return -np.sign(phi) / np.log(abs(phi)) if phi else 0.0


def by_formulas(data, params, weights=1.0, groups="g", series="g"):
    """The fit of `SMOOTH + (1 | groups)`, with as much of `BOTH` as the params have."""
    t = data["t"]
    n = len(data["t"])
    prior = dense.spline_prior(t, KNOTS) / (n * np.exp(params.log_lambda[0]))
    prior += np.equal.outer(data[groups], data[groups]) * np.exp(-params.log_sigma[0])
    columns = np.c_[data["arm"] == 1, data["arm"] == 2, data["z"]][:, : len(params.log_sd)]
    sd = np.exp((columns - columns.mean(0)) @ params.log_sd) / np.sqrt(weights)
    length = sum(params.correlation_length)
    phi = np.sign(length) * np.exp(-1 / abs(length)) if length else 0.0
    noise = dense.noise_covariance(t, data[series] if series else 0 * t, phi, sd)
    return dense.marginal(data["y"], np.c_[np.ones(n), t], prior, noise, weights), noise


@pytest.mark.parametrize(
    ("spacing", "phi"),
    [("uneven", 0.7), ("equal", 0.9999), ("whole", -0.6), ("uneven", 0.0), ("equal", 0.3)],
)
@pytest.mark.parametrize("groups", [9, 40], ids=["dense", "banded"])
def test_given_parameters_give_the_dense_fit(spacing, phi, groups):
    data = dense.serial_data(1, groups, spacing=spacing)
    params = js.Params([-3.0], [0.4], correlation_length=[length_of(phi)], log_sd=[0.3, -0.5, 0.2])
    expected, noise = by_formulas(data, params, data["w"])
    for criterion in ("reml", "gcv"):
        options = {"noise": BOTH, "weights": "w", "params": params, "criterion": criterion}
        fit = js.fit(f"{SMOOTH} + (1 | g)", data, **options)
        assert_allclose(fit.score, getattr(expected, criterion), rtol=1e-8)
    assert_allclose(fit.fitted, expected.fitted, atol=1e-7)
    assert_allclose(
        [fit.edf, fit.sigma2, fit.noise.phi], [expected.edf, expected.sigma2, phi], 1e-7
    )
    assert_allclose(fit.noise.sd**2, fit.sigma2 * noise.diagonal())
    assert_allclose(fit.predict(data).se ** 2, fit.sigma2 * expected.variances, rtol=1e-6)
    new = fit.predict(data, interval="prediction").se ** 2
    assert_allclose(new, fit.sigma2 * (expected.variances + noise.diagonal()), rtol=1e-6)
    order = np.lexsort((data["t"], data["g"]))
    root = np.linalg.cholesky(fit.sigma2 * noise[np.ix_(order, order)])
    white = np.linalg.solve(root, (data["y"] - expected.fitted)[order])
    assert_allclose(fit.whitened_residuals[order], white, atol=1e-6)


@pytest.mark.parametrize(
    ("groups", "series"), [("arm", "g"), ("g", "arm"), ("rater", "g"), ("g", None)]
)
def test_series_may_lie_within_groups_or_across_them(groups, series):
    data = dense.serial_data(2, 30)
    data["rater"] = np.arange(len(data["t"])) % 70
    params = js.Params([-2.0], [0.0], correlation_length=[0.8])
    noise = f"ar1(t | {series})" if series else "ar1(t)"
    fit = js.fit(f"{SMOOTH} + (1 | {groups})", data, noise=noise, params=params)
    expected = by_formulas(data, params, 1.0, groups, series)[0]
    assert_allclose([fit.score, fit.edf], [expected.reml, expected.edf], rtol=1e-8)
    assert_allclose(fit.predict(data).se ** 2, fit.sigma2 * expected.variances, rtol=1e-6)


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
@pytest.mark.parametrize(("spacing", "phi"), [("uneven", 0.6), ("equal", -0.5), ("whole", 0.8)])
def test_the_search_ends_at_the_minimum_of_the_dense_score(criterion, spacing, phi):
    data = dense.serial_data(3, 12, phi=phi, spacing=spacing)
    data["y"] = data["y"] + 3 * np.sin(data["t"] / 2)
    noise = "ar1(t | g) + variance(C(arm))"
    fit = js.fit(f"{SMOOTH} + (1 | g)", data, noise=noise, weights="w", criterion=criterion)

    def deviance(v):
        params = js.Params(v[:1], v[1:2], correlation_length=v[2:3], log_sd=v[3:])
        score = getattr(by_formulas(data, params, data["w"])[0], criterion)
        return score * (fit.n if criterion == "gcv" else 1)

    p = fit.params
    found = np.r_[p.log_lambda, p.log_sigma, p.correlation_length, p.log_sd]
    assert fit.converged
    assert minimize(deviance, found + 0.05, method="BFGS").fun > deviance(found) - 1e-5


@pytest.mark.parametrize("spacing", ["equal", "whole"])
@pytest.mark.parametrize("effect", ["(1 | g)", "(t | g) + (1 | arm)", "(s(t, k=4) | g)"])
def test_layers_lead_where_the_rows_do(spacing, effect, monkeypatch):
    data = dense.serial_data(4, 30, spacing=spacing)
    options = {"noise": "ar1(t | g) + variance(C(arm))", "weights": "w"}
    layered = js.fit(f"{SMOOTH} + {effect}", data, **options)
    monkeypatch.setattr(problem, "make_layers", lambda *_: None)
    direct = js.fit(f"{SMOOTH} + {effect}", data, **options)
    assert_allclose(layered.score, direct.score, atol=1e-5)
    assert_allclose(layered.fitted, direct.fitted, atol=1e-3)


def test_pooled_groups_lead_where_the_rows_do(monkeypatch):
    data = dense.serial_data(4, 150, steps=4, spacing="equal")
    pooled = []
    qr = np.linalg.qr
    monkeypatch.setattr(np.linalg, "qr", lambda *a: pooled.append(a) or qr(*a))
    options = {"noise": "ar1(t | g)", "criterion": "gcv"}
    layered = js.fit("y ~ s(t) + (t | g)", data, **options)
    monkeypatch.setattr(problem, "make_layers", lambda *_: None)
    assert pooled
    assert_allclose(layered.score, js.fit("y ~ s(t) + (t | g)", data, **options).score, atol=1e-8)


@pytest.mark.parametrize("whole", [False, True])
def test_rough_layers_lead_to_the_exact_minimum(whole, monkeypatch):
    data = dense.serial_data(5, 40)
    data["t"] = (30 * data["t"]).round() if whole else data["t"]
    formula = "y ~ s(t, k=5) + (1 | g)"
    noise = "ar1(t | g) + variance(z)"
    direct = js.fit(formula, data, noise=noise)
    results = []
    from_surrogate = search._from_surrogate
    monkeypatch.setattr(plan, "_MANY_ROWS", 0)
    monkeypatch.setattr(
        search, "_from_surrogate", lambda *a: results.append(from_surrogate(*a)) or results[0]
    )
    assert_allclose(js.fit(formula, data, noise=noise).fitted, direct.fitted, atol=1e-4)
    assert results[0] is not None


def test_the_smoothing_matrix_is_the_dense_one():
    data = dense.serial_data(5)
    t = data["t"]
    g = data["g"]
    params = js.Params([-3.0], [0.4], correlation_length=[2.0], log_sd=[0.3, -0.5, 0.2])
    noise = [js.variance(data["arm"], 3), js.ar1(t, g), js.variance(data["z"])]
    model = js.Model([js.cubic(t, knots=KNOTS)], [js.intercepts(g, 9)], data["w"], noise=noise)
    expected = by_formulas(data, params, data["w"])[0]
    assert_allclose(js.smoothing_matrix(model, params), expected.matrix, atol=1e-9)
    assert_allclose(js.score(model, data["y"], params), expected.reml)


def test_a_variance_for_each_level_of_a_mean_is_each_sample_variance():
    rng = np.random.default_rng(6)
    level = np.repeat(np.arange(5), [3, 8, 20, 2, 50])
    y = rng.normal(size=len(level)) * np.array([1.0, 0.01, 30.0, 2.0, 0.2])[level]
    fit = js.fit("y ~ C(a)", {"y": y, "a": level}, noise="variance(C(a))")
    expected = np.array([y[level == i].std(ddof=1) for i in range(5)])
    assert_allclose(fit.noise.sd, expected[level], rtol=1e-5)

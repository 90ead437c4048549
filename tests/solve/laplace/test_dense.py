"""Fits with a family against Laplace's approximation with dense matrices."""

import functools

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

import jaxsmooth as js
from jaxsmooth._solve.laplace import columns

DATA = dense.family_data(0)
X = DATA["x"]
Z = DATA["z"]
G = DATA["g"]
N = len(DATA["x"])
KNOTS = np.linspace(0, 1, 7)
SMOOTH = f"s(x, knots={KNOTS.tolist()})"
NULL = np.c_[np.ones(N), X, Z]
SPLINE = dense.root_of(dense.spline_prior(X, KNOTS))
RESPONSES = {
    "logit": ("binary", {"family": "binomial"}),
    "probit": ("successes", {"family": "binomial", "link": "probit", "trials": "trials"}),
    "cloglog": ("successes", {"family": "binomial", "link": "cloglog", "trials": "trials"}),
    "poisson": ("count", {"family": "poisson"}),
    "negative_binomial": ("clumped", {"family": "negative_binomial"}),
    "gamma": ("amount", {"family": "gamma"}),
}
EFFECTS = {
    "one": "(1 | g)",
    "slopes": "(1 + z | g)",
    "nested": "(1 | g) + (1 | site)",
    "crossed": "(1 | g) + (1 + z | rater)",
}


def terms(name, dispersion=1.0, weights=1.0):
    column, options = RESPONSES[name]
    trials = DATA["trials"] if "trials" in options else 1
    settings = {"dispersion": dispersion, "weights": weights, "trials": trials}
    return functools.partial(dense.family_terms, name, 1.0 * DATA[column], **settings)


def fitted(name, right, **more):
    column, options = RESPONSES[name]
    return js.fit(f"{column} ~ {right}", DATA, **options, **more)


def prior_root(fit):
    factors = [SPLINE * np.exp(-log_lambda / 2) / N**0.5 for log_lambda in fit.params.log_lambda]
    for name, variance in fit.variances.items():
        within = np.c_[np.ones(N), Z][:, : len(np.atleast_2d(variance))]
        within = within @ dense.root_of(np.atleast_2d(variance))
        factors.append(dense.indicators(DATA[name], DATA[name].max() + 1, within))
    return np.hstack(factors)


@pytest.mark.parametrize("effects", EFFECTS)
@pytest.mark.parametrize("name", RESPONSES)
def test_a_fit_is_the_dense_one_at_its_parameters(name, effects):
    fit = fitted(name, f"{SMOOTH} + z + offset(log(time)) + {EFFECTS[effects]}", weights="w")
    row_terms = terms(name, fit.dispersion, DATA["w"])
    expected = dense.laplace(row_terms, NULL, prior_root(fit), np.log(DATA["time"]))
    found = fit.predict(DATA, scale="link")
    assert fit.converged
    assert_allclose(found.fit, expected.eta, atol=1e-7)
    assert_allclose(found.se**2, expected.variances, rtol=1e-7)
    coding = np.linalg.slogdet(NULL.T * DATA["w"] @ NULL)[1]
    assert_allclose([fit.score, fit.edf], [expected.score - coding, expected.edf], rtol=1e-8)


@pytest.mark.parametrize("name", ["probit", "cloglog", "negative_binomial", "gamma"])
def test_reml_is_at_the_dense_minimum(name):
    fit = fitted(name, f"{SMOOTH} + z + (1 | g)")
    groups = dense.indicators(G, 18)

    def score(logs):
        root = np.c_[SPLINE * np.exp(-logs[0] / 2) / N**0.5, groups * np.exp(-logs[1] / 2)]
        return dense.laplace(terms(name, np.exp(logs[2:].sum())), NULL, root).score

    params = fit.params
    logs = np.r_[params.log_lambda, params.log_sigma, params.log_dispersion]
    for step in 1e-2 * np.eye(len(logs)):
        below = score(logs - step)
        here = score(logs)
        above = score(logs + step)
        assert abs(above - below) < 0.01 * (above + below - 2 * here)


@pytest.mark.parametrize("name", ["logit", "poisson", "gamma"])
def test_ml_maximises_the_coefficients_outside_the_approximation(name):
    fit = fitted(name, "x + z + (1 | g)", criterion="ml")
    groups = dense.indicators(G, 18)

    def score(v):
        row_terms = terms(name, np.exp(v[4:].sum()))
        return dense.laplace(row_terms, NULL, groups * np.exp(v[3]), held=v[:3]).score

    table = fit.coefficients()
    start = np.zeros(4 + (name == "gamma"))
    best = minimize(score, start, method="BFGS", jac="3-point")
    assert_allclose(-2 * fit.log_likelihood, best.fun, rtol=1e-9)
    assert_allclose([*table.estimate, np.log(fit.variances["g"]) / 2], best.x[:4], atol=2e-5)
    steps = 1e-3 * np.eye(len(start))
    corners = [[score(best.x + a + b) - score(best.x + a - b) for b in steps] for a in steps]
    opposite = [[score(best.x - a - b) - score(best.x - a + b) for b in steps] for a in steps]
    covariance = 2 * np.linalg.inv(np.add(corners, opposite) / 4e-6)[:3, :3]
    assert_allclose(table.covariance, covariance, atol=1e-4 * covariance.max())
    again = fitted(name, "x + z + (1 | g)", criterion="ml", params=fit.params)
    assert_allclose(again.fitted, fit.fitted, rtol=1e-5)


def test_the_restricted_likelihood_is_for_the_columns_of_the_formula():
    fit = fitted("poisson", "x + z + (1 | g)")
    expected = dense.laplace(terms("poisson"), NULL, prior_root(fit))
    assert_allclose(-2 * fit.log_likelihood, expected.score, rtol=1e-9)


@pytest.mark.parametrize("effects", ["slopes", "nested"])
@pytest.mark.parametrize("name", ["logit", "poisson"])
def test_gcv_is_the_formula_of_gss(name, effects):
    fit = fitted(name, f"{SMOOTH} + z + {EFFECTS[effects]}", criterion="gcv")
    y = 1.0 * DATA[RESPONSES[name][0]]

    def score(scale):
        _, eta, _, d, edf = dense.laplace(terms(name), NULL, scale * prior_root(fit))
        if name == "poisson":
            return (1.4 * (y @ d - 1) - y @ eta + np.exp(eta).sum()) / N
        cost = d.sum() / (N - edf) * np.mean(y / (1 + np.exp(eta)))
        return cost - np.mean(y * eta - np.logaddexp(0, eta))

    assert_allclose(fit.score, score(1.0), rtol=1e-8)
    below = score(0.999)
    here = score(1.0)
    above = score(1.001)
    assert abs(above - below) < 0.05 * (above + below - 2 * here)


@pytest.mark.parametrize("criterion", ["reml", "ml", "gcv"])
def test_bands_in_chunks_give_the_same_fit(criterion, monkeypatch):
    right = "s(x, k=6) * arm + s(z, k=5) + (1 + z | site) + (1 | g) + (1 | rater)"
    right = "s(x, k=6) + (1 | g)" if criterion == "gcv" else right  # which scans each parameter
    whole = fitted("poisson", right, criterion=criterion)
    monkeypatch.setattr(columns, "_HOST_CELLS", 0)
    monkeypatch.setattr(columns, "_ROWS", 50)
    chunked = fitted("poisson", right, criterion=criterion)
    assert_allclose(chunked.score, whole.score, rtol=1e-8)
    assert_allclose(chunked.fitted, whole.fitted, rtol=1e-3)


@pytest.mark.parametrize(
    "right",
    [
        's(x, bs="exp", k=6) + (1 | g)',
        's(x, bs="periodic", period=1, k=6) + s(x, z, k=10) + (1 | gr(g, by=arm))',
        "s(x, k=5) * s(z, k=4) + (z || g)",
        "s(x, k=6) + (s(x, k=4) | g)",
    ],
)
def test_no_parameter_of_any_term_can_be_improved(right):
    fit = fitted("poisson", right)
    assert fit.converged
    for field, values in vars(fit.params).items():
        for step in np.r_[np.eye(len(values)), -np.eye(len(values))]:
            moved = values * (1 + 0.05 * step) if field == "theta" else values + 0.05 * step
            params = js.Params(**vars(fit.params) | {field: moved})
            assert fitted("poisson", right, params=params).score > fit.score - 1e-6

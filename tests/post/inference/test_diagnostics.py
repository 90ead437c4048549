"""The Q-Q plot and the autocorrelation: their rates under a true model, and their invariances."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, special, stats

import jaxsmooth as js
from jaxsmooth._post.inference import intervals
from jaxsmooth._post.inference.autocorrelation import autocorrelation
from jaxsmooth._post.inference.drawn_residuals import at_posterior_draw, quantile_residuals
from jaxsmooth._post.inference.leverage import standardized_residuals

pytestmark = pytest.mark.filterwarnings("ignore:.*Laplace")
FORMULA = "y ~ t + (1 | g)"
OPTIONS = {
    "gaussian": {"criterion": "reml"},
    "binary": {"family": "binomial"},
    "binomial": {"family": "binomial", "trials": 6},
    "poisson": {"family": "poisson"},
    "negative_binomial": {"family": "negative_binomial"},
    "gamma": {"family": "gamma"},
}


def panel(kind, seed, sizes, mean=0.0, sd=1.0, repeats=1, serial=0.0, weighted=False):
    """Groups of these sizes. `serial` is the sd of an AR(1) term in eta, with phi = 0.8."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(len(sizes)), sizes)
    t = np.concatenate([np.arange(size) for size in sizes])
    drift = rng.normal(size=len(g))
    for row in np.flatnonzero(t):
        drift[row] = 0.8 * drift[row - 1] + 0.6 * drift[row]
    eta = mean + 0.05 * t + rng.normal(0, sd, len(sizes))[g] + serial * drift
    g, t, eta = (np.repeat(column, repeats) for column in (g, t, eta))
    w = np.exp(weighted * rng.normal(size=len(sizes)))[g]
    draw = {
        "gaussian": lambda: rng.normal(eta, w**-0.5),
        "binary": lambda: rng.binomial(1, special.expit(eta)),
        "binomial": lambda: rng.binomial(6, special.expit(eta)),
        "poisson": lambda: rng.poisson(np.exp(eta)),
        "negative_binomial": lambda: rng.poisson(rng.gamma(2, np.exp(eta) / 2)),
        "gamma": lambda: rng.gamma(2 * w, np.exp(eta) / (2 * w)),
    }
    return pd.DataFrame({"g": g, "t": t, "y": draw[kind](), "w": w})


def frequencies(data):
    return data[["g", "t", "y"]].value_counts().rename("w").reset_index()


def quantiles(fit):
    gaussian = fit._record.spec.family is None
    return np.sort((standardized_residuals if gaussian else quantile_residuals)(fit._record))


def correlations(fit, series=None):
    return autocorrelation(fit._record, series, None)


def distances(fit):
    found = correlations(fit)
    return (found.observed - found.expected) / found.sd


def assert_same_autocorrelation(fit, other):
    assert_allclose(correlations(fit)[1:], correlations(other)[1:], atol=1e-4)


TRUE_MODELS = {
    "unequal groups": ("gaussian", {"sizes": [1, 1, 1, 1, 2, 6] * 50, "sd": 3}),
    "precisions": ("gaussian", {"sizes": [4] * 100, "weighted": True}),
    "sparse counts": ("poisson", {"sizes": [4] * 200, "mean": -1, "sd": 2}),
    "large counts": ("poisson", {"sizes": [3] * 150, "mean": 3}),
    "table of counts": ("poisson", {"sizes": [4] * 25, "repeats": 8}),
    "binary": ("binary", {"sizes": [4] * 200, "mean": -1, "sd": 2}),
    "binary table": ("binary", {"sizes": [4] * 25, "mean": -1, "repeats": 8}),
    "trials": ("binomial", {"sizes": [4] * 100, "mean": -1, "sd": 1.5}),
    "clumped": ("negative_binomial", {"sizes": [4] * 100, "sd": 1.5}),
    "amounts": ("gamma", {"sizes": [4] * 100, "weighted": True}),
}


@pytest.mark.parametrize("count", [12, pytest.param(100, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", TRUE_MODELS)
def test_a_true_model_passes_both_checks(name, count):
    kind, design = TRUE_MODELS[name]
    lags = []
    residuals = []
    for seed in range(count):
        data = panel(kind, seed, **design)
        data = frequencies(data) if "repeats" in design else data
        fit = js.fit(FORMULA, data, weights="w", **OPTIONS[kind])
        lags.extend(distances(fit))
        residuals.append(quantiles(fit))
    assert np.mean(np.abs(lags) > 1.96) < 0.05 + 3 * (0.05 * 0.95 / len(lags)) ** 0.5
    assert abs(np.mean(lags)) < 0.5 and 0.55 < np.std(lags) < 1.3
    assert abs(np.std(residuals) - 1) < 0.04 and abs(np.mean(residuals)) < 0.04
    # Each plot is tested alone. Pooled, a hundred would show the bias of Laplace's estimates.
    rejected = sum(stats.kstest(plot, "norm").pvalue < 0.05 for plot in residuals)
    assert rejected <= stats.binom.ppf(0.99, count, 0.05)


def test_the_band_allows_for_the_bias_of_gcv():
    data = panel("gaussian", 0, [4] * 2000)
    fit = js.fit(FORMULA, data, criterion="gcv")
    assert abs(distances(fit)).max() < 3
    errors = fit.whitened_residuals.reshape(-1, 4)
    lag_one = (errors[:, 1:] * errors[:, :-1]).mean() / (errors**2).mean()
    assert_allclose(correlations(fit).observed[0], lag_one)


@pytest.mark.parametrize("kind", OPTIONS)
def test_serial_correlation_is_found(kind):
    data = panel(kind, 0, [20] * 60, serial=1.5 if kind == "binary" else 0.8)
    assert distances(js.fit(FORMULA, data, **OPTIONS[kind]))[0] > 3


@pytest.mark.parametrize(
    ("truth", "kind"), [("negative_binomial", "poisson"), ("gamma", "gaussian")]
)
def test_a_wrong_family_is_found(truth, kind):
    fit = js.fit(FORMULA, panel(truth, 0, [6] * 100, mean=1.5), **OPTIONS[kind])
    assert stats.kstest(quantiles(fit), "norm").pvalue < 1e-4


@pytest.mark.parametrize("noise", [None, "ar1(t | g)"])
def test_gaussian_checks_match_the_dense_hat_matrix(noise, monkeypatch):
    data = panel("gaussian", 1, [1, 3, 8] * 12, serial=1.0, weighted=True)
    data = data.assign(h=data.g // 6, c=data.index % 5)
    data["y"] += np.sin(data.h * 2) * 2 + data.c / 2
    formula = "y ~ t + (t | g) + (1 | h) + (1 | c)"
    fit = js.fit(formula, data, weights="w", noise=noise, criterion="reml")
    g, t, h, c = (data[column].to_numpy() for column in "gthc")
    same = g[:, None] == g
    line = np.c_[np.ones(len(t)), t]
    within = same * fit.noise.phi ** abs(t[:, None] - t) * np.outer(fit.noise.sd, fit.noise.sd)
    total = within + same * (line @ fit.variances["g"] @ line.T)
    total += fit.variances["h"] * (h[:, None] == h) + fit.variances["c"] * (c[:, None] == c)
    inverse = np.linalg.inv(total)
    root = linalg.cholesky(within, lower=True)
    projection = inverse - inverse @ line @ np.linalg.solve(
        line.T @ inverse @ line, line.T @ inverse
    )
    covariance = root.T @ projection @ root
    variances = covariance.diagonal()
    monkeypatch.setattr(intervals, "_CELLS", 1)  # so that the rows come in several chunks
    expected = root.T @ projection @ data.y / variances**0.5
    assert_allclose(standardized_residuals(fit._record), expected, atol=1e-6)
    found = correlations(fit)
    for lag, pairs in enumerate(found.pairs, 1):
        partners = same & (t[:, None] + lag == t)
        scale = pairs * variances.mean()
        assert_allclose(found.expected[lag - 1], covariance[partners].sum() / scale, atol=1e-6)
        assert_allclose(found.sd[lag - 1], (variances @ partners @ variances) ** 0.5 / scale, 1e-6)


def test_the_draw_has_the_exact_posterior_of_groups_without_events():
    """That is skewed, and a normal approximation has a mean rate 20% too high or more."""
    data = panel("poisson", 0, [4] * 4000, mean=-1, sd=2)
    fit = js.fit("y ~ (1 | g)", data, family="poisson", criterion="ml")
    empty = data.groupby("g").y.transform("sum") == 0
    eta = np.linspace(-15, 5, 2001)
    prior = stats.norm.pdf(eta, fit.coefficients().estimate[0], fit.variances["g"] ** 0.5)
    exact = np.average(np.exp(eta), weights=prior * np.exp(-4 * np.exp(eta)))
    assert_allclose(at_posterior_draw(fit._record).mean[empty].mean(), exact, rtol=0.12)


@pytest.mark.parametrize("kind", ["binary", "binomial", "poisson", "negative_binomial"])
def test_weights_are_repeated_rows(kind):
    data = panel(kind, 2, [5] * 12, repeats=6)
    rows = js.fit(FORMULA, data, **OPTIONS[kind])
    table = js.fit(FORMULA, frequencies(data), weights="w", **OPTIONS[kind])
    assert_allclose(quantiles(table), quantiles(rows), atol=1e-3)
    assert_same_autocorrelation(table, rows)


def test_trials_are_like_their_rows():
    data = panel("binary", 3, [5] * 30, repeats=6)
    counts = data.groupby(["g", "t"], as_index=False).y.sum().assign(m=6)
    empty = counts.assign(y=0, m=0)
    rows = js.fit(FORMULA, data, family="binomial")
    trials = js.fit(FORMULA, pd.concat([counts, empty]), family="binomial", trials="m")
    assert_same_autocorrelation(trials, rows)
    assert len(quantiles(trials)) == len(counts)
    assert stats.ks_2samp(quantiles(trials), quantiles(rows)).pvalue > 0.01


@pytest.mark.parametrize("kind", OPTIONS)
def test_order_units_origin_and_coding_change_nothing(kind):
    data = panel(kind, 4, [6] * 20, repeats=2).assign(arm=lambda rows: rows.g % 2)
    other = data.sample(frac=1, random_state=0)
    other = other.assign(t=2000 + other.t / 12, g=[f"n{g:02}" for g in other.g])
    other["arm"] = other.arm.map({0: "control", 1: "drug"})
    if kind in ("gaussian", "gamma"):
        other["y"] *= 1000
    formula = "y ~ t + C(arm) + (1 | g)"
    fit, changed = (js.fit(formula, rows, **OPTIONS[kind]) for rows in (data, other))
    assert_allclose(quantiles(changed), quantiles(fit), atol=1e-3)
    assert_same_autocorrelation(changed, fit)
    np.testing.assert_array_equal(quantiles(fit), quantiles(fit))


def test_a_level_without_events_has_no_outliers():
    data = panel("poisson", 5, [6] * 60, mean=1).assign(arm=lambda rows: rows.g % 6)
    with pytest.warns(UserWarning, match="arm"):
        fit = js.fit(
            "y ~ C(arm) + (1 | g)", data.assign(y=data.y * (data.arm < 2)), family="poisson"
        )
    assert abs(quantiles(fit)).max() < 4.5


def test_vast_weights_are_sampled():
    data = {"y": [0, 1], "w": [3e9, 1e9]}
    found = quantiles(js.fit("y ~ 1", data, family="binomial", weights="w"))
    assert len(found) < 1e6 and stats.kstest(found, "norm").statistic < 0.01


def test_a_row_that_is_fitted_exactly_has_no_standardised_residual():
    fit = js.fit("y ~ arm", {"arm": [*"aaab"], "y": [1.0, 2.0, 6.0, 9.0]})
    assert_allclose(quantiles(fit), np.array([-2, -1, 3]) / (7 * 2 / 3) ** 0.5)


MONTH = 's(month, bs="periodic", period=12, k=5)'


@pytest.mark.parametrize(
    ("terms", "series"),
    [
        (f"{MONTH} + t", "t"),
        (f"{MONTH} + year", "year, month"),
        (MONTH, "row order"),
        (f"{MONTH} + (1 | year)", "month | year"),
        ("s(month, k=5) + t", "t"),
        ("s(x, k=5) + log(t)", "log(t)"),
        ("s(x, k=5) + date", "date"),
        ("s(year, k=5) + x", "year"),
        ("s(dose, k=5) + x + (1 | year)", "x | year"),
        ("dose + (1 | year)", "row order | year"),
    ],
)
def test_the_time_is_guessed(terms, series):
    rng = np.random.default_rng(0)
    t = np.arange(96)
    data = {"t": t + 1, "month": t % 12, "year": t // 12, "dose": t // 12 * 2.0}
    data |= {"x": rng.random(96), "y": rng.normal(size=96)}
    data["date"] = np.datetime64("2020-01-01") + rng.integers(1, 30, 96).cumsum()
    assert correlations(js.fit(f"y ~ {terms}", data, criterion="reml")).series == series

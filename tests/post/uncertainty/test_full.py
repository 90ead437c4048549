"""Intervals that allow for the error of the tuned parameters."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsmooth as js

FULL = {"uncertainty": "full"}


def trial(seed, subjects=10):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(subjects), 8)
    x = rng.random(len(g))
    effects = rng.normal(0, 0.5, subjects)
    y = np.sin(6 * x) + effects[g] + rng.normal(0, 0.5, len(g))
    return {"y": y, "x": x, "g": g, "arm": g % 2 == 0, "count": rng.poisson(np.exp(y))}


def test_least_squares_gets_students_intervals():
    fit = js.fit("y ~ x", {name: values[:7] for name, values in trial(0).items()})
    for interval in ("confidence", "prediction"):
        plain = fit.predict({"x": [0.2, 3]}, interval=interval)
        full = fit.predict({"x": [0.2, 3]}, interval=interval, level=0.9, **FULL)
        assert_allclose(full.se, plain.se)
        assert_allclose(full.upper, plain.fit + stats.t.ppf(0.95, 5) * plain.se)


@pytest.mark.parametrize("subjects", [3, 6, 20])
def test_a_balanced_mean_gets_the_t_interval_of_the_subjects_means(subjects):
    data = trial(1, subjects)
    data["y"] += 30 * np.sin(data["g"])
    means = data["y"].reshape(subjects, -1).mean(1)
    expected = stats.ttest_1samp(means, 0).confidence_interval()
    found = js.fit("y ~ (1 | g)", data).predict({"g": [0]}, random=False, **FULL)
    assert_allclose([found.lower[0], found.upper[0]], expected, rtol=0.03)


def test_the_shift_of_an_estimate_adds_to_its_variance():
    """Kass and Steffey's term, from finite differences of fits at given parameters."""
    data = trial(2, 60)
    at = {"x": np.linspace(0, 1, 9)}
    fit = js.fit("y ~ s(x, k=10)", data, criterion="reml")
    near = [
        js.fit("y ~ s(x, k=10)", data, criterion="reml", params=js.Params(log_lambda=nudged))
        for nudged in fit.params.log_lambda + np.array([[-0.05], [0.05]])
    ]
    curvature = (near[0].score - 2 * fit.score + near[1].score) / 0.05**2
    slopes = (near[1].curves(at).fit - near[0].curves(at).fit) / 0.1
    added = fit.curves(at, **FULL).se ** 2 - fit.curves(at).se ** 2
    assert added.sum() == pytest.approx((slopes**2).sum() * 2 / curvature, rel=0.25)


def test_a_smooth_that_was_tuned_to_a_line_may_still_bend():
    x = np.linspace(0, 1, 80)
    fit = js.fit("y ~ s(x, k=8)", {"x": x, "y": x + (-1) ** np.arange(80)}, criterion="reml")
    at = {"x": [0.5]}
    assert fit.curves(at, derivative=2).se < 1e-4
    assert fit.curves(at, derivative=2, **FULL).se > 0.5


@pytest.mark.parametrize(
    ("response", "options"),
    [("y", {}), ("y", {"noise": "variance(arm)"}), ("count", {"family": "poisson"})],
)
def test_every_door_keeps_its_estimates_and_takes_remls_limits(response, options):
    formula = f"{response} ~ s(x, k=8) + arm + (1 | g)"
    data = trial(3)
    gcv, reml = (js.fit(formula, data, criterion=name, **options) for name in ("gcv", "reml"))
    at = {"x": [0.1, 0.5, 0.8]}
    for ask in (
        lambda fit, **more: fit.predict(at | {"arm": True, "g": [0, 2, 99]}, **more),
        lambda fit, **more: fit.curves(at, simultaneous=True, **more),
        lambda fit, **more: fit.term("s(x)", at, **more),
        lambda fit, **more: fit.difference("arm", at, **more),
    ):
        found = ask(gcv, **FULL)
        wanted = ask(reml, **FULL)
        plain = ask(reml)
        assert_array_equal(found.fit, ask(gcv).fit)
        assert_allclose([found.lower, found.upper], [wanted.lower, wanted.upper], rtol=1e-5)
        assert (wanted.lower < plain.lower).all() and (wanted.upper > plain.upper).all()
    gap = found.fit - wanted.fit
    assert_allclose(found.se**2, wanted.se**2 + gap**2, rtol=1e-5)


def test_other_words_are_refused(base_fit):
    with pytest.raises(ValueError, match=r"uncertainty.*conditional.*full"):
        base_fit.curves(uncertainty=True)


@pytest.mark.slow
def test_new_groups_are_covered_under_gcv():
    """The default covers 84% here. The margin is about four standard errors."""
    at = {"x": np.linspace(0.05, 0.95, 10), "g": -1}
    covered = []
    for seed in range(400):
        found = js.fit("y ~ s(x) + (1 | g)", trial(seed)).predict(at, **FULL)
        lower, upper = stats.norm.cdf([found.lower, found.upper], np.sin(6 * at["x"]), 0.5)
        covered.append(upper - lower)
    assert np.mean(covered) == pytest.approx(0.95, abs=0.02)

"""Draws are compared with dense covariances, made from the numbers that a fit reports."""

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import jaxsmooth as js

DRAWS = 20_000


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(3)
    g = np.repeat(np.arange(8), 6)
    h = rng.integers(4, size=48)
    t = np.tile([0.0, 1, 2, 4, 5, 8], 8)
    x = 5 + rng.normal(size=48)
    w = rng.uniform(0.5, 3, 48)
    noise = rng.normal(size=(8, 6)).cumsum(1).ravel() / 2
    effects = rng.normal(size=(3, 8))[:, g]
    y = (
        2 * effects[0]
        + effects[1] * x
        + 2 * effects[2] * np.sin(t / 2)
        + 2 * rng.normal(size=4)[h]
        + noise
    )
    columns = {"y": y, "x": x, "t": t, "g": g, "h": h, "w": w, "top": g // 2}
    order = rng.permutation(48)
    return {k: v[order] for k, v in (columns | {"arm": np.array([*"ab"])[g % 2]}).items()}


def alike(codes):
    return codes[:, None] == codes


def assert_normal(draws, mean, covariance):
    """Whitened, each sample moment is within five and a half standard errors."""
    white = np.linalg.solve(np.linalg.cholesky(covariance), (draws - mean).T)
    error = 5.5 / len(draws) ** 0.5
    np.testing.assert_allclose(white.mean(1), 0, atol=error)
    unit = np.eye(len(white))
    np.testing.assert_allclose((np.cov(white) - unit) / (1 + unit) ** 0.5, 0, atol=error)


def test_slopes_and_crossed_effects_are_drawn_around_the_curve_and_the_offset(data):
    fit = js.fit("y ~ s(t) + offset(w) + (x | g) + (1 | h)", data, criterion="reml", weights="w")
    z = np.c_[np.ones(48), data["x"]]
    slopes = z @ fit.variances["g"] @ z.T * alike(data["g"])
    crossed = fit.variances["h"] * alike(data["h"])
    noise = np.diag(fit.sigma2 / data["w"])
    for random, covariance in ((False, slopes + crossed), ("g", crossed), (True, 0)):
        mean = fit.predict(data, random=random).fit
        assert_normal(fit.simulate(DRAWS, random=random), mean, covariance + noise)


def test_nested_groups_have_the_variance_of_their_class(data):
    params = js.Params(log_sigma=[-1.0, 0.0, -2.0])
    fit = js.fit("y ~ (1 | top) + (1 | gr(g, by=arm))", data, params=params)
    by_arm = np.array([fit.variances["g"][arm] for arm in data["arm"]])
    covariance = fit.variances["top"] * alike(data["top"]) + by_arm * alike(data["g"])
    mean = fit.predict(data, random=False).fit
    assert_normal(fit.simulate(DRAWS), mean, covariance + fit.sigma2 * np.eye(48))


def test_subject_curves_have_the_roughness_that_their_variance_gives(data):
    """The penalty is the prior's precision, so each bend's roughness is a chi-squared variable."""
    params = js.Params(log_sigma=[0.0, 0.0, -14.0], cholesky=[0.0])
    fit = js.fit("y ~ (s(t) | g)", data, params=params, criterion="reml")
    rows = np.flatnonzero(data["g"] == 0)
    rows = rows[np.argsort(data["t"][rows])]
    spline = CubicSpline(data["t"][rows], fit.simulate(DRAWS)[:, rows].T, bc_type="natural")
    roughness = 8 * (spline(np.linspace(0.02, 7.98, 200), 2) ** 2).mean(0)
    assert roughness.mean() == pytest.approx(4 * fit.variances["g: s(t)"], rel=0.03)


@pytest.mark.parametrize("length", [3.0, -3.0])
def test_noise_has_its_correlation_over_gaps_and_its_sds(data, length):
    params = js.Params(correlation_length=[length], log_sd=[0.7, -0.3])
    noise = "ar1(t | g) + variance(arm) + variance(x)"
    fit = js.fit("y ~ t", data, noise=noise, weights="w", params=params)
    correlation = fit.noise.phi ** abs(data["t"][:, None] - data["t"]) * alike(data["g"])
    covariance = correlation * np.outer(fit.noise.sd, fit.noise.sd)
    assert_normal(fit.simulate(DRAWS), fit.fitted, covariance)


def test_slopes_far_from_zero_lose_no_digits(data):
    near, far = (
        js.fit("y ~ x + (x | g)", data | {"x": data["x"] + shift}, criterion="reml").simulate(5)
        for shift in (0, 1e8)
    )
    np.testing.assert_allclose(far, near, atol=1e-4)


def test_a_variance_beyond_its_bound_is_drawn_as_reported(data):
    with pytest.warns(UserWarning):
        fit = js.fit("y ~ (1 | g)", data | {"y": data["y"] + 3e7 * data["g"]}, criterion="reml")
    assert fit.simulate(DRAWS).var() == pytest.approx(fit.variances["g"], rel=0.03)


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative_binomial", "gamma"])
def test_a_family_has_its_mean_and_variance(data, family):
    rng = np.random.default_rng(0)
    trials = 1 + data["h"] * 3
    scale = trials if family == "binomial" else 1
    y = rng.poisson(rng.gamma(2, 2 * data["w"]))
    keywords = {}
    if family == "binomial":
        y = rng.binomial(trials, 0.3)
        keywords = {"trials": trials, "link": "cloglog"}
    elif family == "gamma":
        y = y + 0.5
        keywords = {"weights": "w"}
    fit = js.fit("y ~ x + offset(log(w))", data | {"y": y}, family=family, **keywords)
    draws = fit.simulate(DRAWS)
    mean = fit.fitted * scale
    variance = {
        "binomial": mean * (1 - fit.fitted),
        "poisson": mean,
        "negative_binomial": mean + fit.dispersion * mean**2,
        "gamma": fit.dispersion * mean**2 / data["w"],
    }[family]
    white = (draws - mean) / variance**0.5
    np.testing.assert_allclose(white.mean(0), 0, atol=5.5 / DRAWS**0.5)
    np.testing.assert_allclose(white.var(0), 1, atol=0.12)
    assert white.var() == pytest.approx(1, abs=0.015)
    assert (draws == draws.round()).all() == (family != "gamma")


def test_a_family_draws_its_effects_on_the_scale_of_the_link(data):
    y = np.random.default_rng(0).gamma(50, np.exp(data["g"] / 4))
    fit = js.fit("y ~ (1 | g)", data | {"y": y}, family="gamma")
    first, second = np.log(fit.simulate(DRAWS)[:, data["g"] == 0]).T[:2]
    assert np.cov(first, second)[0, 1] == pytest.approx(fit.variances["g"], rel=0.06)


def test_rows_that_are_not_in_use_are_nan_and_change_nothing(data):
    used = np.arange(48) > 1
    holed = data | {"x": np.r_[np.nan, data["x"][1:]], "w": data["w"] * (np.arange(48) != 1)}
    with pytest.warns(UserWarning, match="Dropped 1"):
        draws = js.fit("y ~ x + (1 | g)", holed, weights="w").simulate(3)
    rest = js.fit("y ~ x + (1 | g)", {k: v[used] for k, v in data.items()}, weights="w")
    assert np.isnan(draws[:, ~used]).all()
    np.testing.assert_allclose(draws[:, used], rest.simulate(3), atol=1e-5)


def test_draws_depend_on_the_seed_alone(base_fit):
    state = np.random.get_state()[1].copy()
    many = base_fit.simulate(3000, seed=5)  # several blocks
    np.testing.assert_array_equal(base_fit.simulate(seed=5), many[:1])
    np.testing.assert_array_equal(base_fit.simulate(2600, seed=5), many[:2600])
    assert len(np.unique(np.r_[many[:, 0], base_fit.simulate(100, seed=6)[:, 0]])) == 3100
    np.testing.assert_array_equal(np.random.get_state()[1], state)


def test_refusals_name_their_cause(data, base_fit):
    for keywords, message in (
        ({"n": 0}, "n must be"),
        ({"n": 2.5}, "n must be"),
        ({"n": 10**12}, "too large"),
        ({"seed": None}, "seed must be"),
        ({"random": "h"}, "random must be"),
    ):
        with pytest.raises(ValueError, match=message):
            base_fit.simulate(**keywords)
    with pytest.raises(ValueError, match="batches"):
        js.fit("y ~ x", lambda: iter([data])).simulate()
    with pytest.raises(ValueError, match="repeats of its row"):
        js.fit("h ~ x", data, family="poisson", weights="w").simulate()
    with pytest.raises(ValueError, match="too large to draw"):
        vast = js.Params(log_sigma=[-8.0])
        js.fit("h ~ (1 | g)", data, family="poisson", params=vast).simulate(100)


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        ("y ~ s(t) + offset(x) + (x | g) + (1 | h)", {"weights": "w"}),
        ("y ~ x + (1 | gr(g, by=arm))", {"noise": "ar1(t | g) + variance(arm)"}),
        ("h ~ x + (1 | top/g)", {"family": "poisson"}),
        ("h ~ x + (1 | g)", {"family": "binomial", "trials": "m"}),
    ],
)
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_the_fits_own_rows_as_data_give_the_same_draws(data, formula, keywords):
    data = data | {"m": 3 + data["top"]}
    fit = js.fit(formula, data, criterion="reml", **keywords)
    rows = {name: column for name, column in data.items() if name != formula[0]}
    for random in (False, True):
        expected = fit.simulate(3, seed=2, random=random)
        np.testing.assert_allclose(fit.simulate(3, seed=2, random=random, data=rows), expected)


def test_other_rows_are_told_how_to_give_their_trials(data):
    data = data | {"failures": 3 - data["h"]}
    with pytest.raises(ValueError, match="name of a column"):
        js.fit("h ~ x", data, family="binomial", trials=np.full(48, 3)).simulate(data=data)
    fit = js.fit("cbind(h, failures) ~ x", data, family="binomial")
    with pytest.raises(ValueError, match="sum of cbind's"):
        fit.simulate(data={"x": [5.0]})
    assert fit.simulate(data={"x": [5.0], "h": [0], "failures": [1000]}) > 100


def test_a_larger_trial_has_new_subjects_with_the_fits_covariance(data):
    fit = js.fit("y ~ t + arm + (1 | g)", data, criterion="reml", noise="ar1(t | g)")
    g = np.repeat([0, 20, 21], 3)
    t = np.tile([0.0, 3, 1], 3)
    new = {"g": g, "t": t, "arm": np.array([*"ab"])[g % 2]}
    serial = fit.sigma2 * fit.noise.phi ** abs(t - t[:, None])
    for random, is_drawn in ((False, g >= 0), (True, g > 0)):
        covariance = (fit.variances["g"] * is_drawn + serial) * alike(g)
        mean = fit.predict(new, random=random).fit
        assert_normal(fit.simulate(DRAWS, random=random, data=new), mean, covariance)


def test_other_rows_need_the_models_columns_and_keep_their_places(data):
    fit = js.fit("y ~ x + arm + (1 | g)", lambda: iter([data]))
    new = {"x": [4.0, np.nan, 6.0], "arm": ["a", "a", "b"], "g": [50, 51, 52]}
    with pytest.warns(UserWarning, match="missing"):
        assert np.isnan(fit.simulate(data=new)).tolist() == [[False, True, False]]
    for rows, message in (({"x": [4.0], "arm": ["a"]}, "'g'"), (new | {"arm": [*"abz"]}, "'z'")):
        with pytest.raises(ValueError, match=message):
            fit.simulate(data=rows)

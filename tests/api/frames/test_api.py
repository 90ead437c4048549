"""The keywords of `fit`, and models at the edge of what the data can support."""

import pickle

import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

MODEL = "y ~ s(x) + (1 | g)"
pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"criterion": "aic"}, "criterion must be 'gcv' or"),
        ({"criterion": "ubre"}, "needs the known noise variance"),
        ({"criterion": "ubre", "sigma2": 0}, "sigma2 must be a positive"),
        ({"criterion": "reml", "alpha": 2}, "REML has none"),
        ({"sigma2": 1}, "sigma2= goes with"),
        ({"alpha": np.nan}, "alpha must be"),
        ({"alpha": "1.4"}, "alpha must be"),
        ({"alpha": 0.05}, "alpha must be at least 1"),
        ({"missing": None}, "missing must be"),
        ({"progress": "no"}, "progress must be"),
        ({"weights": "Z"}, "Did you mean z"),
        ({"weights": np.ones(5)}, "'weights=' has 5"),
        ({"weights": np.zeros(200)}, "positive weight"),
        ({"optimizer": "adam"}, "optax"),
        ({"optimizer": optax.adam}, "optax"),
        ({"params": [0, 0]}, "must be a Params"),
        ({"params": js.Params(log_lambda=[0, 0], log_sigma=[0])}, "log_lambda"),
        ({"params": js.Params(log_lambda=[0], log_sigma=[])}, "log_sigma"),
        ({"params": js.Params(log_lambda=[np.nan], log_sigma=[0])}, "log_lambda"),
    ],
)
def test_bad_keywords(base, options, message):
    with pytest.raises(ValueError, match=message):
        js.fit(MODEL, base, **options)


def test_params_skip_tuning(base, base_fit, same):
    same(js.fit(MODEL, base, params=base_fit.params), base_fit, tolerance=1e-9)
    fit = js.fit(MODEL, base, params=js.Params(log_lambda=[-3], log_sigma=[2]))
    assert fit.score > base_fit.score
    assert_allclose(fit.variances["g"], fit.sigma2 * np.exp(-2))


@pytest.mark.slow
def test_an_optax_optimizer(base, base_fit):
    assert_allclose(js.fit(MODEL, base, optimizer=optax.lbfgs()).score, base_fit.score, rtol=1e-6)


def test_a_search_that_stalls_warns(base):
    with pytest.warns(UserWarning, match="search stopped"):
        fit = js.fit(MODEL, base, optimizer=optax.sgd(0.0))
    assert not fit.converged


def test_offsets_are_added_to_the_fit(base, base_fit):
    data = base | {"y": base["y"] + base["z"], "size": np.exp(base["z"])}
    fit = js.fit(f"{MODEL} + offset(log(size))", data)
    assert_allclose(fit.fitted, base_fit.fitted + base["z"], atol=1e-6)
    assert_allclose(fit.residuals, base_fit.residuals, atol=1e-6)
    assert_allclose(fit.predict(data).fit, fit.fitted, atol=1e-9)


def test_fits_pickle(base, base_fit):
    copy = pickle.loads(pickle.dumps(base_fit))
    np.testing.assert_array_equal(copy.predict(base).upper, base_fit.predict(base).upper)


def test_few_distinct_x(base, same):
    five = js.fit("y ~ s(x, k=20)", base | {"x": np.round(4 * base["x"])})
    assert 2 < five.edf <= 5
    two = base | {"x": np.round(base["x"])}
    line = js.fit("y ~ x + (1 | g)", two)
    same(js.fit(MODEL, two), line)
    same(js.fit('y ~ s(x, bs="exp") + (1 | g)', two), line)
    with pytest.raises(ValueError, match="two distinct values of x"):
        js.fit(MODEL, base | {"x": 3})


def test_few_or_small_groups(base):
    with pytest.raises(ValueError, match="g has only one group"):
        js.fit(MODEL, base | {"g": "a"})
    with pytest.raises(ValueError, match="Every group of g is a single row"):
        js.fit(MODEL, base | {"g": np.arange(200)})
    fit = js.fit(MODEL, base | {"g": np.where(base["g"] < 18, base["g"], np.arange(200))})
    assert fit.converged
    assert 0.06 < fit.sigma2 < 0.12


def test_no_group_variance(base):
    noise = base["z"] - (np.bincount(base["g"], base["z"]) / 10)[base["g"]]
    data = base | {"y": np.sin(2 * np.pi * base["x"]) + 0.3 * noise}
    fit = js.fit(MODEL, data)
    assert fit.converged
    assert fit.variances["g"] < 1e-6
    assert_allclose(fit.fitted, js.fit("y ~ s(x)", data).fitted, atol=1e-4)


@pytest.mark.parametrize("criterion", ["gcv", "reml"])
@pytest.mark.parametrize(("level", "slope"), [(0, 0), (0.1, 0), (2, 3)])
def test_exact_fits_are_finite_and_flagged(base, level, slope, criterion):
    y = level + slope * base["x"]
    with pytest.warns(UserWarning, match="reproduces the response"):
        fit = js.fit(MODEL, base | {"y": y}, criterion=criterion)
    assert_allclose(fit.fitted, y, atol=1e-10)
    assert np.isfinite([fit.score, fit.edf, fit.sigma2, fit.variances["g"]]).all()
    assert_allclose(fit.predict(base).se, 0, atol=1e-8)


@pytest.mark.parametrize(
    ("extra", "named"), [("z + twice", "'twice'"), ("z + fixed", "'fixed'"), ("z + x", "'x'")]
)
def test_collinear_columns_are_named(base, same, extra, named):
    data = base | {"twice": 2 * base["z"] + 1, "fixed": 0.1}
    with pytest.warns(UserWarning, match=f"left out: {named}\\."):
        fit = js.fit(f"{MODEL} + {extra}", data)
    same(fit, js.fit(f"{MODEL} + z", base))


def test_one_subject_per_treatment_is_flagged(base):
    with pytest.warns(UserWarning, match="g is not identified"):
        fit = js.fit(f"{MODEL} + arm", base | {"g": base["g"] % 3})
    assert fit.variances["g"] < 1e-8


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(x) + (1 | g/arm)", "g and g:arm split the rows into the same groups"),
        ("s(x) + (1 | arm) + (1 | twin)", "arm and twin split the rows into the same groups"),
        ("s(x) + (1 + twin | g)", "twin is constant within each group of g"),
        ("s(coded)", "coded runs from .* so far from the rest"),
        ("s(far)", "far runs from .* so far from the rest"),
        ("s(x) + (1 | blank)", "'blank' has empty text"),
    ],
)
def test_doubtful_models_are_flagged(base, right, message):
    data = base | {"twin": base["g"] % 3, "blank": np.where(base["g"], base["g"].astype(str), "")}
    data |= {"coded": np.append(base["x"][1:], 999_999_999), "far": np.append(base["x"][1:], -9999)}
    with pytest.warns(UserWarning, match=message):
        js.fit(f"y ~ {right}", data)


def test_params_beyond_the_pole_are_flagged(base):
    with pytest.warns(UserWarning, match="beyond the pole"):
        js.fit(MODEL, base, alpha=5, params=js.Params(log_lambda=[-30], log_sigma=[-3]))


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("s(x) + C(one)", "only one level"),
        ("s(x) + C(z)", "different level in every row"),
        ("s(x) + (1 + one | g)", "needs it to vary"),
        ("s(x) + (1 | gr(arm, by=g))", "one level of 'g' in each group"),
        ('s(g, bs="periodic", period=1)', "same point of its period"),
        ("s(x, knots=[5, 6, 7])", "outside its data"),
        ('s(x, bs="exp", theta=1000)', "too large"),
        ("s(x) + tiny", "'tiny' is too small"),
        ("C(x) + C(g) + z", "too many for 200 rows"),
    ],
)
def test_models_that_the_data_cannot_support(base, right, message):
    with pytest.raises(ValueError, match=message):
        js.fit(f"y ~ {right}", base | {"one": 1, "tiny": 1e-200 * base["z"]})


@pytest.mark.parametrize(
    ("right", "remedy"),
    [
        ('s(x, k="all")', "k=50"),
        ("s(x, k=2000) * s(z, k=2000)", "k=50"),
        ("C(a)", r"\(1 \| g\)"),
        ("(1 | a) + (1 | b)", "crossed"),
    ],
)
def test_models_too_large_for_memory(right, remedy):
    rng = np.random.default_rng(0)
    data = {name: rng.random(10**6) for name in "xyz"}
    data |= {name: rng.integers(0, 400_000, 10**6) for name in "ab"}
    with pytest.raises(ValueError, match=f"needs about [0-9,]+ GB.*{remedy}"):
        js.fit(f"y ~ {right}", data)

import dataclasses

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxsmooth as js
from jaxsmooth._fit import degrees
from jaxsmooth._fit.fitting import fit_design, tune_problem
from jaxsmooth._solve.equations.problem import make_problem

KNOTS = np.linspace(1, 4, 9)
SMOOTH = f"s(x, knots={KNOTS.tolist()}, df=4)"


def grouped():
    x, g, y = dense.grouped_data(1, n=90, groups=9)
    z = np.random.default_rng(1).normal(size=90)
    return pd.DataFrame({"x": x, "g": g, "y": y, "z": z, "arm": np.array([*"abc"])[g % 3]})


DATA = grouped()


def assert_is_a_minimum(fit, data, **options):
    """No parameter but the first lambda can lower the score, and the same params give this fit."""

    def score(params):
        return js.fit(fit.formula, data, params=params, **options).score

    assert score(fit.params) == pytest.approx(fit.score, rel=1e-7)
    for field in dataclasses.fields(fit.params):
        values = getattr(fit.params, field.name)
        for step in np.eye(len(values))[field.name == "log_lambda" :] * 0.02:
            for moved in (values - step, values + step):
                params = dataclasses.replace(fit.params, **{field.name: moved})
                assert score(params) > fit.score - 1e-7


def test_it_is_the_smoothing_spline_of_r():
    """R 4.2.2: `smooth.spline(x, y, df = 5, all.knots = TRUE)$y[c(1, 10, 20, 30, 40)]`."""
    expected = [0.5959042469, 0.4631239459, -0.4328974960, 0.4141807523, -1.0218999876]
    steps = np.arange(1, 41)
    x = steps**1.3 / 10
    fit = js.fit('y ~ s(x, k="all", df=4)', {"x": x, "y": np.sin(x) + 0.3 * np.cos(37 * steps)})
    assert fit.edf == pytest.approx(5, abs=1e-6)
    assert_allclose(fit.fitted[[0, 9, 19, 29, 39]], expected, atol=1e-4)


@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_the_edf_and_the_variance_are_those_of_dense_formulas(criterion):
    fit = js.fit(f"y ~ {SMOOTH} + (1 | g)", DATA, criterion=criterion)
    x = DATA.x.to_numpy()
    y = DATA.y.to_numpy()
    z = dense.indicators(DATA.g, 9)
    columns, penalty = dense.natural_spline(x, KNOTS)
    weight = len(y) * np.exp(fit.params.log_lambda[0])

    def solved(log_sigma):
        return dense.solve(y, columns, weight * penalty, z, np.exp(log_sigma) * np.eye(9))

    def score(log_sigma):
        prior = dense.spline_prior(x, KNOTS) / weight + z @ z.T / np.exp(log_sigma)
        reml = dense.by_kernel(y, np.c_[np.ones(90), x], prior)[1]
        return solved(log_sigma).gcv() if criterion == "gcv" else reml

    found = solved(optimize.minimize_scalar(score, (-2, 0), tol=1e-10).x)
    remaining = np.trace(found.covariance[:9, :9] @ penalty) * weight
    assert 9 - remaining - 1 == pytest.approx(4, abs=1e-4)  # less the constant
    assert_allclose(fit.fitted, found.fitted, atol=1e-5)


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("s(x, df=4) * arm + (1 | g)", {"s(x)": 4, "s(x):arm": 8}),
        ("arm / s(x, df=2.5) + (1 | g)", {"arm:s(x)": 7.5}),
        ("s(x, df=4) * z", {"s(x)": 4, "s(x):z": 4}),
        ("s(x, z, df=7)", {"s(x, z)": 7}),
        ('s(x, bs="periodic", period=3, df=0.5) + s(z, df=1.01)', {"s(x)": 0.5, "s(z)": 1.01}),
        ("s(g, df=3) + s(x) + (1 | g)", {"s(g)": 3}),
    ],
)
def test_each_curve_has_its_df(terms, expected):
    fit = js.fit(f"y ~ {terms}", DATA, criterion="reml")
    edf = fit.summary().edf
    assert {term: edf[term] for term in expected} == pytest.approx(expected, abs=1e-4)
    assert fit.converged and "no curvature" not in str(fit.summary())


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"noise": "ar1(x | g) + variance(arm)", "weights": "w"}),
        ("y", {"criterion": "ml"}),
        ("count", {"family": "poisson", "criterion": "ml"}),
        ("amount", {"family": "gamma"}),
    ],
)
def test_the_rest_is_tuned_at_that_lambda(response, options):
    data = dense.family_data(4) if response != "y" else dense.serial_data(0)
    if response == "y":
        data |= {"x": data["t"], "arm": np.array([*"abc"])[data["arm"]]}
    fit = js.fit(f"{response} ~ s(x, k=8, df=5) + (1 | g)", data, **options)
    assert fit.summary().edf["s(x)"] == pytest.approx(5, abs=1e-4)
    assert_is_a_minimum(fit, data, **options)


def test_phi_does_not_win_back_the_df_that_the_data_want():
    data = dense.serial_data(7, spacing="equal")
    noise = "ar1(t | g)"
    fit = js.fit("y ~ s(t, k=8, df=2.5)", data, noise=noise)
    assert fit.converged and fit.summary().edf["s(t)"] == pytest.approx(2.5, abs=1e-4)
    for phi in fit.noise.phi + np.array([-0.01, 0.01]):  # lambda stays, against a step's own noise
        log_lambda = fit.params.log_lambda - np.log((1 - phi**2) / (1 - fit.noise.phi**2))
        params = js.Params(log_lambda, correlation_length=[-1 / np.log(phi)])
        assert js.fit(fit.formula, data, noise=noise, params=params).score > fit.score


def test_batches_and_files_agree_and_params_overrule(tmp_path):
    formula = f"y ~ {SMOOTH} + (1 | g)"
    options = {"noise": "variance(arm)"}
    fit = js.fit(formula, DATA, **options)
    js.fit(formula, lambda: iter([DATA[:50], DATA[50:]]), **options).save(tmp_path / "fit.zip")
    loaded = js.load(tmp_path / "fit.zip")
    assert loaded.summary().edf["s(x)"] == pytest.approx(4, abs=1e-4)
    assert_allclose(loaded.predict(DATA).fit, fit.fitted, atol=1e-4)
    straight = dataclasses.replace(fit.params, log_lambda=[20.0])
    given = js.fit(formula, DATA, params=straight, **options)
    assert given.summary().edf["s(x)"] == pytest.approx(1, abs=1e-4)


def test_the_design_of_a_fit_keeps_its_df_under_another_criterion():
    formula = f"y ~ {SMOOTH} + (1 | g)"
    record = js.fit(formula, DATA)._record
    design = record.estimates.design
    rows = record.engine_rows()
    with jax.enable_x64(True):
        again = fit_design(design, rows, js.REML())
        problem = jax.tree.map(jnp.asarray, make_problem(design, rows))
        with pytest.raises(ValueError, match="df= cannot be tuned on JAX arrays"):
            tune_problem(problem, js.REML(), None, True, False)
    assert_allclose(again.fitted, js.fit(formula, DATA, criterion="reml").fitted)
    assert design.hold is None and not again.limits.log_lambda.any()


def test_rounds_that_do_not_settle_still_give_the_df_and_say_so(monkeypatch):
    monkeypatch.setattr(degrees, "_MOST_ROUNDS", 2)
    with pytest.warns(UserWarning, match="search stopped"):
        fit = js.fit("y ~ s(g, df=3) + s(x, df=4) + (1 | g)", DATA, criterion="reml")
    assert not fit.converged and fit.summary().edf["s(g)"] == pytest.approx(3, abs=1e-4)


SMALL = {"x": np.arange(20.0), "y": np.cos(np.arange(20.0) ** 2), "g": np.arange(20) % 4}


def test_past_the_pole_of_gcv_only_tuning_is_refused():
    with pytest.warns(UserWarning, match="beyond the pole"):
        assert js.fit("y ~ s(x, df=16)", SMALL).edf == pytest.approx(17)
    with pytest.raises(ValueError, match="at least 17 degrees of freedom: too many for GCV"):
        js.fit("y ~ s(x, df=16) + (1 | g)", SMALL)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(x, df=12) + C(pair)", "df=12 is more .* the curve has only 10.00"),
        ("s(pair, df=3) + C(pair)", "has only 1.00"),
        ("late / s(x, df=12)", "its average curve has only 9.00. .* in some level"),
        ("s(x, df=12) + s(twin, df=11)", "other terms already span"),
    ],
)
def test_a_df_beyond_the_data_is_refused(terms, message):
    data = SMALL | {"pair": SMALL["x"] // 2, "late": SMALL["x"] > 2, "twin": SMALL["x"] ** 1.1}
    with pytest.raises(ValueError, match=rf"^In s\(\w+\), .*{message}"):
        js.fit(f"y ~ {terms}", data, criterion="reml")

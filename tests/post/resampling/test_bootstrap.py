"""Each replicate is compared with `js.fit` on the same simulated response."""

import dataclasses
import warnings

import numpy as np
import pytest

import jaxsmooth as js
from jaxsmooth._fit import batch
from jaxsmooth._post.report import wald
from jaxsmooth._post.resampling import replicates


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    g = np.arange(48) % 8
    h = rng.integers(4, size=48)
    x = rng.uniform(size=48)
    w = rng.uniform(0.5, 2, 48)
    effects = rng.normal(size=(2, 8))[:, g]
    y = (
        np.sin(6 * x)
        + 0.4 * np.sin(28 * x)
        + 0.6 * effects[0]
        + effects[1] * x
        + rng.normal(size=48)
    )
    return {
        **{"y": y, "x": x, "w": w, "g": g, "h": h, "t": np.arange(48.0) // 8, "top": g // 2},
        "arm": np.array([*"ab"])[g % 2],
    }


def numbers(fit):
    variances = [
        [*entry.values()] if isinstance(entry, dict) else entry for entry in fit.variances.values()
    ]
    flat = [np.ravel(entry) for entry in variances]
    return np.hstack([fit.score, fit.edf, fit.dispersion, fit.fitted, fit.residuals, *flat])


def compared(formula, data, n, statistic=numbers, **keywords):
    with warnings.catch_warnings(action="ignore"):
        fit = js.fit(formula, data, **keywords)
        found = fit.bootstrap(statistic, n, seed=1)
        fits = [js.fit(formula, data | {"y": y}, **keywords) for y in fit.simulate(n, seed=1)]
    np.testing.assert_allclose(found, [statistic(single) for single in fits], rtol=2e-4, atol=2e-4)
    return fits


BATCHED = {
    "balanced slopes": ("y ~ t + (t | g)", {"criterion": "reml"}),
    "weights and an offset": ("y ~ offset(x) + (x || g)", {"criterion": "ml", "weights": "w"}),
    "crossed classes": ("y ~ (1 | gr(g, by=arm)) + (1 | h)", {"criterion": "ubre", "sigma2": 1}),
    "a smooth and groups": ("y ~ s(x, k=12) + (1 | g)", {}),
    "nested": ("y ~ x + (1 | top/g)", {"criterion": "reml"}),
    "subject curves": ("y ~ s(t) + (s(t) | g)", {"criterion": "reml"}),
    "nothing to tune": ("y ~ x", {}),
    "given": ("y ~ s(x) + (1 | g)", {"params": js.Params(log_lambda=[-6.0], log_sigma=[0.0])}),
    "noise": ("y ~ x + (1 | g)", {"noise": "ar1(t | g) + variance(arm)", "criterion": "reml"}),
    "trials": ("y ~ x + offset(w) + (1 | g)", {"family": "binomial", "trials": np.full(48, 9)}),
    "counts": ("y ~ x + (1 | g)", {"family": "negative_binomial"}),
    "gamma": ("y ~ s(x)", {"family": "gamma", "weights": "w"}),
    "theta": ('y ~ s(x, bs="exp", k=8)', {}),
}


def with_tests(fit):
    table = fit.coefficients()
    return np.hstack([numbers(fit), fit.tests().p, table.se, table.p])


def response_for(data, keywords):
    if "family" not in keywords:
        return data
    return data | {"y": np.clip(data["y"].round() + 4, 1, 9)}


QUICK = ("balanced slopes", "crossed classes", "a smooth and groups", "trials")


@pytest.mark.parametrize("name", QUICK)
def test_a_batch_agrees_with_single_fits(data, alone, name):
    formula, keywords = BATCHED[name]
    compared(formula, response_for(data, keywords), 18, with_tests, **keywords)
    assert not alone


@pytest.mark.slow
@pytest.mark.parametrize("name", BATCHED)
def test_a_large_batch_agrees_with_single_fits(data, alone, name):
    formula, keywords = BATCHED[name]
    compared(formula, response_for(data, keywords), 100, with_tests, **keywords)
    assert not alone


def test_the_tests_of_a_batch_are_found_together(data, monkeypatch):
    fit = js.fit("y ~ s(x, k=8) + (1 | g)", data)
    monkeypatch.setattr(wald, "wald_tests", None)  # as a single fit would call it
    assert len(np.unique(fit.bootstrap(lambda f: f.tests().p, 20))) == 20


def test_a_batch_reaches_correlations_of_one_and_variances_of_zero(data, alone):
    fits = compared("y ~ x + (x | g)", data, 25, criterion="reml")
    assert any("singular" in str(fit.summary()) for fit in fits)
    fits = compared("y ~ x + (1 | h)", data, 25, criterion="reml")
    assert any(fit.variances["h"] < 1e-10 for fit in fits)
    assert not alone


def test_a_batch_chooses_among_the_rival_minima_of_gcv(data, alone):
    compared("y ~ s(x)", data, 80, alpha=1)
    assert not alone


def test_blocks_change_nothing(data, monkeypatch):
    fit = js.fit("y ~ x + (1 | g)", data, criterion="reml")
    whole = fit.bootstrap(numbers, 30)
    monkeypatch.setattr(batch, "_CELLS", 20_000)
    np.testing.assert_allclose(fit.bootstrap(numbers, 30), whole, rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("name", ["given", "noise", "trials"])
def test_a_few_replicates_are_fitted_one_by_one(data, alone, name):
    formula, keywords = BATCHED[name]
    compared(formula, response_for(data, keywords), 2, **keywords)
    assert len(alone) == 2


def test_fixed_df_are_met_in_each_replicate(data):
    compared("y ~ s(x, df=4) + (1 | g)", data, 17)


def test_a_replicate_is_a_whole_fit_and_so_is_that_of_a_loaded_one(data, tmp_path):
    holed = data | {"x": np.r_[np.nan, data["x"][1:]], "w": data["w"] * (np.arange(48) != 1)}
    formula = "y ~ s(x, k=8) + arm + (1 | g)"
    keywords = {"criterion": "reml", "weights": "w"}
    path = tmp_path / "fit.zip"
    new = {"x": [0.2, 0.7], "g": [1, 99], "arm": "b"}

    def statistic(fit):
        fit.save(path)
        loaded = js.load(path)
        table = fit.summary().coefficients
        effects = fit.random_effects["g"]
        results = [fit.predict(new).upper, table["arm[b]"], effects.se, fit.log_likelihood]
        return np.hstack([*results, loaded.residuals, loaded.predict(new).se, fit.simulate()[0]])

    compared(formula, holed, 17, statistic, **keywords)
    with pytest.warns(UserWarning, match="Dropped"):
        fit = js.fit(formula, holed, **keywords)
    fit.save(path)
    found, expected = (source.bootstrap(lambda f: f.edf, 9) for source in (js.load(path), fit))
    np.testing.assert_allclose(found, expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("formula", "family"),
    [("I(2 * y - h) ~ h", "gaussian"), ("cbind(h, top) ~ x", "binomial"), ("arm ~ x", "binomial")],
)
def test_a_derived_response_is_replaced_in_a_saved_replicate(data, tmp_path, formula, family):
    data = data | {"top": data["top"] + 1}
    fit = js.fit(formula, data, family=family)
    scale = 1

    def response(replicate):
        replicate.save(tmp_path / "fit.zip")
        loaded = js.load(tmp_path / "fit.zip")
        return loaded.fitted + loaded.residuals

    if formula.startswith("cbind"):
        scale = data["h"] + data["top"]
    np.testing.assert_allclose(fit.bootstrap(response, 2) * scale, fit.simulate(2), atol=1e-9)


def test_kept_effects_reach_the_responses(base_fit):
    responses = base_fit.bootstrap(lambda f: f.fitted + f.residuals, 2, seed=4, random=True)
    np.testing.assert_allclose(responses, base_fit.simulate(2, seed=4, random=True), atol=1e-12)


def test_one_warning_counts_all_that_went_amiss(data, monkeypatch):
    fit = js.fit("y ~ x", data)
    fit_design = replicates.fit_design
    codes = iter([js.Status.SINGULAR, 0, js.Status.NOT_CONVERGED, js.Status.SINGULAR, 0])

    def failing(*arguments, **keywords):
        estimates = fit_design(*arguments, **keywords)
        code = next(codes, js.Status.SINGULAR)
        return dataclasses.replace(estimates, status=np.array(code), converged=np.array(not code))

    monkeypatch.setattr(replicates, "fit_design", failing)
    with pytest.warns(UserWarning) as caught:
        found = fit.bootstrap(lambda f: [f.sigma2, f.converged], 5)
    (warning,) = caught
    assert "2 could not be fitted" in str(warning.message)
    assert "1 did not converge (first in row 2)" in str(warning.message)
    assert warning.filename == __file__
    np.testing.assert_array_equal(found[:, 1], [np.nan, 1, 0, np.nan, 1])
    with pytest.raises(ValueError, match="No replicate"):
        fit.bootstrap(lambda f: f.sigma2, 2)


def test_separated_replicates_are_counted():
    fit = js.fit(
        "y ~ arm", {"arm": [*"aaaabbbb"], "y": [0, 0, 0, 1, 0, 1, 1, 1]}, family="binomial"
    )
    responses = fit.simulate(12).reshape(12, 2, 4)
    count = (np.ptp(responses, axis=2) == 0).any(1).sum()
    with pytest.warns(UserWarning, match=f"replicates, {count} had a separated response"):
        fit.bootstrap(lambda f: f.fitted[0], 12)


def test_progress_counts_the_replicates(base_fit, capsys):
    base_fit.bootstrap(lambda f: f.edf, 2)
    assert not capsys.readouterr().err
    base_fit.bootstrap(lambda f: f.edf, 2, progress=True)
    assert "2/2" in capsys.readouterr().err


def test_refusals_name_their_cause(data):
    fit = js.fit("y ~ x", data)
    lengths = iter([1, 2])
    for statistic, keywords, message in (
        (100, {}, "must be a function"),
        (lambda f: f.variances, {}, "number or an array"),
        (lambda f: None, {}, "number or an array"),
        (lambda f: [f.edf, f.fitted], {}, "number or an array"),
        (lambda f: np.zeros(next(lengths)), {}, "one shape"),
        (lambda f: f.edf, {"n": 0}, "n must be"),
        (lambda f: f.edf, {"progress": "yes"}, "progress must be"),
    ):
        with pytest.raises(ValueError, match=message):
            fit.bootstrap(statistic, **keywords)
    with pytest.raises(KeyError) as caught:
        fit.bootstrap(lambda f: f.variances["g"])
    assert "replicate 0" in caught.value.__notes__[0]
    with pytest.raises(ValueError, match="batches"):
        js.fit("y ~ x", lambda: iter([data])).bootstrap(lambda f: f.edf)

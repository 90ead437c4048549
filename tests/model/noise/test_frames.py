"""`noise=` in `js.fit`: what it reads, what it refuses, and what it reports."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._post.inference.autocorrelation import autocorrelation

pytestmark = pytest.mark.filterwarnings("error")
FORMULA = "y ~ s(t, k=6) + (1 | g)"
SERIAL = "ar1(t | g)"
DATA = dense.serial_data(0, 15, spacing="whole")
DATA["site"] = np.array([*"abc"])[DATA["arm"]]
ROWS = np.arange(120)


@pytest.fixture(scope="module")
def fit():
    return js.fit(FORMULA, DATA, noise=SERIAL)


def changed(column, rows, value):
    values = DATA[column].astype(float if isinstance(value, float) else DATA[column].dtype)
    values[rows] = value
    return DATA | {column: values}


def batches_of(data):
    return lambda: ({k: v[start : start + 50] for k, v in data.items()} for start in (0, 50, 100))


def simulated(phi, groups, steps, seed=0, intercepts=1.0):
    rng = np.random.default_rng(seed)
    noise = rng.normal(size=(groups, steps))
    for j in range(1, steps):
        noise[:, j] += phi * noise[:, j - 1]
    g, t = np.divmod(np.arange(groups * steps), steps)
    return {"y": noise.ravel() + intercepts * rng.normal(size=groups)[g], "t": t, "g": g}


def test_the_default_criterion_is_reml(fit):
    assert fit.score == js.fit(FORMULA, DATA, noise=SERIAL, criterion="reml").score
    assert js.fit(FORMULA, DATA, noise=SERIAL, params=fit.params).score == pytest.approx(fit.score)


def test_the_order_of_the_rows_does_not_matter(fit, frame, same):
    order = np.lexsort((DATA["t"], DATA["g"]))
    other = js.fit(FORMULA, frame({k: v[order] for k, v in DATA.items()}), noise=SERIAL)
    same(fit, other, order)
    assert_allclose(fit.whitened_residuals[order], other.whitened_residuals, atol=1e-5)


@pytest.mark.parametrize(("unit", "days"), [("D", 1), ("W", 7), ("h", 1 / 24)])
def test_dates_count_in_days(fit, unit, days):
    dates = np.datetime64("2021-03-04") + DATA["t"].astype(int).astype(f"m8[{unit}]")
    other = js.fit(FORMULA, DATA | {"t": dates}, noise=SERIAL)
    assert_allclose(other.noise.phi**days, fit.noise.phi, rtol=1e-5)
    assert_allclose(other.fitted, fit.fitted, atol=1e-5)
    assert "phi, per day" in str(other.summary())


def test_a_phi_that_rounds_to_zero_is_explained(fit):
    with pytest.warns(UserWarning, match="phi rounds to 0.*rescale t"):
        other = js.fit(FORMULA, DATA | {"t": DATA["t"] * 1e-5}, noise=SERIAL)
    assert_allclose(other.fitted, fit.fitted, atol=1e-5)


def test_dropped_and_weightless_rows_leave_gaps():
    gone = ROWS % 7 == 0
    expected = js.fit(FORMULA, {k: v[~gone] for k, v in DATA.items()}, noise=SERIAL)
    lost = changed("y", gone, np.nan) | {"t": np.where(ROWS == 7, np.nan, DATA["t"])}
    with pytest.warns(UserWarning, match="Dropped 18"):
        dropped = js.fit(FORMULA, lost, noise=SERIAL)
    tied = DATA | {"t": np.where(gone, 3.0, DATA["t"])}
    for fit in (dropped, js.fit(FORMULA, tied, noise=SERIAL, weights=1.0 * ~gone)):
        assert_allclose(fit.noise.phi, expected.noise.phi, rtol=1e-6)
        assert_allclose(fit.whitened_residuals[~gone], expected.whitened_residuals, atol=1e-6)
        assert np.isnan([fit.noise.sd[gone], fit.whitened_residuals[gone]]).all()


@pytest.mark.parametrize("series", ["site:id", "site/id"])
def test_a_series_may_take_two_columns(fit, series):
    other = js.fit(FORMULA, DATA | {"id": DATA["g"] // 3}, noise=f"ar1(t | {series})")
    assert_allclose(other.score, fit.score)


def test_two_rows_at_one_time_are_named():
    first, second = np.flatnonzero(DATA["g"] == 4)[[2, 5]]
    data = changed("t", second, DATA["t"][first] * (1 + 2e-16)) | {
        "y": changed("y", 0, np.nan)["y"]
    }
    with pytest.raises(
        ValueError, match=f"'t' has the same time in rows {first} and {second}.*g '4'"
    ):
        js.fit(FORMULA, data, noise=SERIAL)


@pytest.mark.parametrize(
    ("data", "noise", "message"),
    [
        (changed("t", 17, np.nan), SERIAL, "'t' is missing in row 17 "),
        (changed("t", 17, np.inf), SERIAL, "'t' is inf in row 17 "),
        (DATA, "ar1(t)", "'t' has the same time in rows"),
        (DATA, "ar1(site | g)", "'site' must hold numbers"),
        (DATA | {"id": ROWS}, "ar1(t | id)", "is a single row"),
        (DATA, "ar1(day | g)", "'day'"),
        (changed("site", 31, "d"), "variance(site)", "'d' of column 'site', first in row 31 "),
        (batches_of(changed("site", 71, "d")), "variance(site)", "'d' .* first in row 71 "),
        (changed("site", ROWS, "a"), "variance(site)", "two levels or more"),
        (changed("z", ROWS, 1.0), "variance(z)", "needs z to vary"),
        (batches_of(DATA), SERIAL, "ar1 needs the rows in memory"),
        (batches_of(DATA), "variance(z)", r"variance\(z\) along a number needs the rows"),
        (DATA, "corAR1(form = t | g)", r"ar1\(t \| g\)"),
        (DATA, "corAR1(form = ~ t | g)", r"ar1\(t \| g\)"),
        (DATA, "ar1(1 | g)", "Name the column of times"),
        (DATA, "ar1(t, g)", r"Write ar1\(t \| g\)"),
        (DATA, "ar1(t | g) + ar1(z)", "only one ar1"),
        (DATA, "ar1(t | g) - variance(z)", "a sum of these"),
        (DATA, "ar1(y | g)", "response cannot be the time"),
        (DATA, "variance(log(y))", "cannot depend on the response"),
        (DATA, "variance(site:z)", "takes one column"),
        (DATA, "", "expected a term"),
        (DATA, [SERIAL], "noise must be text"),
    ],
)
def test_bad_input_is_refused_by_name(data, noise, message):
    with pytest.raises(ValueError, match=message):
        js.fit(FORMULA, data, noise=noise)


def test_what_cannot_go_with_a_noise_model_is_refused():
    with pytest.raises(ValueError, match=r"ubre.*noise="):
        js.fit(FORMULA, DATA, noise=SERIAL, criterion="ubre", sigma2=1)
    negative = js.Params([0.0], [0.0], correlation_length=[-1.0])
    with pytest.raises(ValueError, match="negative only if"):
        js.fit(FORMULA, DATA | {"t": DATA["t"] ** 0.5}, noise=SERIAL, params=negative)


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
@pytest.mark.parametrize("level", [*"ac"])
@pytest.mark.parametrize("effect", ["", " + (1 | rater)"])
def test_a_level_without_noise_is_refused(criterion, level, effect):
    rows = np.flatnonzero(DATA["site"] == level)
    data = changed("y", rows, 2.0) | {"rater": ROWS % 11}
    with pytest.raises(ValueError, match=f"'{level}' .* first in row {rows[0]} .*next to no noise"):
        js.fit("y ~ site" + effect, data, noise="variance(site)", criterion=criterion)


def test_a_level_that_is_fitted_exactly_is_refused():
    with pytest.raises(ValueError, match=r"'d' .* first in row 5 .*fitted exactly"):
        js.fit("y ~ site * z", changed("site", [5, 9], "d"), noise="variance(site)")


def test_numbers_that_are_labels_elsewhere_get_a_warning():
    with pytest.warns(UserWarning, match=r"write variance\(C\(arm\)\)"):
        js.fit("y ~ C(arm)", DATA, noise="variance(arm)")


def test_two_visits_cannot_tell_phi_from_an_intercept():
    with pytest.warns(UserWarning, match=r"ar1\(t \| g\) are not identified"):
        js.fit("y ~ t + (1 | g)", simulated(0.5, 200, 2), noise=SERIAL)
    assert 0.4 < js.fit("y ~ t", simulated(0.5, 200, 2), noise=SERIAL).noise.phi < 0.9


@pytest.mark.parametrize("seed", range(4))
def test_an_intercept_for_each_row_cannot_be_told_from_unequal_variances(seed):
    data = dense.serial_data(seed, 20) | {"id": np.arange(160)}
    with pytest.warns(UserWarning, match=r"variance\(C\(arm\)\) are not identified"):
        js.fit("y ~ t + (1 | id)", data, noise="variance(C(arm))")


def test_pairs_with_levels_of_their_own_say_nothing_of_phi():
    with pytest.warns(UserWarning, match="not identified"):
        js.fit("y ~ C(g)", simulated(0.5, 20, 2), noise=SERIAL)


def test_batches_give_the_same_variances():
    options = {"noise": "variance(site) + variance(late)", "weights": "w"}
    data = DATA | {"late": DATA["t"] > 9}
    whole, parts = (js.fit(FORMULA, source, **options) for source in (data, batches_of(data)))
    assert_allclose([parts.score, parts.sigma2], [whole.score, whole.sigma2], rtol=1e-7)
    found = (fit.predict(data, interval="prediction").se for fit in (parts, whole))
    assert_allclose(*found, rtol=1e-5)
    given = js.fit(FORMULA, batches_of(data), params=whole.params, **options)
    assert_allclose(given.score, whole.score)


def test_only_a_prediction_interval_needs_the_columns_of_the_variance():
    fit = js.fit(FORMULA, DATA, noise="variance(site)")
    new = {"t": 3, "g": 1}
    assert fit.predict(new).se > 0
    with pytest.raises(ValueError, match=r"'site'.*noise variance depends on it"):
        fit.predict(new, interval="prediction")
    with pytest.raises(ValueError, match="level 'q', which the fit never saw"):
        fit.predict(new | {"site": "q"}, interval="prediction")


def test_phi_at_zero_is_an_ordinary_limit(same):
    data = simulated(-0.15, 30, 10)
    data["t"] = data["t"] + 0.6 * (data["t"] % 3 == 1)  # on no grid, so phi cannot be negative
    fit = js.fit(FORMULA, data, noise=SERIAL)
    assert fit.converged and fit.noise.phi == 0 and "at 0" in str(fit.summary())
    same(fit, js.fit(FORMULA, data, criterion="reml"))


@pytest.mark.parametrize(("formula", "groups"), [("y ~ 1", 1), ("y ~ C(g)", 8)])
def test_phi_near_one_is_an_ordinary_limit(formula, groups):
    data = simulated(1.0, groups, 150)
    data["y"] = data["y"] + data["t"] / 2
    fit = js.fit(formula, data, noise=SERIAL)
    assert fit.converged and fit.noise.phi > 0.999 and "near 1" in str(fit.summary())
    steps = np.diff(data["y"].reshape(groups, -1))
    assert_allclose(fit.sigma2 * (1 - fit.noise.phi**2), (steps**2).mean(), rtol=1e-2)


def test_series_far_apart_are_said_to_need_levels():
    with pytest.warns(UserWarning, match=r"phi is at its ceiling.*\(1 \| g\)"):
        js.fit("y ~ 1", simulated(0.5, 20, 10, intercepts=1e6), noise=SERIAL)


def test_the_summary_shows_the_parameters():
    fit = js.fit(FORMULA, DATA, noise=f"{SERIAL} + variance(site) + variance(z)")
    text = str(fit.summary())
    assert f"{fit.noise.phi:.6g}" in text and f"{fit.params.log_sd[2]:.4g}" in text
    assert "sd, site b" in text and max(map(len, text.splitlines())) <= 80


def outside(fit):
    """The largest distance of the autocorrelation from its expectation, in standard errors."""
    _, observed, expected, sd, _ = autocorrelation(fit._record, None, 5)
    return (np.abs(observed - expected) / sd).max()


def test_the_autocorrelation_shows_whether_ar1_is_needed_and_enough():
    white = simulated(0.0, 1500, 8)
    serial = simulated(0.5, 1500, 16)
    serial = {name: column[serial["t"] >= 8] for name, column in serial.items()}  # now stationary
    assert outside(js.fit(FORMULA, white, criterion="reml")) < 3.5
    assert outside(js.fit(FORMULA, serial, criterion="reml")) > 10
    assert outside(js.fit(FORMULA, serial, noise=SERIAL)) < 3.5


def test_the_autocorrelation_is_that_of_pairs_in_a_series(fit):
    order = np.lexsort((DATA["t"], DATA["g"]))
    errors = fit.whitened_residuals[order].reshape(15, 8)
    expected = [(errors[:, i:] * errors[:, :-i]).mean() / (errors**2).mean() for i in (1, 2, 3)]
    found = autocorrelation(fit._record, None, 3)
    assert_allclose(found.observed, expected)
    assert found.pairs.tolist() == [105, 90, 75] and found.series == "t | g"
    with pytest.raises(ValueError, match="series must name columns of the fit"):
        autocorrelation(fit._record, "t | site", 3)

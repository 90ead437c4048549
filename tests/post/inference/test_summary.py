import re

import numpy as np
import pytest

import jaxsmooth as js


def column(name, data):
    """The uncentred column that a coefficient's name stands for."""
    product = np.ones(len(data["y"]))
    for atom in name.split(":") if name != "Intercept" else ():
        variable, _, level = atom.rstrip("]").partition("[")
        product = product * (data[variable] == level if level else data[variable])
    return product


@pytest.mark.parametrize(
    "terms",
    [
        "1",
        "x * z * arm",
        "x:arm",
        "arm / x",
        "arm:b",
        "x:z + z",
        "x * b + arm:z",
        "arm * b * x",
        "b + x:arm:b + z:x",
    ],
)
def test_coefficients_are_those_of_least_squares_on_the_raw_columns(trial, terms):
    data = trial | {"x": trial["x"] + 20, "b": np.array([*"pq"])[trial["g"] % 2]}
    fit = js.fit(f"y ~ {terms}", data)
    found = fit.summary().coefficients
    raw = np.stack([column(name, data) for name in found], axis=1)
    solver = np.linalg.pinv(raw)
    estimates = solver @ data["y"]
    np.testing.assert_allclose(raw @ estimates, fit.fitted, atol=1e-8)
    se = np.sqrt(fit.sigma2 * (solver**2).sum(1))
    np.testing.assert_allclose(list(found.values()), np.c_[estimates, se], rtol=1e-7)


def test_lme4_agrees(chicks):
    """lme4 1.1-31: coef(summary(lmer(weight ~ Time * Diet + (1 + Time | Chick))))."""
    fit = js.fit("weight ~ Time * C(Diet) + (1 + Time | Chick)", chicks, criterion="reml")
    expected = {
        "Intercept": (33.66127097, 2.919216570),
        "Time": (6.27699476, 0.761342354),
        "C(Diet)[2]": (-5.02767545, 5.010801290),
        "C(Diet)[4]": (-1.75044881, 5.017889087),
        "Time:C(Diet)[3]": (5.14587622, 1.304381227),
    }
    summary = fit.summary()
    for name, pair in expected.items():
        np.testing.assert_allclose(summary.coefficients[name], pair, rtol=1e-4)
    assert re.search(r"Chick Time .* corr -0\.9", str(summary))
    assert "poorly" not in str(summary)


def test_beside_a_smooth_coefficients_are_averages_over_its_range(fit, dense):
    means = np.kron(np.eye(3), dense.spline.integrate(0, 10) / 10)
    rows = np.zeros((4, len(dense.mean)))
    rows[:3, :27] = means - means[0] * np.array([[0], [1], [1]])
    rows[3, 27] = 1
    found = fit.summary().coefficients
    assert list(found) == ["Intercept", "arm[b]", "arm[c]", "z"]
    expected = np.c_[rows @ dense.mean, np.sqrt((rows @ dense.covariance @ rows.T).diagonal())]
    np.testing.assert_allclose(list(found.values()), expected)


def test_degrees_of_freedom(fit, dense):
    edf = fit.summary().edf
    assert sum(edf.values()) == pytest.approx(fit.edf)
    assert edf["(1 + x | g)"] == pytest.approx(dense.edf[28:].sum())
    average = np.kron(np.full((3, 3), 1 / 3), np.eye(9))
    assert edf["Intercept"] + edf["s(x)"] == pytest.approx(np.trace(average @ dense.map[:27, :27]))


def test_the_text_fits_a_screen(chicks):
    data = chicks.assign(weight=chicks["weight"].mask(chicks.index < 3))
    with pytest.warns(UserWarning, match="Dropped"):
        fit = js.fit("log(weight) ~ s(Time) + C(Diet) + (1 | Chick)", data)
    text = str(fit.summary())
    assert len(text.splitlines()) <= 24
    assert max(map(len, text.splitlines())) <= 80
    assert "575 used, 3 dropped" in text
    assert f"GCV (alpha 1.4): {fit.score:.6g}, converged" in text
    assert re.search(rf"s\(Time\) .* {np.exp(fit.params.log_lambda[0]):.4g}\n", text)
    assert re.search(rf"Chick +{fit.variances['Chick']:.5g} .* 50 ", text)
    assert 'criterion="reml"' in text


def test_optima_at_infinity_are_named(chicks):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=len(chicks))
    spanned = np.c_[np.eye(22)[chicks["Time"]], np.eye(51)[chicks["Chick"]]]
    noise -= spanned @ np.linalg.lstsq(spanned, noise)[0]
    data = chicks.assign(y=chicks["Time"] + noise)
    text = str(js.fit("y ~ s(Time) + C(Diet) + (1 | Chick)", data).summary())
    assert re.search(r"s\(Time\) +1\.00 +inf +no curvature left", text)
    assert re.search(r"Chick +0 +0 .* no variance left", text)


def test_long_tables_are_cut_and_collinear_columns_marked(trial):
    with pytest.warns(UserWarning, match="collinear"):
        summary = js.fit("y ~ x + twice + C(g)", trial | {"twice": 2 * trial["x"] + 1}).summary()
    assert re.search(r"twice +left out", str(summary))
    assert "and 9 more" in str(summary)
    assert np.isnan(summary.coefficients.pop("twice")).all()
    without = js.fit("y ~ x + C(g)", trial).summary().coefficients
    np.testing.assert_allclose(list(summary.coefficients.values()), list(without.values()))


@pytest.mark.parametrize(
    ("smooth", "distinct", "noise", "expected"),
    [
        ("s(x, k=6)", 40, 0.01, True),
        ("s(x, k=6)", 40, 5.0, False),
        ("s(x, k=6)", 6, 0.01, False),
        ("s(x, k=6, bs='periodic', period=1)", 40, 0.01, True),
        ("s(x, k=6, bs='periodic', period=1)", 7, 0.01, False),
    ],
)
def test_a_smooth_that_lacks_knots_is_marked(smooth, distinct, noise, expected):
    x = np.resize(np.linspace(0, 1, distinct), 240)
    y = np.sin(4 * np.pi * x) + np.random.default_rng(0).normal(0, noise, 240)
    assert ("larger k" in str(js.fit(f"y ~ {smooth}", {"x": x, "y": y}).summary())) == expected


@pytest.mark.parametrize(("points", "expected"), [(240, True), (12, False)])
def test_a_thin_plate_that_lacks_knots_is_marked(points, expected):
    rng = np.random.default_rng(0)
    x, z = np.tile(rng.random((2, points)), 240 // points)
    data = {"x": x, "z": z, "y": np.sin(3 * x) * np.cos(3 * z) + rng.normal(0, 1e-3, 240)}
    assert ("larger k" in str(js.fit("y ~ s(x, z, k=12)", data).summary())) == expected

"""What the data cannot determine is named, and what they can is not refused."""

import warnings

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

pytestmark = pytest.mark.filterwarnings("error")


def heard(*arguments, **keywords):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return js.fit(*arguments, **keywords), " ".join(str(note.message) for note in caught)


@pytest.mark.parametrize(
    "right", ["t + (1 + t | g)", "T + (0 + T | g)", "t + (1 | g) + (0 + T || g)"]
)
def test_two_visits(base, right, tmp_path):
    t = np.arange(200) % 2 * 1.0
    g = np.arange(200) // 2
    data = {
        "t": t,
        "T": np.where(t, "post", "pre"),
        "g": g,
        "y": base["y"] + base["z"][g] * (1 + t),
    }
    fit, notes = heard(f"y ~ {right}", data, criterion="reml")
    assert "not identified, so their values are arbitrary: sigma2, the variance of g" in notes
    fit.save(tmp_path / "fit")
    noise = next(
        row for row in str(js.load(tmp_path / "fit").summary()).split("\n") if "Noise" in row
    )
    assert noise.endswith("not identified")


def test_only_the_spanned_intercepts_are_named(base):
    data = base | {"x": base["x"] + 10, "y": base["y"] + base["x"] * 3 * base["z"][base["g"]]}
    fit, notes = heard("y ~ C(g) + x + (1 + x | g)", data, criterion="reml")
    assert "the variance of g Intercept, the covariance of g Intercept and x." in notes
    assert "set to zero" not in notes and "sigma2" not in notes
    alone = js.fit("y ~ C(g) + x + (0 + x | g)", data, criterion="reml")
    assert_allclose(fit.variances["g"][1, 1], alone.variances["g"], rtol=1e-5)


@pytest.mark.parametrize(
    ("right", "named"),
    [
        ("(1 | gr(half, by=half))", "the variance of half"),
        ("lone + (1 | gr(g, by=lone))", r"arbitrary: the variance of g \(lone True\)\."),
        ("(0 + arm | g)", r"covariance of g arm\[a\] and arm\[b\]"),
        ("s(dose) + (1 | dose)", "the variance of dose"),
    ],
)
def test_other_confounded_variances(base, right, named):
    data = base | {"half": base["g"] % 2, "lone": base["g"] == 0, "dose": base["g"] % 3}
    with pytest.warns(UserWarning, match=named):
        js.fit(f"y ~ {right}", data, criterion="reml")


def test_means_weighted_by_their_sizes_match_nlme():
    rng = np.random.default_rng(0)
    n = rng.integers(2, 60, 80)
    x = rng.uniform(size=80)
    y = 2 * x + rng.normal(0, 0.3, 80) + rng.normal(0, 1, 80) / np.sqrt(n)
    data = {"x": x, "y": y, "g": np.arange(80)}
    fit = js.fit("y ~ x + (1 | g)", data, weights=n, criterion="reml")
    assert_allclose([fit.variances["g"], fit.sigma2], [0.0853, 1.3084], rtol=1e-3)
    with pytest.warns(UserWarning, match="sigma2, the variance of g"):
        js.fit("y ~ x + (1 | g)", data, weights=np.full(80, 3.0), criterion="reml")


@pytest.mark.parametrize("order", ["abc", "acb", "cab", "ab", "ba"])
def test_what_depends_on_the_order_of_levels_is_nan(base, order):
    f = np.array([*sorted(order)])[base["g"] % len(order)]
    data = base | {"f": pd.Categorical(f, [*order]), "x": base["x"] * (f != "a")}
    fit, notes = heard("y ~ s(x) * f", data)
    lost = {name for name, row in fit.summary().coefficients.items() if np.isnan(row.estimate)}
    if order in ("cab", "ba"):
        assert lost == {"f[a]"}
    else:
        assert lost == {"Intercept", *(f"f[{level}]" for level in order[1:])}
    with pytest.warns(UserWarning, match="cannot be estimated"):
        assert np.isnan(fit.term("s(x)", {"x": [0.9]}).fit).all()
    assert "collinear" in notes and "not determined" in str(fit.summary())


def test_a_term_that_is_left_out_whole_leaves_the_others_their_meaning(base):
    data = base | {"age": base["g"] ** 2.0}
    alone = js.fit("y ~ x + C(g)", data).summary().coefficients
    last = heard("y ~ x + C(g) + age", data)[0].summary().coefficients
    assert_allclose([last[name] for name in alone], [*alone.values()], rtol=1e-8)
    first = heard("y ~ x + age + C(g)", data)[0].summary().coefficients
    assert np.isnan(first["age"].estimate) and first["x"] == pytest.approx(alone["x"])


@pytest.mark.parametrize(("years", "degree"), [(8, 3), (3, 3), (30, 4), (8, 2)])
def test_powers_of_calendar_years(base, years, degree):
    t = np.round(years * base["x"])
    names = [f"t{power}" for power in range(1, degree + 1)]
    plain, shifted = (
        base | {name: (t + origin) ** (i + 1) for i, name in enumerate(names)}
        for origin in (0, 2015)
    )
    formula = f"y ~ {' + '.join(names)} + (1 | g)"
    expected = js.fit(formula, plain)
    assert_allclose(js.fit(formula, shifted).fitted, expected.fitted, atol=1e-5)
    assert_allclose(js.fit(formula, lambda: iter([shifted])).sigma2, expected.sigma2, rtol=1e-5)
    fit, notes = heard(f"{formula} + copy", shifted | {"copy": t**degree})
    assert "left out: 'copy'" in notes
    assert_allclose(fit.predict(shifted | {"copy": t**degree}).fit, expected.fitted, atol=1e-5)


def test_the_array_door_knows_what_is_collinear(base):
    t = np.round(8 * base["x"])
    y = base["y"]

    def predictions(t):
        terms = [js.linear(jax.numpy.stack([t, t**2, t**3, 2 * t], 1)), js.factor(base["g"] % 2, 3)]
        found = js.tune(js.Model(terms), y)
        new = jax.numpy.stack([t, t**2, t**3, 2 * t], 1)[:3]
        return found.aliased, found.predict(new.at[1, 3].add(1), np.array([0, 1, 2]))

    columns = np.c_[np.vander(t, 4), base["g"] % 2]
    expected = [columns[0] @ np.linalg.lstsq(columns, y)[0], np.nan, np.nan]
    for call in (predictions, jax.jit(predictions)):
        aliased, found = call(t + 2015)
        assert np.flatnonzero(aliased).tolist() == [4, 6]
        assert_allclose(found, expected, atol=1e-6)

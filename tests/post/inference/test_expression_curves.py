"""Curves run along the columns that expressions read."""

import numpy as np
import pytest

import jaxsmooth as js


@pytest.fixture(scope="module")
def data():
    rng = np.random.default_rng(0)
    n = 150
    x = np.linspace(0, 4, n)
    z = rng.uniform(1, 3, n)
    group = np.arange(n) % 10
    effects = rng.normal(size=(10, 3))[group]
    y = np.sin(2 * x) + z + (effects * np.vander(x, 3)).sum(1) + rng.normal(size=n) / 5
    return {"x": x, "z": z, "y": y, "id": group, "g": rng.choice([*"ab"], n)}


def test_powers_draw_one_parabola(data):
    coefficients = np.polyfit(data["x"], data["y"], 2)
    for right in ("x + I(x^2)", "poly(x, 2)", "poly(x - 1, 2, raw=TRUE)"):
        curve = js.fit(f"y ~ {right}", data).curves()
        assert list(curve.at) == ["x"]
        np.testing.assert_allclose(curve.at["x"], np.linspace(0, 4, 101))
        np.testing.assert_allclose(curve.fit, np.polyval(coefficients, curve.at["x"]))


@pytest.mark.parametrize(
    "right",
    [
        "s(log(x * z + 1), k=6) + I(z^x / (1 + x)) + I((x + 1)^(x / 3)) + cos(x) * g",
        "exp(-x) + sin(pi * x):sqrt(x + z) + abs(x - 2) + log2(x + 1) + log10(9 - x):log1p(x^2)",
        "poly(x, 3) * scale(z / (x + 1)) + (poly(x, 2) | id)",
    ],
)
def test_derivatives_match_finite_differences(data, right):
    fit = js.fit(f"y ~ {right}", data, criterion="reml")
    x = np.array([0.4, 1.3, 3.7])
    h = 1e-4
    random = "|" in right
    at = {"z": 1.7} | ({"id": 3} if random else {})
    low, mid, high = (fit.predict(at | {"x": x + step, "g": "b"}).fit for step in (-h, 0, h))
    at |= {"x": x} | ({"g": "b"} if "* g" in right else {})
    for order, expected in enumerate([mid, (high - low) / 2 / h, (high - 2 * mid + low) / h**2]):
        found = fit.curves(at=at, along="x", derivative=order, random=random).fit
        np.testing.assert_allclose(found, expected, rtol=1e-4, atol=1e-5)


def test_terms_add_up_and_answer_to_any_spelling(data):
    fit = js.fit("y ~ poly(x, 2, raw=True) + I(x*z**2) + log(z - x / 4)", data)
    at = {"x": np.array([0.5, 3.0]), "z": np.array([1.5, 2.0])}
    typed = ["Intercept", "poly(x, degree=2, raw=T)", "I(x*z**2)", "log(z - x/4)"]
    np.testing.assert_allclose(sum(fit.term(name, at).fit for name in typed), fit.predict(at).fit)
    beyond = {"x": 10.0, "z": 1.0}  # where another term is not defined
    assert np.isfinite(fit.term(typed[2], beyond, along="x", derivative=1).se).all()


def test_a_difference_follows_each_level_s_polynomial(data):
    found = js.fit("y ~ poly(x, 2) * C(g, ref='b')", data).difference("g")
    a, b = (np.polyfit(*(data[c][data["g"] == level] for c in "xy"), 2) for level in "ab")
    np.testing.assert_allclose(found.fit, np.polyval(a - b, found.at["x"]))


def test_a_grid_leaves_out_where_an_expression_is_undefined(data):
    fit = js.fit("y ~ sqrt(w - x) + abs(x - 2)", data | {"w": data["x"] + data["z"] / 4})
    assert fit.curves(along="x", at={"w": 3.01}).at["x"].max() == pytest.approx(3)
    assert 2 not in fit.curves(along="x", derivative=1).at["x"]
    with pytest.raises(ValueError, match="no derivative at x = 2"):
        fit.curves(at={"x": [1, 2]}, along="x", derivative=1)
    with pytest.raises(ValueError, match=r"sqrt\(w - x\) is not finite at w = .*, x = 4"):
        fit.curves(at={"x": [1, 4]}, along="x")

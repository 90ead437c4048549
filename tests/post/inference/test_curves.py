import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxsmooth as js


@pytest.mark.parametrize("order", [0, 1, 2])
def test_curves_match_the_dense_posterior(fit, dense, order):
    found = fit.curves(derivative=order)
    assert len(found.fit) == 3 * 101
    dense.check(found, dense.rows(found.at, order))
    np.testing.assert_allclose(found.upper - found.fit, 1.959964 * found.se, rtol=1e-6, atol=1e-12)


@pytest.mark.parametrize("order", [0, 1, 2])
def test_curves_of_groups(fit, dense, order):
    found = fit.curves({"g": [4, 2], "arm": ["b", "c"]}, derivative=order, random=True)
    np.testing.assert_array_equal(found.at["g"], np.repeat([4, 2], 101))
    dense.check(found, dense.rows(found.at, order, found.at["g"]))


def test_a_new_group_adds_the_variance_of_its_slope(fit):
    new = fit.curves({"g": "unseen"}, derivative=1, random=True)
    population = fit.curves(derivative=1)
    assert set(new.at["g"]) == {"unseen"}
    np.testing.assert_allclose(new.fit, population.fit)
    np.testing.assert_allclose(new.se**2, population.se**2 + fit.variances["g"][1, 1])


@pytest.mark.parametrize("order", [0, 1, 2])
@pytest.mark.parametrize(
    ("options", "pairs"),
    [
        ({}, {"ba", "ca"}),
        ({"reference": "b"}, {"ab", "cb"}),
        ({"all_pairs": True}, {"ba", "ca", "cb"}),
        ({"at": {"arm": "c"}, "reference": "b"}, {"cb"}),
        ({"at": {"arm": ["c", "b"]}, "all_pairs": True}, {"cb"}),
    ],
)
def test_differences_match_the_dense_posterior(fit, dense, order, options, pairs):
    found = fit.difference("arm", derivative=order, **options)
    at = found.at
    assert set(at["arm"] + at["reference"]) == pairs
    assert len(found.fit) == 101 * len(pairs)
    dense.check(found, dense.rows(at, order) - dense.rows(at | {"arm": at["reference"]}, order))


def test_terms_match_the_dense_anova(fit, dense, trial):
    def arm(x, level):
        """The rows of one arm's curve, and of its mean over the range of x."""
        rows = dense.rows({"x": x, "arm": level})
        mean = np.zeros_like(rows)
        for i, row_level in enumerate(np.broadcast_to(level, len(x))):
            start = 9 * "abc".index(row_level)
            mean[i, start : start + 9] = dense.spline.integrate(0, 10) / 10
        return np.stack([rows - mean, mean])

    assert fit.terms == ("Intercept", "s(x)", "arm", "z", "s(x):arm")
    main, joint, levels, slope = (fit.term(name) for name in ("s(x)", "s(x) : arm", "arm", "z"))
    dense.check(main, sum(arm(main.at["x"], level)[0] for level in "abc") / 3)
    x = joint.at["x"]
    dense.check(joint, arm(x, joint.at["arm"])[0] - sum(arm(x, level)[0] for level in "abc") / 3)
    dense.check(levels, arm(x[:3], levels.at["arm"])[1] - arm(x[:3], "a")[1])
    dense.check(slope, np.outer(slope.at["z"] - trial["z"].mean(), np.eye(len(dense.mean))[27]))


def test_terms_add_up_to_the_prediction(fit, trial):
    frame = pd.DataFrame(trial)
    total = sum(fit.term(name, frame).fit for name in fit.terms)
    np.testing.assert_allclose(total, fit.predict(frame, random=False).fit)


def test_mgcv_agrees(chick_fit):
    """mgcv 1.8-41, REML: s(Time, bs="cr", k=12) + Diet + s(Chick, bs="re"), through lpmatrix."""
    at = {"Time": [3, 11, 19], "Diet": 2}
    expected = [
        ([3.99996211, 4.73322562, 5.22518806], [0.0533352726, 0.0532674792, 0.0532106124]),
        ([0.0980975122, 0.0756648035, 0.0496402343], [0.00629649399, 0.00602893027, 0.00688319831]),
        ([0.001128803, -0.00492348240, -0.002316902], [0.003480443, 0.00319276656, 0.004239126]),
        ([0.127521552] * 3, [0.0735131269] * 3),
        ([-0.625656605, 0.107606911, 0.599569347], [0.0117558882, 0.0111209811, 0.0119605975]),
    ]
    found = [chick_fit.curves(at, derivative=order) for order in range(3)]
    found.append(chick_fit.difference("Diet", at | {"Diet": 3}, reference=2))
    found.append(chick_fit.term("s(Time)", at))
    for curves, numbers in zip(found, expected, strict=True):
        np.testing.assert_allclose([curves.fit, curves.se], numbers, rtol=1e-4)
    assert chick_fit.summary().edf["s(Time)"] == pytest.approx(4.00831604, rel=1e-4)


@pytest.mark.parametrize(
    ("terms", "penalties", "variances", "orders"),
    [
        ("s(log(x), k=5) * s(z, k=4) + sqrt(x):z + (0 + x:log2(x) | g)", 5, 1, 2),
        (
            "s(x, bs='exp', theta=0.3) + s(x, bs='periodic', period=3) + log1p(x) + log10(x)",
            2,
            0,
            2,
        ),
        ("s(z, log(x), k=12)", 1, 0, 1),
    ],
)
def test_derivatives_match_finite_differences(trial, terms, penalties, variances, orders):
    params = js.Params(log_lambda=[-5.0] * penalties, log_sigma=[5.0] * variances)
    fit = js.fit(f"y ~ {terms}", trial | {"x": trial["x"] + 1}, params=params)
    x = np.array([0.6, 1.9, 4.1, 7.3, 12.2])
    step = 1e-3
    at = {"x": x, "z": np.linspace(2, 4, 5), "g": 3}
    low, middle, high = (fit.predict(at | {"x": x + move}).fit for move in (-step, 0, step))
    expected = [(high - low) / (2 * step), (high - 2 * middle + low) / step**2]
    at = pd.DataFrame(at)
    for order in range(1, orders + 1):
        found = fit.curves(at, along="x", derivative=order, random=True)
        np.testing.assert_allclose(found.fit, expected[order - 1], rtol=1e-4, atol=1e-6)
    if orders == 1:
        with pytest.raises(ValueError, match="unbounded"):
            fit.curves(along="x", derivative=2)
        with pytest.raises(ValueError, match="which column"):
            fit.curves(derivative=1)
    elif penalties == 2:  # the second derivative is continuous at the knots
        knots = np.unique(trial["x"] + 1)[1:-1]
        on, near = (fit.curves({"x": knots + move}, derivative=2).fit for move in (0, 1e-7))
        np.testing.assert_allclose(on, near, atol=1e-4)


def test_the_default_grid(fit, trial):
    table = fit.curves().to_frame()
    assert list(table) == ["x", "z", "arm", "fit", "se", "lower", "upper"]
    np.testing.assert_allclose(table["x"], np.tile(np.linspace(0, 10, 101), 3))
    np.testing.assert_allclose(table["z"], trial["z"].mean())
    np.testing.assert_allclose(table["fit"], fit.predict(table, random=False).fit)
    assert set(fit.curves(by=[]).at["arm"]) == {"a"}
    assert len(fit.curves(along=["x", "z"], by=[]).fit) == 41 * 41
    given = fit.curves(pl.DataFrame({"x": [7.0, 2.0]})).to_frame()
    assert given["x"].to_list() == [7, 2] * 3
    assert given["arm"].to_list() == [*"aabbcc"]


def test_times_come_back_as_times_and_rates_are_per_day(trial):
    start = pd.Timestamp("2024-03-25", tz="Europe/Paris")
    frame = pd.DataFrame({"y": 3 * trial["x"] + trial["w"], "fit": trial["z"]})
    frame["when"] = start + pd.to_timedelta(trial["x"], unit="D")
    fit = js.fit("y ~ when + fit", frame)
    table = fit.curves().to_frame()
    assert list(table)[:3] == ["when", "fit_", "fit"]
    assert list(table["when"].iloc[[0, -1]]) == [start, frame["when"].max()]
    assert str(table["when"].dt.tz) == "Europe/Paris"
    slope = np.linalg.lstsq(np.c_[trial["x"], trial["z"], np.ones(240)], frame["y"])[0][0]
    rate = fit.curves(frame[:2], along="when", derivative=1)
    np.testing.assert_allclose(rate.fit, slope)
    assert "days since 2024-03-24T23:00 UTC; its slopes are per day" in str(fit.summary())


def test_offsets_are_left_out_and_sqrt_has_no_slope_at_zero(trial):
    fit = js.fit("y ~ sqrt(x) + offset(z)", trial)
    np.testing.assert_allclose(fit.curves({"x": 4}).fit, fit.predict({"x": 4, "z": 0}).fit)
    assert fit.curves(derivative=1).at["x"].min() > 0
    with pytest.raises(ValueError, match="no derivative at x = 0"):
        fit.curves({"x": [0, 1]}, derivative=1)
    with pytest.raises(ValueError, match="not finite"):
        fit.curves({"x": -1})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.curves({"X": 1}), "has the column 'X'"),
        (lambda fit: fit.curves({"x": 1, "Arm": "a"}), "has the column 'Arm'"),
        (lambda fit: fit.curves(pd.DataFrame({"X": [1]})), "no column in use"),
        (lambda fit: fit.curves("x"), "along='x'"),
        (lambda fit: fit.curves([1, 2]), "frame"),
        (lambda fit: fit.curves({"x": [1, np.nan]}), "missing values"),
        (lambda fit: fit.curves({"x": []}), "no rows"),
        (lambda fit: fit.curves({"arm": "d"}), "never saw"),
        (lambda fit: fit.curves({"x": 1, "g": 3}), "random=True"),
        (lambda fit: fit.curves(random=True), "which group"),
        (lambda fit: fit.curves(along="arm"), "numeric column"),
        (lambda fit: fit.curves(by="x"), "factor column"),
        (lambda fit: fit.curves(derivative=3), "0, 1 or 2"),
        (lambda fit: fit.curves(level=95), "between 0 and 1"),
        (lambda fit: fit.curves(seed=None), "seed"),
        (lambda fit: fit.curves(simultaneous="yes"), "True or False"),
        (lambda fit: fit.curves(simultaneous=True, level=0.99999), "at most"),
        (lambda fit: fit.term("s(z)"), r"Its terms are .*s\(x\)"),
        (lambda fit: fit.term("arm", derivative=1), "numeric column"),
        (lambda fit: fit.difference("x"), r"one of \['arm'\]"),
        (lambda fit: fit.difference("arm", reference="d"), "never saw"),
        (lambda fit: fit.difference("arm", {"arm": "a"}), "no two levels"),
        (lambda fit: fit.difference("arm", reference="a", all_pairs=True), "cannot go with"),
    ],
)
def test_mistakes_are_named(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)


def test_a_group_is_drawn_in_its_own_arm(fit, dense):
    found = fit.curves({"g": [4, 2]}, random=True)
    np.testing.assert_array_equal(found.at["arm"], np.repeat(["b", "c"], 101))
    assert np.ptp(found.at["z"]) == 0  # z varies within groups, so it is held at its mean
    dense.check(found, dense.rows(found.at, 0, found.at["g"]))
    assert set(fit.curves({"g": 4}, random=True, by="arm").at["arm"]) == {*"abc"}
    assert set(fit.curves({"g": 4, "arm": "a"}, random=True).at["arm"]) == {"a"}
    assert list(fit.curves({"g": [99, 5], "x": 1}, random=True).at["arm"]) == ["a", "c"]


def test_a_nested_group_keeps_its_own_number(trial):
    data = trial | {"age": 20.0 + trial["g"], "h": trial["g"] % 2}
    fit = js.fit("y ~ x + log(age) + (1 | h:g)", data, params=js.Params(log_sigma=[0.0]))
    at = {"g": [7, 2], "h": [1, 0], "x": 3.0}
    found = fit.curves(at, random=True)
    np.testing.assert_allclose(found.fit, fit.predict(at | {"age": [27, 22]}).fit)
    assert len(set(fit.curves(at, along="age", random=True).at["age"])) == 101

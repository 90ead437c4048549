import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture(scope="module")
def data(base):
    slopes = np.random.default_rng(3).normal(0, 0.5, 20)[base["g"]]
    return base | {"y": base["y"] + slopes * base["z"], "z": base["z"] + 5}


@pytest.fixture(scope="module")
def arms(data):
    return js.fit("y ~ s(x) * arm + (1 + z | g)", data, criterion="reml")


def test_any_subset_predicts_as_the_whole_does(data, arms, frame):
    whole = arms.predict(data)
    assert_allclose(whole.fit, arms.fitted, atol=1e-9)
    for rows in ([17], np.flatnonzero(data["arm"] == "c")[::-1]):
        part = arms.predict(frame({name: data[name][rows] for name in ("arm", "z", "g", "x")}))
        assert_allclose([part.fit, part.se], [whole.fit[rows], whole.se[rows]], atol=1e-10)


def test_labels_match_across_types(base_fit):
    expected = base_fit.predict({"x": 0.5, "g": 7}).fit
    for label in (7.0, "7", np.uint8(7), pd.Categorical([7])):
        assert_allclose(base_fit.predict({"x": 0.5, "g": label}).fit, expected)


def test_a_new_group_adds_its_variance(arms):
    new = {"x": [0.2, 0.7], "arm": "b", "z": [0.0, 6.0], "g": [99, -1]}
    population = arms.predict(new, random=False)
    unseen = arms.predict(new)
    z = np.array([[1, 0], [1, 6]])
    assert_allclose(unseen.fit, population.fit)
    assert_allclose(unseen.se**2, population.se**2 + np.diag(z @ arms.variances["g"] @ z.T))
    observed = arms.predict(new | {"g": 3}, random=False, interval="prediction")
    assert_allclose(observed.se**2, unseen.se**2 + arms.sigma2)


def test_a_new_group_has_the_variance_of_its_level(base):
    fit = js.fit("y ~ s(x) + (1 | gr(g, by=arm))", base)
    new = {"x": 0.5, "g": 99, "arm": ["c", "a"]}
    added = fit.predict(new).se ** 2 - fit.predict(new, random=False).se ** 2
    assert_allclose(added, [fit.variances["g"]["c"], fit.variances["g"]["a"]])
    with pytest.raises(ValueError, match="depends on 'arm'"):
        fit.predict({"x": 0.5, "g": 99})


def test_a_new_subgroup_of_a_known_group(base):
    fit = js.fit("y ~ s(x) + (1 | cage/g)", base | {"cage": base["g"] // 2, "g": base["g"] % 2})
    new = {"x": 0.5, "cage": [3, 3], "g": [-5, 2]}
    outer = fit.predict(new, random="cage")
    inner = fit.predict(new)
    assert_allclose(inner.fit, outer.fit)
    assert_allclose(inner.se**2, outer.se**2 + fit.variances["cage:g"])
    assert fit.random_effects["cage:g"].labels[:3].tolist() == ["0:0", "0:1", "1:0"]


def test_a_new_observation_adds_its_noise(base):
    fit = js.fit("y ~ s(x) + (1 | g)", base | {"w": 1 + base["x"]}, weights="w")
    new = {"x": 0.5, "g": 3}
    mean = fit.predict(new).se ** 2
    with pytest.warns(UserWarning, match="weight 1. Pass weights=, or add the column 'w'"):
        assert_allclose(fit.predict(new, interval="prediction").se ** 2, mean + fit.sigma2)
    heavy = fit.predict(new | {"w": 4}, interval="prediction", level=0.9)
    assert_allclose(heavy.se**2, mean + fit.sigma2 / 4)
    assert_allclose(
        [heavy.upper - heavy.fit, heavy.fit - heavy.lower], [1.644854 * heavy.se] * 2, 1e-6
    )


def test_the_weights_of_new_observations(base, frame):
    fit = js.fit("y ~ x + (1 | g)", base, weights=1 + base["x"])
    w = np.array([0.5, 2, 8])
    new = frame({"x": [0.1, 0.5, 0.9], "g": [1, 2, 99], "size": w})
    mean = fit.predict(new).se ** 2
    for given, expected in ((w, w), ("size", w), (pd.Series(w), w), (4, 4), (np.float32(4), 4)):
        found = fit.predict(new, interval="prediction", weights=given)
        assert_allclose(found.se**2, mean + fit.sigma2 / expected)
    with pytest.warns(UserWarning, match=r"weight 1. Pass weights=\.$"):
        fit.predict(new, interval="prediction")
    with pytest.warns(UserWarning, match="1 in 'weights='"):
        holed = fit.predict(new, interval="prediction", weights=[1, None, 8])
    assert_allclose(holed.se**2, mean + fit.sigma2 / np.array([1, np.nan, 8]))


def test_given_weights_replace_the_column_of_the_fit(base):
    fit = js.fit("y ~ x", base | {"w": 1 + base["x"]}, weights="w")
    found = fit.predict({"x": 0.5, "w": None}, interval="prediction", weights=2)
    assert_allclose(found.se**2, fit.predict({"x": 0.5}).se ** 2 + fit.sigma2 / 2)


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        ([1, -2], "'weights=' is -2 in row 1 "),
        ([np.inf, 1], "'weights=' is inf in row 0 "),
        ([1, 2, 3], "same number of rows.*'weights=' has 3"),
        ([1], "same number of rows.*'weights=' has 1"),
        (np.ones((2, 2)), "has shape"),
        (["a", "b"], "must hold numbers"),
        ("w", "no column 'w'. Its columns are x.$"),
        *((number, "weights must be a positive number") for number in (0, -1, np.nan, True)),
    ],
)
@pytest.mark.parametrize("formula", ["y ~ x", "y ~ 1"])
def test_bad_weights(base, formula, weights, message):
    fit = js.fit(formula, base)
    new = pd.DataFrame({"x": [0.1, 0.2]})
    with pytest.raises(ValueError, match=message):
        fit.predict(new, interval="prediction", weights=weights)


def test_effects_match_the_dense_posterior(data):
    fit = js.fit("y ~ z + (1 + z | g)", data, criterion="reml")
    line = np.column_stack([np.ones(200), data["z"]])
    columns = np.hstack([line, *(line * (data["g"] == g)[:, None] for g in range(20))])
    precision = columns.T @ columns / fit.sigma2
    precision[2:, 2:] += np.kron(np.eye(20), np.linalg.inv(fit.variances["g"]))
    covariance = np.linalg.inv(precision)
    effects = fit.random_effects["g"]
    estimates = covariance @ columns.T @ data["y"] / fit.sigma2
    assert effects.names == ("Intercept", "z")
    assert_allclose(effects.estimates.ravel(), estimates[2:], atol=1e-8)
    assert_allclose(effects.se.ravel() ** 2, np.diag(covariance)[2:], rtol=1e-7)
    assert_allclose(fit.predict(data).se ** 2, np.diag(columns @ covariance @ columns.T), 1e-7)
    assert effects.to_frame().iloc[3].tolist()[1:4] == [1, "z", effects.estimates[1, 1]]


@pytest.mark.parametrize("side", [-1, 1])
def test_beyond_the_data_the_curve_is_straight_and_less_certain(base_fit, side):
    beyond = base_fit.predict({"x": 0.5 + side * np.arange(0.5, 4)}, random=False)
    assert_allclose(np.diff(beyond.fit, 2), 0, atol=1e-9)
    assert (np.diff(beyond.se) > 0).all()


def test_incomplete_and_empty_frames(base_fit, frame):
    with pytest.warns(UserWarning, match="1 of 2 rows.*'x'") as seen:
        holed = base_fit.predict(frame({"x": [None, 0.5], "g": [1, 1]}))
    assert seen[0].filename == __file__
    assert_allclose(holed.upper, [np.nan, *base_fit.predict({"x": 0.5, "g": 1}).upper])
    assert base_fit.predict(frame({"x": np.zeros(0), "g": np.zeros(0)})).se.shape == (0,)


def test_to_frame_gives_the_kind_of_frame_it_got(base, base_fit, frame):
    new = frame(base)
    result = base_fit.predict(new)
    table = result.to_frame()
    assert type(table) is (pd.DataFrame if frame is dict else type(new))
    assert_allclose(np.asarray(table["lower"]), result.lower)


def test_to_frame_keeps_the_index(base_fit):
    new = pd.DataFrame({"x": [0.1, 0.2]}, index=["b", "a"])
    assert base_fit.predict(new, random=False).to_frame().index.tolist() == ["b", "a"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"arm": "d"}, {}, "'arm' has the level 'd'"),
        ({"x": np.inf}, {}, "'x' is inf"),
        ({"g": None}, {}, "no column 'g'.*random=False"),
        ({"x": None}, {}, "no column 'x'"),
        ({}, {"level": 95}, "level must be between 0 and 1"),
        ({}, {"interval": "band"}, "interval must be"),
        ({}, {"weights": 2}, 'needs interval="prediction"'),
        ({}, {"random": "h"}, "random must be"),
    ],
)
def test_bad_requests(arms, change, options, message):
    new = {"x": 0.5, "arm": "a", "z": 5, "g": 0} | change
    with pytest.raises(ValueError, match=message):
        arms.predict({name: value for name, value in new.items() if value is not None}, **options)

"""No column of `at` is ignored in silence."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jaxsmooth as js

pytestmark = pytest.mark.filterwarnings("error")
RNG = np.random.default_rng(0)
DATA = pd.DataFrame({name: RNG.uniform(1, 2, 120) for name in ("x", "z", "area", "spread")})
DATA["arm"] = RNG.choice(["a", "b"], 120)
DATA["g"] = np.arange(120) % 8
DATA["y"] = DATA.x + DATA.g * DATA.z + RNG.normal(size=120)


@pytest.fixture(scope="module")
def fit():
    formula = "y ~ x + arm + offset(log(area / 2)) + (0 + z | g)"
    return js.fit(formula, DATA, noise="variance(spread)")


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame])
def test_an_offset_is_named_with_a_remedy(fit, frame):
    at = frame({"x": [1.5], "arm": ["a"], "area": [50.0]})
    with pytest.warns(UserWarning, match=r"'area', but curves leave offsets out.*random=False"):
        found = fit.curves(at)
    np.testing.assert_allclose(fit.predict(at, random=False).fit, found.fit + np.log(25))


@pytest.mark.parametrize(
    ("call", "column"),
    [
        (lambda fit: fit.curves({"z": 1}), "z"),
        (lambda fit: fit.curves({"spread": 1, "g": 3}, random=True), "spread"),
        (lambda fit: fit.curves(pd.DataFrame({"x": [1], "g": [3]})), "g"),
        (lambda fit: fit.difference("arm", {"area": 5}), "area"),
        (lambda fit: fit.term("x", {"arm": "b"}), "arm"),
        (lambda fit: fit.term("x", {"x": 1, "arm": "b", "area": 5}), "area"),
    ],
)
def test_other_columns_are_named(fit, call, column):
    with pytest.warns(UserWarning, match=f"'{column}', which this result does not depend on"):
        call(fit)


def test_whole_rows_are_no_mistake(fit):
    fit.curves(DATA.drop(columns="area"))
    fit.curves({"z": 1, "g": 3}, random=True)
    fit.difference("arm", DATA)
    fit.term("x", DATA.drop(columns="y"))
    fit.term("x", {"x": 1, "arm": "b"})

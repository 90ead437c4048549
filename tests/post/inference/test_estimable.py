import numpy as np
import pandas as pd
import pytest

import jaxsmooth as js

pytestmark = pytest.mark.filterwarnings("error", "ignore:Some unpenalised columns")
CELLS = {"arm": np.repeat([*"abc"], 2), "b": np.tile([*"pq"], 3), "x": 4.0}


def without_cell(trial, arm, b):
    frame = pd.DataFrame(trial).assign(b=np.array([*"pq"])[trial["g"] % 2])
    return frame[(frame["arm"] != arm) | (frame["b"] != b)]


@pytest.mark.parametrize(("terms", "penalties"), [("arm * b + x", 0), ("s(x, k=4) * arm * b", 4)])
@pytest.mark.parametrize("empty", [0, 3, 5])
def test_an_empty_cell_is_nan(trial, terms, penalties, empty, tmp_path):
    data = without_cell(trial, CELLS["arm"][empty], CELLS["b"][empty])
    fit = js.fit(f"y ~ {terms}", data, params=js.Params(log_lambda=[0.0] * penalties))
    np.testing.assert_allclose(fit.predict(data).fit, fit.fitted)
    fit.save(tmp_path / "fit")
    for method in (fit.predict, fit.curves, js.load(tmp_path / "fit").predict):
        with pytest.warns(UserWarning, match="1 of 6 rows cannot be estimated") as caught:
            found = method(CELLS, simultaneous=True)
        assert caught[0].filename == __file__
        for values in (found.fit, found.se, found.upper):
            np.testing.assert_array_equal(np.isnan(values), np.arange(6) == empty)
    with pytest.warns(UserWarning, match="1 of 3 rows"):
        found = fit.difference("b", {"x": 4.0})
    np.testing.assert_array_equal(np.isnan(found.fit), found.at["arm"] == CELLS["arm"][empty])


def test_a_term_is_nan_where_its_column_was_left_out(trial):
    fit = js.fit("y ~ arm * b", without_cell(trial, "c", "q"))
    with pytest.warns(UserWarning, match="1 of 6 rows"):
        found = fit.term("arm:b")
    assert list((found.at["arm"] + found.at["b"])[np.isnan(found.fit)]) == ["cq"]


def test_a_weightless_row_in_an_empty_cell_has_no_fitted_value(trial):
    data = trial | {"b": trial["g"] % 2 == 1}
    lost = (data["arm"] == "c") & data["b"]
    fit = js.fit("y ~ arm * b", data, weights=~lost * (np.arange(240) > 9) * 1.0)
    np.testing.assert_array_equal(np.isnan(fit.fitted), lost)


@pytest.mark.parametrize("unit", [1e-8, 1.0, 1e8])
def test_collinear_numbers_predict_only_along_their_line(trial, unit):
    twin = (2 * trial["x"] + 1 + 1e-7 * trial["z"]) * unit
    data = trial | {"twin": twin, "level": 0.1}
    fit = js.fit("y ~ x + twin + log(level) + arm", data)
    np.testing.assert_allclose(fit.predict(data).fit, fit.fitted)
    new = {"x": [50, 3, 3], "twin": np.array([101, 7.1, 7]) * unit, "level": [0.1, 0.1, 0.2]}
    with pytest.warns(UserWarning, match="2 of 3 rows"):
        assert list(np.isnan(fit.predict(new | {"arm": "a"}).fit)) == [False, True, True]
    assert np.isfinite(fit.curves({"x": 3, "twin": 7 * unit}).fit).all()
    assert np.isfinite(fit.difference("arm").fit).all()  # what cancels need not be estimable


def test_a_line_inside_a_smooth_changes_no_curve(trial):
    params = js.Params(log_lambda=[-3.0])
    both, alone = (js.fit(f, trial, params=params) for f in ("y ~ x + s(x)", "y ~ s(x)"))
    np.testing.assert_allclose(both.curves(derivative=1).fit, alone.curves(derivative=1).fit)

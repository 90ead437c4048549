"""The forms in which `fit_many` takes its responses, and those that it cannot fit."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import jaxsmooth as js
from jaxsmooth._api.many import survey

FORMULA = "~ x + (1 | g)"


def test_frames_and_lists_of_columns_give_what_an_array_does(data, draw, frame):
    y = draw(3)
    columns = dict(zip(["a", "gene 2", "5` end"], y.T, strict=True))
    expected = js.fit_many(FORMULA, data, y).score
    for fits in (
        js.fit_many(FORMULA, frame(data), frame(columns)),
        js.fit_many(FORMULA, frame(data | columns), list(columns)),
    ):
        assert fits.names == tuple(columns)
        assert_allclose(fits.score, expected)
        assert_allclose([fits[name].score for name in columns], expected)


@pytest.mark.parametrize("form", [sparse.csr_matrix, sparse.csc_array, sparse.coo_array])
def test_a_sparse_matrix_is_made_dense_a_few_columns_at_a_time(data, draw, monkeypatch, form):
    y = np.maximum(draw(12), 0)
    expected = js.fit_many("~ x", data, y).score
    monkeypatch.setattr(survey, "_CELLS", 300)
    widths = []
    for kind in (sparse.csc_matrix, sparse.csc_array):
        toarray = kind.toarray
        monkeypatch.setattr(
            kind, "toarray", lambda some, f=toarray: widths.append(some.shape[1]) or f(some)
        )
    assert_allclose(js.fit_many("~ x", data, form(y)).score, expected)
    assert max(widths) <= 4


def test_labels_and_masks_are_read_as_fit_reads_them(data, draw):
    y = draw(2, "binomial")
    labels = pd.DataFrame(np.where(y, "yes", "no"), columns=["a", "b"])
    expected = js.fit_many("~ x", data, y, family="binomial").coefficients().estimate
    found = js.fit_many("~ x", data, labels, family="binomial").coefficients().estimate
    assert_allclose(found, expected)
    y = draw(2)
    with pytest.warns(UserWarning, match="missing values"):
        masked = js.fit_many("~ x", data, np.ma.masked_greater(y, 1))
        assert_allclose(masked.score, js.fit_many("~ x", data, np.where(y > 1, np.nan, y)).score)


@pytest.mark.parametrize("family", ["gaussian", "poisson"])
def test_bad_responses_get_a_status_and_leave_the_others_alone(data, draw, family):
    y = draw(24, family)
    expected = js.fit_many("~ x", data, y[:, 4:], family=family).tests()
    y[:, 0] = 0.0
    y[:, 1] = np.nan
    y[7, 2] = np.inf if family == "gaussian" else -1.0
    y[:, 3] = 3.0
    with pytest.warns(UserWarning) as caught:
        fits = js.fit_many("~ x", data, y, family=family)
    (warning,) = caught
    assert warning.filename == __file__
    for words in ("1 had no value", "1 had an impossible value", "2 did not vary", "first 'y2'"):
        assert words in str(warning.message)
    names = [js.Status(code).name for code in fits.status[:5]]
    assert names == ["EXACT_FIT", "TOO_FEW_ROWS", "BAD_INPUT", "EXACT_FIT", "OK"]
    assert_array_equal(fits.converged, np.arange(24) >= 4)
    tests = fits.tests()
    for numbers in (fits.edf, tests.q, fits.coefficients().se, fits.predict({"x": [0.5]}).fit):
        assert np.isnan(numbers[:4]).all() and np.isfinite(numbers[4:]).all()
    assert_allclose(tests.q[4:], expected.q)


def test_a_response_that_keeps_one_level_has_no_tests_of_that_factor(data, draw):
    y = draw(2)
    y[data["arm"] == "a", 0] = np.nan
    with pytest.warns(UserWarning, match="1 had collinear columns"):
        fits = js.fit_many("~ s(x, k=6) * arm + (1 | g)", data, y, noise="variance(arm)")
    with pytest.warns(UserWarning, match="Dropped"):
        fit = js.fit("y ~ s(x, k=6) + (1 | g)", data | {"y": y[:, 0]}, criterion="reml")
    assert_allclose(fits.tests().p[0], [*fit.tests().p, np.nan, np.nan], rtol=1e-3)
    assert np.isfinite(fits.tests().p[1]).all()


def test_variances_that_the_rows_do_not_determine_are_counted(data, draw):
    data = data | {"late": data["t"] > 2}
    y = draw(20)
    y[data["late"], 0] = np.nan
    with pytest.warns(UserWarning, match=r" 1 left a variance undetermined \(first 'y0'"):
        variances = js.fit_many("~ x + (0 + late | g)", data, y).variances["g"]
    assert np.argwhere(np.isnan(variances)).tolist() == [[0, 0, 1], [0, 1, 0], [0, 1, 1]]
    with pytest.warns(UserWarning, match="20 left a variance undetermined"):
        js.fit_many("~ x + (top | g)", data | {"top": data["top"] % 2}, draw(20))


def test_nothing_to_fit_is_no_error(data):
    with pytest.warns(UserWarning, match="2 did not vary"):
        fits = js.fit_many(FORMULA, data, np.ones((72, 2)))
    assert np.isnan(fits.tests().p).all() and np.isnan(fits.variances["g"]).all()


def test_a_row_that_the_data_lacks_is_dropped_for_all(data, draw):
    y = draw(2)
    with pytest.warns(UserWarning, match="Dropped"):
        fits = js.fit_many(FORMULA, data | {"x": np.r_[np.nan, data["x"][1:]]}, y)
    rest = {name: column[1:] for name, column in data.items()}
    assert_allclose(fits.score, js.fit_many(FORMULA, rest, y[1:]).score)


def test_a_response_that_was_changed_is_noticed(data, draw):
    y = draw(2)
    fits = js.fit_many("~ x", data, y)
    y[3, 1] += 1
    with pytest.raises(ValueError, match="'y1' has been changed"):
        fits[1]


def test_refusals_name_their_cause(data, draw):
    y = draw(3)
    for formula, responses, keywords, message in (
        (FORMULA, y.T, {}, "Transpose"),
        (FORMULA, y[:, 0], {}, r"not the shape \(72,\)"),
        (FORMULA, y[1:], {}, "a row for each of the data's 72"),
        (FORMULA, {"a": y[1:, 0]}, {}, "a row for each"),
        (FORMULA, sparse.csr_array(y[1:]), {}, "a row for each"),
        (FORMULA, [], {}, "must be an array"),
        (FORMULA, "w", {}, "must be an array"),
        (FORMULA, ["w", "w"], {}, "2 columns named 'w'"),
        (FORMULA, ["w", "absent"], {}, "absent"),
        (FORMULA, ["arm"], {}, "'arm' holds"),
        (FORMULA, y + 1j, {}, "must hold numbers"),
        (FORMULA, np.where(y > 1, np.nan, y), {"missing": "raise"}, "missing in 3 responses"),
        ("w ~ x", y, {}, "without a response"),
        ("~ s(x, k=8, df=9)", y, {}, "df"),
    ):
        with pytest.raises(ValueError, match=message):
            js.fit_many(formula, data, responses, **keywords)


def test_vmap_over_a_fit_points_to_the_ways_that_work(data, draw):
    for fitter in (
        lambda y: js.fit("y ~ x", data | {"y": y}).edf,
        lambda y: js.fit_many("~ x", data, y[:, None]).edf,
    ):
        with pytest.raises((TypeError, ValueError), match=r"(?s)fit_many.*from_formula"):
            jax.vmap(fitter)(draw(2).T)

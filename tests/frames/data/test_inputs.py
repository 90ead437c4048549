"""Ordinary data, in the forms that it comes in."""

import datetime
import os
import subprocess
import sys
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._frames.data.columns import read_column

MODEL = "y ~ s(x) + (1 | g)"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def rows_of(data, rows):
    return {name: column[rows] for name, column in data.items()}


def with_value(column, row, value):
    items = column.tolist()
    items[row] = value
    return items


def test_row_order_and_near_ties(base, base_fit, frame, same):
    rng = np.random.default_rng(1)
    order = rng.permutation(200)
    near = base | {"x": base["x"] + 1e-10 * rng.integers(0, 2, 200)}
    same(js.fit(MODEL, frame(rows_of(near, order))), base_fit, np.argsort(order))


@pytest.mark.parametrize(("scale", "shift"), [(1e-9, 0), (1e9, 0), (400, 1.7e9), (1, 1.7e9)])
def test_units_of_x(base, base_fit, same, scale, shift):
    same(js.fit(MODEL, base | {"x": base["x"] * scale + shift}), base_fit)


@pytest.mark.parametrize(("scale", "shift"), [(1e-13, 0), (1, 1e8), (-1e30, 0)])
def test_units_of_y(base, base_fit, same, scale, shift):
    fit = js.fit(MODEL, base | {"y": base["y"] * scale + shift})
    same(fit, base_fit, scale=scale, shift=shift)


@pytest.mark.parametrize(
    "right",
    [
        "s(x) * arm + (1 | g)",
        "s(x) + z + (1 + z | g)",
        "s(x, k=5) * s(z, k=5) + (1 | arm/g)",
        "s(x) + (1 | gr(g, by=arm))",
    ],
)
def test_fits_ignore_order_units_and_labels(base, same, right):
    rng = np.random.default_rng(2)
    data = base | {"y": base["y"] + base["z"] * (base["x"] + rng.normal(0, 0.5, 20)[base["g"]])}
    expected = js.fit(f"y ~ {right}", data)
    for _ in range(3):
        order = rng.permutation(200)
        scales = 10 ** rng.uniform(-6, 6, 3)
        shifts = rng.normal(0, 1e3, 3)
        changed = {v: (data[v] + b) * a for v, a, b in zip("yxz", scales, shifts, strict=True)}
        changed["g"] = rng.permutation(20)[data["g"]].astype(str)
        changed["arm"] = rng.permutation([*"uvw"])[data["g"] % 3]
        fit = js.fit(f"y ~ {right}", rows_of(changed, order))
        same(fit, expected, np.argsort(order), scales[0], scales[0] * shifts[0], tolerance=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda days: datetime.date(2020, 1, 1) + datetime.timedelta(days),
        lambda days: datetime.datetime(2020, 1, 1, 9) + datetime.timedelta(days),
        lambda days: datetime.datetime(2020, 1, 1, tzinfo=datetime.UTC) + datetime.timedelta(days),
        datetime.timedelta,
    ],
    ids=["dates", "times", "zoned", "durations"],
)
def test_times_are_days(base, base_fit, frame, same, make):
    times = [make(round(400 * x)) for x in base["x"]]
    fit = js.fit(MODEL, frame(base | {"x": times}))
    same(fit, base_fit)
    assert_allclose(fit.params.log_lambda, base_fit.params.log_lambda + 3 * np.log(400), atol=1e-3)
    assert_allclose(fit.predict({"x": times[7], "g": 0}).fit, fit.fitted[7])


def test_times_predict_in_any_unit_and_zone(base):
    days = np.datetime64("2020-01-01") + np.round(400 * base["x"]).astype(int)
    fit = js.fit(MODEL, base | {"x": days})
    assert_allclose(fit.predict(base | {"x": days.astype("M8[ns]")}).fit, fit.fitted)
    zoned = pd.DatetimeIndex(days).tz_localize("UTC")
    with pytest.raises(ValueError, match=r"'x'.*zone"):
        fit.predict(base | {"x": zoned})
    with pytest.raises(ValueError, match=r"'x' holds numbers here, but dates"):
        fit.predict(base)
    fit = js.fit(MODEL, base | {"x": zoned})
    assert_allclose(fit.predict(base | {"x": zoned.tz_convert("Asia/Tokyo")}).fit, fit.fitted)


@pytest.mark.parametrize(
    "label",
    [lambda g: f"mouse {g}", lambda g: 10**15 * g - 7, lambda g: g / 10, lambda g: 2**62 + g],
    ids=["text", "gapped", "floats", "huge"],
)
def test_groups_are_always_labels(base, base_fit, frame, same, label):
    fit = js.fit(MODEL, frame(base | {"g": [label(g) for g in base["g"].tolist()]}))
    same(fit, base_fit)
    effects = fit.random_effects["g"]
    found = effects.estimates[effects.labels.tolist().index(label(12))]
    assert_allclose(found, base_fit.random_effects["g"].estimates[12], atol=1e-6)


def test_categoricals_keep_their_order_and_lose_unused_levels(base, base_fit, same):
    levels = [str(i) for i in range(25, -1, -1)]
    text = base["g"].astype(str).tolist()
    for column in (
        pd.Categorical(text, levels),
        pl.Series(text, dtype=pl.Enum(levels)),
        pa.DictionaryArray.from_arrays(25 - base["g"], levels, ordered=True),
    ):
        fit = js.fit(MODEL, base | {"g": column})
        same(fit, base_fit)
        assert fit.random_effects["g"].labels.tolist() == levels[6:]


def test_missing_values_drop_their_rows_with_one_warning(base, frame, same):
    data = base | {"w": 1 + base["x"], "g": base["g"].astype(str)}
    holes = {"y": (3, np.nan), "x": (50, None), "g": (50, None), "w": (199, None)}
    holed = frame(data | {name: with_value(data[name], *hole) for name, hole in holes.items()})
    with pytest.warns(
        UserWarning, match="3 of 200.*1 in 'y', 1 in 'x', 1 in 'g', 1 in 'w'"
    ) as seen:
        fit = js.fit(MODEL, holed, weights="w")
    assert [warning.filename for warning in seen] == [__file__]
    kept = np.delete(np.arange(200), [3, 50, 199])
    same(fit, js.fit(MODEL, rows_of(data, kept), weights="w"), kept)
    assert np.flatnonzero(np.isnan(fit.residuals)).tolist() == [3, 50, 199]
    with pytest.raises(ValueError, match=r"'y'.*row 3"):
        js.fit(MODEL, holed, missing="raise")


@pytest.mark.parametrize(
    ("name", "make"),
    [
        ("g", lambda g: pd.array(with_value(g, 0, None), "Int64")),
        ("g", lambda g: pd.array(with_value(g, 0, None), "int64[pyarrow]")),
        ("g", lambda g: pd.array(with_value(g.astype(str), 0, None), "string")),
        ("g", lambda g: pd.Categorical(with_value(g, 0, None))),
        ("g", lambda g: pl.Series(with_value(g.astype(str), 0, None), dtype=pl.Categorical)),
        ("g", lambda g: with_value(g.astype(str), 0, np.nan)),
        ("y", lambda y: pd.array(with_value(y, 0, None), "Float64")),
        ("y", lambda y: with_value(y, 0, pd.NA)),
        ("y", lambda y: np.ma.array(y, mask=np.arange(200) == 0)),
        ("x", lambda x: pd.to_datetime(with_value(np.round(400 * x), 0, None), unit="D")),
    ],
)
def test_every_mark_of_a_missing_value(base, same, name, make):
    with pytest.warns(UserWarning, match=f"1 in '{name}'"):
        fit = js.fit(MODEL, base | {name: make(base[name])})
    same(fit, js.fit(MODEL, rows_of(base, slice(1, None))), slice(1, None))


@pytest.mark.parametrize(
    ("name", "value"),
    [("x", np.inf), ("y", -np.inf), ("y", 0.0), ("w", -1.0), ("x", 1e200), ("g", np.inf)],
)
def test_bad_values_are_named_with_their_row(base, frame, name, value):
    data = base | {
        "y": np.exp(base["y"]),
        "w": np.ones(200),
        "g": with_value(1.0 * base["g"], 2, None),
    }
    data[name] = with_value(np.array(data[name]), 17, value)
    with pytest.raises(ValueError, match=f"'{name}' is .* in row 17 "):
        js.fit("log(y) ~ s(x) + (1 | g)", frame(data), weights="w")


@pytest.mark.parametrize(("name", "text"), [("x", "1,5"), ("y", "12 kg")])
def test_numbers_stored_as_text_are_refused(base, frame, name, text):
    data = base | {name: with_value(base[name].astype(str), 9, text)}
    with pytest.raises(ValueError, match=f"'{name}'.*'{text}'"):
        js.fit(MODEL, frame(data))


def test_text_that_looks_like_numbers_is_no_silent_factor(base):
    data = base | {"dose": [f"{g},5 mg" for g in base["g"]]}
    with pytest.warns(UserWarning, match="'dose' holds text that looks like numbers"):
        js.fit("y ~ dose", data)
    assert js.fit("y ~ C(dose)", data).edf == pytest.approx(20)


def test_column_names(base, base_fit, frame, same):
    data = frame({"größe (cm)": base["y"], "Time": base["x"], "cage no.": base["g"]})
    same(js.fit("`gro\u0308ße (cm)` ~ s(Time) + (1 | `cage no.`)", data), base_fit)
    for wrong in ("time", "Tme"):
        with pytest.raises(ValueError, match="Did you mean Time"):
            js.fit(f"`größe (cm)` ~ s({wrong})", data)


def test_weight_zero_is_the_fit_without_those_rows(base, frame, same):
    weights = 1.0 * ((base["g"] != 4) & (base["x"] < 0.9))
    data = base | {"y": np.where(base["g"] == 4, np.inf, base["y"]), "w": weights}
    fit = js.fit(MODEL, frame(data), weights="w")
    without = js.fit(MODEL, rows_of(base, weights > 0))
    same(fit, without, weights > 0, tolerance=1e-7)
    assert_allclose(fit.fitted, without.predict(base).fit, atol=1e-7)
    same(js.fit(MODEL, frame(data), weights=weights), fit)


def test_other_numeric_types(base, base_fit, same):
    decimals = [Decimal(f"{x:.4f}") for x in base["x"]]
    whole = np.round(400 * base["x"])
    for x in (
        decimals,
        pa.array(decimals),
        pl.Series(decimals),
        whole.astype(np.float32),
        whole.astype(np.uint16),
        whole.astype(">i4"),
        pd.Categorical(whole),
        base["x"][:, None],
    ):
        same(js.fit(MODEL, base | {"x": x}), base_fit)


def test_booleans_are_a_factor_or_a_zero_one_response(base, frame, same):
    flags = {"y": base["y"] > 0, "z": base["z"] > 0}
    numbers = {name: 1.0 * column for name, column in flags.items()}
    same(js.fit("y ~ s(x) + z", frame(base | flags)), js.fit("y ~ s(x) + z", base | numbers))


def test_other_frames(base, base_fit, same):
    table = pd.DataFrame(base)
    for data in (
        table.set_axis(np.arange(200)[::-1] // 2),
        table.set_index(["g", "arm"]),
        pd.concat([table, table[["z"]]], axis=1),
        table.convert_dtypes(),
        table.convert_dtypes(dtype_backend="pyarrow"),
        table.astype(object),
        table.to_records(),
        pl.DataFrame(base).lazy(),
        pa.concat_tables([pa.table(base)[:70], pa.table(base)[70:]]),
        pa.record_batch(base),
    ):
        same(js.fit(MODEL, data), base_fit)


def test_unusable_frames(base):
    table = pd.DataFrame(base)
    for data, message in (
        (pd.concat([table, table[["x"]]], axis=1), "2 columns named 'x'"),
        (base | {"x": base["x"][:-1]}, "'x' has 199"),
        (base | {"x": table.x, "y": table.y[::-1]}, "different indexes"),
        (base | {"x": base["x"] + 1j}, "'x' holds complex"),
        (base | {"x": np.ones((200, 2))}, "'x' has shape"),
        (base | {"x": [[1.0]] * 200}, "'x' holds lists"),
        (base | {"y": [None] * 200}, "Every row has a missing value .200 in 'y'"),
        (base | {"y": np.arange(200).astype("M8[D]")}, "'y' holds dates"),
        (np.ones((200, 3)), "not ndarray"),
        ("data.csv", "not str"),
        (None, "not NoneType"),
    ):
        with pytest.raises(ValueError, match=message):
            js.fit(MODEL, data)


def test_empty_frames(base, frame):
    with pytest.raises(ValueError, match="no rows"):
        js.fit(MODEL, frame(rows_of(base, slice(0))))


def test_a_fit_neither_changes_nor_follows_its_data(base, base_fit):
    data = {name: column.copy() for name, column in base.items()}
    fit = js.fit(MODEL, data)
    for name, column in data.items():
        np.testing.assert_array_equal(column, base[name])
        column[:] = 0
    assert_allclose(fit.residuals, base["y"] - base_fit.fitted)


def test_a_fresh_process_without_float64(base, base_fit, tmp_path):
    np.savez(tmp_path / "base.npz", **base)
    script = f"""
import sys, jax, numpy as np, jaxsmooth as js
data = dict(np.load("base.npz"))
fit = js.fit({MODEL!r}, data)
assert not jax.config.jax_enable_x64
assert not {{"pandas", "polars", "pyarrow", "narwhals", "matplotlib", "optax"}} & set(sys.modules)
print(fit.score, fit.fitted[0], fit.predict(data).se[0], fit.random_effects["g"].se[0])
"""
    environment = os.environ | {"JAX_ENABLE_X64": "0"}
    command = [sys.executable, "-W", "error::UserWarning", "-c", script]
    printed = subprocess.check_output(command, cwd=tmp_path, env=environment, timeout=120)
    se = base_fit.predict(base).se[0], base_fit.random_effects["g"].se[0]
    assert_allclose(
        np.array(printed.split(), float), [base_fit.score, base_fit.fitted[0], *se], 1e-9
    )


@pytest.mark.parametrize("right", ["", " * arm", " + offset(o)"])
def test_an_exponential_spline_that_overshoots_is_flagged(right):
    x = np.repeat([0.0, 4, 6, 7, 8, 10], 4)
    data = {"x": x, "y": x + np.tile([0.1, -0.1], 12), "arm": [*"aabb"] * 6, "o": 1e3}
    params = js.Params(log_lambda=[-40.0] * (1 + ("arm" in right)))
    with pytest.warns(UserWarning, match=r"s\(x\) swings to"):
        fit = js.fit(f"y ~ s(x, bs='exp', theta=1){right}", data, params=params)
    assert abs(fit.predict({"x": 1, "arm": "a", "o": 1e3}).fit) > 1.5 * data["y"].max()
    fit = js.fit(f"y ~ s(x, bs='exp', theta=0.05){right}", data, params=params)
    assert "swings" not in str(fit.summary())


@pytest.mark.parametrize("unit", ["date", "ms", "us", "ns", "duration"])
def test_polars_times_with_nulls(unit):
    days = [datetime.date(1969, 12, 30), None, datetime.date(2020, 1, 1)]
    series = pl.Series(days)
    expected = np.array(days, "M8[D]")
    if unit == "duration":
        series = series - days[0]
        expected = expected - expected[0]
    elif unit != "date":
        series = series.cast(pl.Datetime(unit))
    np.testing.assert_array_equal(read_column(series, "x").values, expected)

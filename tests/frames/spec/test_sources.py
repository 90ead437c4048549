"""Fits from batches against fits in memory."""

import tracemalloc
from itertools import pairwise

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._frames.data import distinct
from jaxsmooth._frames.spec import sources

MODEL = "y ~ s(x) + (1 | g)"


@pytest.fixture(autouse=True)
def small_buffers(monkeypatch):
    monkeypatch.setattr(distinct, "HELD", 40)
    monkeypatch.setattr(sources, "BATCH_ROWS", 60)


def batches(data, frame=dict):
    cuts = [0, 0, 1, 35, 97, 97, 160, 200]
    pieces = [slice(a, b) for a, b in pairwise(cuts)]
    return lambda: (frame({name: v[rows] for name, v in data.items()}) for rows in pieces)


def assert_same(fit, whole, data):
    assert fit.n == whole.n
    assert_allclose([fit.score, fit.edf], [whole.score, whole.edf], rtol=1e-6)
    ours = fit.predict(data)
    theirs = whole.predict(data)
    assert_allclose([ours.fit, ours.se], [theirs.fit, theirs.se], atol=1e-6)


def test_a_function_of_frames(base, base_fit, frame):
    fit = js.fit(MODEL, batches(base, frame))
    assert_same(fit, base_fit, base)
    with pytest.raises(ValueError, match="keeps no rows"):
        _ = fit.fitted


@pytest.mark.parametrize(
    "right",
    [
        "s(x) * arm + (1 | g)",
        "s(x) + z + (1 + z | g)",
        "s(x, z) + (1 | arm/g)",
        's(x, bs="periodic", period=0.9) + (1 | gr(g, by=arm))',
        's(x, bs="exp", theta=1) + (1 | g) + (1 | shift)',
        "s(day) + (1 | g)",
    ],
)
def test_every_kind_of_model(base, right):
    day = np.datetime64("2020-01-01") + np.round(400 * base["x"]).astype(int)
    data = base | {"day": day, "shift": np.arange(200) % 7}
    data = {name: column[::-1] for name, column in data.items()}
    assert_same(js.fit(f"y ~ {right}", batches(data)), js.fit(f"y ~ {right}", data), data)


def test_a_parquet_dataset_with_gaps_and_weights(base, tmp_path, capsys):
    table = pa.table(base | {"y": np.where(base["g"] == 9, np.nan, base["y"]), "w": base["g"] % 4})
    ds.write_dataset(
        table, tmp_path, format="parquet", partitioning=["arm"], partitioning_flavor="hive"
    )
    formula = "y ~ s(x) + arm + (1 | g)"
    with pytest.warns(UserWarning, match="10 of 200"):
        fit = js.fit(formula, ds.dataset(tmp_path, partitioning="hive"), weights="w", progress=True)
        assert "200/200" in capsys.readouterr().err
        assert_same(fit, js.fit(formula, table, weights="w"), base)


def test_categories_keep_their_order(base):
    data = base | {"g": pd.Categorical(base["g"], np.arange(20)[::-1])}
    assert js.fit(MODEL, batches(data)).random_effects["g"].labels.tolist() == [*range(20)][::-1]


def test_errors_count_rows_across_batches(base):
    with pytest.raises(ValueError, match="'x' is inf in row 170 "):
        js.fit(MODEL, batches(base | {"x": np.where(np.arange(200) == 170, np.inf, base["x"])}))


def test_unusable_sources(base):
    once = batches(base)()
    rng = np.random.default_rng(0)
    for source, message in (
        (batches(base)(), "an iterator only once"),
        (lambda: once, "changed between two readings"),
        (lambda: [base | {"y": rng.normal(size=200)}], "changed between two readings"),
        (lambda: base, "must return an iterator of frames"),
        (lambda: [], "no rows"),
        (lambda: [base, base | {"z": base["arm"]}], "'z' holds numbers in some batches"),
    ):
        with pytest.raises(ValueError, match=message):
            js.fit(f"{MODEL} + z", source)
    with pytest.raises(ValueError, match="name of a column"):
        js.fit(MODEL, batches(base), weights=np.ones(200))
    with pytest.raises(ValueError, match="theta cannot be tuned"):
        js.fit('y ~ s(x, bs="exp")', batches(base))


def test_memory_is_flat_in_the_rows(monkeypatch):
    monkeypatch.setattr(distinct, "HELD", 5000)

    def peak(count):
        def source():
            rng = np.random.default_rng(0)
            for _ in range(count):
                x = rng.random(10_000)
                g = rng.integers(0, 20, 10_000)
                yield {"x": x, "g": g, "y": np.sin(6 * x) + g / 9 + rng.normal(size=10_000)}

        tracemalloc.start()
        js.fit("y ~ s(x, k=10) + (1 | g)", source)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    peak(1)  # compiles
    assert peak(60) < 1.3 * peak(3)

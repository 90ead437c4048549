"""Labels keep their identity and their order, however they are stored."""

import io
import tracemalloc
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._frames.data.labels import merge, positions
from jaxsmooth._frames.data.text import label_texts

MODEL = "y ~ x + (1 | g)"
pytestmark = pytest.mark.filterwarnings("error::UserWarning")


def labels(data):
    return js.fit(MODEL, data).random_effects["g"].labels.tolist()


def pieces(base, *columns):
    """The rows in equal parts, each with its own column of groups."""
    size = 200 // len(columns)
    rows = ({v: base[v][size * i :][:size] for v in "xy"} for i in range(len(columns)))
    return [batch | {"g": column} for batch, column in zip(rows, columns, strict=True)]


@pytest.mark.parametrize("start", [2**53 - 5, 2**63 - 5, 2**64 - 5, -(2**63) - 5, 10**30])
def test_wide_ids_in_every_form(base, start, tmp_path):
    ids = [start + g for g in base["g"].tolist()]
    forms = [
        ids,
        pd.Series(ids, dtype=object),
        pd.Categorical(pd.Series(ids, dtype=object)),
        [Decimal(f"{i}.00") for i in ids],
        pa.array(ids, pa.decimal128(38)),
        pa.array(ids, pa.decimal256(50, 3)).dictionary_encode(),
        pl.Series([*map(Decimal, ids)]),
    ]
    expected = js.fit(MODEL, base).fitted
    for data in [
        *(base | {"g": g} for g in forms),
        lambda: pieces(base, ids[:50], ids[50:100], ids[100:150], ids[150:]),
    ]:
        js.fit(MODEL, data).save(tmp_path / "fit")
        fit = js.load(tmp_path / "fit")
        assert [*map(int, fit.random_effects["g"].labels)] == [*range(start, start + 20)]
        assert int(fit.curves({"g": ids[-1]}, random=True).at["g"][0]) == ids[-1]
        for g in (*forms, [*map(str, ids)]):
            assert_allclose(fit.predict(base | {"g": g}).fit, expected, atol=1e-6)


def test_decimals_that_differ_beyond_a_float(base):
    ids = [Decimal(f"1.{g + 1:030}") for g in base["g"].tolist()]
    assert [*map(Decimal, labels(base | {"g": ids}))] == sorted(set(ids))


@pytest.mark.parametrize("values", [np.arange(20) / 10, 2.0**20 + 100_003 * np.arange(20)])
def test_floats_of_any_width(base, values):
    wide = values[base["g"]]
    narrow = wide.astype(np.float32)
    fit = js.fit(MODEL, base | {"g": wide})
    for g in (narrow, list(narrow), pd.Categorical(narrow), pa.array(narrow).dictionary_encode()):
        assert labels(base | {"g": g}) == values.tolist()
        assert_allclose(fit.predict(base | {"g": g}).fit, fit.fitted)


@pytest.mark.parametrize(("dtype", "start"), [("float64", 2**53), ("float32", 2**24)])
def test_ids_that_a_float_has_rounded(base, dtype, start):
    ids = start + base["g"]
    message = f"'g' holds labels as {dtype}, which rounds"
    with pytest.warns(UserWarning, match=message):
        js.fit(MODEL, base | {"g": ids.astype(dtype)})
    with pytest.warns(UserWarning, match=message):
        js.fit(MODEL, base | {"g": ids}).predict(base | {"g": ids.astype(dtype)})


@pytest.mark.parametrize("seed", range(40))
def test_matching_and_merging_agree_with_python(seed):
    """Python compares its integers and floats exactly."""
    rng = np.random.default_rng(seed)
    pools = {
        "i8": [-(2**63), -1, 0, 7, 2**53, 2**53 + 1, 2**63 - 1],
        "u8": [0, 7, 2**53 + 1, 2**63 - 1, 2**63, 2**64 - 1],
        "f8": [-1, 0, 0.5, 7, 2**53, 2**63, 2**64],
    }
    a, b = (np.unique(rng.choice(np.array(pools[t], t), 4)) for t in rng.choice([*pools], 2))
    known = b.tolist()
    expected = [known.index(v) if v in known else -1 for v in a.tolist()]
    assert np.maximum(positions(a, b), -1).tolist() == expected
    assert sorted(map(Decimal, label_texts(merge(a, b)))) == sorted({*a.tolist(), *known})


def test_dates_beyond_nanoseconds_match_in_any_unit():
    levels = np.array(["2020-01-01", "9999-12-31"], "M8[D]")
    assert positions(np.array(["2019", "2020"], "M8[ns]"), levels).tolist() == [-1, 0]


def test_the_order_of_a_categorical_survives_arrow(base, tmp_path):
    order = ["c", "a", "b"]
    frame = pd.DataFrame(base).assign(g=pd.Categorical(base["arm"], order))
    table = pa.Table.from_pandas(frame)
    wide = table.schema.set(2, pa.field("g", pa.dictionary(pa.int32(), pa.string())))
    pq.write_table(table, tmp_path / "rows", row_group_size=7)
    for data in (
        table,
        table.cast(wide),
        table.replace_schema_metadata(),
        table.to_batches,
        table.to_pandas(types_mapper=pd.ArrowDtype),
        pq.read_table(tmp_path / "rows"),
        ds.dataset(tmp_path / "rows"),
    ):
        assert labels(data) == order


def test_encoded_text_is_sorted_like_any_text(base):
    text = base["arm"][::-1].tolist()
    for g in (pa.array(text).dictionary_encode(), pl.Series(text, dtype=pl.Categorical).to_arrow()):
        assert labels(base | {"g": g}) == ["a", "b", "c"]


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [("bd", "ac", "abcd"), ("za", "zma", "zma"), ("zma", "za", "zma"), ("zb", "yb", "zby")],
)
def test_chunks_with_their_own_categories(base, first, second, expected):
    parts = pieces(base, *(pd.Categorical(np.resize([*o], 100), [*o]) for o in (first, second)))
    table = pa.concat_tables(pa.table({v: pa.array(c) for v, c in p.items()}) for p in parts)
    assert labels(table) == labels(lambda: parts) == [*expected]
    text = base | {"g": table["g"].to_pylist()}
    assert_allclose(js.fit(MODEL, table).fitted, js.fit(MODEL, text).fitted, atol=1e-6)


def test_a_dictionary_that_repeats_a_value(base):
    g = pa.DictionaryArray.from_arrays(base["g"] % 4, ["z", "a", "z", "m"])
    assert labels(base | {"g": g}) == ["z", "a", "m"]


def test_chunks_of_a_file_that_change_the_type_of_an_id(base):
    def chunks(ids):
        text = pd.DataFrame(base | {"g": ids}).to_csv(index=False)
        return lambda: pd.read_csv(io.StringIO(text), chunksize=100)

    for early, late in (("007", "007"), ("1.50", "1.50"), ("TRUE", "TRUE")):
        with pytest.raises(ValueError, match=f"'g' changes its type.*'{late}'"):
            js.fit(MODEL, chunks([early] * 100 + [late, "A1"] * 50))
    with pytest.warns(UserWarning, match="'g' changes its type"):
        assert labels(chunks(["7", "10"] * 50 + ["7", "A1"] * 50)) == ["10", "7", "A1"]


def test_objects_of_several_types(base):
    assert labels(base | {"g": [7, 8.0, "A1", 8] * 50}) == ["7", "8", "A1"]
    with pytest.warns(UserWarning, match="'g' mixes int and str, and 7 and '7' were taken as one"):
        assert labels(base | {"g": [7, "7", "A1", 8] * 50}) == ["7", "8", "A1"]
    with pytest.warns(UserWarning, match="different labels: '7' and '007'"):
        assert labels(base | {"g": [7, "007", "A1", 8] * 50}) == ["007", "7", "8", "A1"]


@pytest.mark.parametrize("order", ["little", "big"])
def test_binary_ids(base, frame, order, tmp_path):
    ids = [(i // 2).to_bytes(4, order) for i in range(200)]
    js.fit(MODEL, frame(base | {"g": ids})).save(tmp_path / "fit")
    found = js.load(tmp_path / "fit").random_effects["g"].labels
    assert [label.encode() for label in found] == ids[::2]


def test_times_as_labels_go_back_to_any_library(base, frame):
    days = np.datetime64("2020-01-01", "s") + base["g"].astype("m8[D]")
    curves = js.fit("y ~ C(g)", base | {"g": days}).curves(frame({"g": days[:1].astype("M8[ms]")}))
    assert pa.table(curves.to_frame())["g"].to_pylist() == days[:1].tolist()


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def test_memory_is_linear_in_the_text(frame, tmp_path):
    rng = np.random.default_rng(0)
    rows = {"x": rng.random(4000), "y": rng.random(4000), "h": [*"ab"] * 2000}

    def use(label):
        data = frame(rows | {"g": [label] * 4 + [f"s{i // 4}" for i in range(4, 4000)]})
        js.fit(MODEL, lambda: [data, data])
        js.fit("y ~ x + (1 | g/h)", data).save(tmp_path / "fit")
        fit = js.load(tmp_path / "fit")
        assert label in fit.random_effects["g"].labels.tolist()
        assert f"{label}:a" in fit.random_effects["g:h"].to_frame()["label"].tolist()
        assert_allclose(fit.predict(data).fit, fit.fitted)
        assert fit.curves({"g": label, "h": "a"}, random=True).at["g"][0] == label
        assert len(str(fit.summary())) < 2000

    use("x")
    assert peak_of(lambda: use("x" * 20_000)) < peak_of(lambda: use("x")) + 5e6  # padded, 80e6

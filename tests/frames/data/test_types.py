"""Every type of every library has its natural meaning, or is refused by name."""

import datetime as dt
import enum
import ipaddress
import uuid
from decimal import Decimal
from fractions import Fraction
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsmooth as js
from jaxsmooth._frames.data.columns import read_column

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STEPS = [3, 3, None, 1, 20, 1]


def each(make):
    return [None if step is None else make(step) for step in STEPS]


def rows(values):
    """The kind of a column, and its rows with None for the missing."""
    column = read_column(values, "c")
    found = list(column.spelled_out().values)
    missing = np.zeros(len(found), bool) if column.missing is None else column.missing
    return column.kind, [None if gone else v for v, gone in zip(found, missing, strict=True)]


def arrow_types(*names):
    """Those that this pyarrow has."""
    return [getattr(pa, name) for name in names if hasattr(pa, name)]


WIDTHS = [f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)]
DECIMALS = arrow_types("decimal32", "decimal64", "decimal128", "decimal256")
NUMBERS = "number", each(int)
TEXT = "text", each(str)
DAYS = "time", each(lambda s: np.datetime64(f"2020-01-{s:02}"))
HOURS = "duration", each(lambda s: np.timedelta64(s, "h"))
dates = each(lambda s: dt.date(2020, 1, s))
clocks = each(dt.time)
instants = each(lambda s: dt.datetime(2020, 1, s))
spans = each(lambda s: dt.timedelta(hours=s))
blobs = each(lambda s: str(s).encode())

ARROW = [
    *((pa.array(STEPS, name), NUMBERS) for name in (*WIDTHS, "float32", "float64")),
    (pa.array(np.array(STEPS, np.float16), from_pandas=True), NUMBERS),
    *((pa.array(each(Decimal), make(8, 2)), NUMBERS) for make in DECIMALS),
    (pa.array(each(lambda s: s > 2)), ("boolean", each(lambda s: s > 2))),
    *((pa.array(each(str), t()), TEXT) for t in arrow_types("utf8", "large_utf8", "string_view")),
    *((pa.array(blobs, t()), TEXT) for t in arrow_types("binary", "large_binary", "binary_view")),
    (pa.array(each(lambda s: b"%02d" % s), pa.binary(2)), ("text", each("{:02}".format))),
    *((pa.array(dates, name), DAYS) for name in ("date32", "date64")),
    *((pa.array(instants, pa.timestamp(unit, "UTC")), DAYS) for unit in ("s", "ns")),
    *((pa.array(spans, pa.duration(unit)), HOURS) for unit in ("s", "ns")),
    *((pa.array(clocks, f"time{u}"), HOURS) for u in ("32[s]", "32[ms]", "64[us]", "64[ns]")),
    (pa.array(each(lambda s: pa.MonthDayNano([0, 1, (s - 24) * 3600 * 10**9]))), HOURS),
    (pa.array(pd.PeriodIndex(dates, freq="D").array), DAYS),
    (pa.nulls(6), ("number", [None] * 6)),
]


@pytest.mark.parametrize(("array", "expected"), ARROW, ids=[str(a.type) for a, _ in ARROW])
def test_arrow_types_in_every_wrapping(array, expected):
    kind, values = expected
    ends = pa.array(range(2, 13, 2), pa.int32())
    runs = pa.RunEndEncodedArray.from_arrays(ends, array)
    dictionary = pa.DictionaryArray.from_arrays(pa.array([5, None, 2, 0], pa.uint8()), array)
    for wrapped, wrapped_values in (
        (array, values),
        (array[3:], values[3:]),
        (pa.chunked_array([array[:0], array[:2], array[2:]]), values),
        (pd.Series(pd.arrays.ArrowExtensionArray(array)), values),
        (pa.chunked_array([runs[1:4], runs[7:]]), [values[i] for i in (0, 1, 1, 3, 4, 4, 5, 5)]),
        (dictionary, [values[5], None, None, values[0]]),
        (array[0], values[:1]),
    ):
        assert rows(wrapped) == (kind, wrapped_values)


OTHERS = [
    *((pl.Series(STEPS, dtype=t), NUMBERS) for t in (pl.Int8, pl.UInt64, pl.Float32, pl.Object)),
    (pl.Series(STEPS, dtype=getattr(pl, "Int128", pl.Int64)), NUMBERS),
    (pl.Series(each(Decimal)), NUMBERS),
    *((pl.Series(each(str), dtype=t), TEXT) for t in (pl.Categorical, pl.Enum(["3", "20", "1"]))),
    (pl.Series(blobs), TEXT),
    (pd.Series(each(lambda s: bytearray(b"%d" % s))), TEXT),
    (pd.arrays.SparseArray(each(str)), TEXT),
    (pl.Series(clocks), HOURS),
    (pl.Series([None] * 6), ("number", [None] * 6)),
    *((pd.array(STEPS, name), NUMBERS) for name in ("UInt8", "Float32", "Sparse[float]")),
    (pd.arrays.SparseArray(STEPS, dtype=pd.SparseDtype(float, 3.0)), NUMBERS),
    (pd.PeriodIndex(dates, freq="D"), DAYS),
    (pd.PeriodIndex(dates, freq="D").astype(object), DAYS),
    (pd.Categorical(pd.PeriodIndex(dates, freq="D")), DAYS),
    (pd.Series(clocks), HOURS),
    (pd.Series([3, Decimal(3), pd.NA, True, np.float32(20), Fraction(1)]), NUMBERS),
    ([dates[0], instants[1], pd.NaT, pd.Timestamp(dates[3]), DAYS[1][4], dates[5]], DAYS),
    (list(pa.array(STEPS)), NUMBERS),
    (np.array(each(str), np.dtypes.StringDType(na_object=None)), TEXT),
    (np.ma.masked_equal(np.array([s or 0 for s in STEPS]).astype("S2"), b"0"), TEXT),
]


@pytest.mark.parametrize(("values", "expected"), OTHERS)
def test_types_of_the_other_libraries(values, expected):
    assert rows(values) == expected


@pytest.mark.skipif(not hasattr(pa, "uuid"), reason="needs pyarrow 18")
def test_arrow_extensions():
    flags = pa.ExtensionArray.from_storage(pa.bool8(), pa.array([0, 7, None], pa.int8()))
    assert rows(flags) == ("boolean", [False, True, None])
    ids = [uuid.UUID(int=i) for i in (256, 1)]
    assert rows(pa.array([i.bytes for i in ids], pa.uuid())) == ("text", [*map(str, ids)])
    for dtype in (pa.json_(), pa.opaque(pa.string(), "geometry", "maps")):
        with pytest.raises(ValueError, match=f"'c' holds .*{dtype.extension_name}"):
            rows(pa.ExtensionArray.from_storage(dtype, pa.array(["{}"])))


@pytest.mark.parametrize(
    ("values", "name"),
    [
        (pa.array([[1]]), "list<"),
        (pa.array([[1]], pa.list_(pa.int8(), 1)), "fixed_size_list"),
        (pa.array([[1]], pa.list_view(pa.int8())), "list_view"),
        (pa.array([{"a": 1}]), "struct"),
        (pa.array([[("a", 1)]], pa.map_(pa.string(), pa.int8())), "map"),
        (pa.UnionArray.from_sparse(pa.array([0], pa.int8()), [pa.array([1])]), "union"),
        (pa.FixedShapeTensorArray.from_numpy_ndarray(np.ones((1, 2))), "tensor"),
        (pa.DictionaryArray.from_arrays([0], pa.array([[1]])), "list<"),
        (pc.run_end_encode(pa.array([[1]])), "list<"),
        (pa.array([None, pa.MonthDayNano([1, 0, 0])]), "interval with months in row 1 "),
        (pl.Series([[1]]), "List"),
        (pl.Series([[1]], dtype=pl.Array(pl.Int8, 1)), "Array"),
        (pl.Series([{"a": 1}]), "Struct"),
        (pl.Series([object()]), "type object"),
        (pd.Series([{"a": 1}]), "dict"),
        (pd.Series(["a", frozenset()]), "frozenset"),
        (pd.Series([np.ones(2), np.ones(3)]), "ndarray"),
        ([len, len], "builtin_function"),
        ([1.5, dt.date(2020, 1, 1)], "date and float"),
        ([dt.time(1, tzinfo=dt.UTC), dt.time(1, tzinfo=dt.timezone.max)], "several zones"),
        ([b"\xff", b"\\xff"], "different bytes"),
        (np.zeros(2, "i4,i4"), "'f0'"),
        (np.ones(2, complex), "complex128"),
    ],
)
def test_what_has_no_meaning_is_refused_by_name(values, name):
    with pytest.raises(ValueError, match=f"Column 'c' .*{name}"):
        rows(values)


def test_numbers_of_any_width_are_numbers(base):
    whole = np.round(400 * base["x"]).astype(int).tolist()
    line = np.polyfit(whole, base["y"], 1)
    huge = [10**25 * v for v in whole]
    for x in (huge, pa.array(huge, pa.decimal256(40)), pl.Series(huge, dtype=pl.Decimal(38, 0))):
        assert_allclose(js.fit("y ~ x", base | {"x": x}).fitted, np.polyval(line, whole))


def test_objects_are_labels_only_where_the_formula_says_so(base, base_fit, same):
    for make in (ipaddress.IPv4Address, lambda g: (g, "a"), lambda g: pd.DateOffset(days=g)):
        data = base | {"g": [make(g) for g in base["g"].tolist()]}
        same(js.fit("y ~ s(x) + (1 | g)", data), base_fit)
        assert js.fit("y ~ C(g)", data).edf == pytest.approx(20)
        for formula in ("y ~ g", "y ~ s(g)"):
            with pytest.raises(ValueError, match=f"'g'.* type {type(make(1)).__name__}"):
                js.fit(formula, data)


def test_sparse_integers_keep_their_digits():
    values = np.array([2**60 + 1, np.nan], object)
    sparse = pd.arrays.SparseArray(values, dtype=pd.SparseDtype("int64", np.nan))
    assert rows(sparse) == ("number", [2**60 + 1, None])


def test_members_of_an_enum_are_labels():
    plain = enum.Enum("Arm", "a b")
    text = enum.Enum("Arm", {"a": "low", "b": "high"}, type=str)
    assert rows(list(plain)) == ("text", ["Arm.a", "Arm.b"])
    assert rows(list(text)) == ("text", ["low", "high"])


def test_intervals_are_bins_in_their_own_order(base):
    bins = pd.cut(20 * base["x"], [-1, 5, 10, 20])
    plain = pd.arrays.IntervalArray(bins.tolist())
    for column in (bins, plain, bins.tolist(), pa.array(plain), pa.array(bins)):
        names = list(js.fit("y ~ b", base | {"b": column}).summary().coefficients)
        assert names[1:] == ["b[(5, 10]]", "b[(10, 20]]"]


def test_the_hour_that_a_clock_repeats():
    first = dt.datetime(2023, 10, 29, 2, 30, tzinfo=ZoneInfo("Europe/Berlin"))
    expected = np.array(["2023-10-29T00:30", "2023-10-29T01:30"], "M8[m]")
    for make in (list, lambda items: pd.Series(items, dtype=object)):
        assert_array_equal(rows(make([first, first.replace(fold=1)]))[1], expected)


def test_numbers_that_are_only_encoded_are_no_silent_factor(base):
    with pytest.warns(UserWarning, match=r"'g' holds numbers \('0', .* in a dictionary"):
        js.fit("y ~ g", base | {"g": pa.array(base["g"]).dictionary_encode()})
    assert js.fit("y ~ g", base | {"g": pa.array(pd.Categorical(base["g"]))}).edf > 19

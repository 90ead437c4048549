"""One column of any library's frame, as NumPy arrays."""

import datetime
import numbers
import sys
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from jaxsmooth._core.types import Frame
from jaxsmooth._data.hashing import find_equal


@dataclass(frozen=True)
class Column:
    """`values` holds numbers, booleans or times; or, with `labels`, positions in these.

    `missing` is None if no row is. With `ordered`, the order of the labels is the user's.
    """

    values: np.ndarray
    missing: np.ndarray | None = None
    labels: np.ndarray | None = None
    ordered: bool = False
    zone: str | None = None

    def __len__(self) -> int:
        return len(self.values)

    @property
    def kind(self) -> str:
        """One of number, boolean, time, duration, text and category."""
        if self.labels is not None:
            return "text" if self.labels.dtype.kind == "U" else "category"
        return {"b": "boolean", "M": "time", "m": "duration"}.get(self.values.dtype.kind, "number")

    def take(self, rows: np.ndarray) -> "Column":
        missing = None if self.missing is None else _any(self.missing[rows])
        return replace(self, values=self.values[rows], missing=missing)


class UnreadableError(Exception):
    """A column of something that is neither numbers, times nor labels."""


def is_from(value: object, module: str, *classes: str) -> bool:
    """`isinstance`, without importing a library that the user has not."""
    library = sys.modules.get(module)
    return library is not None and isinstance(value, tuple(getattr(library, c) for c in classes))


def _any(mask: np.ndarray | None) -> np.ndarray | None:
    return mask if mask is not None and mask.any() else None


def _plain(values: np.ndarray, missing: np.ndarray | None = None, zone: object = None) -> Column:
    if values.dtype.kind in "fMm":
        own = np.isnan(values)
        missing = own if missing is None else own | missing
    return Column(values, _any(missing), zone=None if zone is None else str(zone))


def _is_missing(value: Any) -> bool:
    if value is None or value is np.ma.masked or type(value).__name__ in ("NAType", "NaTType"):
        return True
    return isinstance(value, numbers.Number | np.generic) and bool(value != value)


def _instant(value: Any) -> np.datetime64:
    if hasattr(value, "to_datetime64"):
        return value.to_datetime64()
    if getattr(value, "tzinfo", None) is not None:
        value = value.astimezone(datetime.UTC).replace(tzinfo=None)
    return np.datetime64(value)


def _duration(value: Any) -> np.timedelta64:
    if isinstance(value, datetime.time):
        value = datetime.datetime.combine(datetime.date.min, value, None) - datetime.datetime.min
    return value.to_timedelta64() if hasattr(value, "to_timedelta64") else np.timedelta64(value)


def _typed(items: list[Any]) -> tuple[np.ndarray, Any]:
    """Python objects, none missing, as an array of their common type; and their time zone."""
    types = set(map(type, items))

    def all_are(*bases: type) -> bool:
        return all(issubclass(own, bases) for own in types)

    if all_are(str):
        return np.array(items, str), None
    if all_are(bool, np.bool_):
        return np.array(items, bool), None
    if all_are(datetime.timedelta, datetime.time, np.timedelta64):
        return np.array([_duration(item) for item in items]), None
    if all_are(datetime.date, np.datetime64):
        zones = [getattr(item, "tzinfo", None) for item in items]
        if len({zone is None for zone in zones}) > 1:
            raise UnreadableError("mixes times with and without a zone")
        return np.array([_instant(item) for item in items]), zones[0]
    if any(issubclass(own, complex | np.complexfloating) for own in types):
        raise UnreadableError("holds complex numbers")
    if all_are(numbers.Number, np.bool_):
        whole = all_are(numbers.Integral) or all(abs(v) < 2**64 and v == int(v) for v in items)
        if not whole:
            return np.array([float(item) for item in items]), None
        items = [int(item) for item in items]
        for dtype in (np.int64, np.uint64):
            if np.iinfo(dtype).min <= min(items) and max(items) <= np.iinfo(dtype).max:
                return np.array(items, dtype), None
    texts = [v.decode(errors="backslashreplace") if isinstance(v, bytes) else str(v) for v in items]
    return np.array(texts, str), None


def _coded(codes: np.ndarray, items: list[Any], category: bool, ordered: bool = False) -> Column:
    """The column whose rows are `items[codes]`; a code of -1 is missing."""
    absent = np.zeros(len(items) + 1, bool)
    absent[-1] = True
    if set(map(type, items)) != {str}:
        absent[:-1] = [_is_missing(item) for item in items]
    if absent.all():
        return _plain(np.full(len(codes), np.nan))
    if absent[:-1].any():
        items = [item for item, gone in zip(items, absent, strict=False) if not gone]
        codes = np.where(absent, -1, np.cumsum(~absent) - 1)[codes]
    labels, zone = _typed(items)
    missing = _any(codes < 0)
    if category or labels.dtype.kind == "U":
        return Column(codes, missing, labels, ordered)
    return _plain(labels[codes], missing, zone)


def _from_objects(items: list[Any]) -> Column:
    try:
        positions = {item: i for i, item in enumerate(dict.fromkeys(items))}
    except TypeError:
        raise UnreadableError("holds lists or other containers, not one value a row") from None
    codes = np.fromiter(map(positions.__getitem__, items), np.intp, len(items))
    return _coded(codes, list(positions), category=False)


def _from_numpy(array: np.ndarray) -> Column:
    if array.ndim == 2 and array.shape[1] == 1:
        array = array.reshape(-1) if np.ma.isMaskedArray(array) else np.asarray(array)[:, 0]
    if array.ndim != 1:
        raise UnreadableError(f"has shape {array.shape}, not one value a row")
    if array.dtype.kind in "US" and not np.ma.isMaskedArray(array):
        rows, codes = find_equal(np.asarray(array))
        return _coded(codes, array[rows].tolist(), category=False)
    if array.dtype.kind in "OUST":
        return _from_objects(array.tolist())
    if array.dtype.name == "bfloat16":
        array = array.astype(float)
    if array.dtype.kind not in "biufMm":
        raise UnreadableError(f"holds {array.dtype}, which is neither numbers, times nor labels")
    if isinstance(array, np.ma.MaskedArray):
        return _plain(np.asarray(array.data), np.ma.getmaskarray(array))
    return _plain(array)


def _from_pandas(series: Frame) -> Column:
    pandas = sys.modules["pandas"]
    dtype = series.dtype
    if isinstance(dtype, np.dtype) and dtype.kind != "O":
        return _from_numpy(series.to_numpy())
    array = series.array if hasattr(series, "array") else series
    if isinstance(dtype, pandas.CategoricalDtype):
        return _coded(array.codes, array.categories.tolist(), category=True, ordered=True)
    if isinstance(dtype, pandas.ArrowDtype):
        return _from_arrow(array.__arrow_array__())
    if isinstance(dtype, pandas.DatetimeTZDtype):
        return _plain(array.tz_convert(None).to_numpy(), zone=dtype.tz)
    if isinstance(dtype, pandas.PeriodDtype):
        return _plain(array.to_timestamp().to_numpy())
    if isinstance(dtype, pandas.SparseDtype):
        return _from_numpy(np.asarray(array))
    if dtype.kind in "biuf":
        filler = dtype.numpy_dtype.type(0)
        return _plain(array.to_numpy(dtype.numpy_dtype, na_value=filler), np.asarray(array.isna()))
    try:
        codes, items = array.factorize()
    except TypeError:
        return _from_objects(list(array))
    return _coded(codes, np.asarray(items, object).tolist(), category=False)


def _from_arrow(array: Frame) -> Column:
    arrow = sys.modules["pyarrow"]
    types, dtype = arrow.types, array.type
    if isinstance(array, arrow.ChunkedArray):
        array = array.chunk(0) if array.num_chunks == 1 else array.combine_chunks()
    if types.is_dictionary(dtype):
        codes = array.indices.cast("int64").fill_null(-1).to_numpy()
        return _coded(codes, array.dictionary.to_pylist(), category=True, ordered=dtype.ordered)
    if types.is_string(dtype) or types.is_large_string(dtype):
        array = array.dictionary_encode()
        codes = array.indices.fill_null(-1).to_numpy()
        return _coded(codes, array.dictionary.to_numpy(False).tolist(), category=False)
    if types.is_integer(dtype) or types.is_boolean(dtype):
        if not array.null_count:
            return _plain(array.to_numpy(False))
        filled = array.fill_null(False if types.is_boolean(dtype) else 0)
        return _plain(filled.to_numpy(False), array.is_null().to_numpy(False))
    timed = types.is_timestamp(dtype) or types.is_date(dtype) or types.is_duration(dtype)
    if timed or types.is_floating(dtype):
        return _plain(array.to_numpy(False), zone=getattr(dtype, "tz", None))
    return _from_objects(array.to_pylist())


def _from_polars(series: Frame) -> Column:
    polars = sys.modules["polars"]
    dtype = series.dtype
    if dtype in (polars.String, polars.Categorical):
        rows, codes = find_equal(series.hash().to_numpy())
        labels = series.gather(rows)
        if labels.gather(codes).equals(series):
            return _coded(codes, labels.to_list(), category=False)
    if dtype == polars.Enum:
        codes = series.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return _coded(codes, series.dtype.categories.to_list(), category=True, ordered=True)
    if (dtype.is_integer() and "128" not in str(dtype)) or dtype == polars.Boolean:
        if not series.null_count():
            return _plain(series.to_numpy())
        filled = series.fill_null(False if dtype == polars.Boolean else 0)
        return _plain(filled.to_numpy(), series.is_null().to_numpy())
    if dtype.is_float():
        return _plain(series.to_numpy())
    if dtype in (polars.Date, polars.Datetime, polars.Duration):
        # Through integers: early polars 1.x crashes the process when it hands times to NumPy 2.
        ticks = series.to_physical().cast(polars.Int64).fill_null(np.iinfo(np.int64).min)
        unit = f"{'m' if dtype == polars.Duration else 'M'}8[{getattr(dtype, 'time_unit', 'D')}]"
        return _plain(ticks.to_numpy().view(unit), zone=getattr(dtype, "time_zone", None))
    return _from_objects(series.to_list())


def is_scalar(values: Frame) -> bool:
    if isinstance(values, str | bytes) or getattr(values, "shape", None) == ():
        return True
    return not hasattr(values, "__iter__")


def _read(values: Frame) -> Column:
    if is_scalar(values):
        values = np.asarray(values).reshape(1) if hasattr(values, "shape") else [values]
    if is_from(values, "pandas", "Series", "Index", "Categorical"):
        return _from_pandas(values)
    if is_from(values, "pandas.api.extensions", "ExtensionArray"):
        return _from_pandas(sys.modules["pandas"].Series(values))
    if is_from(values, "polars", "Series"):
        return _from_polars(values)
    if is_from(values, "pyarrow", "Array", "ChunkedArray"):
        return _from_arrow(values)
    if hasattr(values, "__array__"):
        return _from_numpy(np.asanyarray(values))
    if isinstance(values, set | frozenset | dict) or not hasattr(values, "__len__"):
        raise UnreadableError(f"is a {type(values).__name__}, not a list or an array")
    items = list(values)
    if set(map(type, items)) == {float}:
        return _plain(np.array(items))
    return _from_objects(items)


def read_column(values: Frame, name: str) -> Column:
    """A series of pandas, polars or pyarrow, an array, a list or a scalar."""
    try:
        return _read(values)
    except (UnreadableError, OverflowError) as error:
        reason = error if isinstance(error, UnreadableError) else "holds a value out of range"
        raise ValueError(f"Column {name!r} {reason}.") from None

"""Reading one column, from NumPy, pandas, polars, pyarrow or a list, into a `Column`."""

import sys
from dataclasses import replace

import numpy as np

from jaxsmooth._backend.tree import is_traced
from jaxsmooth._backend.types import Frame
from jaxsmooth._frames.data.arrow import from_arrow
from jaxsmooth._frames.data.hashing import find_equal
from jaxsmooth._frames.data.objects import from_distinct, from_entries, from_objects
from jaxsmooth._frames.data.plain import (
    Column,
    UnreadableError,
    from_values,
    is_from,
    looked_up,
    refusal,
)
from jaxsmooth._frames.data.zones import column_zone, zone_name

_TRACED = (
    "is traced, as under jit, vmap or grad, but frames are fitted on the host. For many responses, "
    "give js.fit_many their matrix. Inside JAX code, build js.Model.from_formula(formula, data) "
    "outside the trace, and call js.tune(model, y)"
)


def refuse_traced(values: object, subject: str) -> None:
    """Of a list, the first entry stands for all."""
    if is_traced(values[:1] if isinstance(values, list | tuple) else values):
        raise ValueError(f"{subject} {_TRACED}.")


def _categorical(codes: np.ndarray, categories: Column) -> Column:
    """A factor that the user declared, whose levels keep the order of its categories."""
    return replace(looked_up(codes, categories, category=True), declared=True, ordered=True)


def _from_numpy(array: np.ndarray) -> Column:
    if array.ndim == 2 and array.shape[1] == 1:
        array = array.reshape(-1) if np.ma.isMaskedArray(array) else np.asarray(array)[:, 0]
    if array.ndim != 1:
        raise UnreadableError(f"has shape {array.shape}, not one value a row")
    if array.dtype.kind in "US" and not np.ma.isMaskedArray(array):
        rows, codes = find_equal(np.asarray(array))
        return looked_up(codes, from_entries(array[rows].tolist()))
    if array.dtype.kind in "OUST":
        return from_objects(array.tolist())
    if array.dtype.name == "bfloat16":
        array = array.astype(float)
    if array.dtype.kind not in "biufMm":
        raise refusal(array.dtype)
    if isinstance(array, np.ma.MaskedArray):
        return from_values(np.asarray(array.data), np.ma.getmaskarray(array))
    return from_values(array)


def _from_pandas(series: Frame) -> Column:
    pandas = sys.modules["pandas"]
    dtype = series.dtype
    if (isinstance(dtype, np.dtype) and dtype.kind != "O") or isinstance(series, pandas.MultiIndex):
        return _from_numpy(series.to_numpy())
    array = series.array if hasattr(series, "array") else series
    if isinstance(dtype, pandas.CategoricalDtype):
        categories = array.categories
        if categories.dtype.kind == "O" and not isinstance(categories.dtype, pandas.ArrowDtype):
            return _categorical(array.codes, from_entries(categories.tolist()))
        return _categorical(array.codes, _from_pandas(categories))
    if isinstance(dtype, pandas.ArrowDtype):
        return from_arrow(array.__arrow_array__())
    if isinstance(dtype, pandas.DatetimeTZDtype):
        instants = array.tz_convert(None).to_numpy()
        return from_values(instants, zone=column_zone(dtype.tz, instants))
    if isinstance(dtype, pandas.PeriodDtype):
        return from_values(array.to_timestamp().to_numpy())
    if isinstance(dtype, pandas.SparseDtype):
        if not pandas.isna(dtype.fill_value):
            return _from_numpy(np.asarray(array))
        # Making the array dense would turn its integers into floats, to hold the NaNs.
        codes = np.full(len(array), -1)
        codes[array.sp_index.indices] = np.arange(len(array.sp_values))
        return looked_up(codes, _from_numpy(array.sp_values))
    if dtype.kind in "biuf" and hasattr(dtype, "numpy_dtype"):
        values = array.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
        return from_values(values, np.asarray(array.isna()))
    try:
        codes, distinct = array.factorize()
    except TypeError:
        return from_objects(list(array))
    return from_distinct(codes, np.asarray(distinct, object).tolist(), array)


def _from_polars(series: Frame) -> Column:
    polars = sys.modules["polars"]
    dtype = series.dtype
    if dtype in (polars.String, polars.Categorical):
        rows, codes = find_equal(series.hash().to_numpy())
        labels = series.gather(rows)
        if labels.gather(codes).equals(series):  # no two different labels had the same hash
            return looked_up(codes, from_entries(labels.to_list()))
        return from_objects(series.to_list())
    if dtype == polars.Enum:
        codes = series.to_physical().cast(polars.Int64).fill_null(-1).to_numpy()
        return _categorical(codes, from_entries(series.dtype.categories.to_list()))
    if (dtype.is_integer() and "128" not in str(dtype)) or dtype == polars.Boolean:
        if not series.null_count():
            return from_values(series.to_numpy())
        filler = False if dtype == polars.Boolean else 0
        filled = series.fill_null(filler)
        return from_values(filled.to_numpy(), series.is_null().to_numpy())
    if dtype.is_float():
        return from_values(series.to_numpy())
    if dtype.is_temporal():
        # Times pass as integers, because early polars 1.x crashes the process when it hands them
        # to NumPy 2. The lowest int64 is NumPy's NaT.
        ticks = series.to_physical().cast(polars.Int64).fill_null(np.iinfo(np.int64).min)
        default_unit = "D" if dtype == polars.Date else "ns"
        unit = getattr(dtype, "time_unit", default_unit)
        kind = "M" if dtype in (polars.Date, polars.Datetime) else "m"
        zone = zone_name(getattr(dtype, "time_zone", None))
        return from_values(ticks.to_numpy().view(f"{kind}8[{unit}]"), zone=zone)
    if dtype.is_numeric() or dtype in (polars.Binary, polars.Object, polars.Null):
        return from_objects(series.to_list())
    if hasattr(dtype, "ext_name") and "pyarrow" in sys.modules:
        array = series.to_arrow()
        if hasattr(array.type, "extension_name"):
            return from_arrow(array)
    raise refusal(dtype, nested=dtype.is_nested())


def is_scalar(values: Frame) -> bool:
    """Whether this is a single value and not a column of them. A string is a single value."""
    if isinstance(values, str | bytes) or getattr(values, "shape", None) == ():
        return True
    return not hasattr(values, "__iter__")


def _read(values: Frame) -> Column:
    if is_from(values, "pyarrow", "Scalar"):
        values = sys.modules["pyarrow"].repeat(values, 1)
    elif is_scalar(values):
        values = np.asarray(values).reshape(1) if hasattr(values, "shape") else [values]
    if is_from(values, "pandas", "Series", "Index", "Categorical"):
        return _from_pandas(values)
    if is_from(values, "pandas.api.extensions", "ExtensionArray"):
        return _from_pandas(sys.modules["pandas"].Series(values))
    if is_from(values, "polars", "Series"):
        return _from_polars(values)
    if is_from(values, "pyarrow", "Array", "ChunkedArray"):
        return from_arrow(values)
    if hasattr(values, "__array__"):
        return _from_numpy(np.asanyarray(values))
    if isinstance(values, set | frozenset | dict) or not hasattr(values, "__len__"):
        raise UnreadableError(f"is a {type(values).__name__}, not a list or an array")
    items = list(values)
    types = set(map(type, items))
    if types == {float}:
        return from_values(np.array(items))
    if any(cls.__module__.startswith("pyarrow.") and hasattr(cls, "as_py") for cls in types):
        items = [item.as_py() if hasattr(item, "as_py") else item for item in items]
    return from_objects(items)


def read_column(values: Frame, name: str) -> Column:
    """A series of pandas, polars or pyarrow, an array, a list or a scalar, as a column.

    `name` is for the error that is raised if the values cannot be read.
    """
    refuse_traced(values, f"Column {name!r}")
    try:
        return _read(values)
    except (UnreadableError, OverflowError) as error:
        reason = error if isinstance(error, UnreadableError) else "holds a value out of range"
        raise ValueError(f"Column {name!r} {reason}.") from None

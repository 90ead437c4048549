"""Reading a column of pyarrow. A type that is not handled here is refused.

pyarrow is optional, so it is taken from `sys.modules`: whoever holds one of its arrays has imported
it.
"""

import sys
from dataclasses import replace

import numpy as np

from jaxsmooth._backend.types import Frame
from jaxsmooth._frames.data.labels import all_levels, is_rising
from jaxsmooth._frames.data.objects import from_entries, from_objects
from jaxsmooth._frames.data.plain import Column, UnreadableError, from_values, looked_up, refusal
from jaxsmooth._frames.data.zones import zone_name

_TEXT = ("string", "large_string", "string_view")
_BYTES = ("binary", "large_binary", "binary_view", "fixed_size_binary")
_MOST_BYTES = 2**31 - 2  # in one array of strings or bytes that is not of a large type
_INTERVAL = np.dtype([("months", "i4"), ("days", "i4"), ("nanoseconds", "i8")])


def _has_type(dtype: Frame, *kinds: str) -> bool:
    """Whether `pyarrow.types.is_<kind>` holds for any of the kinds."""
    types = sys.modules["pyarrow"].types
    return any(getattr(types, f"is_{kind}")(dtype) for kind in kinds)


def _nulls(array: Frame) -> np.ndarray | None:
    return array.is_null().to_numpy(False) if array.null_count else None


def _codes(indices: Frame) -> np.ndarray:
    """The indices of a dictionary array, with -1 for a null."""
    if not _has_type(indices.type, "int32"):
        indices = indices.cast("int64")
    return (indices.fill_null(-1) if indices.null_count else indices).to_numpy()


def _is_only_compression(dtype: Frame) -> bool:
    """Whether a dictionary type merely compresses the column, and so is not a declared factor.

    The dictionaries that encoders make have indices of 32 bits and no meaningful order.
    """
    return not dtype.ordered and dtype.index_type.bit_width == 32


def _is_sorted(dictionary: Frame) -> bool:
    entries = looked_up(np.zeros(0, int), from_arrow(dictionary), category=True)
    if entries.labels is None:
        return True
    return is_rising(all_levels(replace(entries, ordered=True)))


def _from_dictionaries(chunks: list[Frame]) -> Column:
    """A dictionary column, in which each chunk may have a different dictionary.

    If every dictionary is sorted, so are the levels. Otherwise the longest one sets their order.
    """
    dictionaries: list[Frame] = []
    dictionary_of_chunk = []
    for chunk in chunks:
        if not dictionaries or not chunk.dictionary.equals(dictionaries[-1]):
            dictionaries.append(chunk.dictionary)
        dictionary_of_chunk.append(len(dictionaries) - 1)

    # Lay the dictionaries end to end, longest first, and shift each chunk's codes to match.
    sizes = np.array([len(dictionary) for dictionary in dictionaries])
    order = np.argsort(-sizes, kind="stable")
    starts = (np.cumsum(sizes[order]) - sizes[order])[np.argsort(order)]
    codes = []
    for chunk, start in zip(chunks, starts[dictionary_of_chunk], strict=True):
        chunk_codes = _codes(chunk.indices)
        if start:
            chunk_codes = np.where(chunk_codes < 0, -1, chunk_codes + start)
        codes.append(chunk_codes)
    entries = from_arrow(sys.modules["pyarrow"].chunked_array([dictionaries[i] for i in order]))

    declared = not _is_only_compression(chunks[0].type)
    ordered = declared and (len(dictionaries) == 1 or not all(map(_is_sorted, dictionaries)))
    column = looked_up(np.concatenate(codes), entries, category=True)
    return replace(column, declared=declared, ordered=ordered)


def _from_runs(chunks: list[Frame]) -> Column:
    """A run-end encoded column, which stores one value for each run of equal rows."""
    codes = []
    run_values = []
    earlier_runs = 0
    for chunk in chunks:
        rows = chunk.offset + np.arange(len(chunk))
        run_of_row = np.searchsorted(chunk.run_ends.to_numpy(), rows, side="right")
        first_run = int(run_of_row[0])
        n_runs = int(run_of_row[-1]) - first_run + 1
        codes.append(run_of_row - first_run + earlier_runs)
        run_values.append(chunk.values.slice(first_run, n_runs))
        earlier_runs += n_runs
    entries = from_arrow(sys.modules["pyarrow"].chunked_array(run_values))
    return entries.take(np.concatenate(codes))


def _from_intervals(array: Frame) -> Column:
    """Intervals of days and nanoseconds, as durations. Those with months are refused."""
    parts = np.frombuffer(array.buffers()[1], _INTERVAL, len(array), 16 * array.offset)
    missing = _nulls(array)
    if missing is not None:
        parts = np.where(missing, np.zeros((), _INTERVAL), parts)
    if parts["months"].any():
        row = int((parts["months"] != 0).argmax())
        raise UnreadableError(
            f"holds {array.type} with months in row {row:,} (counting from 0), which have no fixed "
            "length. Convert it to days"
        )
    days = parts["days"].astype("m8[D]")
    nanoseconds = parts["nanoseconds"].astype("m8[ns]")
    # An int64 holds a little over 1e5 days in nanoseconds, and 1e8 days in microseconds.
    most_days = abs(parts["days"] + parts["nanoseconds"] / 86_400e9).max()
    if most_days > 1e8:
        raise OverflowError
    fits_nanoseconds = max(most_days, abs(parts["days"]).max()) < 1e5
    unit = "m8[ns]" if fits_nanoseconds else "m8[us]"
    return from_values(days.astype(unit) + nanoseconds.astype(unit), missing)


def _from_extension(array: Frame) -> Column:
    """A column of an extension type, read as the Python objects that the type itself gives."""
    dtype = array.type
    name = dtype.extension_name
    if name in ("pandas.period", "pandas.interval"):
        return from_objects(list(dtype.to_pandas_dtype().__from_arrow__(array)))
    if name in ("arrow.json", "arrow.opaque") or _has_type(dtype.storage_type, "nested"):
        raise refusal(dtype, nested=name != "arrow.opaque")
    return from_objects(array.to_pylist())


def _from_text(text: Frame) -> Column:
    """Strings or bytes. The chunks are encoded without being joined, and share one dictionary."""
    if _has_type(text.type, "string", "binary") and text.nbytes > _MOST_BYTES:
        text = text.cast(f"large_{text.type}")  # or the shared dictionary might overflow
    try:
        chunks = text.dictionary_encode().chunks
    except NotImplementedError:  # an old pyarrow cannot encode the view types
        return from_objects(text.to_pylist())
    dictionary = chunks[-1].dictionary
    if _has_type(dictionary.type, "string", "large_string"):
        entries = dictionary.to_numpy(False).tolist()
    else:
        entries = dictionary.to_pylist()
    indices = sys.modules["pyarrow"].concat_arrays([chunk.indices for chunk in chunks])
    return looked_up(_codes(indices), from_entries(entries))


def _from_array(array: Frame) -> Column:
    """One contiguous array of numbers, booleans or times."""
    dtype = array.type
    if _has_type(dtype, "integer", "boolean"):
        filler = False if _has_type(dtype, "boolean") else 0
        filled = array.fill_null(filler) if array.null_count else array
        return from_values(filled.to_numpy(False), _nulls(array))
    if _has_type(dtype, "floating", "timestamp", "date", "duration"):
        return from_values(array.to_numpy(False), zone=zone_name(getattr(dtype, "tz", None)))
    if _has_type(dtype, "time"):
        ticks = array.view(f"int{dtype.bit_width}").fill_null(0).to_numpy()
        return from_values(ticks.astype(f"m8[{dtype.unit}]"), _nulls(array))
    if _has_type(dtype, "decimal", "null"):
        return from_objects(array.to_pylist())
    if _has_type(dtype, "interval"):
        return _from_intervals(array)
    raise refusal(dtype)


def from_arrow(array: Frame) -> Column:
    """A pyarrow `Array` or `ChunkedArray` as a column."""
    dtype = array.type
    is_run_encoded = _has_type(dtype, "run_end_encoded")
    if _has_type(dtype, "nested") and not is_run_encoded:
        raise refusal(dtype, nested=True)
    if _has_type(dtype, "interval") and str(dtype) != "month_day_nano_interval":
        raise refusal(dtype)  # pyarrow cannot even hand out its chunks
    chunks = [chunk for chunk in getattr(array, "chunks", [array]) if len(chunk)]
    if not chunks:
        return from_values(np.zeros(0))
    if _has_type(dtype, "dictionary"):
        return _from_dictionaries(chunks)
    if is_run_encoded:
        return _from_runs(chunks)
    arrow = sys.modules["pyarrow"]
    # Text is never joined, since together its chunks may hold more than one array can.
    if _has_type(dtype, *_TEXT, *_BYTES):
        return _from_text(arrow.chunked_array(chunks))
    if hasattr(dtype, "extension_name"):
        return _from_extension(arrow.chunked_array(chunks))
    if len(chunks) == 1:
        return _from_array(chunks[0])
    return _from_array(arrow.concat_arrays(chunks))


def table_column(table: Frame, index: int) -> Frame:
    """A column of a table or record batch. What was a categorical in pandas stays a factor."""
    column = table.column(index)
    if not (_has_type(column.type, "dictionary") and _is_only_compression(column.type)):
        return column
    metadata = table.schema.pandas_metadata or {}
    pandas_types = {
        field.get("field_name"): field.get("pandas_type") for field in metadata.get("columns", ())
    }
    if pandas_types.get(table.schema.names[index]) != "categorical":
        return column
    # Indices of 64 bits keep the dictionary from being taken for mere compression.
    arrow = sys.modules["pyarrow"]
    return column.cast(arrow.dictionary(arrow.int64(), column.type.value_type))

"""A column of pyarrow. A type that is not listed here is refused."""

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


def _is(dtype: Frame, *kinds: str) -> bool:
    types = sys.modules["pyarrow"].types
    return any(getattr(types, f"is_{kind}")(dtype) for kind in kinds)


def _nulls(array: Frame) -> np.ndarray | None:
    return array.is_null().to_numpy(False) if array.null_count else None


def _codes(indices: Frame) -> np.ndarray:
    """The indices of a dictionary array, with -1 for a null."""
    if not _is(indices.type, "int32"):
        indices = indices.cast("int64")
    return (indices.fill_null(-1) if indices.null_count else indices).to_numpy()


def _is_encoding(dtype: Frame) -> bool:
    """Whether a dictionary only saves room. Encoders index by 32 bits, in no meaningful order."""
    return not dtype.ordered and dtype.index_type.bit_width == 32


def _in_order(dictionary: Frame) -> bool:
    entries = looked_up(np.zeros(0, int), from_arrow(dictionary), category=True)
    return entries.labels is None or is_rising(all_levels(replace(entries, ordered=True)))


def _from_dictionaries(chunks: list[Frame]) -> Column:
    """Chunks with dictionaries of their own: sorted if each is, or else the longest one first."""
    dictionaries: list[Frame] = []
    owners = []
    for chunk in chunks:
        if not dictionaries or not chunk.dictionary.equals(dictionaries[-1]):
            dictionaries.append(chunk.dictionary)
        owners.append(len(dictionaries) - 1)
    sizes = np.array([len(dictionary) for dictionary in dictionaries])
    order = np.argsort(-sizes, kind="stable")
    starts = (np.cumsum(sizes[order]) - sizes[order])[np.argsort(order)]
    codes = []
    for chunk, start in zip(chunks, starts[owners], strict=True):
        within = _codes(chunk.indices)
        codes.append(np.where(within < 0, -1, within + start) if start else within)
    entries = from_arrow(sys.modules["pyarrow"].chunked_array([dictionaries[i] for i in order]))
    declared = not _is_encoding(chunks[0].type)
    ordered = declared and (len(dictionaries) == 1 or not all(map(_in_order, dictionaries)))
    column = looked_up(np.concatenate(codes), entries, category=True)
    return replace(column, declared=declared, ordered=ordered)


def _from_runs(chunks: list[Frame]) -> Column:
    codes, values, start = [], [], 0
    for chunk in chunks:
        rows = chunk.offset + np.arange(len(chunk))
        runs = np.searchsorted(chunk.run_ends.to_numpy(), rows, side="right")
        first, count = int(runs[0]), int(runs[-1] - runs[0]) + 1
        codes.append(runs - first + start)
        values.append(chunk.values.slice(first, count))
        start += count
    entries = from_arrow(sys.modules["pyarrow"].chunked_array(values))
    return entries.take(np.concatenate(codes))


def _from_intervals(array: Frame) -> Column:
    """Days and nanoseconds are a duration, as in a difference of two times. Months are not."""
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
    days, rest = parts["days"].astype("m8[D]"), parts["nanoseconds"].astype("m8[ns]")
    longest = abs(parts["days"] + parts["nanoseconds"] / 86_400e9).max()
    if longest > 1e8:
        raise OverflowError
    unit = "m8[ns]" if max(longest, abs(parts["days"]).max()) < 1e5 else "m8[us]"
    return from_values(days.astype(unit) + rest.astype(unit), missing)


def _from_extension(array: Frame) -> Column:
    """What the type itself makes of its storage."""
    dtype, name = array.type, array.type.extension_name
    if name in ("pandas.period", "pandas.interval"):
        return from_objects(list(dtype.to_pandas_dtype().__from_arrow__(array)))
    if name in ("arrow.json", "arrow.opaque") or _is(dtype.storage_type, "nested"):
        raise refusal(dtype, nested=name != "arrow.opaque")
    return from_objects(array.to_pylist())


def _from_text(text: Frame) -> Column:
    """The chunks are encoded where they lie, by one dictionary that they all share."""
    if _is(text.type, "string", "binary") and text.nbytes > _MOST_BYTES:
        text = text.cast(f"large_{text.type}")  # or that dictionary might overflow
    try:
        chunks = text.dictionary_encode().chunks
    except NotImplementedError:  # views, in an old pyarrow
        return from_objects(text.to_pylist())
    entries = chunks[-1].dictionary
    plain = _is(entries.type, "string", "large_string")
    items = entries.to_numpy(False).tolist() if plain else entries.to_pylist()
    indices = sys.modules["pyarrow"].concat_arrays([chunk.indices for chunk in chunks])
    return looked_up(_codes(indices), from_entries(items))


def _from_array(array: Frame) -> Column:
    dtype = array.type
    if _is(dtype, "integer", "boolean"):
        filler = False if _is(dtype, "boolean") else 0
        filled = array.fill_null(filler) if array.null_count else array
        return from_values(filled.to_numpy(False), _nulls(array))
    if _is(dtype, "floating", "timestamp", "date", "duration"):
        return from_values(array.to_numpy(False), zone=zone_name(getattr(dtype, "tz", None)))
    if _is(dtype, "time"):
        ticks = array.view(f"int{dtype.bit_width}").fill_null(0).to_numpy()
        return from_values(ticks.astype(f"m8[{dtype.unit}]"), _nulls(array))
    if _is(dtype, "decimal", "null"):
        return from_objects(array.to_pylist())
    if _is(dtype, "interval"):
        return _from_intervals(array)
    raise refusal(dtype)


def from_arrow(array: Frame) -> Column:
    dtype = array.type
    runs = _is(dtype, "run_end_encoded")
    if _is(dtype, "nested") and not runs:
        raise refusal(dtype, nested=True)
    if _is(dtype, "interval") and str(dtype) != "month_day_nano_interval":
        raise refusal(dtype)  # pyarrow cannot even hand out its chunks
    chunks = [chunk for chunk in getattr(array, "chunks", [array]) if len(chunk)]
    if not chunks:
        return from_values(np.zeros(0))
    if _is(dtype, "dictionary"):
        return _from_dictionaries(chunks)
    if runs:
        return _from_runs(chunks)
    arrow = sys.modules["pyarrow"]
    # Text is never joined, since together its chunks may hold more than one array can.
    if _is(dtype, *_TEXT, *_BYTES):
        return _from_text(arrow.chunked_array(chunks))
    if hasattr(dtype, "extension_name"):
        return _from_extension(arrow.chunked_array(chunks))
    return _from_array(arrow.concat_arrays(chunks) if chunks[1:] else chunks[0])


def table_column(table: Frame, index: int) -> Frame:
    """A column of a table or a batch. A dictionary that was a categorical in pandas stays one."""
    column, arrow = table.column(index), sys.modules["pyarrow"]
    if not (_is(column.type, "dictionary") and _is_encoding(column.type)):
        return column
    name, described = table.schema.names[index], table.schema.pandas_metadata or {}
    types = {own.get("field_name"): own.get("pandas_type") for own in described.get("columns", ())}
    if types.get(name) != "categorical":
        return column
    return column.cast(arrow.dictionary(arrow.int64(), column.type.value_type))

"""Finding and reading the columns of a frame."""

import difflib
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np

from jaxsmooth._backend.names import quoted
from jaxsmooth._backend.types import Frame
from jaxsmooth._frames.data.arrow import table_column
from jaxsmooth._frames.data.columns import is_scalar, read_column
from jaxsmooth._frames.data.plain import Column, is_from


class AbsentColumnError(ValueError):
    """The data has no column of this name."""

    column = ""


def _folded(name: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", name).casefold() if c.isalnum())


def _absent(name: str, available: Sequence[str]) -> AbsentColumnError:
    folded = {_folded(own): own for own in available}
    near = difflib.get_close_matches(_folded(name), folded, n=1)
    if near:
        hint = f"Did you mean {quoted(folded[near[0]])}?"
    else:
        listed = ", ".join(map(quoted, available[:12])) + (", ..." if available[12:] else "")
        hint = f"Its columns are {listed}." if available else "It has no columns."
    error = AbsentColumnError(f"The data has no column {name!r}. {hint}")
    error.column = name
    return error


def find_column(name: str, available: Sequence[str]) -> int:
    """The position of a column. Accents match however Unicode composes them."""
    found = [i for i, own in enumerate(available) if own == name]
    if not found:
        composed = unicodedata.normalize("NFC", name)
        found = [i for i, v in enumerate(available) if unicodedata.normalize("NFC", v) == composed]
    if not found:
        raise _absent(name, available)
    if len(found) > 1:
        raise ValueError(f"The data has {len(found)} columns named {name!r}. Rename or drop one.")
    return found[0]


def _other_frame(data: Frame, wanted: Sequence[str]) -> tuple[list[str], Callable[[int], Frame]]:
    """Lazy frames, and every other library that narwhals knows."""
    import narwhals.stable.v2 as nw

    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise ValueError(
            "The data must be a frame of pandas, polars or pyarrow, or a dict of columns, "
            f"not {type(data).__name__}."
        )
    names = frame.collect_schema().names()
    composed = {unicodedata.normalize("NFC", name) for name in wanted}
    used = [name for name in names if unicodedata.normalize("NFC", name) in composed]
    chosen = frame.select(used or names[:1])
    eager = chosen.collect() if isinstance(chosen, nw.LazyFrame) else chosen
    return names, lambda i: eager[names[i]].to_native()


def _open(data: Frame, wanted: Sequence[str]) -> tuple[list[Any], Callable[[int], Frame]]:
    """The names of a frame's columns, and a function that gives the column at a position."""
    if is_from(data, "pandas", "DataFrame"):
        names = data.columns.tolist()
        width = len(names)
        levels = [name for name in data.index.names if name is not None and name not in names]

        def get(i: int) -> Frame:
            return data[names[i]] if i < width else data.index.get_level_values(levels[i - width])

        return names + levels, get
    if is_from(data, "polars", "DataFrame"):
        return data.columns, data.to_series
    if is_from(data, "pyarrow", "Table", "RecordBatch"):
        return data.schema.names, partial(table_column, data)
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        names = list(data) if isinstance(data, Mapping) else list(data.dtype.names or ())
        return names, lambda i: data[names[i]]
    return _other_frame(data, wanted)


def _check_aligned(raw: dict[str, Frame]) -> None:
    """Rows are matched by position, which pandas users do not expect of unequal indexes."""
    indexed = [(name, v.index) for name, v in raw.items() if is_from(v, "pandas", "Series")]
    for name, index in indexed[1:]:
        if index is not indexed[0][1] and not index.equals(indexed[0][1]):
            raise ValueError(
                f"{name!r} and {indexed[0][0]!r} have different indexes. Align them, or use "
                ".to_numpy() to match rows by position."
            )


def read_table(
    data: Frame,
    names: Sequence[str],
    optional: Sequence[str] = (),
    extra: Mapping[str, Frame] | None = None,
) -> tuple[dict[str, Column], int]:
    """The named columns and those of `extra`, all of one length; and that length.

    In a dict, a single value stands for every row.
    """
    found, get = _open(data, [*names, *optional])
    available = [str(name) for name in found]
    wanted = [*names, *(name for name in optional if name in available)]
    raw = {name: get(find_column(name, available)) for name in wanted} | dict(extra or {})
    columns = {name: read_column(values, name) for name, values in raw.items()}
    lengths = {name: len(columns[name]) for name in raw if not is_scalar(raw[name])}
    if not wanted and available and not isinstance(data, Mapping):
        lengths["the data"] = len(get(0))
    elif not lengths:
        own = data.values() if isinstance(data, Mapping) else ()
        lengths = {"": max((len(v) for v in own if not is_scalar(v)), default=1)}
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name!r} has {length:,}" for name, length in lengths.items())
        raise ValueError(f"The columns must have the same number of rows, but {listed}.")
    if extra or isinstance(data, Mapping):
        _check_aligned(raw)
    n = next(iter(lengths.values()))
    for name, column in columns.items():
        if len(column) != n:
            columns[name] = column.take(np.zeros(n, int))
    return columns, n

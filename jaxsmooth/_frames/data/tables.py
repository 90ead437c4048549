"""Finding columns by name in any kind of frame, and reading them."""

import difflib
import unicodedata
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from jaxsmooth._backend.names import quoted
from jaxsmooth._backend.types import Frame
from jaxsmooth._frames.data.arrow import table_column
from jaxsmooth._frames.data.columns import is_scalar, read_column
from jaxsmooth._frames.data.plain import Column, is_from


class AbsentColumnError(ValueError):
    """The data has no column of this name."""

    column = ""


class _NoFrameError(ValueError):
    """The data is of no kind that has named columns."""


def _letters_and_digits(name: str) -> str:
    return "".join(c for c in unicodedata.normalize("NFKD", name).casefold() if c.isalnum())


def _absent(name: str, available: Sequence[str]) -> AbsentColumnError:
    """The error for a column that is not there, with the closest name or else a list of names."""
    by_letters = {_letters_and_digits(column): column for column in available}
    near = difflib.get_close_matches(_letters_and_digits(name), by_letters, n=1)
    if near:
        hint = f"Did you mean {quoted(by_letters[near[0]])}?"
    elif available:
        more = ", ..." if len(available) > 12 else ""
        hint = f"Its columns are {', '.join(map(quoted, available[:12]))}{more}."
    else:
        hint = "It has no columns."
    error = AbsentColumnError(f"The data has no column {name!r}. {hint}")
    error.column = name
    return error


def _composed(name: str) -> str:
    """A name in which a letter and its accent are one character wherever Unicode allows."""
    return unicodedata.normalize("NFC", name)


def find_column(name: str, available: Sequence[str]) -> int:
    """The position of a column. Accents match however Unicode composes them."""
    matches = [i for i, column in enumerate(available) if column == name]
    if not matches:
        matches = [i for i, column in enumerate(available) if _composed(column) == _composed(name)]
    if not matches:
        raise _absent(name, available)
    if len(matches) > 1:
        raise ValueError(f"The data has {len(matches)} columns named {name!r}. Rename or drop one.")
    return matches[0]


def _other_frame(data: Frame, wanted: Sequence[str]) -> tuple[list[str], Callable[[int], Frame]]:
    """`_open` for lazy frames and all other libraries that narwhals knows.

    Only the `wanted` columns are collected.
    """
    import narwhals.stable.v2 as nw

    frame = nw.from_native(data, pass_through=True)
    if not isinstance(frame, nw.DataFrame | nw.LazyFrame):
        raise _NoFrameError(
            "The data must be a frame of pandas, polars or pyarrow, or a dict of columns, "
            f"not {type(data).__name__}."
        )
    names = frame.collect_schema().names()
    composed = set(map(_composed, wanted))
    used = [name for name in names if _composed(name) in composed]
    chosen = frame.select(used or names[:1])  # one column at least, to count the rows
    eager = chosen.collect() if isinstance(chosen, nw.LazyFrame) else chosen
    return names, lambda i: eager[names[i]].to_native()


def _open(data: Frame, wanted: Sequence[str]) -> tuple[list[Any], Callable[[int], Frame]]:
    """The names of a frame's columns, and a function that gives the column at a position."""
    if is_from(data, "pandas", "DataFrame"):
        names = data.columns.tolist()
        # The named levels of the index count as columns too.
        in_index = [name for name in data.index.names if name is not None and name not in names]

        def column_at(i: int) -> Frame:
            if i < len(names):
                return data[names[i]]
            return data.index.get_level_values(in_index[i - len(names)])

        return names + in_index, column_at
    if is_from(data, "polars", "DataFrame"):
        return data.columns, data.to_series
    if is_from(data, "pyarrow", "Table", "RecordBatch"):
        return data.schema.names, partial(table_column, data)
    if isinstance(data, Mapping) or (isinstance(data, np.ndarray) and data.dtype.names):
        names = list(data) if isinstance(data, Mapping) else list(data.dtype.names or ())
        return names, lambda i: data[names[i]]
    return _other_frame(data, wanted)


def check_aligned(raw: dict[str, Frame]) -> None:
    """Refuse pandas series with unequal indexes: rows are matched by position, not by index."""
    indexed = [(name, v.index) for name, v in raw.items() if is_from(v, "pandas", "Series")]
    for name, index in indexed[1:]:
        if index is not indexed[0][1] and not index.equals(indexed[0][1]):
            raise ValueError(
                f"{name!r} and {indexed[0][0]!r} have different indexes. Align them, or use "
                ".to_numpy() to match rows by position."
            )


def _chosen(
    keys: list[Any],
    column_at: Callable[[int], Frame],
    names: Sequence[str],
    optional: Sequence[str],
) -> dict[str, Frame]:
    available = [str(key) for key in keys]
    wanted = [*names, *(name for name in optional if name in available)]
    counts = Counter(available)  # a search for each of many thousand names would take too long
    plain = {name: i for i, name in enumerate(available) if counts[name] == 1}
    return {
        name: column_at(plain[name] if name in plain else find_column(name, available))
        for name in wanted
    }


def raw_columns(
    data: Frame, names: Sequence[str], optional: Sequence[str] = ()
) -> dict[str, Frame]:
    """The columns that `read_table` would read, as the data has them."""
    return _chosen(*_open(data, [*names, *optional]), names, optional)


def frame_names(data: object) -> list[str] | None:
    """The names of a frame's own columns, or None if it is no frame."""
    if is_from(data, "pandas", "DataFrame"):
        return list(map(str, cast(Frame, data).columns))
    try:
        return list(map(str, _open(data, ())[0]))
    except _NoFrameError:
        return None


def read_table(
    data: Frame,
    names: Sequence[str],
    optional: Sequence[str] = (),
    extra: Mapping[str, Frame] | None = None,
) -> tuple[dict[str, Column], int]:
    """Read columns of the data, and count its rows.

    All of `names` must be there, and those of `optional` are read if they are. `extra` holds
    columns that were given apart from the data, such as an array of weights. In a dict, a single
    value stands for every row.
    """
    keys, column_at = _open(data, [*names, *optional])
    found = _chosen(keys, column_at, names, optional)
    raw = found | dict(extra or {})
    columns = {name: read_column(values, name) for name, values in raw.items()}

    lengths = {name: len(columns[name]) for name in raw if not is_scalar(raw[name])}
    if not found and keys and not isinstance(data, Mapping):
        lengths["the data"] = len(column_at(0))
    elif not lengths:  # only single values were read, so the other columns give the length
        others = data.values() if isinstance(data, Mapping) else ()
        lengths[""] = max((len(values) for values in others if not is_scalar(values)), default=1)
    if len(set(lengths.values())) > 1:
        listed = ", ".join(f"{name!r} has {length:,}" for name, length in lengths.items())
        raise ValueError(f"The columns must have the same number of rows, but {listed}.")
    if extra or isinstance(data, Mapping):
        check_aligned(raw)

    n = next(iter(lengths.values()))
    for name, column in columns.items():
        if len(column) != n:  # a single value
            columns[name] = column.take(np.zeros(n, int))
    return columns, n

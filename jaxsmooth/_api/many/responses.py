"""The `responses` of `fit_many`, read a few columns at a time and never copied whole."""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from jaxsmooth._backend.types import Frame
from jaxsmooth._frames.data.columns import read_column, refuse_traced
from jaxsmooth._frames.data.plain import is_from
from jaxsmooth._frames.data.tables import check_aligned, frame_names, raw_columns
from jaxsmooth._frames.spec.response import as_binary

_FORMS = (
    "an array, a frame or a sparse matrix with a column for each response, or a list of columns "
    "of the data"
)


class _Matrix(NamedTuple):
    names: tuple[str, ...]
    matrix: Any  # a NumPy array, or a sparse matrix by columns

    def read(self, positions: np.ndarray) -> Annotated[np.ndarray, "responses rows"]:
        """The responses at these positions, with NaN where they are missing."""
        some = self.matrix[:, positions].astype(float)
        dense = some if isinstance(some, np.ndarray) else some.toarray()
        return np.ascontiguousarray(np.ma.filled(dense, np.nan).T)

    def column(self, position: int) -> Any:
        return self.read(np.array([position]))[0]


class _Columns(NamedTuple):
    names: tuple[str, ...]
    columns: tuple[Any, ...]
    binary: bool

    def read(self, positions: np.ndarray) -> Annotated[np.ndarray, "responses rows"]:
        return np.array([_numbers(self.columns[i], self.names[i], self.binary) for i in positions])

    def column(self, position: int) -> Any:
        """As the user has it, so that a binary response keeps its labels."""
        return self.columns[position]


Responses: TypeAlias = _Matrix | _Columns


def _check_shape(shape: tuple[int, ...], n: int) -> None:
    if len(shape) != 2 or shape[0] != n or not shape[1]:
        turned = " Transpose it." if len(shape) == 2 and shape[1] == n != shape[0] else ""
        raise ValueError(
            f"responses must have a row for each of the data's {n:,}, and a column for each "
            f"response, not the shape {shape}.{turned}"
        )


def _of_matrix(matrix: Any, n: int, names: Sequence[str] | None = None) -> Responses:
    _check_shape(matrix.shape, n)
    if matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"responses must hold numbers, not {matrix.dtype}. For labels, give a frame."
        )
    names = names or [f"y{i}" for i in range(matrix.shape[1])]
    return _Matrix(tuple(names), matrix if isinstance(matrix, np.ndarray) else matrix.tocsc())


def _numbers(values: Any, name: str, binary: bool) -> np.ndarray:
    column = read_column(values, name)
    is_known = np.ones(len(column), bool) if column.missing is None else ~column.missing
    numbers = np.full(len(column), np.nan)
    if not is_known.any():
        return numbers
    if binary:
        try:
            column, _ = as_binary(column, name, np.flatnonzero(is_known))
        except ValueError:  # it has not two levels, which makes it an impossible response
            return np.where(is_known, np.inf, np.nan)
    if column.kind not in ("number", "boolean"):
        raise ValueError(f"Column {name!r} holds {column.kind}, but a response must be numbers.")
    known = column.values[is_known]
    numbers[is_known] = known if column.labels is None else column.labels[known]
    return numbers


def _of_columns(columns: dict[str, Any], n: int, binary: bool) -> Responses:
    for values in columns.values():
        _check_shape((*np.shape(values), len(columns)), n)
    return _Columns(tuple(columns), tuple(columns.values()), binary)


def _check_names(names: Sequence[str]) -> None:
    if not names:
        raise ValueError(f"responses is empty. It must be {_FORMS}.")
    labels, counts = np.unique(names, return_counts=True)
    if counts.max() > 1:
        twice = str(labels[counts.argmax()])
        raise ValueError(f"responses has {counts.max()} columns named {twice!r}. Rename them.")


def _of_frame(frame: Frame, names: list[str], n: int, binary: bool) -> Responses:
    _check_names(names)
    if is_from(frame, "pandas", "DataFrame") and len(names) == frame.shape[1]:
        kind, *others = set(frame.dtypes)
        is_matrix = not others and isinstance(kind, np.dtype) and kind.kind in "biuf"
        if is_matrix and names == list(map(str, frame.columns)):  # pandas then gives it uncopied
            return _of_matrix(frame.to_numpy(), n, names)
    return _of_columns(raw_columns(frame, names), n, binary)


def read_responses(given: Any, data: Frame, n: int, binary: bool) -> Responses:
    """`n` is the number of the data's rows. A `binary` response may be a factor."""
    refuse_traced(given, "responses")
    if is_from(given, "scipy.sparse", "spmatrix", "sparray"):
        return _of_matrix(given, n)
    names = frame_names(given)
    if names is not None:
        if is_from(given, "pandas", "DataFrame") and is_from(data, "pandas", "DataFrame"):
            _check_shape(given.shape, n)
            check_aligned({"data": data.iloc[:, 0], "responses": given.iloc[:, 0]})
        return _of_frame(given, names, n, binary)
    try:
        array = np.asanyarray(given)
    except ValueError:  # sequences of different lengths
        array = np.array(None)
    if not array.ndim or not array.size:
        raise ValueError(f"responses must be {_FORMS}, not {given!r:.60}.")
    if array.ndim == 1 and all(isinstance(name, str) for name in array):
        return _of_frame(data, array.tolist(), n, binary)
    return _of_matrix(array if np.ma.isMaskedArray(array) else np.asarray(array), n)

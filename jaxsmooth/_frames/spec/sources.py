"""The rows to fit, from one frame or from batches that can be read again."""

from collections.abc import Callable, Iterator, Mapping
from functools import partial

import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._backend.progress import progress_bar
from jaxsmooth._backend.types import Frame
from jaxsmooth._frames.data.plain import is_from
from jaxsmooth._frames.data.tables import find_column
from jaxsmooth._frames.formula.formula import Formula
from jaxsmooth._frames.spec.catalog import Catalog
from jaxsmooth._frames.spec.expressions import RowFinder, with_expressions
from jaxsmooth._frames.spec.learning import learn
from jaxsmooth._frames.spec.reading import Batch, columns_needed, read_training, row_finder
from jaxsmooth._frames.spec.response import FamilyRequest
from jaxsmooth._frames.spec.spec import Spec, Tally, Training, Values

BATCH_ROWS = 2**17  # small batches are joined up to this many rows
_CHANGED = (
    "The batches changed between two readings. The function must return a fresh iterator over "
    "the same rows each time."
)


class InMemory:
    """One frame, read once."""

    def __init__(
        self,
        formula: Formula,
        data: Frame,
        weights: str | ArrayLike | None,
        missing: str,
        family: FamilyRequest | None = None,
    ) -> None:
        read = partial(read_training, formula, data, weights, missing, family=family)
        self._take(formula, *read())
        self.family = family and family.spec(formula, self._used.outcomes)
        if len(empty := self._without_trials(formula)):
            self._take(formula, *read(unused=empty))

    def _take(self, formula: Formula, used: Batch, weightless: Batch, tally: Tally) -> None:
        self._used, self._weightless = used, weightless
        self.catalog = Catalog()
        self.catalog.add(self._used, tally)
        self.catalog.put_first(formula.references)
        numbers, row_of = self.catalog.numbers, row_finder(self._used.rows, 0)
        plain = self._used.conform(numbers, self.catalog.levels)
        if plain.n:
            numbers |= learn(formula.expressions(), numbers, lambda: [(plain, row_of)])
        self.values = with_expressions(plain, numbers)

    def _without_trials(self, formula: Formula) -> np.ndarray:
        """The positions of rows with no successes in no trials, which are as good as weightless.

        If that is all of them they stay, for the error that says so.
        """
        if self.family is None or self.family.trials is None or not self.values.n:
            return np.zeros(0, int)
        numbers = self.values.numbers
        empty = (numbers[self.family.trials] == 0) & (numbers[formula.response.name] == 0)
        rows = np.flatnonzero(empty & ~empty.all())
        return rows if self.positions is None else self.positions[rows]

    def read_rows(self) -> Iterator[Values]:
        yield self.values

    @property
    def positions(self) -> np.ndarray | None:
        """Those of the rows in use, unless that is all rows."""
        return self._used.rows

    def first_row(self, column: str, code: int) -> int:
        """The position of the first row in use that has this level."""
        first = int((self.values.codes[column] == code).argmax())
        return first if self.positions is None else int(self.positions[first])

    def training(self, spec: Spec) -> Training:
        if self._weightless.rows is None or not self._weightless.n:
            return Training(self.values, self._used.rows)
        plain = self._weightless.conform(spec.numbers, spec.levels)
        weightless = with_expressions(plain, spec.numbers)
        margins = [*spec.margins, *(m for e in spec.effects for s in e.slopes for m in s)]
        needed = {*spec.offsets, *(name for margin in margins for name in margin.variables)}
        known = np.logical_and.reduce(
            [np.ones(weightless.n, bool)]
            + [np.isfinite(x) for name, x in weightless.numbers.items() if name in needed]
            + [weightless.codes[m.variables[0]] >= 0 for m in margins if m.kind == "factor"]
        )
        if not known.any():
            return Training(self.values, self._used.rows)
        return Training(
            self.values, self._used.rows, weightless.take(known), self._weightless.rows[known]
        )


def is_batched(data: Frame) -> bool:
    if isinstance(data, Iterator) or is_from(data, "pyarrow", "RecordBatchReader"):
        raise ValueError(
            "The data is read several times, and an iterator only once. Pass a function that "
            "returns a fresh iterator of frames."
        )
    return callable(data) or is_from(data, "pyarrow.dataset", "Dataset")


def _dataset_reader(
    dataset: Frame, wanted: list[str], optional: list[str]
) -> Callable[[], Iterator[Frame]]:
    names = dataset.schema.names
    wanted = wanted + [name for name in optional if name in names and name not in wanted]
    columns = [names[find_column(name, names)] for name in wanted]
    return lambda: dataset.to_batches(
        columns=columns,
        batch_size=BATCH_ROWS,
        batch_readahead=0,
        fragment_readahead=0,
        use_threads=False,
    )


def _joined(batches: list[Values]) -> Values:
    first = batches[0]
    if len(batches) == 1:
        return first
    weights = [batch.weights for batch in batches if batch.weights is not None]
    return Values(
        sum(batch.n for batch in batches),
        {name: np.concatenate([b.numbers[name] for b in batches]) for name in first.numbers},
        {name: np.concatenate([b.codes[name] for b in batches]) for name in first.codes},
        np.concatenate(weights) if weights else None,
    )


class Batched:
    """A pyarrow dataset, or a function that returns an iterator of frames."""

    family = None

    def __init__(
        self,
        formula: Formula,
        data: Frame,
        weights: str | ArrayLike | None,
        missing: str,
        progress: bool | None,
    ) -> None:
        if not (weights is None or isinstance(weights, str)):
            raise ValueError("With batches, weights= must be the name of a column.")
        if formula.serial:
            raise ValueError(
                "ar1 needs the rows in memory, as a row's predecessor may be in any batch. From "
                "batches, noise= can hold variance() by the levels of a factor."
            )
        wanted, optional = list(columns_needed(formula, weights)), formula.optional_columns()
        self._open = data if callable(data) else _dataset_reader(data, wanted, optional)
        self._formula, self._weights, self._missing = formula, weights, missing
        self._progress, self._passes = progress, 0
        self.catalog = Catalog()
        for batch, tally in self._read():
            self.catalog.add(batch, tally)
        self.catalog.close()
        self.catalog.put_first(formula.references)
        self._plain = dict(self.catalog.numbers)
        if self.catalog.n:
            self.catalog.numbers |= learn(formula.expressions(), self._plain, self._read_again)

    def _read(self) -> Iterator[tuple[Batch, Tally]]:
        self._passes += 1
        frames, start = self._open(), 0
        whole = isinstance(frames, Mapping) or hasattr(frames, "shape")
        if whole or not hasattr(frames, "__iter__"):
            raise ValueError(
                "A function given as the data must return an iterator of frames, not "
                f"{type(frames).__name__}."
            )
        label = f"Reading rows, pass {self._passes}"
        with progress_bar(label, self.catalog.tally.rows or None, self._progress) as advance:
            for frame in frames:
                batch, _, tally = read_training(
                    self._formula, frame, self._weights, self._missing, start
                )
                yield batch, tally
                start += tally.rows
                advance(tally.rows)

    def _read_again(self) -> Iterator[tuple[Values, RowFinder]]:
        """The rows in use of each batch, without expressions, and their positions in the data."""
        again, changed = Catalog(), ValueError(_CHANGED)
        for batch, tally in self._read():
            row_of = row_finder(batch.rows, again.tally.rows)
            again.add(Batch(batch.n, None, batch.numbers), tally)
            if not batch.n:
                continue
            if batch.numbers.keys() != self._plain.keys():
                raise changed
            values = batch.conform(self._plain, self.catalog.levels)
            if any(codes.min() < 0 for codes in values.codes.values()):
                raise changed
            yield values, row_of
        if again.n != self.catalog.n or not all(
            np.isclose(again.numbers[name].mean, own.mean, 1e-12, 1e-9 * (own.upper - own.lower))
            for name, own in self._plain.items()
        ):
            raise changed

    def read_rows(self) -> Iterator[Values]:
        held: list[Values] = []
        count = 0
        for values, row_of in self._read_again():
            held.append(with_expressions(values, self.catalog.numbers, row_of))
            count += values.n
            if count >= BATCH_ROWS:
                yield _joined(held)
                held, count = [], 0
        if held:
            yield _joined(held)

    def first_row(self, column: str, code: int) -> int:
        for values, row_of in self._read_again():
            for first in np.flatnonzero(values.codes[column] == code)[:1].tolist():
                return row_of(first)
        raise ValueError(_CHANGED)

    def training(self, spec: Spec) -> None:
        """No rows are kept."""

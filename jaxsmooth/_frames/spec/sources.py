"""The rows to fit, from one frame in memory or from batches that can be read again.

`InMemory` and `Batched` have the same interface: a `catalog` of the data, `read_rows` for one pass
over the rows in use, `first_row` for messages, and `training` for the rows that a fit keeps.
"""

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
from jaxsmooth._frames.spec.expressions import with_expressions
from jaxsmooth._frames.spec.learning import learn
from jaxsmooth._frames.spec.measures import RowFinder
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
        self._load(formula, *read())
        self.family = family and family.spec(formula, self._used.outcomes)
        without_trials = self._without_trials(formula)
        if len(without_trials):  # these must not count toward the levels and ranges
            self._load(formula, *read(unused=without_trials))

    def _load(self, formula: Formula, used: Batch, weightless: Batch, tally: Tally) -> None:
        """Catalogue the rows in use, and compute their expressions."""
        self._used = used
        self._weightless = weightless
        self.catalog = Catalog()
        self.catalog.add(used, tally)
        self.catalog.put_first(formula.references)
        numbers = self.catalog.numbers
        plain = used.conform(numbers, self.catalog.levels)
        if plain.n:
            row_of = row_finder(used.rows, 0)
            numbers.update(learn(formula.expressions(), numbers, lambda: [(plain, row_of)]))
        self.values = with_expressions(plain, numbers)

    def _without_trials(self, formula: Formula) -> np.ndarray:
        """The positions of the rows with no successes in no trials, which count as of weight zero.

        If every row is such a row, none is listed, so that a later check can say just that.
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
        """The positions of the rows in use in the frame, or None if they are all of it."""
        return self._used.rows

    def first_row(self, column: str, code: int) -> int:
        """The position of the first row in use that has this level."""
        first = int((self.values.codes[column] == code).argmax())
        return first if self.positions is None else int(self.positions[first])

    def training(self, spec: Spec) -> Training:
        """The rows that a fit keeps: those in use, and those of weight zero that it can predict."""
        if self._weightless.rows is None or not self._weightless.n:
            return Training(self.values, self.positions)
        plain = self._weightless.conform(spec.numbers, spec.levels)
        weightless = with_expressions(plain, spec.numbers)

        # A row cannot be predicted if a number is not finite, or a fixed factor has a new level.
        margins = spec.margins_with(spec.effects)
        needed = {*spec.offsets, *(name for margin in margins for name in margin.variables)}
        predictable = np.ones(weightless.n, bool)
        for name, x in weightless.numbers.items():
            if name in needed:
                predictable &= np.isfinite(x)
        for margin in margins:
            if margin.kind == "factor":
                predictable &= weightless.codes[margin.variables[0]] >= 0
        if not predictable.any():
            return Training(self.values, self.positions)
        weightless_rows = self._weightless.rows[predictable]
        return Training(self.values, self.positions, weightless.take(predictable), weightless_rows)


def is_batched(data: Frame) -> bool:
    """Whether the data comes in batches. An iterator, which can be read only once, is refused."""
    if isinstance(data, Iterator) or is_from(data, "pyarrow", "RecordBatchReader"):
        raise ValueError(
            "The data is read several times, and an iterator only once. Pass a function that "
            "returns a fresh iterator of frames."
        )
    return callable(data) or is_from(data, "pyarrow.dataset", "Dataset")


def _dataset_reader(
    dataset: Frame, wanted: list[str], optional: list[str]
) -> Callable[[], Iterator[Frame]]:
    """A function that reads these columns of a pyarrow dataset, holding one batch at a time."""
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
    numbers = {name: np.concatenate([b.numbers[name] for b in batches]) for name in first.numbers}
    codes = {name: np.concatenate([b.codes[name] for b in batches]) for name in first.codes}
    weights = [batch.weights for batch in batches if batch.weights is not None]
    return Values(
        sum(batch.n for batch in batches),
        numbers,
        codes,
        np.concatenate(weights) if weights else None,
    )


class Batched:
    """A pyarrow dataset, or a function that returns an iterator of frames, read once a pass."""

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
        if callable(data):
            self._open = data
        else:
            wanted = list(columns_needed(formula, weights))
            self._open = _dataset_reader(data, wanted, formula.optional_columns())
        self._formula = formula
        self._weights = weights
        self._missing = missing
        self._progress = progress
        self._passes = 0

        self.catalog = Catalog()
        for batch, tally in self._read():
            self.catalog.add(batch, tally)
        self.catalog.close()
        self.catalog.put_first(formula.references)
        self._plain = dict(self.catalog.numbers)  # without the expressions
        if self.catalog.n:
            self.catalog.numbers |= learn(formula.expressions(), self._plain, self._read_again)

    def _read(self) -> Iterator[tuple[Batch, Tally]]:
        """One pass: the rows in use of each batch, with that batch's own levels and origins."""
        self._passes += 1
        frames = self._open()
        is_one_frame = isinstance(frames, Mapping) or hasattr(frames, "shape")
        if is_one_frame or not hasattr(frames, "__iter__"):
            raise ValueError(
                "A function given as the data must return an iterator of frames, not "
                f"{type(frames).__name__}."
            )
        start = 0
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
        """A later pass: each batch on the catalog's levels and origins, without expressions.

        It checks that the batches have the same count, labels and means as in the first pass.
        """
        again = Catalog()
        for batch, tally in self._read():
            row_of = row_finder(batch.rows, again.tally.rows)
            again.add(Batch(batch.n, None, batch.numbers), tally)
            if not batch.n:
                continue
            if batch.numbers.keys() != self._plain.keys():
                raise ValueError(_CHANGED)
            values = batch.conform(self._plain, self.catalog.levels)
            if any(codes.min() < 0 for codes in values.codes.values()):
                raise ValueError(_CHANGED)
            yield values, row_of
        if again.n != self.catalog.n:
            raise ValueError(_CHANGED)
        for name, number in self._plain.items():
            tolerance = 1e-9 * (number.upper - number.lower)
            if not np.isclose(again.numbers[name].mean, number.mean, rtol=1e-12, atol=tolerance):
                raise ValueError(_CHANGED)

    def read_rows(self) -> Iterator[Values]:
        held: list[Values] = []
        count = 0
        for values, row_of in self._read_again():
            held.append(with_expressions(values, self.catalog.numbers, row_of))
            count += values.n
            if count >= BATCH_ROWS:
                yield _joined(held)
                held = []
                count = 0
        if held:
            yield _joined(held)

    def first_row(self, column: str, code: int) -> int:
        """The position of the first row in use that has this level."""
        for values, row_of in self._read_again():
            has_level = values.codes[column] == code
            if has_level.any():
                return row_of(int(has_level.argmax()))
        raise ValueError(_CHANGED)

    def training(self, spec: Spec) -> None:
        """No rows are kept."""

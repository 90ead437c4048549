"""The first look at the data: how many rows, the range of each number, and every level."""

from collections import Counter
from dataclasses import dataclass, field

import numpy as np

from jaxsmooth._data.labels import merge, positions
from jaxsmooth._spec.measures import merge_numbers
from jaxsmooth._spec.reading import Batch, by_column
from jaxsmooth._spec.spec import Number, Tally


@dataclass
class Catalog:
    """What the batches added so far hold. `n` counts the rows in use."""

    n: int = 0
    numbers: dict[str, Number] = field(default_factory=dict)
    levels: dict[str, np.ndarray] = field(default_factory=dict)
    tally: Tally = field(default_factory=lambda: Tally(0, 0, 0, {}))

    def add(self, batch: Batch, tally: Tally) -> None:
        old = self.tally
        self.tally = Tally(
            old.rows + tally.rows,
            old.dropped + tally.dropped,
            old.weightless + tally.weightless,
            dict(Counter(old.missing) + Counter(tally.missing)),
        )
        if not batch.n:
            return
        if not self.n:
            self.numbers = {name: number for name, (_, number) in batch.numbers.items()}
            self.levels = {name: coded.levels for name, coded in batch.labels.items()}
        else:
            self._extend(batch)
        self.n += batch.n

    def _extend(self, batch: Batch) -> None:
        changed = (self.numbers.keys() ^ batch.numbers) | (self.levels.keys() ^ batch.labels)
        if changed:
            raise ValueError(
                f"Column {min(changed)!r} holds numbers in some batches and labels in others."
            )
        for name, (_, number) in batch.numbers.items():
            self.numbers[name] = merge_numbers(self.numbers[name], self.n, number, batch.n)
        for name, coded in batch.labels.items():
            levels = merge(self.levels[name], coded.levels)
            if name in batch.orders and levels is not self.levels[name]:
                ranks = positions(levels, batch.orders[name])
                levels = levels[np.argsort(ranks)] if ranks.min() >= 0 else levels
            self.levels[name] = levels

    def require_rows(self) -> None:
        tally = self.tally
        if not tally.rows:
            raise ValueError("The data has no rows.")
        if not self.n and not tally.weightless:
            raise ValueError(f"Every row has a missing value ({by_column(tally.missing)}).")
        if not self.n:
            raise ValueError("No complete row has a positive weight.")

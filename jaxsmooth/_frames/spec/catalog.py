"""The first pass over the data: the count of rows, the range of each number, and every level.

The catalog of several batches is the same as that of one frame with all their rows.
"""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from decimal import Decimal

import numpy as np

from jaxsmooth._frames.data.labels import (
    Coded,
    all_levels,
    extended,
    is_rising,
    label_doubt,
    merge,
    positions,
)
from jaxsmooth._frames.data.lookalikes import listed_pairs, respelled
from jaxsmooth._frames.data.plain import Column, kind_of
from jaxsmooth._frames.data.text import label_texts, listed, text_array
from jaxsmooth._frames.formula.atoms import Atom, Variable
from jaxsmooth._frames.spec.measures import KIND_NAMES, merge_numbers
from jaxsmooth._frames.spec.reading import Batch, by_column
from jaxsmooth._frames.spec.spec import Number, Seen, Tally

_COUNTED = 100  # the rows of each level are counted only if there are at most this many levels


def _seen(column: Column, coded: Coded) -> Seen:
    """What one batch shows of a column of labels."""
    rows = {}
    if column.kind == "text" and len(coded.levels) <= _COUNTED:
        texts = coded.levels.tolist()
        if not all(text[:1].isalpha() for text in texts):  # some may be numbers
            rows = dict(zip(texts, np.bincount(coded.codes).tolist(), strict=True))
    return Seen(frozenset([column.kind]), column.declared, rows, label_doubt(column, coded.levels))


def _seen_in_both(a: Seen, b: Seen) -> Seen:
    rows: dict[str, int] = Counter(a.rows) + Counter(b.rows)
    if not a.rows or not b.rows or len(rows) > _COUNTED:
        rows = {}
    return Seen(a.kinds | b.kinds, a.declared or b.declared, rows, a.doubt or b.doubt)


def _joint_order(a: Column, b: Column) -> Column:
    """A column whose labels have the order that the user gave them in two batches.

    If both orders are sorted, so is the joint one. Otherwise the longer one comes first.
    """
    if not (a.ordered and b.ordered):
        return a if a.ordered else b
    if a.exact is None and b.exact is None and np.array_equal(a.labels, b.labels):  # type: ignore[arg-type]
        return a
    orders = sorted((all_levels(a), all_levels(b)), key=len, reverse=True)
    join = merge if all(map(is_rising, orders)) else extended
    return replace(a, labels=join(*orders), exact=None)


@dataclass
class Catalog:
    """A summary of the batches that have been added so far. `n` counts their rows in use."""

    n: int = 0
    numbers: dict[str, Number] = field(default_factory=dict)
    levels: dict[str, np.ndarray] = field(default_factory=dict)
    tally: Tally = field(default_factory=lambda: Tally(0, 0, 0, {}))
    saturable: bool = False  # whether a model may have a coefficient for each row
    factors: frozenset[str] = frozenset()  # the names of the variables that hold labels
    categories: dict[str, np.ndarray] = field(default_factory=dict)  # as in a `Batch`
    _orders: dict[str, Column] = field(default_factory=dict)  # labels in the user's order

    def add(self, batch: Batch, tally: Tally) -> None:
        old = self.tally
        self.tally = Tally(
            old.rows + tally.rows,
            old.dropped + tally.dropped,
            old.weightless + tally.weightless,
            dict(Counter(old.missing) + Counter(tally.missing)),
            old.seen,
        )
        if not batch.n:
            return
        if not self.n:
            self.numbers = {name: number for name, (_, number) in batch.numbers.items()}
            self.levels = {name: coded.levels for name, coded in batch.labels.items()}
            self._orders = dict(batch.origins)
            self.factors = batch.factors
        else:
            self._extend(batch)
        self.categories = batch.categories | self.categories
        seen = self.tally.seen
        for name, coded in batch.labels.items():
            seen_here = _seen(batch.origins[name], coded)
            seen[name] = _seen_in_both(seen[name], seen_here) if self.n else seen_here
        self.n += batch.n

    def _extend(self, batch: Batch) -> None:
        """Merge in the numbers and levels of a batch after the first."""
        changed = (self.numbers.keys() ^ batch.numbers) | (self.levels.keys() ^ batch.labels)
        changed |= self.factors ^ batch.factors
        if changed:
            raise ValueError(
                f"Column {min(changed)!r} holds numbers in some batches and labels in others. "
                "Give it one type in all of them."
            )
        for name, (_, number) in batch.numbers.items():
            self.numbers[name] = merge_numbers(self.numbers[name], self.n, number, batch.n)
        for name, coded in batch.labels.items():
            self.levels[name] = merge(self.levels[name], coded.levels)
            self._orders[name] = _joint_order(self._orders[name], batch.origins[name])

    def close(self) -> None:
        """After the last batch, put the levels in the order that one whole frame would give."""
        for name, levels in self.levels.items():
            kinds = self.tally.seen[name].kinds
            if len(kinds) > 1:
                levels = self._of_several_kinds(name)
            elif kinds == {"number"} and kind_of(levels) == "text":
                # These numbers are kept as text, because floats would round them.
                levels = text_array(sorted(levels.tolist(), key=Decimal))
            if self._orders[name].ordered:
                # Levels that the user's order lacks have negative ranks, and go last.
                ranks = positions(levels, all_levels(self._orders[name]))
                levels = levels[np.lexsort((abs(ranks), ranks < 0))]
            self.levels[name] = levels

    def _of_several_kinds(self, name: str) -> np.ndarray:
        """The levels of a column whose type differs between batches.

        A reader that guesses the type of each batch may have read 003 as 3 in some of them. That
        is an error where it shows, and otherwise is noted for a warning.
        """
        seen = self.tally.seen[name]
        if seen.kinds == {"boolean", "number"}:
            return self.levels[name]
        held = " in some batches and ".join(KIND_NAMES[kind] for kind in sorted(seen.kinds)[:2])
        cause = f"changes its type: it holds {held} in others"
        remedy = "Give the reader its type."
        texts = label_texts(self.levels[name])
        clashes = respelled(texts)
        if clashes or seen.kinds & {"time", "duration"}:
            example = f", such as {listed_pairs(clashes)}" if clashes else ""
            raise ValueError(f"Column {name!r} {cause}{example}. {remedy}")
        doubt = f"{cause}, so a label such as 007 may have lost its zeros. {remedy}"
        self.tally.seen[name] = replace(seen, doubt=doubt)
        return text_array(sorted(texts))

    def is_factor(self, atom: Atom) -> bool:
        return isinstance(atom, Variable) and atom.name in self.factors

    def put_first(self, references: Iterable[tuple[str, str]]) -> None:
        """Make a label the first level of its column, and so the reference of its contrasts."""
        for name, label in references:
            if name not in self.levels:  # its term was taken out again, or no row is in use
                continue
            levels = self.levels[name]
            (place,) = positions(text_array([label]), levels)
            if place < 0:
                raise ValueError(
                    f"ref={listed([label])} is not a level of column {name!r} in the rows in use. "
                    f"Its levels are {listed(levels)}."
                )
            others = np.delete(np.arange(len(levels)), place)
            self.levels[name] = levels[np.append(place, others)]

    def require_rows(self) -> None:
        """Raise an error that says why, if no row is in use."""
        tally = self.tally
        if not tally.rows:
            raise ValueError("The data has no rows.")
        if not self.n and not tally.weightless:
            raise ValueError(f"Every row has a missing value ({by_column(tally.missing)}).")
        if not self.n:
            raise ValueError("No complete row has a positive weight.")

"""`Spec` and its parts: all that is needed to turn any frame into the inputs of one model.

A `Spec` holds what was learnt from the fitted rows, such as knots, levels and the origins of times,
so that new rows are encoded in just the same way. `Values` holds rows in that encoding.

All of it is plain data that can be saved: strings, numbers, None, tuples, dicts with text keys, and
NumPy arrays of numbers, booleans, text or times.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxsmooth._frames.formula.steps import Steps, columns_read


@dataclass(frozen=True)
class Number:
    """A numeric variable, `call(column)`, with its range and mean over the rows in use.

    `kind` is "number", "time" or "duration", and the last two are measured in days. A time counts
    from `origin`, the earliest one, which is in nanoseconds from 1970 (in UTC if there is a
    `zone`). The names of several zones are joined by commas.

    For an expression, `column` is its spelling, and `steps` computes it, with the constants that it
    learnt from the data. The columns that it reads are variables too, and come before it in
    `Spec.numbers`.
    """

    column: str
    call: str | None
    kind: str
    origin: int
    zone: str | None
    lower: float
    upper: float
    mean: float
    steps: Steps = ()

    @cached_property
    def columns(self) -> tuple[str, ...]:
        """The columns of the data that it reads."""
        return columns_read(self.steps) or (self.column,)


@dataclass(frozen=True, eq=False)
class MarginSpec:
    """The recipe for one basis, which is a main effect or one margin of an interaction.

    - `kind` is "cubic", "exp", "periodic", "thin_plate", "linear" or "factor".
    - `variables` are keys of `Spec.numbers`, or for a factor one key of `Spec.levels`.
    - `knots` are those of a smooth. For a periodic one they are phases.
    - `theta` is that of an exponential spline, or None if it is to be tuned.
    - `center` is subtracted from a linear x, and is the origin of a periodic one.
    - `coding` is that of a factor: "treatment", "orthonormal" or "full".
    - `df` fixes a smooth's degrees of freedom, which include its straight line.
    - `centers` replaces `center` in a linear margin of several variables, which is a polynomial.
    """

    kind: str
    name: str
    variables: tuple[str, ...]
    knots: np.ndarray | None = None
    theta: float | None = None
    period: float | None = None
    center: float = 0.0
    coding: str | None = None
    df: float | None = None
    centers: tuple[float, ...] | None = None

    @property
    def smooth(self) -> bool:
        return self.knots is not None


@dataclass(frozen=True)
class Part:
    """The row-wise product of some margins, which are given by position in `Spec.margins`.

    Most terms are one part. Without its main effects, `a:b` is two.
    """

    term: str
    margins: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class EffectSpec:
    """A random effect.

    Its groups are the levels of one column, or the combinations of several columns that occur in
    the data. In that case `keys` lists them, as sorted flat indexes into the table of all
    combinations.

    Each of `slopes` is a product of margins, or else the one cubic margin of a `bend`. `center` is
    subtracted from their columns. With `by`, each level of that column has a separate variance, and
    `classes` gives each group's level.
    """

    name: str
    columns: tuple[str, ...]
    n_groups: int
    keys: np.ndarray | None
    intercept: bool
    slopes: tuple[tuple[MarginSpec, ...], ...]
    correlated: bool
    center: np.ndarray | None = None
    by: str | None = None
    classes: np.ndarray | None = None

    @property
    def bend(self) -> MarginSpec | None:
        """The spline, if this effect is what the groups' curves add to their lines."""
        if self.slopes and self.slopes[0][0].smooth:
            return self.slopes[0][0]
        return None


@dataclass(frozen=True, eq=False)
class NoiseSpec:
    """A noise model.

    With `time`, a key of `Spec.numbers`, the noise is AR(1) within each combination of the columns
    `series`. The log of its sd is linear in the columns of the `variance_terms`, whose means over
    the rows are `centers`.
    """

    text: str
    time: str | None
    series: tuple[str, ...]
    variance_terms: tuple[MarginSpec, ...]
    centers: tuple[np.ndarray, ...]


@dataclass(frozen=True)
class FamilySpec:
    """A family. `trials` is a key of `Spec.numbers`; a binary response has `labels` for 0 and 1."""

    name: str
    link: str
    trials: str | None
    labels: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Spec:
    """A model, down to its knots and levels. `response` and `offsets` are keys of `numbers`."""

    formula: str
    response: str
    offsets: tuple[str, ...]
    weights: str | None
    numbers: dict[str, Number]
    levels: dict[str, np.ndarray]
    margins: tuple[MarginSpec, ...]
    parts: tuple[Part, ...]
    effects: tuple[EffectSpec, ...]
    noise: NoiseSpec | None = None
    family: FamilySpec | None = None
    intercept: bool = True

    @property
    def variance_terms(self) -> tuple[MarginSpec, ...]:
        return () if self.noise is None else self.noise.variance_terms

    def margins_with(self, effects: Iterable[EffectSpec]) -> list[MarginSpec]:
        """The margins of eta, and those of the slopes of these effects."""
        margins = list(self.margins)
        for effect in effects:
            for slope in effect.slopes:
                margins += slope
        return margins


@dataclass(frozen=True, eq=False)
class Values:
    """`n` complete rows, as arrays under the keys of `Spec.numbers` and `Spec.levels`.

    A code is a position in the column's levels. A negative one stands for a new label.
    """

    n: int
    numbers: dict[str, np.ndarray]
    codes: dict[str, np.ndarray]
    weights: np.ndarray | None = None

    def take(self, rows: slice | np.ndarray) -> "Values":
        """The rows of a slice, a mask or an index array."""
        taken = range(self.n)[rows] if isinstance(rows, slice) else np.arange(self.n)[rows]
        return Values(
            len(taken),
            {name: values[rows] for name, values in self.numbers.items()},
            {name: codes[rows] for name, codes in self.codes.items()},
            None if self.weights is None else self.weights[rows],
        )


RowReader = Callable[[], Iterator[Values]]  # each call makes one pass over the rows in use


@dataclass(frozen=True, eq=False)
class Seen:
    """What a warning may need to know about a column of labels, beyond its levels."""

    kinds: frozenset[str]  # more than one if the batches differ
    declared: bool  # whether the user made it a factor
    rows: dict[str, int]  # the count of each level, if they are a few texts that may be numbers
    doubt: str | None  # why the labels may not be those that were meant


@dataclass(frozen=True, eq=False)
class Tally:
    """What became of the input rows.

    Of all `rows`, some were `dropped` for missing values, and some were `weightless`: complete, but
    of weight zero. `missing` counts by column, so a row may count twice. `seen` is not saved.
    """

    rows: int
    dropped: int
    weightless: int
    missing: dict[str, int]
    seen: dict[str, Seen] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Training:
    """The rows in use, and their positions `rows` in the input (None if they are all of it).

    `weightless` holds those rows of weight zero that can be predicted, and `weightless_rows` their
    positions.
    """

    values: Values
    rows: np.ndarray | None
    weightless: Values | None = None
    weightless_rows: np.ndarray | None = None

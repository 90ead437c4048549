"""What was learnt from the data to turn any frame into the engine's inputs.

All of it is plain data: strings, numbers, None, tuples, dicts with text keys, and NumPy arrays of
numbers, booleans, text or times.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from jaxsmooth._frames.formula.steps import Steps, columns_read


@dataclass(frozen=True)
class Number:
    """A numeric variable, `call(column)`. Range and mean are those of the rows in use.

    `kind` is "number", "time" or "duration". The last two are measured in days; a time since
    `origin`, the earliest one, in nanoseconds from 1970 (UTC if there is a `zone`). The names of
    several zones are joined by commas.

    An expression has `steps`, which hold all that it learnt, and `column` spells it. The columns
    that it reads are variables too, and come before it.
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
        """Those of the data that it reads."""
        return columns_read(self.steps) or (self.column,)


@dataclass(frozen=True, eq=False)
class MarginSpec:
    """The recipe for one basis.

    `kind` is "cubic", "exp", "periodic", "thin_plate", "linear" or "factor". `variables` are keys
    of `Spec.numbers`, or for a factor one key of `Spec.levels`. A factor's `coding` is "treatment",
    "orthonormal" or "full". `center` is subtracted from a linear x, and is the origin of a
    periodic one, whose knots are phases. An exponential spline without `theta` tunes it. A smooth
    with `df` has that many degrees of freedom, its line included. A linear margin of several
    variables, which is a polynomial, has `centers` in place of `center`.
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
    """The row-wise product of some margins. Most terms are one part; `a:b` alone is two."""

    term: str
    margins: tuple[int, ...]


@dataclass(frozen=True, eq=False)
class EffectSpec:
    """A random effect.

    Its groups are the levels of one column or, with `keys`, the combinations of several that
    occur, as sorted flat indexes into the table of their levels. Each of `slopes` is a product of
    margins, or the one cubic margin of a `bend`. `classes` gives each group's level of `by`.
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
        """The spline, if the effect is what the groups' curves add to their lines."""
        return self.slopes[0][0] if self.slopes and self.slopes[0][0].smooth else None


@dataclass(frozen=True, eq=False)
class NoiseSpec:
    """A noise model.

    With `time`, a key of `Spec.numbers`, the noise is AR(1) within each combination of the columns
    `series`. The log sd is linear in the `spreads`, whose columns have these `centers` as means.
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

    @property
    def known_variance(self) -> bool:
        """Whether one row says something of its own mean's error, as a count does."""
        return self.name == "poisson" or self.trials is not None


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


@dataclass(frozen=True, eq=False)
class Values:
    """`n` complete rows, with the keys of `Spec.numbers` and `Spec.levels`.

    Codes are positions in the levels; negative ones are new labels.
    """

    n: int
    numbers: dict[str, np.ndarray]
    codes: dict[str, np.ndarray]
    weights: np.ndarray | None = None

    def take(self, rows: slice | np.ndarray) -> "Values":
        """The rows of a slice, a mask or an index array."""
        n = len(range(self.n)[rows]) if isinstance(rows, slice) else len(np.arange(self.n)[rows])
        return Values(
            n,
            {name: values[rows] for name, values in self.numbers.items()},
            {name: codes[rows] for name, codes in self.codes.items()},
            None if self.weights is None else self.weights[rows],
        )


RowReader = Callable[[], Iterator[Values]]  # each call reads all rows in use


@dataclass(frozen=True, eq=False)
class Seen:
    """How a column of labels came: what its levels do not tell, and a warning may need."""

    kinds: frozenset[str]  # more than one if the batches differ
    declared: bool  # whether the user made it a factor
    rows: dict[str, int]  # of each level, if they are few, and text that may be numbers
    doubt: str | None


@dataclass(frozen=True, eq=False)
class Tally:
    """What became of the input rows. `missing` counts by column, so a row may count twice.

    `seen` is not saved.
    """

    rows: int
    dropped: int
    weightless: int
    missing: dict[str, int]
    seen: dict[str, Seen] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Training:
    """The rows in use, and their positions in the input (None if that is all of them).

    `weightless` holds the rows of weight zero that can be predicted, at `weightless_rows`.
    """

    values: Values
    rows: np.ndarray | None
    weightless: Values | None = None
    weightless_rows: np.ndarray | None = None

"""The points at which curves are evaluated.

The user may give some columns in `at`. They are completed to a grid: the columns that a curve runs
along take even steps over their range, the factors in `by` take each level, other numbers are held
at their mean, and other factors at their first level.
"""

import itertools
import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.types import Frame
from jaxsmooth._backend.warn import warn
from jaxsmooth._frames.data.tables import read_table
from jaxsmooth._frames.formula.atoms import Variable
from jaxsmooth._frames.spec.encoding import margin_columns
from jaxsmooth._frames.spec.expressions import plain_names
from jaxsmooth._frames.spec.groups import group_codes, value_of_group
from jaxsmooth._frames.spec.measures import LARGEST
from jaxsmooth._frames.spec.newdata import read_new
from jaxsmooth._frames.spec.reading import by_column, find_missing
from jaxsmooth._frames.spec.spec import EffectSpec, MarginSpec, Number, Spec, Values
from jaxsmooth._post.inference.names import slope_margins
from jaxsmooth._post.inference.scales import as_given, raw_values, variable_at

# The steps on each axis of a curve (one axis) and of a surface (two).
_STEPS = {1: 101, 2: 41}
_STEPS_PER_CYCLE = {1: 25, 2: 10}
_MOST_STEPS = {1: 100_001, 2: 401}
_LEAST_STEPS_PER_CYCLE = 4  # with fewer, the user is warned
_PROBES = 20_000  # the points at which an expression is evaluated, to count its cycles
_FEW_LEVELS = 12  # a factor with more does not get a curve for each level unless it interacts


def _usable_variable(number: Number, raw: Mapping[str, np.ndarray]) -> np.ndarray:
    """Compute a variable from raw columns, in a form that the design can take.

    A variable that the curve needs is known to be finite. Any other gets its mean where it is not.
    One that was constant in the data is rounded to that constant, as no other value is estimable.
    """
    values = variable_at(number, raw)
    values = np.where(abs(values) < LARGEST, values, number.mean)
    if number.lower < number.upper:
        return values
    return np.where(np.isclose(values, number.lower, rtol=1e-12, atol=0), number.lower, values)


@dataclass(frozen=True)
class Points:
    """`n` points, with the raw values of numeric columns and the level codes of factors."""

    n: int
    raw: dict[str, np.ndarray]
    codes: dict[str, np.ndarray]
    has_holes: bool = False  # whether they are a full grid from which some steps were removed

    def take(self, rows: np.ndarray) -> "Points":
        raw = {column: values[rows] for column, values in self.raw.items()}
        codes = {column: values[rows] for column, values in self.codes.items()}
        return Points(len(rows), raw, codes, self.has_holes)

    def cross(self, column: str, values: np.ndarray) -> "Points":
        """All the points at each value in turn. Integers are the codes of a factor."""
        crossed = self.take(np.tile(np.arange(self.n), len(values)))
        columns = crossed.codes if values.dtype.kind == "i" else crossed.raw
        columns[column] = np.repeat(values, self.n)
        return crossed

    @property
    def columns(self) -> list[str]:
        return [*self.raw, *self.codes]

    def has(self, number: Number) -> bool:
        """Whether the points have every column that this variable is computed from."""
        return all(column in self.raw for column in number.columns)

    def defined(self, spec: Spec) -> np.ndarray:
        """At which points the variables of the fixed terms are finite, of those that they have."""
        finite = np.ones(self.n, bool)
        for name in numeric_variables(spec.margins):
            if self.has(spec.numbers[name]):
                finite &= abs(variable_at(spec.numbers[name], self.raw)) < LARGEST
        return finite

    def values(self, spec: Spec) -> Values:
        """All the model's variables. Those that the points lack get their mean or first level."""
        margins = [*spec.margins, *slope_margins(spec.effects)]
        used = {name for margin in margins for name in margin.variables}
        numbers = {}
        for name, number in spec.numbers.items():
            if name in used and self.has(number):
                numbers[name] = _usable_variable(number, self.raw)
            else:
                numbers[name] = np.full(self.n, number.mean)
        first_levels = dict.fromkeys(spec.levels, np.zeros(self.n, int))
        return Values(self.n, numbers, first_levels | self.codes)


def numeric_variables(margins: Sequence[MarginSpec]) -> list[str]:
    """The variables of the margins that are not factors, each once."""
    names = (name for margin in margins if margin.kind != "factor" for name in margin.variables)
    return list(dict.fromkeys(names))


class GridColumns:
    """The columns of the data that some products of margins depend on, with those of smooths first.

    factors: the columns that are factors.
    variables: the numeric variables, such as "log(x)" or an expression of several columns.
    column_variables: the same, with each expression replaced by the columns that it reads.
    numbers: for each numeric column, the first of those variables that is made from it.
    smooth: the columns that some smooth reads.
    """

    def __init__(self, spec: Spec, products: Sequence[Sequence[MarginSpec]]) -> None:
        self.spec = spec
        self.products = products
        margins = [margin for product in products for margin in product]
        margins.sort(key=lambda margin: not margin.smooth)
        factors = (margin.variables[0] for margin in margins if margin.kind == "factor")
        self.factors = list(dict.fromkeys(factors))
        self.variables = numeric_variables(margins)
        self.column_variables = plain_names(spec.numbers, self.variables)
        self.numbers: dict[str, Number] = {}
        for name in self.column_variables:
            self.numbers.setdefault(spec.numbers[name].column, spec.numbers[name])
        smooth = (column for margin in margins if margin.smooth for column in self.columns(margin))
        self.smooth = list(dict.fromkeys(smooth))

    def columns(self, margin: MarginSpec) -> list[str]:
        return margin_columns(self.spec, margin)

    def interacting_factors(self, columns: Collection[str]) -> list[str]:
        """The factors that share a product with any of these columns."""
        related = set()
        for product in self.products:
            read = {column for margin in product for column in self.columns(margin)}
            if not read.isdisjoint(columns):
                related |= read
        return [factor for factor in self.factors if factor in related]

    def treatments(self, along: Collection[str]) -> list[str]:
        """The factors that change the curve's shape, or else the first one with few levels."""
        few = [name for name in self.factors if len(self.spec.levels[name]) <= _FEW_LEVELS]
        return self.interacting_factors(along) or few[:1]

    def cycles(self, column: str) -> float:
        """How often a periodic smooth, a sine or a cosine repeats over the range of a column."""
        cycles = [0.0]
        for margin in {margin for product in self.products for margin in product}:
            if margin.kind == "factor" or column not in self.columns(margin):
                continue
            for name in margin.variables:
                number = self.spec.numbers[name]
                if margin.period:
                    cycles.append((number.upper - number.lower) / margin.period)
                elif any(step.op in ("sin", "cos") for step in number.steps):
                    cycles.append(self._oscillations(number, column))
        return max(cycles)

    def _oscillations(self, expression: Number, column: str) -> float:
        """Half the turning points of an expression along a column, with the others at the mean."""
        raw = {
            name: np.full(_PROBES, raw_values(number, np.array(number.mean)))
            for name, number in self.numbers.items()
        }
        # The probes are random, since even steps could fall in step with the cycle.
        axis = self.numbers[column]
        probes = np.sort(np.random.default_rng(0).uniform(axis.lower, axis.upper, _PROBES))
        raw[column] = raw_values(axis, probes)
        rising = np.diff(_usable_variable(expression, raw)) > 0
        return np.count_nonzero(np.diff(rising)) / 2

    def shown(self, points: Points) -> dict[str, np.ndarray]:
        """The columns of the points as the user knows them: numbers, times and labels."""
        shown = {name: as_given(number, points.raw[name]) for name, number in self.numbers.items()}
        return shown | {name: self.spec.levels[name][points.codes[name]] for name in self.factors}


def column_names(given: object, keyword: str, allowed: Collection[str], kind: str) -> list[str]:
    """Check an argument that names one column or a list of them, and return the list."""
    names = list(given) if isinstance(given, list | tuple) else [given]
    for name in names:
        if not isinstance(name, str) or name not in allowed:
            known = f"one of {list(allowed)}" if allowed else "and there is none"
            raise ValueError(f"{keyword} must name {kind} column here, {known}; not {name!r:.60}.")
    return list(dict.fromkeys(map(str, names)))


def _model_columns(spec: Spec) -> list[str]:
    """Every column of the data that the fit read, but for its weights."""
    numeric = [name for number in spec.numbers.values() for name in number.columns]
    return list(dict.fromkeys([*numeric, *spec.levels]))


def warn_of_unused(
    layout: GridColumns, at: Frame | None, expected: Collection[str], *, offsets_matter: bool
) -> None:
    """Warn if `at` sets columns of the model, beyond those `expected`, that the result ignores.

    If `at` has the response, it is the user's data rather than a request, and its other columns are
    no mistake. Then only an offset is named, and only if including it would change the result.
    """
    spec = layout.spec
    unread = [column for column in _model_columns(spec) if column not in expected]
    if at is None or not unread:
        return
    unused = list(read_table(at, [], unread)[0])
    in_offsets = {column for name in spec.offsets for column in spec.numbers[name].columns}
    offsets = [column for column in unused if offsets_matter and column in in_offsets]
    if offsets:
        warn(
            f"at gives {offsets[0]!r}, but curves leave offsets out. To include them, call "
            "predict(new, random=False)."
        )
    others = [column for column in unused if column not in offsets]
    has_response = any(column in unused for column in spec.numbers[spec.response].columns)
    if others and not has_response:
        warn(
            f"at gives {', '.join(map(repr, others))}, which this result does not depend on. The "
            f"columns in use here are {[*layout.numbers, *layout.factors]}."
        )


def _check_keys(spec: Spec, unused: list[str], wanted: list[str]) -> None:
    """Refuse the unused keys of a dict that are unknown to the model, or that name groups."""
    for key in unused:
        if key not in _model_columns(spec):
            raise ValueError(f"at has the column {key!r}. The columns in use here are {wanted}.")
    fixed = {margin.variables[0] for margin in spec.margins}
    for name in (name for effect in spec.effects for name in effect.columns):
        if name in unused and name not in fixed:
            raise ValueError(
                f"at gives the group {name!r}, which counts only in curves(random=True)."
            )


def _checked_columns(
    layout: GridColumns, at: Frame | None, effects: Sequence[EffectSpec]
) -> set[str]:
    """Check `at`, and return the names of those of its columns that will be read."""
    if isinstance(at, str):
        raise ValueError(f"at must be a frame or a dict of columns. Did you mean along={at!r}?")
    grouping = [name for effect in effects for name in effect.columns]
    classes = [effect.by for effect in effects if effect.by]
    wanted = list(dict.fromkeys([*layout.numbers, *layout.factors, *grouping, *classes]))
    table, n = read_table({} if at is None else at, [], wanted)
    for name in grouping:
        if name not in table:
            raise ValueError(f"With random effects, at must say which group: it lacks {name!r}.")
    if isinstance(at, Mapping):
        _check_keys(layout.spec, [key for key in at if str(key) not in table], wanted)
    elif wanted and not table:
        raise ValueError(f"at has no column in use. The columns in use here are {wanted}.")
    incomplete, counts = find_missing(table)
    if incomplete is not None:
        raise ValueError(f"at has missing values ({by_column(counts)}).")
    if not n:
        raise ValueError("at has no rows.")
    return set(table)


def read_points(
    layout: GridColumns, at: Frame | None, effects: Sequence[EffectSpec] = ()
) -> Points:
    """Read the columns of the layout that `at` has, and the groups of `effects`."""
    if at is None and not effects:
        return Points(1, {}, {})
    spec = layout.spec
    present = _checked_columns(layout, at, effects)
    # `read_new` checks new data as for a prediction. It is given a model that has only the columns
    # of `at`: each raw column, and each variable that can be computed from them.
    raw_numbers = {
        Variable(column).name: replace(number, call=None)
        for column, number in layout.numbers.items()
        if column in present
    }
    computable = [name for name in layout.variables if present >= set(spec.numbers[name].columns)]
    margins = [MarginSpec("linear", name, (name,)) for name in [*computable, *raw_numbers]]
    margins += [MarginSpec("factor", name, (name,)) for name in layout.factors if name in present]
    narrowed = replace(spec, numbers=raw_numbers | spec.numbers, margins=tuple(margins), offsets=())
    values, _, n = read_new(narrowed, at, [replace(effect, slopes=()) for effect in effects])
    raw = {number.column: values.numbers[name] for name, number in raw_numbers.items()}
    return Points(n, raw, values.codes)


def with_group_values(
    layout: GridColumns,
    given: Points,
    effects: Sequence[EffectSpec],
    rows: Values,
    varying: Collection[str],
) -> Points:
    """Give each point its group's value of the columns that are constant within groups.

    A chick's curve, for example, should be drawn for that chick's diet. `rows` are those of the
    fit. Columns that the points have, or that are `varying` in the grid, stay as they are. A new
    group among known ones gets the mean, or the first level.
    """
    spec = layout.spec
    raw = dict(given.raw)
    codes = dict(given.codes)
    variable_of = {spec.numbers[name].column: name for name in layout.column_variables}
    for effect in effects:
        asked = group_codes(effect, spec.levels, Values(given.n, {}, given.codes))
        is_new = asked < 0
        if is_new.all():
            continue
        groups = group_codes(effect, spec.levels, rows)
        # A column that is both a number and a factor is left for the user to give.
        for column in set(variable_of) ^ set(layout.factors):
            if column in varying or column in raw or column in codes:
                continue
            name = variable_of.get(column)
            values = rows.codes[column] if name is None else rows.numbers[name]
            by_group, mixed_group = value_of_group([(groups, values)], effect.n_groups)
            if mixed_group is not None:
                continue
            by_point = by_group[np.maximum(asked, 0)]
            if name is None:
                codes[column] = np.where(is_new, 0, by_point)
            else:
                number = spec.numbers[name]
                raw[column] = raw_values(number, np.where(is_new, number.mean, by_point))
    return Points(given.n, raw, codes)


def where_defined(
    layout: GridColumns, points: Points, given: Points, along: Sequence[str], order: int
) -> Points:
    """Drop the steps of the grid at which a variable, or a derivative up to `order`, is not finite.

    If such a point is one that the user chose, or if no point is left, that is an error.
    """
    kept = np.ones(points.n, bool)
    for name, derivative in itertools.product(layout.variables, range(order + 1)):
        number = layout.spec.numbers[name]
        if derivative:
            finite = np.isfinite(variable_at(number, points.raw, along[0], derivative))
        else:
            finite = abs(variable_at(number, points.raw)) < LARGEST
        kept &= finite
        stepped = any(column in along and column not in given.raw for column in number.columns)
        if kept.any() and (stepped or finite.all()):
            continue
        row = finite.argmin()
        place = ", ".join(f"{column} = {points.raw[column][row]:g}" for column in number.columns)
        if derivative:
            raise ValueError(f"There is no derivative at {place}, because of {name}.")
        raise ValueError(f"{name} is not finite at {place}. Give other values in at.")
    if kept.all():
        return points
    was_full_grid = given.raw.keys().isdisjoint(along)
    return replace(points.take(np.flatnonzero(kept)), has_holes=was_full_grid)


def _step_count(layout: GridColumns, column: str, n_axes: int) -> int:
    """The number of steps along one axis of a grid: enough to follow every cycle."""
    cycles = layout.cycles(column)
    count = max(_STEPS[n_axes], 1 + round(cycles * _STEPS_PER_CYCLE[n_axes]))
    count = min(count, _MOST_STEPS[n_axes])
    if count < cycles * _LEAST_STEPS_PER_CYCLE:
        warn(
            f"The model has {cycles:,.0f} cycles along {column!r}, which a grid of {count:,} steps "
            "cannot follow. Ask curves or term for a shorter stretch, with at=."
        )
    return count


def _missing_axes(
    layout: GridColumns, given: Points, along: Sequence[str], by: Sequence[str]
) -> dict[str, np.ndarray]:
    """The values that the grid takes in each column that the user did not give."""
    axes = {}
    for column, number in layout.numbers.items():
        if column in given.raw:
            continue
        if column in layout.factors:
            raise ValueError(f"{column!r} is both a number and a factor. Give its values in at.")
        if column in along:
            steps = np.linspace(number.lower, number.upper, _step_count(layout, column, len(along)))
        else:
            steps = np.array([number.mean])
        axes[column] = raw_values(number, steps)
    for column in reversed(layout.factors):
        if column not in given.codes:
            n_levels = len(layout.spec.levels[column]) if column in by else 1
            axes[column] = np.arange(n_levels)
    return axes


def complete(layout: GridColumns, given: Points, along: Sequence[str], by: Sequence[str]) -> Points:
    """Complete the given points to a grid, by crossing them with every column that they lack."""
    spec = layout.spec
    axes = _missing_axes(layout, given, along, by)
    count = given.n * math.prod(len(axis) for axis in axes.values())
    check_bytes(
        8.0 * count * (8 + 2 * len(spec.numbers) + 2 * len(spec.levels)),
        f"The grid has {count:,} points. Fix some of its columns in at.",
    )
    points = given
    for column, axis in axes.items():
        points = points.cross(column, axis)
    if given.n > 1 and any(column in axes for column in along):  # keep each curve's rows together
        order = np.arange(count).reshape(-1, given.n).T.ravel()
        points = points.take(order)
    return points

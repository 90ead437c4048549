"""The points at which curves are evaluated: those the user gives, and defaults for the rest."""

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
from jaxsmooth._post.inference.scales import CALLS, as_given, variable_at

_STEPS = {1: 101, 2: 41}  # points on each axis, by the number of axes
_STEPS_A_CYCLE = {1: 25, 2: 10}
_MOST_STEPS = {1: 100_001, 2: 401}
_LEAST_STEPS_A_CYCLE = 4
_PROBES = 20_000  # points at which the cycles of an expression are counted
_FEW_LEVELS = 12


def _variable(number: Number, plain: Mapping[str, np.ndarray]) -> np.ndarray:
    """A constant comes back exactly, as no other value is estimable.

    A variable that a curve needs is finite at its points. Others need not be, and get their mean.
    """
    values = variable_at(number, plain)
    values = np.where(abs(values) < LARGEST, values, number.mean)
    if number.lower < number.upper:
        return values
    return np.where(np.isclose(values, number.lower, 1e-12, 0), number.lower, values)


@dataclass(frozen=True)
class Points:
    """`n` points. `plain` holds each numeric column before any call, with times in days."""

    n: int
    plain: dict[str, np.ndarray]
    codes: dict[str, np.ndarray]
    holed: bool = False  # whether they are a whole grid, less some steps

    def take(self, rows: np.ndarray) -> "Points":
        plain, codes = ({k: v[rows] for k, v in own.items()} for own in (self.plain, self.codes))
        return Points(len(rows), plain, codes, self.holed)

    def cross(self, column: str, values: np.ndarray) -> "Points":
        """All points at each value in turn: numbers, or the integer codes of a factor."""
        grown = self.take(np.tile(np.arange(self.n), len(values)))
        own = grown.codes if values.dtype.kind == "i" else grown.plain
        own[column] = np.repeat(values, self.n)
        return grown

    @property
    def columns(self) -> list[str]:
        return [*self.plain, *self.codes]

    def has(self, number: Number) -> bool:
        return all(column in self.plain for column in number.columns)

    def defined(self, spec: Spec) -> np.ndarray:
        """Where the fixed terms' variables are finite, of those that the points have."""
        names = (name for m in spec.margins if m.kind != "factor" for name in m.variables)
        numbers = filter(self.has, (spec.numbers[name] for name in names))
        finite = (abs(variable_at(number, self.plain)) < LARGEST for number in numbers)
        return np.logical_and.reduce([np.ones(self.n, bool), *finite])

    def values(self, spec: Spec) -> Values:
        """The model's variables. Those that the points lack get a harmless value."""
        slopes = (m for effect in spec.effects for slope in effect.slopes for m in slope)
        used = {name for margin in (*spec.margins, *slopes) for name in margin.variables}
        numbers = {
            name: _variable(number, self.plain)
            if self.has(number) and name in used
            else np.full(self.n, number.mean)
            for name, number in spec.numbers.items()
        }
        return Values(
            self.n, numbers, dict.fromkeys(spec.levels, np.zeros(self.n, int)) | self.codes
        )


class Layout:
    """The columns that some products of margins depend on; numbers with smooth ones first.

    `plain` has the `variables`, with the columns of an expression in its place.
    """

    def __init__(self, spec: Spec, products: Sequence[Sequence[MarginSpec]]) -> None:
        self.spec, self.products = spec, products
        margins = sorted((m for own in products for m in own), key=lambda m: not m.smooth)
        self.factors = list(dict.fromkeys(m.variables[0] for m in margins if m.kind == "factor"))
        self.variables = [v for m in margins if m.kind != "factor" for v in m.variables]
        self.plain = plain_names(spec.numbers, self.variables)
        self.numbers: dict[str, Number] = {}
        for name in self.plain:
            self.numbers.setdefault(spec.numbers[name].column, spec.numbers[name])
        self.smooth = list(dict.fromkeys(c for m in margins if m.smooth for c in self.columns(m)))

    def columns(self, margin: MarginSpec) -> list[str]:
        return margin_columns(self.spec, margin)

    def partners(self, columns: Collection[str]) -> list[str]:
        """The factors that interact with any of these columns."""
        products = ({c for margin in own for c in self.columns(margin)} for own in self.products)
        linked = {column for own in products if own & set(columns) for column in own}
        return [factor for factor in self.factors if factor in linked]

    def treatments(self, along: Collection[str]) -> list[str]:
        """The factors that change the curve's shape, or else the first one with few levels."""
        few = [name for name in self.factors if len(self.spec.levels[name]) <= _FEW_LEVELS]
        return self.partners(along) or few[:1]

    def cycles(self, column: str) -> float:
        """How often a periodic smooth, or a sine or a cosine, repeats over a column's range."""
        cycles = [0.0]
        for margin in {margin for product in self.products for margin in product}:
            if margin.kind == "factor" or column not in self.columns(margin):
                continue
            for number in (self.spec.numbers[name] for name in margin.variables):
                if margin.period:
                    cycles.append((number.upper - number.lower) / margin.period)
                elif any(step.op in ("sin", "cos") for step in number.steps):
                    cycles.append(self._oscillations(number, column))
        return max(cycles)

    def _oscillations(self, number: Number, column: str) -> float:
        """Half the turning points of an expression along a column, with its others held."""
        axis = self.numbers[column]
        # At random, since even steps could fall in step with the cycle.
        probes = np.sort(np.random.default_rng(0).uniform(axis.lower, axis.upper, _PROBES))
        plain = {
            name: np.full(_PROBES, CALLS[other.call].undo(np.array(other.mean)))
            for name, other in self.numbers.items()
        }
        plain[column] = CALLS[axis.call].undo(probes)
        rising = np.diff(_variable(number, plain)) > 0
        return np.count_nonzero(np.diff(rising)) / 2

    def shown(self, points: Points) -> dict[str, np.ndarray]:
        """The points in the user's own values."""
        numbers = {c: as_given(number, points.plain[c]) for c, number in self.numbers.items()}
        return numbers | {c: self.spec.levels[c][points.codes[c]] for c in self.factors}


def column_names(given: object, keyword: str, allowed: Collection[str], kind: str) -> list[str]:
    """The columns that a keyword names: one, or a list."""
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
    layout: Layout, at: Frame | None, expected: Collection[str], *, offsets_matter: bool
) -> None:
    """Name the model's columns, beyond those `expected`, that `at` sets to no effect.

    Columns that come with the response are data rather than a request. Of those, only an offset
    is named, if the result would differ with it.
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
    if others and set(unused).isdisjoint(spec.numbers[spec.response].columns):
        warn(
            f"at gives {', '.join(map(repr, others))}, which this result does not depend on. The "
            f"columns in use here are {[*layout.numbers, *layout.factors]}."
        )


def read_points(layout: Layout, at: Frame | None, effects: Sequence[EffectSpec] = ()) -> Points:
    """The columns of the layout that `at` has, and the groups of `effects`."""
    spec = layout.spec
    grouping = [name for effect in effects for name in effect.columns]
    if at is None and not effects:
        return Points(1, {}, {})
    classes = [effect.by for effect in effects if effect.by]
    wanted = list(dict.fromkeys([*layout.numbers, *layout.factors, *grouping, *classes]))
    if isinstance(at, str):
        raise ValueError(f"at must be a frame or a dict of columns. Did you mean along={at!r}?")
    table, n = read_table({} if at is None else at, [], wanted)
    if absent := [name for name in grouping if name not in table]:
        raise ValueError(f"With random effects, at must say which group: it lacks {absent[0]!r}.")
    unused = [key for key in at if str(key) not in table] if isinstance(at, Mapping) else []
    unknown = [key for key in unused if key not in _model_columns(spec)]
    if unknown or (wanted and not table and not isinstance(at, Mapping)):
        cause = f"has the column {unknown[0]!r}" if unknown else "has no column in use"
        raise ValueError(f"at {cause}. The columns in use here are {wanted}.")
    if group := _group_among(spec, unused):
        raise ValueError(f"at gives the group {group!r}, which counts only in curves(random=True).")
    incomplete, counts = find_missing(table)
    if incomplete is not None:
        raise ValueError(f"at has missing values ({by_column(counts)}).")
    if not n:
        raise ValueError("at has no rows.")
    plain = {
        Variable(column).name: replace(number, call=None)
        for column, number in layout.numbers.items()
        if column in table
    }
    variables = [*(v for v in layout.variables if {*spec.numbers[v].columns} <= {*table}), *plain]
    margins = [MarginSpec("linear", name, (name,)) for name in variables]
    margins += [MarginSpec("factor", name, (name,)) for name in layout.factors if name in table]
    narrowed = replace(spec, numbers=plain | spec.numbers, margins=tuple(margins), offsets=())
    values = read_new(narrowed, at, [replace(effect, slopes=()) for effect in effects])[0]
    return Points(n, {own.column: values.numbers[k] for k, own in plain.items()}, values.codes)


def _group_among(spec: Spec, columns: Collection[str]) -> str | None:
    fixed = {margin.variables[0] for margin in spec.margins}
    grouping = (name for effect in spec.effects for name in effect.columns)
    return next((name for name in grouping if name in columns and name not in fixed), None)


def with_group_values(
    layout: Layout,
    given: Points,
    effects: Sequence[EffectSpec],
    rows: Values,
    free: Collection[str],
) -> Points:
    """Give each group its own value of the columns that are constant within groups.

    Columns that the points have, or that are `free` to run, stay as they are. A new group among
    known ones gets the mean, or the first level.
    """
    spec, plain, codes = layout.spec, dict(given.plain), dict(given.codes)
    variables = {spec.numbers[name].column: name for name in layout.plain}
    for effect in effects:
        asked = group_codes(effect, spec.levels, Values(given.n, {}, given.codes))
        if (asked < 0).all():
            continue
        groups = group_codes(effect, spec.levels, rows)
        for column in {*variables} ^ {*layout.factors}:
            if column in free or column in plain or column in codes:
                continue
            name = variables.get(column)
            values = rows.codes[column] if name is None else rows.numbers[name]
            own, mixed = value_of_group([(groups, values)], effect.n_groups)
            if mixed is not None:
                continue
            own = own[np.maximum(asked, 0)]
            if name is None:
                codes[column] = np.where(asked < 0, 0, own)
            else:
                number = spec.numbers[name]
                plain[column] = CALLS[number.call].undo(np.where(asked < 0, number.mean, own))
    return Points(given.n, plain, codes)


def where_defined(
    layout: Layout, points: Points, given: Points, along: Sequence[str], order: int
) -> Points:
    """The steps along which every variable, and any derivative, is finite.

    A point that the user chose is refused instead, as is a grid with nothing left.
    """
    kept = np.ones(points.n, bool)
    for name, own in itertools.product(dict.fromkeys(layout.variables), range(order + 1)):
        number = layout.spec.numbers[name]
        values = variable_at(number, points.plain, along[0] if own else "", own)
        finite = np.isfinite(values) if own else abs(values) < LARGEST
        kept &= finite
        stepped = any(c in along and c not in given.plain for c in number.columns)
        if not (kept.any() and (stepped or finite.all())):
            place = ", ".join(f"{c} = {points.plain[c][finite.argmin()]:g}" for c in number.columns)
            raise ValueError(
                f"There is no derivative at {place}, because of {name}."
                if own
                else f"{name} is not finite at {place}. Give other values in at."
            )
    if kept.all():
        return points
    return replace(points.take(np.flatnonzero(kept)), holed=given.plain.keys().isdisjoint(along))


def _step_count(layout: Layout, column: str, axes: int) -> int:
    """The points along one of a grid's axes: enough to follow every cycle."""
    cycles = layout.cycles(column)
    count = max(_STEPS[axes], 1 + round(cycles * _STEPS_A_CYCLE[axes]))
    count = min(count, _MOST_STEPS[axes])
    if count < cycles * _LEAST_STEPS_A_CYCLE:
        warn(
            f"The model has {cycles:,.0f} cycles along {column!r}, which a grid of {count:,} steps "
            "cannot follow. Ask curves or term for a shorter stretch, with at=."
        )
    return count


def complete(layout: Layout, given: Points, along: Sequence[str], by: Sequence[str]) -> Points:
    """Every given point at each step of `along` and each level of `by`, where it has none.

    Other numbers are held at their mean, and other factors at their first level.
    """
    spec, axes = layout.spec, {}
    for column, number in layout.numbers.items():
        if column not in given.plain:
            if column in layout.factors:
                raise ValueError(
                    f"{column!r} is both a number and a factor. Give its values in at."
                )
            steps = np.array([number.mean])
            if column in along:
                count = _step_count(layout, column, len(along))
                steps = np.linspace(number.lower, number.upper, count)
            axes[column] = CALLS[number.call].undo(steps)
    for column in reversed(layout.factors):
        if column not in given.codes:
            axes[column] = np.arange(len(spec.levels[column]) if column in by else 1)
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

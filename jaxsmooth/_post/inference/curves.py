"""Whole curves, single terms and differences between treatments, or their derivatives.

Each of the three picks a grid of points (`grid.py`) and a linear function of the coefficients
(`functionals.py`), and then asks for intervals (`intervals.py`).
"""

import math
import numbers
import operator
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.types import Frame
from jaxsmooth._frames.data.labels import code
from jaxsmooth._frames.data.tables import read_table
from jaxsmooth._frames.formula.formula import term_spelling
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.spec import EffectSpec, Spec
from jaxsmooth._post.inference.curve_set import Caption, CurveSet, Versus, unused_name
from jaxsmooth._post.inference.functionals import Functional
from jaxsmooth._post.inference.grid import (
    GridColumns,
    Points,
    column_names,
    complete,
    read_points,
    warn_of_unused,
    where_defined,
    with_group_values,
)
from jaxsmooth._post.inference.intervals import Coverage, Linear, intervals
from jaxsmooth._post.inference.names import Names, chosen_effects, margins_of_parts, term_parts
from jaxsmooth._post.inference.response import (
    link_for,
    mean_derivative,
    quantity_name,
    through_link,
)
from jaxsmooth._post.inference.support import near_rows

# How many combinations of levels a plot shows by default: as curves with a legend, or as intervals
# where there is no number to run along.
_MOST_CURVES = 16
_MOST_INTERVALS = 200


class CurveRequest(NamedTuple):
    """The arguments that all kinds of curves share, as the user gave them."""

    at: Frame | None
    along: Names | None
    by: Names | None
    derivative: int
    coverage: Coverage


def parts_layout(
    spec: Spec, parts: Iterable[int] | None = None, effects: Sequence[EffectSpec] = ()
) -> GridColumns:
    """The layout of some parts of eta, or of all, and of the slopes of some random effects."""
    if parts is None:
        parts = range(len(spec.parts))
    products = [margins_of_parts(spec, [part]) for part in parts]
    slopes = [slope for effect in effects for slope in effect.slopes]
    return GridColumns(spec, [*products, *slopes])


def _axes(layout: GridColumns, request: CurveRequest, default: list[str]) -> tuple[list[str], int]:
    """The columns that the curves run along, and the order of the derivative in the first."""
    order = request.derivative
    if not isinstance(order, numbers.Integral) or order not in (0, 1, 2):
        raise ValueError(f"derivative must be 0, 1 or 2, not {order!r:.60}.")
    if request.along is not None:
        along = column_names(request.along, "along", layout.numbers, "a numeric")
        if len(along) > 2:
            raise ValueError("along must name one column, or two for a surface.")
    elif order and len(layout.smooth or layout.numbers) > 1:
        raise ValueError(
            f"Say which column to differentiate in: along= one of {list(layout.numbers)}."
        )
    else:
        along = default
    if order and not along:
        raise ValueError("A derivative needs a numeric column, and there is none here.")
    margins = (margin for product in layout.products for margin in product)
    thin_plates = [margin for margin in margins if margin.kind == "thin_plate"]
    if order == 2 and any(along[0] in layout.columns(margin) for margin in thin_plates):
        raise ValueError(
            "The second derivative of a thin-plate spline is unbounded at its knots. "
            "Use a tensor product, s(x1) * s(x2)."
        )
    return along, int(order)


def _by_factors(layout: GridColumns, request: CurveRequest, default: list[str]) -> list[str]:
    """The factors that get a curve for each level."""
    if request.by is None:
        return default
    return column_names(request.by, "by", layout.factors, "a factor")


def _grid(
    layout: GridColumns,
    request: CurveRequest,
    given: Points,
    along: list[str],
    default_by: list[str],
) -> Points:
    points = complete(layout, given, along, _by_factors(layout, request, default_by))
    return where_defined(layout, points, given, along, request.derivative)


def _derivative_name(quantity: str, layout: GridColumns, along: Sequence[str], order: int) -> str:
    if not order:
        return quantity
    power = "²" if order == 2 else ""
    unit = "" if layout.numbers[along[0]].kind == "number" else f" (per day{power})"
    return f"d{power} {quantity} / d {along[0]}{power}{unit}"


class _Baseline(NamedTuple):
    """For each point of a difference, the level of the factor whose curve is subtracted."""

    factor: str
    codes: np.ndarray


def _curve_intervals(
    functional: Functional,
    points: Points,
    coverage: Coverage,
    baseline: _Baseline | None,
    link: str,
) -> Sequence[np.ndarray]:
    """The estimates, standard errors and limits. See `_evaluate` for the arguments."""

    def target(record: FitRecord, rows: slice) -> Linear:
        chunk = points.take(np.arange(points.n)[rows])
        curve = replace(functional, record=record)
        if curve.order and link != "identity":
            orders = [replace(curve, order=order)(chunk) for order in range(curve.order + 1)]
            return mean_derivative(link, orders)
        if baseline is None:
            return curve(chunk)
        at_baseline = replace(chunk, codes=chunk.codes | {baseline.factor: baseline.codes[rows]})
        return Linear(*map(operator.sub, curve(chunk), curve(at_baseline)))

    results = intervals(functional.record, target, points.n, coverage)
    if functional.order:  # `mean_derivative` has already left the scale of the link
        return results
    return through_link(link, results)


def _evaluate(
    functional: Functional,
    layout: GridColumns,
    points: Points,
    coverage: Coverage,
    quantity: str,
    *,
    group_labels: dict[str, np.ndarray] | None = None,
    baseline: _Baseline | None = None,
    link: str = "identity",
) -> CurveSet:
    """Evaluate the curves at `points`, and describe them for frames and plots.

    With a `baseline`, the curves at its levels are subtracted. Without one, the curves may go
    through the inverse of a `link`.
    """
    fit, se, lower, upper = _curve_intervals(functional, points, coverage, baseline, link)
    along = functional.along
    shown = layout.shown(points) | (group_labels or {})
    numeric = points.codes | points.raw
    sort_keys = [numeric[column] for column in shown]
    quantity = _derivative_name(quantity, layout, along, functional.order)
    versus = None
    if baseline is not None:
        versus = Versus(baseline.factor, unused_name("reference", list(shown)))
        shown[versus.reference] = layout.spec.levels[baseline.factor][baseline.codes]
        sort_keys.append(baseline.codes)
        quantity = f"difference in {quantity}"
    training = functional.record.training
    near_data = None
    if len(along) == 2 and training is not None:
        near_data = near_rows(layout, along, points, training.values)
    caption = Caption(
        quantity=quantity,
        along=along,
        order=sort_keys,
        zones={column: number.zone for column, number in layout.numbers.items() if number.zone},
        zero=functional.order > 0 or versus is not None or functional.parts is not None,
        simultaneous=coverage.simultaneous,
        versus=versus,
        has_holes=points.has_holes,
        near_data=near_data,
    )
    return CurveSet(shown, fit, se, lower, upper, coverage.level, caption)


def _group_labels(at: Frame | None, column: str, given: Points, points: Points) -> np.ndarray:
    """The label of each point's group. It is read from `at`, as a new group has no level."""
    table, _ = read_table(at, [column])
    coded = code(table[column])
    distinct_codes, first_rows = np.unique(given.codes[column], return_index=True)
    labels = coded.levels[coded.codes[first_rows]]
    return labels[np.searchsorted(distinct_codes, points.codes[column])]


def whole_curves(
    record: FitRecord, request: CurveRequest, random: bool | Names, scale: str
) -> CurveSet:
    """The sum of all terms, and of the random effects that `random` asks for."""
    spec = record.spec
    link = link_for(spec, scale)
    effects = chosen_effects(spec, random)
    layout = parts_layout(spec, effects=effects)
    along, order = _axes(layout, request, list(layout.numbers)[:1])
    given = read_points(layout, request.at, effects)
    warn_of_unused(layout, request.at, given.columns, offsets_matter=True)
    if effects and record.training is not None:
        varying = along + _by_factors(layout, request, [])
        given = with_group_values(layout, given, effects, record.training.values, varying)
    points = _grid(layout, request, given, along, layout.treatments(along))
    labels = {
        column: _group_labels(request.at, column, given, points)
        for column in given.codes
        if column not in layout.factors and column not in layout.numbers
    }
    functional = Functional(record, order, along, effects=effects)
    quantity = quantity_name(spec, link)
    return _evaluate(
        functional, layout, points, request.coverage, quantity, group_labels=labels, link=link
    )


def _picture_factors(layout: GridColumns, along: list[str]) -> list[str]:
    """The factors whose levels a plot shows by default.

    They are the layout's `treatments` and, as far as they fit, the factors that interact with
    those. One level of an interacting factor says nothing of its others, so an interaction goes
    before a factor that only shifts the curves.
    """
    most = _MOST_CURVES if along else _MOST_INTERVALS

    def with_interacting(first: list[str]) -> list[str]:
        chosen = list(first)
        for factor in chosen:  # the list grows, so factors that were added are visited too
            for other in layout.interacting_factors([factor]):
                count = math.prod(len(layout.spec.levels[name]) for name in [*chosen, other])
                if other not in chosen and count <= most:
                    chosen.append(other)
        return chosen

    if not layout.interacting_factors(along):
        for factor in layout.factors:
            interaction = with_interacting([factor])
            if len(interaction) > 1:
                return interaction
    return with_interacting(layout.treatments(along))


def _first_smooth_columns(layout: GridColumns) -> list[str]:
    for product in layout.products:
        for margin in product:
            if margin.smooth:
                return list(dict.fromkeys(layout.columns(margin)))
    return []


def picture_axes(spec: Spec, request: CurveRequest) -> CurveRequest:
    """Fill in the defaults of `along` and `by` for a plot of the whole fit."""
    if request.by is not None:
        return request
    layout = parts_layout(spec)
    columns = _first_smooth_columns(layout)
    if request.along is None and len(columns) == 2 and not layout.interacting_factors(columns):
        # One slice would misrepresent a smooth of two columns, so draw its surface.
        return request._replace(along=columns, by=[])
    along, _ = _axes(layout, request, list(layout.numbers)[:1])
    if len(along) == 2:  # a surface shows one level, so add no factor that only shifts it
        return request._replace(by=layout.interacting_factors(along))
    by = _picture_factors(layout, along)
    if request.along is None and not layout.smooth and not layout.interacting_factors(along):
        # An interaction with too many cells for a line each matters more than a common slope.
        cells = _picture_factors(layout, [])
        if len(cells) > len(by):
            return request._replace(along=[], by=cells)
    return request._replace(by=by)


def _term_named(name: object, terms: list[str]) -> str:
    """The term that the user means. Spaces do not matter, and it may be spelt as in the formula."""
    if isinstance(name, str):
        if name in terms:
            return name
        for spelling in (name, term_spelling(name)):
            for term in terms:
                if term.replace(" ", "") == spelling.replace(" ", ""):
                    return term
    raise ValueError(f"The model has no term {name!r:.60}. Its terms are {terms}.")


def term_curves(record: FitRecord, request: CurveRequest, name: str) -> CurveSet:
    """One term of eta, on the scale of the link."""
    terms = term_parts(record.spec)
    name = _term_named(name, list(terms))
    layout = parts_layout(record.spec, terms[name])
    along, order = _axes(layout, request, list(layout.numbers)[:2])
    given = read_points(layout, request.at)
    if isinstance(request.at, Mapping):
        # A dict of whole rows, like any frame, may be given to each term in turn without a warning.
        whole = parts_layout(record.spec)
        fixed = [*whole.numbers, *whole.factors]
        expected = fixed if set(fixed) <= set(request.at) else given.columns
        warn_of_unused(layout, request.at, expected, offsets_matter=False)
    points = _grid(layout, request, given, along, layout.factors)
    functional = Functional(record, order, along, parts=terms[name])
    return _evaluate(functional, layout, points, request.coverage, name)


def _compared_points(
    points: Points, factor: str, references: np.ndarray, all_pairs: bool, levels_given: bool
) -> tuple[Points, _Baseline]:
    """Repeat the points once for each reference level that they are to be compared with."""
    codes = points.codes[factor]
    compared = codes != references[:, None]  # a row for each reference, a column for each point
    if all_pairs:
        # Take each pair once, and only among the levels that the points have.
        compared &= np.isin(references, codes)[:, None] & (codes > references[:, None])
    elif levels_given and compared.any():
        compared[:] = True  # the user's rows stay as they are, even those at the reference
    if not compared.any():
        raise ValueError(f"at leaves no two levels of {factor!r} to compare.")
    which_reference, rows = np.nonzero(compared)
    return points.take(rows), _Baseline(factor, references[which_reference])


def difference_curves(
    record: FitRecord, request: CurveRequest, factor: str, reference: object, all_pairs: bool
) -> CurveSet:
    """The curve of each level of a factor less that of a reference, on the scale of the link."""
    spec = record.spec
    layout = parts_layout(spec)
    factors = [name for name in layout.factors if name not in layout.numbers]
    (factor,) = column_names([factor], "factor", factors, "a factor")
    if not isinstance(all_pairs, bool | np.bool_) or (all_pairs and reference is not None):
        raise ValueError("all_pairs must be True or False, and cannot go with reference=.")
    interacting = [name for name in layout.numbers if factor in layout.interacting_factors([name])]
    along, order = _axes(layout, request, (interacting or list(layout.numbers))[:1])
    given = read_points(layout, request.at)
    warn_of_unused(layout, request.at, given.columns, offsets_matter=False)
    other_factors = [name for name in layout.interacting_factors([factor]) if name != factor]
    points = _grid(layout, request, given, along, other_factors)
    all_levels = np.arange(len(spec.levels[factor]))
    levels_given = factor in given.codes
    if not levels_given:
        # `by` may or may not have crossed the grid with the factor already.
        points = points.take(np.flatnonzero(points.codes[factor] == 0))
        points = points.cross(factor, all_levels)
    if reference is not None:
        references = read_points(layout, {factor: [reference]}).codes[factor]
    elif all_pairs:
        references = all_levels
    else:
        references = all_levels[:1]
    points, baseline = _compared_points(points, factor, references, all_pairs, levels_given)
    functional = Functional(record, order, along)
    quantity = quantity_name(spec, "identity")
    return _evaluate(functional, layout, points, request.coverage, quantity, baseline=baseline)

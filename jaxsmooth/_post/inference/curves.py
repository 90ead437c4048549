"""Curves, single terms and differences between treatments, or their derivatives."""

import math
import numbers
import operator
from collections.abc import Mapping, Sequence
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
    Layout,
    Points,
    column_names,
    complete,
    read_points,
    warn_of_unused,
    where_defined,
    with_group_values,
)
from jaxsmooth._post.inference.intervals import Coverage, Linear, intervals
from jaxsmooth._post.inference.names import Names, chosen_effects, term_parts
from jaxsmooth._post.inference.response import (
    link_for,
    mean_derivative,
    quantity_name,
    through_link,
)
from jaxsmooth._post.inference.support import near_rows

_MOST_CURVES = 16  # that a picture shows unasked, with a legend
_MOST_INTERVALS = 200  # the same, where there is no number to run along


class Request(NamedTuple):
    """The arguments that all kinds of curves share, as the user gave them."""

    at: Frame | None
    along: Names | None
    by: Names | None
    derivative: int
    coverage: Coverage


def _layout(spec: Spec, parts: Sequence[int] | None, effects: Sequence[EffectSpec] = ()) -> Layout:
    chosen = [part for i, part in enumerate(spec.parts) if parts is None or i in parts]
    products = [[spec.margins[i] for i in part.margins] for part in chosen]
    return Layout(spec, [*products, *(slope for effect in effects for slope in effect.slopes)])


def _axes(layout: Layout, request: Request, default: list[str]) -> tuple[list[str], int]:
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
    plates = (m for own in layout.products for m in own if m.kind == "thin_plate")
    if order == 2 and any(along[0] in layout.columns(margin) for margin in plates):
        raise ValueError(
            "The second derivative of a thin-plate spline is unbounded at its knots. "
            "Use a tensor product, s(x1) * s(x2)."
        )
    return along, int(order)


def _points(
    layout: Layout, request: Request, given: Points, along: list[str], by: list[str]
) -> Points:
    if request.by is not None:
        by = column_names(request.by, "by", layout.factors, "a factor")
    return where_defined(
        layout, complete(layout, given, along, by), given, along, request.derivative
    )


def _derivative_name(quantity: str, layout: Layout, along: Sequence[str], order: int) -> str:
    if not order:
        return quantity
    power = "²" * (order == 2)
    unit = "" if layout.numbers[along[0]].kind == "number" else f" (per day{power})"
    return f"d{power} {quantity} / d {along[0]}{power}{unit}"


class _Baseline(NamedTuple):
    """For each point of a difference, the level of the factor that is subtracted."""

    factor: str
    codes: np.ndarray


def _evaluate(
    functional: Functional,
    layout: Layout,
    request: Request,
    along: list[str],
    points: Points,
    quantity: str,
    groups: dict[str, np.ndarray] | None = None,
    baseline: _Baseline | None = None,
    link: str = "identity",
) -> CurveSet:
    """The curves at `points`, less those with a factor set to the codes of `baseline`.

    Without one, they may go through the inverse of a `link`.
    """
    spec, lower_orders = layout.spec, range(functional.order + 1)

    def target(record: FitRecord, rows: slice) -> Linear:
        own, read = points.take(np.arange(points.n)[rows]), replace(functional, record=record)
        if read.order and link != "identity":
            return mean_derivative(link, [replace(read, order=i)(own) for i in lower_orders])
        if baseline is None:
            return read(own)
        other = read(replace(own, codes=own.codes | {baseline.factor: baseline.codes[rows]}))
        return Linear(*map(operator.sub, read(own), other))

    found = intervals(functional.record, target, points.n, request.coverage)
    fit, se, lower, upper = found if functional.order else through_link(link, found)
    shown = layout.shown(points) | (groups or {})
    order = [points.plain[c] if c in points.plain else points.codes[c] for c in shown]
    quantity, versus = _derivative_name(quantity, layout, along, functional.order), None
    if baseline is not None:
        versus = Versus(baseline.factor, unused_name("reference", list(shown)))
        shown[versus.reference] = spec.levels[baseline.factor][baseline.codes]
        order.append(baseline.codes)
        quantity = f"difference in {quantity}"
    training = functional.record.training
    near = None
    if len(along) == 2 and training is not None:
        near = near_rows(layout, along, points, training.values)
    caption = Caption(
        quantity,
        along,
        order,
        {column: own.zone for column, own in layout.numbers.items() if own.zone},
        bool(functional.order or versus) or functional.parts is not None,
        request.coverage.simultaneous,
        versus,
        points.holed,
        near,
    )
    return CurveSet(shown, fit, se, lower, upper, request.coverage.level, caption)


def _group_labels(at: Frame | None, column: str, given: Points, points: Points) -> np.ndarray:
    """The label of each point's group. New groups have no level, so it is read from `at`."""
    own = code(read_table(at, [column])[0][column])
    codes, first = np.unique(given.codes[column], return_index=True)
    return own.levels[own.codes[first]][np.searchsorted(codes, points.codes[column])]


def whole_curves(record: FitRecord, request: Request, random: bool | Names, scale: str) -> CurveSet:
    spec, link = record.spec, link_for(record.spec, scale)
    effects = chosen_effects(spec, random)
    layout = _layout(spec, None, effects)
    along, order = _axes(layout, request, list(layout.numbers)[:1])
    given = read_points(layout, request.at, effects)
    warn_of_unused(layout, request.at, given.columns, offsets_matter=True)
    if effects and record.training is not None:
        by = (
            [] if request.by is None else column_names(request.by, "by", layout.factors, "a factor")
        )
        given = with_group_values(layout, given, effects, record.training.values, along + by)
    points = _points(layout, request, given, along, layout.treatments(along))
    groups = {
        column: _group_labels(request.at, column, given, points)
        for column in given.codes
        if column not in layout.factors and column not in layout.numbers
    }
    functional = Functional(record, order, along, effects=effects)
    quantity = quantity_name(spec, link)
    return _evaluate(functional, layout, request, along, points, quantity, groups, link=link)


def _picture_factors(layout: Layout, along: list[str]) -> list[str]:
    """The `treatments`, and as far as there is room, the factors that interact with them.

    One level of such a factor says nothing of the others. So an interaction goes before a factor
    that only shifts the curves.
    """
    most = _MOST_CURVES if along else _MOST_INTERVALS

    def with_partners(first: list[str]) -> list[str]:
        chosen = list(first)
        for factor in chosen:  # which grows, and so reaches the partners of partners
            for partner in layout.partners([factor]):
                count = math.prod(len(layout.spec.levels[name]) for name in [*chosen, partner])
                if partner not in chosen and count <= most:
                    chosen.append(partner)
        return chosen

    if not layout.partners(along):
        for factor in layout.factors:
            if len(interacting := with_partners([factor])) > 1:
                return interacting
    return with_partners(layout.treatments(along))


def picture_axes(spec: Spec, request: Request) -> Request:
    """Fill in `along` and `by` for a plot. A slice would misrepresent a thin plate."""
    if request.by is not None:
        return request
    layout = _layout(spec, None)
    smooths = (margin for product in layout.products for margin in product if margin.smooth)
    first = next(smooths, None)
    columns = [] if first is None else list(dict.fromkeys(layout.columns(first)))
    if request.along is None and len(columns) == 2 and not layout.partners(columns):
        return request._replace(along=columns, by=[])
    along, _ = _axes(layout, request, list(layout.numbers)[:1])
    if len(along) == 2:  # a surface is of one level
        return request._replace(by=layout.partners(along))
    by = _picture_factors(layout, along)
    if request.along is None and not layout.smooth and not layout.partners(along):
        # An interaction with too many cells for a line each matters more than a common slope.
        cells = _picture_factors(layout, [])
        if len(cells) > len(by):
            return request._replace(along=[], by=cells)
    return request._replace(by=by)


def term_curves(record: FitRecord, request: Request, name: str) -> CurveSet:
    terms = term_parts(record.spec)
    if isinstance(name, str) and name not in terms:
        typed = name.replace(" ", ""), term_spelling(name).replace(" ", "")
        name = next((own for text in typed for own in terms if own.replace(" ", "") == text), name)
    if not isinstance(name, str) or name not in terms:
        raise ValueError(f"The model has no term {name!r:.60}. Its terms are {list(terms)}.")
    layout = _layout(record.spec, terms[name])
    along, order = _axes(layout, request, list(layout.numbers)[:2])
    given = read_points(layout, request.at)
    if isinstance(request.at, Mapping):
        # Whole rows, like those of any frame, may be given to each term in turn.
        whole = _layout(record.spec, None)
        fixed = [*whole.numbers, *whole.factors]
        expected = fixed if set(fixed) <= set(request.at) else given.columns
        warn_of_unused(layout, request.at, expected, offsets_matter=False)
    points = _points(layout, request, given, along, layout.factors)
    functional = Functional(record, order, along, parts=terms[name])
    return _evaluate(functional, layout, request, along, points, name)


def difference_curves(
    record: FitRecord, request: Request, factor: str, reference: object, all_pairs: bool
) -> CurveSet:
    spec = record.spec
    layout = _layout(spec, None)
    factors = [name for name in layout.factors if name not in layout.numbers]
    (factor,) = column_names([factor], "factor", factors, "a factor")
    if not isinstance(all_pairs, bool | np.bool_) or (all_pairs and reference is not None):
        raise ValueError("all_pairs must be True or False, and cannot go with reference=.")
    linked = [name for name in layout.numbers if factor in layout.partners([name])]
    along, order = _axes(layout, request, (linked or list(layout.numbers))[:1])
    given = read_points(layout, request.at)
    warn_of_unused(layout, request.at, given.columns, offsets_matter=False)
    others = [name for name in layout.partners([factor]) if name != factor]
    points = _points(layout, request, given, along, others)
    count = len(spec.levels[factor])
    if factor not in given.codes:
        points = points.take(np.flatnonzero(points.codes[factor] == 0))
        points = points.cross(factor, np.arange(count))
    bases = np.arange(count if all_pairs else 1)
    if reference is not None:
        bases = read_points(layout, {factor: [reference]}).codes[factor]
    own = points.codes[factor]
    kept = own != bases[:, None]
    if all_pairs:
        kept &= np.isin(bases, own)[:, None] & (own > bases[:, None])
    elif factor in given.codes and kept.any():
        kept[:] = True  # the user's rows stay as they are
    if not kept.any():
        raise ValueError(f"at leaves no two levels of {factor!r} to compare.")
    which, rows = np.nonzero(kept)
    functional = Functional(record, order, along)
    baseline, quantity = _Baseline(factor, bases[which]), quantity_name(spec, "identity")
    return _evaluate(
        functional, layout, request, along, points.take(rows), quantity, None, baseline
    )

"""Refusing a model that is too large, from its shapes and before any basis is built."""

import math

from jaxsmooth._api.arrays.noise import GivenNoise
from jaxsmooth._backend.memory import check_bytes, check_parameters, least_bytes
from jaxsmooth._model.bases.cubic import knot_count
from jaxsmooth._model.bases.knots import affordable
from jaxsmooth._model.bases.term import Margin, Term
from jaxsmooth._model.design import Design
from jaxsmooth._model.effects.grouping import Effect
from jaxsmooth._model.noise.terms import Variance

_MOST_BYTES = 16 * 2**30


def _width(margin: Margin) -> int:
    """The columns that a margin's basis will have, less at most a few."""
    x = margin.x
    n = len(margin.x)
    match margin.options:
        case ():  # given columns, which a penalty splits into two sets of that size
            return math.prod(x.shape[1:]) * (2 if margin.arrays else 1)
        case (int(levels), str(), _):  # a factor, with its coding
            return levels - 1
        case (function, _, int() | None as k, _) if callable(function):  # a kernel
            return affordable(min(k or n, n))
        case (int() | None as k, *_):  # a spline
            knots = margin.arrays[0]
            return (knot_count(k, n) if knots is None else affordable(len(knots))) - 1
    return 0


def check_shapes(
    terms: tuple[Term, ...], effects: tuple[Effect, ...], noise: GivenNoise, tuned: bool
) -> None:
    """Refuse by a lower bound on the memory, since how the effects nest is not yet known."""
    columns = 0
    for term in terms:
        widths = [_width(margin) for margin in term.margins]
        columns += sum(math.prod(widths[i] for i in part) for part in term.parts)
    groupings = [effect.grouping for effect in effects]
    grouped = []
    for grouping in groupings:
        if grouping.n_groups == 1:
            columns += grouping.width
        elif grouping.n_groups > 1:
            grouped.append((grouping.n_groups, grouping.width))
    check_bytes(
        least_bytes(columns, grouped),
        f"It has {columns:,} dense columns and {sum(count for count, _ in grouped):,} groups. "
        "Lower k, n_levels or n_groups.",
        most=_MOST_BYTES,
    )
    if tuned:
        levels = sum(term.n_levels or 1 for term in noise if isinstance(term, Variance))
        check_parameters(levels + sum(sum(grouping.counts) for grouping in groupings))


def check_design(design: Design, sparse: bool) -> None:
    """Refuse a design whose fit would take too much memory."""
    check_bytes(
        design.bytes_needed(sparse),
        f"It has {design.n_dense:,} dense columns. Lower k, or, if effects are nested and their "
        "codes are traced, say nested=True.",
        most=_MOST_BYTES,
    )

"""A `Spec` with some rows, as the terms, effects, noise and family that the array API takes.

Those place their knots and centres on the rows that have weight, by the rules that made the spec.
So with the spec's own rows they give its design, and with fewer they give the one for those rows.
"""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth._frames.formula.atoms import Smooth
from jaxsmooth._frames.formula.formula import Formula, Random
from jaxsmooth._frames.formula.terms import Coding, code_terms
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.building import default_knots, margin_key
from jaxsmooth._frames.spec.catalog import Catalog
from jaxsmooth._frames.spec.groups import flat_keys
from jaxsmooth._frames.spec.spec import EffectSpec, MarginSpec, Spec, Training, Values
from jaxsmooth._model.bases.cubic import cubic, exponential
from jaxsmooth._model.bases.parametric import coded_factor, linear, uncentered
from jaxsmooth._model.bases.periodic import periodic
from jaxsmooth._model.bases.term import Margin, Term
from jaxsmooth._model.bases.thin_plate import thin_plate
from jaxsmooth._model.effects.grouping import Effect, Membership
from jaxsmooth._model.families.built_in import GivenFamily, given_family
from jaxsmooth._model.noise.terms import Serial, Variance, ar1, variance


class InUse(NamedTuple):
    """What must be known of the rows that will have weight, before a model is built for them."""

    n: int  # which decides the default number of knots
    absent: Mapping[str, tuple[int, ...]] = {}  # by factor, the codes of the levels without a row


def _smooth_term(smooth: Smooth, margin: MarginSpec, x: np.ndarray, default_k: int | None) -> Term:
    assert margin.knots is not None
    size: dict[str, Any] = {"k": len(margin.knots)}
    if smooth.knots is not None:
        size = {"knots": np.array(smooth.knots)}
    elif default_k is not None:
        size = {"k": min(len(margin.knots), default_k)}
    if margin.kind == "exp":
        return exponential(x, theta=margin.theta, **size)
    if margin.kind == "periodic":
        assert margin.period is not None
        return periodic(x, period=margin.period, **size)
    return thin_plate(x, **size) if margin.kind == "thin_plate" else cubic(x, **size)


def _codings(formula: Formula, catalog: Catalog, spec: Spec) -> dict[int, Coding]:
    """By the position of each margin, the atom that it comes from and how that is coded."""
    products = (
        product for _, product in code_terms(formula.terms, catalog.is_factor, spec.intercept)
    )
    pairs = zip(spec.parts, products, strict=True)
    return {
        i: coding
        for part, product in pairs
        for i, coding in zip(part.margins, product, strict=True)
    }


def _term(formula: Formula, catalog: Catalog, spec: Spec, values: Values, in_use: InUse) -> Term:
    """All of eta as one term, since its parts share their margins."""
    codings = _codings(formula, catalog, spec)
    defaults = default_knots(formula, in_use.n)
    margins: list[Margin] = []
    for i, margin in enumerate(spec.margins):
        atom, how = codings[i]
        x = encoding.margin_input(margin, values)
        if isinstance(atom, Smooth):
            alone = _smooth_term(atom, margin, x, defaults.get(margin_key(atom)))
        elif margin.coding is not None:
            (name,) = margin.variables
            absent = in_use.absent.get(name, ())
            alone = coded_factor(x, len(spec.levels[name]), margin.coding, absent)
        else:
            alone = linear(x) if how == "centered" else uncentered(x)
        margins += alone.margins
    outline = encoding.outline(spec)
    return Term(tuple(margins), outline.parts, outline, spec.intercept)


def raw_members(spec: Spec, effect: EffectSpec, values: Values, members: Membership) -> Membership:
    """The array API gives a bend its x, and not the columns of its basis."""
    if effect.bend is None:
        return members
    return members._replace(covariates=encoding.margin_input(effect.bend, values)[:, None])


def _effect(spec: Spec, effect: EffectSpec, random: Random, values: Values) -> Effect:
    members = raw_members(spec, effect, values, encoding.members(spec, effect, values))
    grouping = encoding.grouping(spec, effect)
    if random.bend is not None:
        assert effect.bend is not None
        knots = None if random.bend.knots is None else effect.bend.knots
        return Effect(members, grouping, knots, bends=True)
    centered = None if effect.center is None else tuple((effect.center != 0).tolist())
    return Effect(members, grouping, centered=centered)


def _variances(spec: Spec, values: Values, in_use: InUse) -> Iterator[Variance]:
    """A factor has a variance for each level that is present, so with one it needs no term."""
    assert spec.noise is not None
    for margin in spec.noise.variance_terms:
        x = encoding.margin_input(margin, values)
        if margin.kind != "factor":
            yield variance(x)
            continue
        (name,) = margin.variables
        is_present = ~np.isin(np.arange(len(spec.levels[name])), in_use.absent.get(name, ()))
        renumbered = np.where(is_present, is_present.cumsum() - 1, -1)
        if is_present.sum() > 1:
            yield variance(np.where(x < 0, x, renumbered[x]), int(is_present.sum()))


def _noise(spec: Spec, values: Values, in_use: InUse) -> tuple[Serial | Variance, ...]:
    noise = spec.noise
    if noise is None:
        return ()
    terms: list[Serial | Variance] = []
    if noise.time is not None:
        series = flat_keys(noise.series, spec.levels, values) if noise.series else None
        terms.append(ar1(values.numbers[noise.time], series))
    return (*terms, *_variances(spec, values, in_use))


def _family(spec: Spec, values: Values) -> GivenFamily | None:
    if spec.family is None:
        return None
    trials = None if spec.family.trials is None else values.numbers[spec.family.trials]
    return given_family(spec.family.name, spec.family.link, trials)


def model_fields(
    formula: Formula, catalog: Catalog, spec: Spec, values: Values, in_use: InUse
) -> dict[str, Any]:
    """The fields of a `Model`."""
    pairs = zip(spec.effects, formula.random, strict=True)
    return {
        "terms": (_term(formula, catalog, spec, values, in_use),),
        "effects": tuple(_effect(spec, effect, random, values) for effect, random in pairs),
        "weights": values.weights,
        "offset": encoding.offset(spec, values) if spec.offsets else None,
        "noise": _noise(spec, values, in_use),
        "family": _family(spec, values),
    }


def on_every_row(training: Training, count: int) -> Values:
    """The rows of the input. One not in use has weight zero, and what it lacks is invalid."""
    values = training.values
    if training.rows is None:
        return values
    weightless = training.weightless

    def spread(in_use: np.ndarray, others: np.ndarray | None, filler: float) -> np.ndarray:
        column = np.full(count, filler, in_use.dtype)
        column[training.rows] = in_use
        if others is not None:
            column[training.weightless_rows] = others
        return column

    numbers = {} if weightless is None else weightless.numbers
    codes = {} if weightless is None else weightless.codes
    return Values(
        count,
        {name: spread(x, numbers.get(name), np.nan) for name, x in values.numbers.items()},
        {name: spread(x, codes.get(name), -1) for name, x in values.codes.items()},
        spread(np.ones(values.n) if values.weights is None else values.weights, None, 0.0),
    )

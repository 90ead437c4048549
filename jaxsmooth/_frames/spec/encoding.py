"""Turns a `Spec` into the model's bases and groupings, and its `Values` into the model's rows.

It also names the columns that result, for tables and messages.
"""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import product
from typing import Annotated

import numpy as np

from jaxsmooth._backend.arrays import row_products
from jaxsmooth._backend.types import Array
from jaxsmooth._frames.data.text import label_text
from jaxsmooth._frames.spec.groups import group_codes
from jaxsmooth._frames.spec.spec import EffectSpec, MarginSpec, Spec, Values
from jaxsmooth._model.bases.cubic import CubicBasis
from jaxsmooth._model.bases.parametric import FactorBasis, LinearBasis
from jaxsmooth._model.bases.periodic import PeriodicBasis
from jaxsmooth._model.bases.term import Basis
from jaxsmooth._model.bases.thin_plate import ThinPlateBasis
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._model.effects.curves import bend_basis
from jaxsmooth._model.effects.grouping import Grouping, Membership
from jaxsmooth._model.families.binomial import with_trials
from jaxsmooth._model.families.built_in import family_named
from jaxsmooth._model.families.family import Family
from jaxsmooth._model.outline import Outline, Reading


def basis(spec: Spec, margin: MarginSpec) -> Basis:
    if margin.kind == "factor":
        assert margin.coding is not None
        return FactorBasis.coded(len(spec.levels[margin.variables[0]]), margin.coding)
    if margin.kind == "linear":
        return LinearBasis(np.array(margin.centers or [margin.center], float))
    assert margin.knots is not None
    if margin.kind == "periodic":
        return PeriodicBasis.on(
            margin.knots, np.array(margin.center, float), np.array(margin.period, float)
        )
    if margin.kind == "thin_plate":
        return ThinPlateBasis.on(margin.knots)
    if margin.kind == "exp":
        tunes_theta = margin.theta is None
        return CubicBasis.on(margin.knots, np.array(margin.theta or 0.0, float), tunes_theta)
    return CubicBasis.on(margin.knots)


def grouping(spec: Spec, effect: EffectSpec) -> Grouping:
    if effect.bend:
        structure = "shared"
    elif effect.correlated and effect.slopes:
        structure = "full"
    else:
        structure = "diagonal"
    n_classes = 1 if effect.by is None else len(spec.levels[effect.by])
    return Grouping(
        effect.n_groups, effect.intercept, effect.center, structure, effect.classes, n_classes
    )


def margin_columns(spec: Spec, margin: MarginSpec) -> list[str]:
    """The columns of the data that a margin reads."""
    if margin.kind == "factor":
        return [margin.variables[0]]
    return [column for name in margin.variables for column in spec.numbers[name].columns]


def margin_input(margin: MarginSpec, values: Values) -> np.ndarray:
    if margin.kind == "factor":
        return values.codes[margin.variables[0]]
    if len(margin.variables) > 1:
        return np.stack([values.numbers[name] for name in margin.variables], axis=1)
    return values.numbers[margin.variables[0]]


def inputs(spec: Spec, values: Values) -> tuple[np.ndarray, ...]:
    """One array for each margin."""
    return tuple(margin_input(margin, values) for margin in spec.margins)


def bend_spline(margin: MarginSpec) -> CubicBasis:
    assert margin.knots is not None
    return bend_basis(margin.knots)


def covariates(spec: Spec, effect: EffectSpec, values: Values) -> np.ndarray | None:
    """The columns that an effect's slopes multiply, uncentred."""
    if effect.bend:
        return np.asarray(bend_spline(effect.bend).penalized(margin_input(effect.bend, values)))
    columns = [
        reduce(row_products, (basis(spec, m).unpenalized(margin_input(m, values)) for m in slope))
        for slope in effect.slopes
    ]
    return np.concatenate(columns, axis=1) if columns else None


def members(spec: Spec, effect: EffectSpec, values: Values) -> Membership:
    return Membership(group_codes(effect, spec.levels, values), covariates(spec, effect, values))


def offset(spec: Spec, values: Values) -> np.ndarray | float:
    return sum((values.numbers[name] for name in spec.offsets), 0.0)


def family_of(spec: Spec) -> Family | None:
    return family_named(spec.family.name, spec.family.link) if spec.family else None


def completed(spec: Spec, design: Design) -> Design:
    """The design with the family, and the degrees of freedom that the formula fixes."""
    return replace(design, family=family_of(spec), fixed_df=outline(spec).fixed_df)


def outline(spec: Spec) -> Outline:
    readings = tuple(Reading(m.name, m.variables, m.smooth, m.coding, m.df) for m in spec.margins)
    # A column that happens to be called Intercept must not be taken for the constant.
    names = tuple("Intercept_" if part.term == "Intercept" else part.term for part in spec.parts)
    return Outline(readings, tuple(part.margins for part in spec.parts), names)


def engine_response(spec: Spec, values: Values, y: Annotated[Array, "... rows"]) -> Array:
    """A response as the engine takes it: with its trials, or less a Gaussian's offset."""
    if spec.family is None:
        return y - offset(spec, values) if spec.offsets else y
    if spec.family.trials is not None:
        return with_trials(y, values.numbers[spec.family.trials])
    return with_trials(y, 1.0) if family_named(spec.family.name).has_trials else y


def response_rows(spec: Spec, values: Values) -> Rows:
    """`rows`, without their inputs and groups."""
    y = engine_response(spec, values, values.numbers[spec.response])
    shift = np.asarray(offset(spec, values)) if spec.offsets and spec.family else None
    return Rows((), (), y, values.weights, offset=shift)


def rows(spec: Spec, values: Values) -> Rows:
    groups = tuple(members(spec, effect, values) for effect in spec.effects)
    return response_rows(spec, values)._replace(inputs=inputs(spec, values), groups=groups)


def _unpenalized_column_names(spec: Spec, margin: MarginSpec) -> Sequence[str]:
    if margin.kind == "factor":
        labels = [label_text(label) for label in spec.levels[margin.variables[0]]]
        if margin.coding == "orthonormal":
            labels = [f"contrast {i}" for i in range(len(labels))]
        if margin.coding != "full":
            labels = labels[1:]
        return [f"{margin.name}[{label}]" for label in labels]
    if margin.kind == "periodic":
        return []
    if margin.smooth:
        return [f"{margin.name}[{variable}]" for variable in margin.variables]
    return margin.variables


def product_names(spec: Spec, margins: Collection[MarginSpec]) -> list[str]:
    """The names of the unpenalised columns of a product, in the order of its columns."""
    return [
        ":".join(names) for names in product(*(_unpenalized_column_names(spec, m) for m in margins))
    ]


def _distinct(names: Iterable[str]) -> list[str]:
    """A name that is taken gets an underscore, as that of a column called Intercept does."""
    distinct: dict[str, None] = {}
    for name in names:
        while name in distinct:
            name += "_"
        distinct[name] = None
    return list(distinct)


def unpenalized_names(spec: Spec) -> list[str]:
    """The names of the model's unpenalised columns."""
    parts = ([spec.margins[i] for i in part.margins] for part in spec.parts)
    names = [name for part in parts for name in product_names(spec, part)]
    if spec.intercept:
        names.insert(0, "Intercept")
    return _distinct(names)


def effect_names(spec: Spec, effect: EffectSpec) -> tuple[str, ...]:
    """The names of the effects within one group. All those of a group's curve share one name."""
    if effect.bend:
        return (effect.bend.name,)
    names = [name for slope in effect.slopes for name in product_names(spec, slope)]
    if effect.intercept:
        names.insert(0, "Intercept")
    return tuple(_distinct(names))

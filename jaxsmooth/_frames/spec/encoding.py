"""From a `Spec` and its `Values` to what the engine takes."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace
from functools import reduce
from itertools import product

import numpy as np

from jaxsmooth._backend.arrays import row_products
from jaxsmooth._frames.data.text import label_text
from jaxsmooth._frames.spec.groups import group_codes
from jaxsmooth._frames.spec.spec import EffectSpec, MarginSpec, Spec, Values
from jaxsmooth._model.bases.cubic import CubicBasis
from jaxsmooth._model.bases.parametric import FactorBasis, LinearBasis, orthonormal_contrasts
from jaxsmooth._model.bases.periodic import PeriodicBasis
from jaxsmooth._model.bases.term import Basis
from jaxsmooth._model.bases.thin_plate import ThinPlateBasis
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._model.effects.curves import bend_basis, bend_columns
from jaxsmooth._model.effects.grouping import Grouping, Members
from jaxsmooth._model.families.binomial import with_trials
from jaxsmooth._model.families.built_in import FAMILIES
from jaxsmooth._model.families.family import Family


def basis(spec: Spec, margin: MarginSpec) -> Basis:
    if margin.kind == "factor":
        count = len(spec.levels[margin.variables[0]])
        if margin.coding == "orthonormal":
            return FactorBasis(orthonormal_contrasts(count))
        return FactorBasis(np.eye(count)[:, int(margin.coding == "treatment") :])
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
        return CubicBasis.on(
            margin.knots, np.array(margin.theta or 0.0, float), margin.theta is None
        )
    return CubicBasis.on(margin.knots)


def grouping(spec: Spec, effect: EffectSpec) -> Grouping:
    structure = "full" if effect.correlated and effect.slopes else "diagonal"
    structure = "shared" if effect.bend else structure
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
        return np.asarray(bend_columns(bend_spline(effect.bend), margin_input(effect.bend, values)))
    columns = [
        reduce(row_products, (basis(spec, m).unpenalized(margin_input(m, values)) for m in slope))
        for slope in effect.slopes
    ]
    return np.concatenate(columns, axis=1) if columns else None


def members(spec: Spec, effect: EffectSpec, values: Values) -> Members:
    return Members(group_codes(effect, spec.levels, values), covariates(spec, effect, values))


def offset(spec: Spec, values: Values) -> np.ndarray | float:
    return sum((values.numbers[name] for name in spec.offsets), 0.0)


def family_of(spec: Spec) -> Family | None:
    return FAMILIES[spec.family.name][spec.family.link] if spec.family else None


def completed(spec: Spec, design: Design) -> Design:
    """The design with the family, and the degrees of freedom that the formula fixes."""
    fixed = tuple(margin.df for margin in spec.margins)
    return replace(design, family=family_of(spec), fixed_df=fixed if any(fixed) else ())


def response_rows(spec: Spec, values: Values) -> Rows:
    """`rows`, without their inputs and groups."""
    y, shift = values.numbers[spec.response], offset(spec, values)
    if spec.family is None:
        return Rows((), (), y - shift if spec.offsets else y, values.weights)
    if spec.family.name == "binomial":
        y = np.asarray(
            with_trials(y, values.numbers[name] if (name := spec.family.trials) else 1.0)
        )
    return Rows((), (), y, values.weights, offset=np.asarray(shift) if spec.offsets else None)


def rows(spec: Spec, values: Values) -> Rows:
    groups = tuple(members(spec, effect, values) for effect in spec.effects)
    return response_rows(spec, values)._replace(inputs=inputs(spec, values), groups=groups)


def _free_names(spec: Spec, margin: MarginSpec) -> Sequence[str]:
    if margin.kind == "factor":
        labels = [label_text(label) for label in spec.levels[margin.variables[0]]]
        if margin.coding == "orthonormal":
            labels = [f"contrast {i}" for i in range(len(labels))]
        return [f"{margin.name}[{label}]" for label in labels[margin.coding != "full" :]]
    if margin.smooth:
        return (
            [] if margin.kind == "periodic" else [f"{margin.name}[{v}]" for v in margin.variables]
        )
    return margin.variables


def product_names(spec: Spec, margins: Collection[MarginSpec]) -> list[str]:
    """The names of the unpenalised columns of a product, in the order of its columns."""
    return [":".join(names) for names in product(*(_free_names(spec, m) for m in margins))]


def _distinct(names: Iterable[str]) -> list[str]:
    """A name that is taken, as a column's called Intercept is, gets an underscore."""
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
    return _distinct(["Intercept"] * spec.intercept + names)


def effect_names(spec: Spec, effect: EffectSpec) -> tuple[str, ...]:
    """The names of the effects within one group. Those of a bend share one."""
    if effect.bend:
        return (effect.bend.name,)
    slopes = (name for slope in effect.slopes for name in product_names(spec, slope))
    return tuple(_distinct([*["Intercept"] * effect.intercept, *slopes]))

"""Building a `Spec` from a formula and the rows in use: its knots, contrasts and groups.

This is also where a model that the data cannot support is refused, such as one with a factor of a
single level.
"""

import math
from collections import Counter
from collections.abc import Hashable, Iterator, Sequence
from contextlib import ExitStack, closing
from dataclasses import replace

import numpy as np

from jaxsmooth._backend.memory import check_columns, check_parameters
from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.data.labels import factorize, merge
from jaxsmooth._frames.data.text import label_text, listed
from jaxsmooth._frames.formula.atoms import Atom, Smooth, Variable
from jaxsmooth._frames.formula.formula import Formula, Random
from jaxsmooth._frames.formula.terms import Coding, carries_constant, code_terms
from jaxsmooth._frames.spec.catalog import Catalog
from jaxsmooth._frames.spec.groups import flat_keys, group_codes, group_labels, value_of_group
from jaxsmooth._frames.spec.smooths import KnotFinder
from jaxsmooth._frames.spec.spec import EffectSpec, FamilySpec, MarginSpec, Part, RowReader, Spec
from jaxsmooth._model.bases.knots import default_size
from jaxsmooth._model.effects.curves import CURVE_KNOTS
from jaxsmooth._model.families.built_in import family_named

# The default number of knots in each margin of a product, by its number of smooths.
_TENSOR_KNOTS = {2: 12, 3: 6}
_FEWEST_TENSOR_KNOTS = 4


def margin_key(atom: Atom, how: str = "smooth") -> Hashable:
    """What identifies a margin. Unlike the equality of smooths, it tells their sizes apart."""
    return (atom, atom.size) if isinstance(atom, Smooth) else (atom, how)


def _curve_key(smooth: Smooth) -> Hashable:
    """The same for the smooth of a random curve, whose knots differ from a fixed smooth's."""
    return "random", margin_key(smooth)


def _distinguishing_option(smooth: Smooth) -> str:
    if smooth.period is not None:
        return f"period={smooth.period:g}"
    if smooth.theta is not None:
        return f"theta={smooth.theta:g}"
    return f'bs="{smooth.kind}"'


def _atom_names(formula: Formula) -> dict[Atom, str]:
    """The name of each atom. Smooths that would share one get an option spelled out in it."""
    names = {atom: atom.name for atom in formula.atoms()}
    uses = Counter(names.values())
    for atom, name in names.items():
        if isinstance(atom, Smooth) and uses[name] > 1 and atom.kind != "cubic":
            names[atom] = f"{name.removesuffix(')')}, {_distinguishing_option(atom)})"
    return names


def _linear_margin(atom: Variable, centered: bool, catalog: Catalog) -> MarginSpec:
    names = tuple(piece.name for piece in atom.pieces)
    centers = []
    for name in names:
        number = catalog.numbers[name]
        # Rounding may put the mean outside the range, which would leave a constant column as
        # noise instead of zeros.
        mean = min(max(number.mean, number.lower), number.upper)
        centers.append(mean if centered else 0.0)
    if len(names) > 1:
        return MarginSpec("linear", atom.name, names, centers=tuple(centers))
    return MarginSpec("linear", atom.name, names, center=centers[0])


def _factor_margin(atom: Variable, coding: str, catalog: Catalog) -> MarginSpec:
    levels = catalog.levels[atom.column]
    if len(levels) < 2:
        raise ValueError(
            f"The factor {atom.name} has only one level in the rows in use, {listed(levels)}. "
            "Remove it from the formula."
        )
    if len(levels) == catalog.n and not catalog.saturable:
        raise ValueError(
            f"The factor {atom.name} has a different level in every row ({listed(levels, 3)}), so "
            "it leaves nothing to fit. If it holds numbers or dates, convert it."
        )
    return MarginSpec("factor", atom.name, (atom.column,), coding=coding)


def _unpenalized_margin(atom: Variable, how: str, catalog: Catalog) -> MarginSpec:
    if how in ("raw", "centered"):
        return _linear_margin(atom, how == "centered", catalog)
    return _factor_margin(atom, how, catalog)


def _default_knots_by_smooth(formula: Formula, n: int) -> Iterator[tuple[Smooth, int]]:
    for term in formula.terms:
        smooths = [atom for atom in term if isinstance(atom, Smooth)]
        if len(smooths) < 2:
            size = default_size(n)
        else:
            size = _TENSOR_KNOTS.get(len(smooths), _FEWEST_TENSOR_KNOTS)
        for smooth in smooths:
            yield smooth, max(size, len(smooth.variables) + 2, 2 * math.ceil(smooth.df or 0))


def default_knots(formula: Formula, n: int) -> dict[Hashable, int]:
    """By `margin_key`, for the smooths whose size n decides. Of several terms' the least counts."""
    defaults: dict[Hashable, int] = {}
    for smooth, size in _default_knots_by_smooth(formula, n):
        if smooth.k is None and smooth.knots is None:
            defaults[margin_key(smooth)] = min(size, defaults.get(margin_key(smooth), size))
    return defaults


def _knot_finders(
    formula: Formula, catalog: Catalog, names: dict[Atom, str]
) -> dict[Hashable, KnotFinder]:
    """One for each smooth."""
    defaults = default_knots(formula, catalog.n)
    smooths = (atom for term in formula.terms for atom in term if isinstance(atom, Smooth))
    finders: dict[Hashable, KnotFinder] = {
        key: KnotFinder(smooth, names[smooth], catalog.numbers, defaults.get(key, 0))
        for key, smooth in {margin_key(smooth): smooth for smooth in smooths}.items()
    }
    for random in formula.random:
        curve = random.bend
        if curve is not None:
            finders[_curve_key(curve)] = KnotFinder(curve, curve.name, catalog.numbers, CURVE_KNOTS)
    return finders


def _find_knots_and_groups(
    formula: Formula, catalog: Catalog, names: dict[Atom, str], read_rows: RowReader
) -> tuple[dict[Hashable, MarginSpec], dict[tuple[str, ...], np.ndarray]]:
    """The margin of every smooth, and the keys of the groups that several columns define.

    One pass over the rows finds both.
    """
    finders = _knot_finders(formula, catalog, names)
    column_sets = {effect.columns for effect in formula.random if len(effect.columns) > 1}
    keys: dict[tuple[str, ...], np.ndarray] = {}
    if not finders and not column_sets:
        return {}, keys
    with ExitStack() as stack:
        for finder in finders.values():
            stack.enter_context(closing(finder))
        for values in read_rows():
            for finder in finders.values():
                finder.add(values)
            for columns in column_sets:
                present = factorize(flat_keys(columns, catalog.levels, values)).levels
                keys[columns] = merge(keys.get(columns), present)
        return {key: finder.margin() for key, finder in finders.items()}, keys


def width(margin: MarginSpec, levels: dict[str, np.ndarray]) -> int:
    """The number of a margin's columns, without the constant."""
    if margin.kind == "factor":
        n_levels = len(levels[margin.variables[0]])
        return n_levels if margin.coding == "full" else n_levels - 1
    if margin.knots is None:
        return len(margin.variables)
    return len(margin.knots) - 1


def least_columns(spec: Spec) -> int:
    """The number of eta's columns, without the constant and the few that some bases add."""
    widths = [width(margin, spec.levels) for margin in spec.margins]
    return sum(math.prod(widths[i] for i in part.margins) for part in spec.parts)


def _slopes(random: Random, catalog: Catalog) -> tuple[tuple[MarginSpec, ...], ...]:
    """The margins of each random slope. None is centred here: `_slope_centers` decides that."""

    def margin(coding: Coding) -> MarginSpec:
        assert isinstance(coding.atom, Variable)
        how = "raw" if coding.how == "centered" else coding.how
        return _unpenalized_margin(coding.atom, how, catalog)

    coded = code_terms(random.slopes, catalog.is_factor, random.intercept)
    return tuple(tuple(map(margin, product)) for _, product in coded)


def _slope_centers(
    random: Random, slopes: Sequence[Sequence[MarginSpec]], catalog: Catalog
) -> np.ndarray:
    """What is subtracted from each column of the slopes.

    It is the column's mean where that leaves the model as it is, and otherwise zero. A shift is
    harmless only for a slope on a single number that is correlated with a random intercept.
    """
    centers: list[float] = []
    for product in slopes:
        first = product[0]
        numbers = []
        if len(product) == 1 and first.kind == "linear":
            numbers = [catalog.numbers[name] for name in first.variables]
        if any(number.lower == number.upper for number in numbers):
            raise ValueError(
                f"A random slope on {first.name} needs it to vary, but it is constant."
            )
        n_columns = math.prod(width(margin, catalog.levels) for margin in product)
        n_parameters = n_columns * (n_columns + 1) // 2 if random.correlated else n_columns
        check_parameters(n_parameters, f"The random slope on {first.name}")
        if numbers and random.intercept and random.correlated:
            centers += [number.mean for number in numbers]
        else:
            centers += [0.0] * n_columns
    return np.array(centers)


def _bend_center(margin: MarginSpec, name: str) -> np.ndarray:
    """Zeros, one for each column of a random curve: its knots, less the two of the line."""
    assert margin.knots is not None
    if len(margin.knots) < 3:
        raise ValueError(
            f"The curves of {name} need at least three distinct values of {margin.variables[0]}, "
            f"but the rows in use have two. For lines, write ({margin.variables[0]} | {name})."
        )
    return np.zeros(len(margin.knots) - 2)


def _classes(
    effect: EffectSpec, by: str, levels: dict[str, np.ndarray], read_rows: RowReader
) -> np.ndarray:
    """Each group's level of the column `by`, which must be the same in all its rows."""
    pairs = ((group_codes(effect, levels, values), values.codes[by]) for values in read_rows())
    classes, mixed_group = value_of_group(pairs, effect.n_groups)
    if mixed_group is not None:
        label = label_text(group_labels(effect, levels)[mixed_group])
        nested = ":".join(map(quoted, (*effect.columns, by)))
        raise ValueError(
            f"gr(..., by=) needs one level of {by!r} in each group, but {effect.name} "
            f"{label!r} has several. If labels are reused across levels, write "
            f"gr({nested}, by={quoted(by)})."
        )
    return classes


def _effect(
    random: Random,
    name: str,
    catalog: Catalog,
    smooths: dict[Hashable, MarginSpec],
    keys: np.ndarray | None,
    read_rows: RowReader,
) -> EffectSpec:
    levels = catalog.levels
    n_groups = len(levels[random.columns[0]]) if keys is None else len(keys)
    if random.bend is None:
        slopes = _slopes(random, catalog)
        center = _slope_centers(random, slopes, catalog) if slopes else None
    else:
        spline = smooths[_curve_key(random.bend)]
        slopes = ((spline,),)
        center = _bend_center(spline, ":".join(map(quoted, random.columns)))
    effect = EffectSpec(
        name, random.columns, n_groups, keys, random.intercept, slopes, random.correlated, center
    )
    if n_groups == 1:
        raise ValueError(
            f"The random effect of {name} has only one group in the rows in use, "
            f"{listed(group_labels(effect, levels))}, so it has no variance to estimate. Remove it."
        )
    if random.by is None:
        return effect
    return replace(effect, by=random.by, classes=_classes(effect, random.by, levels, read_rows))


def _effect_names(formula: Formula) -> list[str]:
    """Each effect is named for its groups. As in lme4, a second one on the groups g is g.1."""
    names: list[str] = []
    for random in formula.random:
        stem = ":".join(random.columns)
        if random.bend:
            stem += f": {random.bend.name}"
        name = stem
        repeat = 0
        while name in names:
            repeat += 1
            name = f"{stem}.{repeat}"
        names.append(name)
    return names


def _check_level(formula: Formula, catalog: Catalog) -> None:
    """Refuse a smooth in a model without a constant. A smooth is centred, so it has no level."""
    if formula.intercept or carries_constant(formula.terms, catalog.is_factor):
        return
    for term in formula.terms:
        if all(isinstance(atom, Smooth) for atom in term):
            raise ValueError(
                f"Without an intercept, {term[0].name} would have to average zero over its range, "
                "which does not take it through the origin. Keep the intercept, or add a factor "
                "to take its place."
            )


def _is_saturable(family: FamilySpec | None) -> bool:
    """Whether a model may have a coefficient for each row.

    It may if a single row tells how precise its mean is, as a Poisson count does. A binary row
    does not, and neither does one whose dispersion must be estimated from the residuals.
    """
    if family is None:
        return False
    traits = family_named(family.name, family.link)
    is_binary = traits.has_trials and family.trials is None
    return not (is_binary or traits.has_dispersion)


def _check_numbers(formula: Formula, catalog: Catalog) -> None:
    for variable in (formula.response, *formula.offsets):
        if catalog.numbers[variable.name].kind == "time":
            raise ValueError(
                f"Column {variable.column!r} holds dates, which cannot be a response or an offset. "
                "Subtract a starting date."
            )
    for number in catalog.numbers.values():
        if 0 < max(-number.lower, number.upper) < 1e-100:
            raise ValueError(f"Column {number.column!r} is too small to square. Rescale it.")


def _fixed_terms(
    formula: Formula, catalog: Catalog, names: dict[Atom, str], smooths: dict[Hashable, MarginSpec]
) -> tuple[tuple[MarginSpec, ...], tuple[Part, ...]]:
    """The distinct margins of eta, and the parts that are their products."""
    margins: list[MarginSpec] = []
    index_of: dict[Hashable, int] = {}
    parts = []
    columns_by_term = Counter[str]()
    for term, product in code_terms(formula.terms, catalog.is_factor, formula.intercept):
        indexes = []
        for atom, how in product:
            key = margin_key(atom, how)
            if key not in index_of:
                index_of[key] = len(margins)
                if isinstance(atom, Smooth):
                    margins.append(smooths[key])
                else:
                    margins.append(_unpenalized_margin(atom, how, catalog))
            indexes.append(index_of[key])
        name = ":".join(names[atom] for atom in term)
        parts.append(Part(name, tuple(indexes)))
        columns_by_term[name] += math.prod(width(margins[i], catalog.levels) for i in indexes)
    check_columns(columns_by_term)
    return tuple(margins), tuple(parts)


def build_spec(
    formula: Formula,
    catalog: Catalog,
    weights: str | None,
    read_rows: RowReader,
    family: FamilySpec | None = None,
) -> Spec:
    """The model that a formula means for these rows. `noise.build_noise` adds its noise."""
    catalog.require_rows()
    catalog = replace(catalog, saturable=_is_saturable(family))
    _check_numbers(formula, catalog)
    _check_level(formula, catalog)

    names = _atom_names(formula)
    smooths, keys = _find_knots_and_groups(formula, catalog, names, read_rows)
    margins, parts = _fixed_terms(formula, catalog, names, smooths)
    effects = tuple(
        _effect(random, name, catalog, smooths, keys.get(random.columns), read_rows)
        for random, name in zip(formula.random, _effect_names(formula), strict=True)
    )
    return Spec(
        formula=formula.text,
        response=formula.response.name,
        offsets=tuple(offset.name for offset in formula.offsets),
        weights=weights,
        numbers=catalog.numbers,
        levels=catalog.levels,
        margins=margins,
        parts=parts,
        effects=effects,
        family=family,
        intercept=formula.intercept,
    )

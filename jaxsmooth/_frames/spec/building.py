"""From a formula and the rows in use to a `Spec`."""

import math
from collections import Counter
from collections.abc import Hashable, Sequence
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

TENSOR_KNOTS = {2: 12, 3: 6}  # default knots a margin, by the number of smooths; beyond, 4


def _key(atom: Atom, how: str = "smooth") -> Hashable:
    """What makes a margin: unlike equality of smooths, it tells their sizes apart."""
    return (atom, atom.size) if isinstance(atom, Smooth) else (atom, how)


def _names(formula: Formula) -> dict[Atom, str]:
    """Short names, with the options spelled out for smooths that would share one."""
    names = {atom: atom.name for atom in formula.atoms()}
    uses = Counter(names.values())
    for atom, name in names.items():
        if isinstance(atom, Smooth) and uses[name] > 1 and atom.kind != "cubic":
            options = {"period": atom.period, "theta": atom.theta}
            given = [f"{key}={value:g}" for key, value in options.items() if value is not None]
            names[atom] = f"{name[:-1]}, " + (given[0] if given else f'bs="{atom.kind}"') + ")"
    return names


def _unpenalized(atom: Variable, how: str, catalog: Catalog) -> MarginSpec:
    if how in ("raw", "centered"):
        names = tuple(piece.name for piece in atom.pieces)
        # A rounded mean would leave a constant column as noise instead of zeros.
        centers = tuple(
            min(max(number.mean, number.lower), number.upper) if how == "centered" else 0.0
            for number in (catalog.numbers[name] for name in names)
        )
        if len(names) > 1:
            return MarginSpec("linear", atom.name, names, centers=centers)
        return MarginSpec("linear", atom.name, names, center=centers[0])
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
    return MarginSpec("factor", atom.name, (atom.column,), coding=how)


def _finders(
    formula: Formula, catalog: Catalog, names: dict[Atom, str]
) -> dict[Hashable, KnotFinder]:
    finders: dict[Hashable, KnotFinder] = {}
    for term in formula.terms:
        smooths = [atom for atom in term if isinstance(atom, Smooth)]
        size = default_size(catalog.n) if len(smooths) < 2 else TENSOR_KNOTS.get(len(smooths), 4)
        for smooth in smooths:
            own = max(size, len(smooth.variables) + 2, 2 * math.ceil(smooth.df or 0))
            finder = KnotFinder(smooth, names[smooth], catalog.numbers, own)
            finder = finders.setdefault(_key(smooth), finder)
            finder.default = min(finder.default, own)
    for bend in (random.bend for random in formula.random if random.bend):
        finders["bend", _key(bend)] = KnotFinder(bend, bend.name, catalog.numbers, CURVE_KNOTS)
    return finders


def _survey(
    formula: Formula, catalog: Catalog, names: dict[Atom, str], read_rows: RowReader
) -> tuple[dict[Hashable, MarginSpec], dict[tuple[str, ...], np.ndarray]]:
    """One pass for the knots of every smooth and the groups that span several columns."""
    finders = _finders(formula, catalog, names)
    joint = {effect.columns for effect in formula.random if len(effect.columns) > 1}
    keys: dict[tuple[str, ...], np.ndarray] = {}
    with ExitStack() as stack:
        for finder in finders.values():
            stack.enter_context(closing(finder))
        for values in read_rows() if finders or joint else ():
            for finder in finders.values():
                finder.add(values)
            for columns in joint:
                present = factorize(flat_keys(columns, catalog.levels, values)).levels
                keys[columns] = merge(keys.get(columns), present)
        return {key: finder.margin() for key, finder in finders.items()}, keys


def width(margin: MarginSpec, levels: dict[str, np.ndarray]) -> int:
    """The columns of a margin, without the constant."""
    if margin.kind == "factor":
        return len(levels[margin.variables[0]]) - (margin.coding != "full")
    return len(margin.variables) if margin.knots is None else len(margin.knots) - 1


def least_columns(spec: Spec) -> int:
    """The columns of eta, without the constant and the few that some bases add."""
    widths = [width(margin, spec.levels) for margin in spec.margins]
    return sum(math.prod(widths[i] for i in part.margins) for part in spec.parts)


def _slopes(random: Random, catalog: Catalog) -> tuple[tuple[MarginSpec, ...], ...]:
    def margin(coding: Coding) -> MarginSpec:
        assert isinstance(coding.atom, Variable)
        return _unpenalized(coding.atom, coding.how.replace("centered", "raw"), catalog)

    coded = code_terms(random.slopes, catalog.is_factor, random.intercept)
    return tuple(tuple(map(margin, product)) for _, product in coded)


def _center(random: Random, slopes: Sequence[Sequence[MarginSpec]], catalog: Catalog) -> np.ndarray:
    """Centres of the covariates: their means where that leaves the model as it is, else zero."""
    centers: list[float] = []
    for product in slopes:
        plain = len(product) == 1 and product[0].kind == "linear"
        numbers = [catalog.numbers[name] for name in product[0].variables if plain]
        if any(number.lower == number.upper for number in numbers):
            raise ValueError(
                f"A random slope on {product[0].name} needs it to vary, but it is constant."
            )
        count = math.prod(width(margin, catalog.levels) for margin in product)
        parameters = count * (count + 1) // 2 if random.correlated else count
        check_parameters(parameters, f"The random slope on {product[0].name}")
        shifted = plain and random.intercept and random.correlated
        centers += [number.mean for number in numbers] if shifted else [0.0] * count
    return np.array(centers)


def _bend_center(margin: MarginSpec, name: str) -> np.ndarray:
    assert margin.knots is not None
    if len(margin.knots) < 3:
        raise ValueError(
            f"The curves of {name} need at least three distinct values of {margin.variables[0]}, "
            f"but the rows in use have two. For lines, write ({margin.variables[0]} | {name})."
        )
    return np.zeros(len(margin.knots) - 2)


def _effect(
    random: Random,
    name: str,
    catalog: Catalog,
    smooths: dict[Hashable, MarginSpec],
    keys: np.ndarray | None,
    read_rows: RowReader,
) -> EffectSpec:
    levels = catalog.levels
    n_groups = len(levels[random.columns[0]] if keys is None else keys)
    if random.bend is None:
        slopes = _slopes(random, catalog)
        center = _center(random, slopes, catalog) if slopes else None
    else:
        slopes = ((smooths["bend", _key(random.bend)],),)
        center = _bend_center(slopes[0][0], ":".join(map(quoted, random.columns)))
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
    pairs = (
        (group_codes(effect, levels, values), values.codes[random.by]) for values in read_rows()
    )
    classes, mixed = value_of_group(pairs, n_groups)
    if mixed is not None:
        nested = ":".join(map(quoted, (*random.columns, random.by)))
        raise ValueError(
            f"gr(..., by=) needs one level of {random.by!r} in each group, but {name} "
            f"{label_text(group_labels(effect, levels)[mixed])!r} has several. If labels are "
            f"reused across levels, write gr({nested}, by={quoted(random.by)})."
        )
    return replace(effect, by=random.by, classes=classes)


def _effect_names(formula: Formula) -> list[str]:
    """As in lme4, a second effect on the groups g is named g.1."""
    names: list[str] = []
    for random in formula.random:
        name = ":".join(random.columns) + (f": {random.bend.name}" if random.bend else "")
        repeat = 0
        while (own := f"{name}.{repeat}" if repeat else name) in names:
            repeat += 1
        names.append(own)
    return names


def _check_level(formula: Formula, catalog: Catalog) -> None:
    """A smooth is centred, so some other term must give it a level."""
    if formula.intercept or carries_constant(formula.terms, catalog.is_factor):
        return
    for term in formula.terms:
        if all(isinstance(atom, Smooth) for atom in term):
            raise ValueError(
                f"Without an intercept, {term[0].name} would have to average zero over its range, "
                "which does not take it through the origin. Keep the intercept, or add a factor "
                "to take its place."
            )


def build_spec(
    formula: Formula,
    catalog: Catalog,
    weights: str | None,
    read_rows: RowReader,
    family: FamilySpec | None = None,
) -> Spec:
    catalog.require_rows()
    catalog = replace(catalog, saturable=family is not None and family.known_variance)
    for variable in (formula.response, *formula.offsets):
        if catalog.numbers[variable.name].kind == "time":
            raise ValueError(
                f"Column {variable.column!r} holds dates, which cannot be a response or an offset. "
                "Subtract a starting date."
            )
    for number in catalog.numbers.values():
        if 0 < max(-number.lower, number.upper) < 1e-100:
            raise ValueError(f"Column {number.column!r} is too small to square. Rescale it.")
    _check_level(formula, catalog)
    names = _names(formula)
    smooths, keys = _survey(formula, catalog, names, read_rows)
    places: dict[Hashable, int] = {}
    margins: list[MarginSpec] = []
    parts, widths = [], Counter[str]()
    for term, product in code_terms(formula.terms, catalog.is_factor, formula.intercept):
        own = []
        for atom, how in product:
            key = _key(atom, how)
            own.append(places.setdefault(key, len(places)))
            if len(places) > len(margins):
                margins.append(
                    smooths[key] if isinstance(atom, Smooth) else _unpenalized(atom, how, catalog)
                )
        name = ":".join(names[atom] for atom in term)
        parts.append(Part(name, tuple(own)))
        widths[name] += math.prod(width(margins[i], catalog.levels) for i in own)
    check_columns(widths)
    effects = (
        _effect(random, name, catalog, smooths, keys.get(random.columns), read_rows)
        for random, name in zip(formula.random, _effect_names(formula), strict=True)
    )
    return Spec(
        formula.text,
        formula.response.name,
        tuple(offset.name for offset in formula.offsets),
        weights,
        catalog.numbers,
        catalog.levels,
        tuple(margins),
        tuple(parts),
        tuple(effects),
        family=family,
        intercept=formula.intercept,
    )

"""Checks that the fields of a saved fit agree with one another.

The schema has already checked the type of each. These checks make a damaged file an error on
loading, and not a wrong number or a vast allocation later.
"""

import itertools
import math
from collections.abc import Iterable

import numpy as np

from jaxsmooth._backend.names import quoted
from jaxsmooth._frames.formula.algebra import MAX_ORDER
from jaxsmooth._frames.formula.atoms import Variable
from jaxsmooth._frames.formula.formula import MAX_EFFECTS
from jaxsmooth._frames.formula.steps import MAX_DEGREE, StackStep, columns_read
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.building import least_columns, width
from jaxsmooth._frames.spec.spec import (
    EffectSpec,
    FamilySpec,
    MarginSpec,
    NoiseSpec,
    Number,
    Spec,
    Tally,
    Training,
    Values,
)
from jaxsmooth._model.design import Design
from jaxsmooth._model.families.built_in import FAMILIES, family_named
from jaxsmooth._post.storage import fields
from jaxsmooth._post.storage.fields import Fields

_HIGHEST_STACK = 200  # the limits on brackets and powers keep every formula's well below this


def require(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"its {what} do not match its model")


def _shaped(arrays: Iterable[np.ndarray], shapes: Iterable[tuple[int, ...]]) -> bool:
    return [array.shape for array in arrays] == list(shapes)


def _indexes(array: np.ndarray | None, length: int, bound: int) -> bool:
    """Whether it is a vector of `length` indexes, each below `bound`."""
    if array is None or array.shape != (length,):
        return False
    return not length or (int(array.min()) >= 0 and int(array.max()) < bound)


def _rising(array: np.ndarray) -> bool:
    return bool((array[1:] > array[:-1]).all())


def _is_step(step: StackStep) -> bool:
    if step.op != "polynomial":
        return len(step.constants) == (1 if step.op == "number" else 0)
    degree, odd = divmod(len(step.constants), 2)
    return bool(odd) and 0 < degree <= MAX_DEGREE and min(step.constants[::2]) > 0


def _is_expression(number: Number, spec: Spec) -> bool:
    """Each step finds its operands, one result is left, and each column is a plain variable."""
    heights = [*itertools.accumulate(1 - step.operands for step in number.steps)]
    read = [spec.numbers.get(quoted(column)) for column in columns_read(number.steps)]
    plain = read and all(variable is not None and not variable.steps for variable in read)
    stacked = min(heights) == heights[-1] == 1 and max(heights) <= _HIGHEST_STACK
    return bool(plain) and stacked and all(map(_is_step, number.steps))


def _is_number(name: str, number: Number, spec: Spec) -> bool:
    if number.steps:
        named = number.column == name and number.call is None
        timeless = number.kind == "number" and number.zone is None
        return named and timeless and _is_expression(number, spec)
    zoned = number.zone is None or number.kind == "time"
    return name == Variable(number.column, number.call).name and zoned


def _is_margin(margin: MarginSpec, spec: Spec) -> bool:
    kind = margin.kind
    knots = margin.knots
    count = len(margin.variables)
    known = spec.levels if kind == "factor" else spec.numbers
    if set(margin.variables) - {*known}:
        return False
    if margin.centers is not None:  # a polynomial
        powers = tuple(f"{margin.name}[{i + 1}]" for i in range(len(margin.centers)))
        return kind == "linear" and knots is None and count > 1 and margin.variables == powers
    allowed_counts = (2, 3) if kind == "thin_plate" else (1,)
    if count not in allowed_counts:
        return False
    if kind == "factor":
        named = margin.name in (Variable(margin.variables[0], call).name for call in (None, "C"))
        coded = knots is None and margin.coding is not None
        return named and coded and width(margin, spec.levels) > 0
    if kind == "linear":
        return knots is None and margin.name == margin.variables[0]
    if knots is None or not margin.name.startswith("s("):
        return False
    if kind == "thin_plate":
        return knots.shape[1:] == (count,) and len(knots) >= count + 2
    if (margin.period is None) == (kind == "periodic"):
        return False
    return knots.ndim == 1 and len(knots) > 1 and _rising(knots)


def _has_degrees(spec: Spec) -> bool:
    """Whether each fixed df is one that a formula could have."""
    slopes = (m for effect in spec.effects for slope in effect.slopes for m in slope)
    if any(margin.df is not None for margin in (*slopes, *spec.variance_terms)):
        return False
    tunes_theta = any(margin.kind == "exp" and margin.theta is None for margin in spec.margins)
    for part in spec.parts:
        margins = [spec.margins[i] for i in part.margins]
        smooths = [margin for margin in margins if margin.smooth]
        for margin in margins:
            if margin.df is None:
                continue
            if tunes_theta or smooths != [margin]:
                return False
            unpenalized = 0 if margin.kind == "periodic" else len(margin.variables)
            if not unpenalized < margin.df < width(margin, spec.levels):
                return False
    return True


def _has_slopes(effect: EffectSpec, spec: Spec) -> bool:
    """Whether an effect's slopes are well formed, and `center` has an entry for each column."""
    margins = [margin for slope in effect.slopes for margin in slope]
    if not all(effect.slopes) or not all(_is_margin(margin, spec) for margin in margins):
        return False
    if effect.center is None:
        return effect.intercept and not effect.slopes
    if any(margin.smooth for margin in margins):  # what the groups' curves add to their lines
        if [margin.kind for margin in margins] != ["cubic"]:
            return False
        if effect.intercept or effect.correlated:
            return False
        count = width(margins[0], spec.levels) - 1
    else:
        count = sum(
            math.prod(width(margin, spec.levels) for margin in slope) for slope in effect.slopes
        )
    return count > 0 and effect.center.shape == (count,)


def _is_effect(effect: EffectSpec, spec: Spec) -> bool:
    names = {*effect.columns} if effect.by is None else {*effect.columns, effect.by}
    if not 0 < len(effect.columns) <= MAX_ORDER or names - {*spec.levels}:
        return False
    combinations = math.prod(len(spec.levels[name]) for name in effect.columns)
    if effect.keys is None:
        grouped = len(effect.columns) == 1 and effect.n_groups == combinations
    else:
        grouped = _indexes(effect.keys, effect.n_groups, combinations) and _rising(effect.keys)
    if effect.by is None:
        classed = effect.classes is None
    else:
        classed = _indexes(effect.classes, effect.n_groups, len(spec.levels[effect.by]))
    return effect.n_groups > 1 and grouped and classed and _has_slopes(effect, spec)


def _is_noise(noise: NoiseSpec, spec: Spec) -> bool:
    if noise.time is None:
        if noise.series:
            return False
    elif noise.time not in spec.numbers:
        return False
    if {*noise.series} - {*spec.levels} or not (noise.time or noise.variance_terms):
        return False
    if any(m.smooth or m.centers or m.coding == "full" for m in noise.variance_terms):
        return False
    if not all(_is_margin(margin, spec) for margin in noise.variance_terms):
        return False
    shapes = [(width(margin, spec.levels),) for margin in noise.variance_terms]
    return _shaped(noise.centers, shapes)


def _is_family(family: FamilySpec, spec: Spec) -> bool:
    """A family with trials has either a variable for them, or the labels of a binary response."""
    if family.link not in FAMILIES[family.name] or spec.noise is not None:
        return False
    if not family_named(family.name, family.link).has_trials:
        return family.trials is None and not family.labels
    if family.trials is None:
        return len(family.labels) == 2
    return family.trials in spec.numbers and not family.labels


def check_model(spec: Spec, stored: Fields) -> None:
    """All that must hold before a basis is built, so that the file's size bounds that work."""
    require({spec.response, *spec.offsets} <= {*spec.numbers}, "response and offsets")
    require(all(_is_number(*pair, spec) for pair in spec.numbers.items()), "variables")
    require(all(_is_margin(margin, spec) for margin in spec.margins), "margins")
    parts = [part.margins for part in spec.parts]
    require(all(0 < len(part) == len({*part}) <= MAX_ORDER for part in parts), "parts")
    require({i for part in parts for i in part} == {*range(len(spec.margins))}, "parts")
    require(_has_degrees(spec), "degrees of freedom")
    effect_names = {effect.name for effect in spec.effects}
    require(len(effect_names) == len(spec.effects) <= MAX_EFFECTS, "effects")
    require(all(_is_effect(effect, spec) for effect in spec.effects), "effects")
    require(spec.noise is None or _is_noise(spec.noise, spec), "noise terms")
    require(spec.family is None or _is_family(spec.family, spec), "family and link")
    require(len(stored["transforms"]) == len(spec.margins), "bases")
    for margin, transform in zip(spec.margins, stored["transforms"], strict=True):
        require((transform is None) == (margin.knots is None), "bases")
        require(margin.knots is None or transform.size >= (len(margin.knots) - 2) ** 2, "bases")
    require(least_columns(spec) + spec.intercept <= stored["coefficients"].size, "estimates")


def _is_rows(values: Values, spec: Spec) -> bool:
    if values.numbers.keys() != spec.numbers.keys() or values.codes.keys() != spec.levels.keys():
        return False
    weights = [] if values.weights is None else [values.weights]
    arrays = [*values.numbers.values(), *values.codes.values(), *weights]
    return values.n > 0 and all(array.shape == (values.n,) for array in arrays)


def check_rows(spec: Spec, training: Training | None, tally: Tally, n: int) -> None:
    require(0 < n == tally.rows - tally.dropped - tally.weightless, "counts of rows")
    if training is None:
        require(spec.family is None and (spec.noise is None or spec.noise.time is None), "rows")
        return
    used = training.values
    weightless = training.weightless
    require(used.n == n and _is_rows(used, spec), "rows")
    require(used.weights is None or used.weights.min() > 0, "weights")
    require(all(_indexes(used.codes[k], n, len(v)) for k, v in spec.levels.items()), "codes")
    family = encoding.family_of(spec)
    if family is not None:
        require(np.all(family.accepts(encoding.response_rows(spec, used).y)), "responses")
    placed = n == tally.rows if training.rows is None else _indexes(training.rows, n, tally.rows)
    require(placed, "positions")
    if weightless is not None:  # these may be of new groups, whose codes are negative
        require(_is_rows(weightless, spec), "rows")
        require(all(weightless.codes[k].max() < len(v) for k, v in spec.levels.items()), "codes")
        slopes = (m for effect in spec.effects for slope in effect.slopes for m in slope)
        factors = (m.variables[0] for m in (*spec.margins, *slopes) if m.kind == "factor")
        require(all(weightless.codes[name].min() >= 0 for name in factors), "codes")
        require(_indexes(training.weightless_rows, weightless.n, tally.rows), "positions")


def _check_cross_products(design: Design, stored: Fields) -> None:
    """A file calls them its "moments", and so does the message."""
    dense = design.n_dense
    nested = [design.groupings[i] for i in design.nested]
    require(_shaped([stored["gram"], stored["xy"]], [(dense, dense), (dense,)]), "moments")
    require(len(stored["levels"]) == len(nested), "moments")
    for i, (block, grouping) in enumerate(zip(stored["levels"], nested, strict=True)):
        shape = (grouping.n_groups, grouping.width)
        within = sum(enclosing.width for enclosing in nested[i:])
        shapes = [(*shape, within), (*shape, dense), shape]
        require(_shaped([block[name] for name in fields.SUMS], shapes), "moments")


def check_estimates(spec: Spec, design: Design, document: Fields) -> None:
    """Check the shapes of the saved results against the design that was built from the file."""
    stored = document["basis"]
    results = document["results"]
    groupings = design.groupings
    unpenalized = len(design.unpenalized_parts)
    require(
        len({*design.nested} & {*range(len(groupings))}) == len(design.nested), "nested effects"
    )
    sizes = list(itertools.pairwise(groupings[i].n_groups for i in design.nested))
    require(len(design.parents) == len(sizes), "nested effects")
    for parents, (n_children, n_parents) in zip(design.parents, sizes, strict=True):
        require(_indexes(np.asarray(parents), n_children, n_parents), "nested effects")
    shapes = {"coefficients": (design.n_penalized + unpenalized,), "roots": (design.n_params,)}
    require(_shaped([stored[name] for name in shapes], shapes.values()), "estimates")
    require(_shaped(results["effects"], [(g.n_groups, g.width) for g in groupings]), "estimates")
    squares = [(g.n_classes, g.width, g.width) for g in groupings]
    require(_shaped(results["covariances"], squares), "estimates")
    arrays = [stored[name] for name in ("mix", "free_gram", "shift")]
    square = (unpenalized, unpenalized)
    require(_shaped(arrays, [square, square, (unpenalized,)]), "coordinates")
    if design.overlap is not None:
        fits = _shaped([stored["overlap"]], [(unpenalized, design.n_penalized)])
        require(fits and document["criterion"]["name"] == "ml", "coordinates")
    names = fields.param_names(spec)
    counts = [(getattr(design.counts, name),) for name in names]
    for key in ("params", "limits"):
        require(_shaped([document[key][name] for name in names], counts), key)
    require((document["rows"] is None) != (document["moments"] is None), "rows and moments")
    if document["moments"] is not None:
        _check_cross_products(design, document["moments"])

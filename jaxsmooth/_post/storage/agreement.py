"""Whether the fields of a saved fit agree with one another. Their types are known to be right."""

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
    if array is None or array.shape != (length,):
        return False
    return not length or (int(array.min()) >= 0 and int(array.max()) < bound)


def _rising(array: np.ndarray) -> bool:
    return bool((array[1:] > array[:-1]).all())


def _is_step(step: StackStep) -> bool:
    if step.op != "polynomial":
        return len(step.constants) == (step.op == "number")
    degree, odd = divmod(len(step.constants), 2)
    return bool(odd) and 0 < degree <= MAX_DEGREE and min(step.constants[::2]) > 0


def _is_expression(number: Number, spec: Spec) -> bool:
    """Each step finds its operands, one result is left, and each column is a plain variable."""
    heights = [*itertools.accumulate(1 - step.operands for step in number.steps)]
    read = [spec.numbers.get(quoted(column)) for column in columns_read(number.steps)]
    plain = read and all(own is not None and not own.steps for own in read)
    stacked = min(heights) == heights[-1] == 1 and max(heights) <= _HIGHEST_STACK
    return bool(plain) and stacked and all(map(_is_step, number.steps))


def _is_number(name: str, number: Number, spec: Spec) -> bool:
    if number.steps:
        bare = (number.column, number.call, number.kind, number.zone) == (
            name,
            None,
            "number",
            None,
        )
        return bare and _is_expression(number, spec)
    zoned = number.zone is None or number.kind == "time"
    return name == Variable(number.column, number.call).name and zoned


def _is_margin(margin: MarginSpec, spec: Spec) -> bool:
    kind, knots, count = margin.kind, margin.knots, len(margin.variables)
    known = spec.levels if kind == "factor" else spec.numbers
    if set(margin.variables) - {*known}:
        return False
    if margin.centers is not None:
        pieces = tuple(f"{margin.name}[{i + 1}]" for i in range(len(margin.centers)))
        return kind == "linear" and knots is None and count > 1 and margin.variables == pieces
    if count not in ((2, 3) if kind == "thin_plate" else (1,)):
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
    tuned = any(margin.kind == "exp" and margin.theta is None for margin in spec.margins)
    for part in spec.parts:
        margins = [spec.margins[i] for i in part.margins]
        for margin in margins:
            free = 0 if margin.kind == "periodic" else len(margin.variables)
            alone = [own for own in margins if own.smooth] == [margin] and not tuned
            if not (margin.df is None or (alone and free < margin.df < width(margin, spec.levels))):
                return False
    return True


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
    margins = [margin for slope in effect.slopes for margin in slope]
    if not all(effect.slopes) or not all(_is_margin(margin, spec) for margin in margins):
        return False
    if any(margin.smooth for margin in margins):
        bend = [m.kind for m in margins] == ["cubic"] and not (
            effect.intercept or effect.correlated
        )
        count = width(margins[0], spec.levels) - 1
        sloped = bend and count > 0 and np.shape(effect.center) == (count,)  # type: ignore[arg-type]
    elif effect.center is None:
        sloped = effect.intercept and not effect.slopes
    else:
        count = sum(math.prod(width(m, spec.levels) for m in own) for own in effect.slopes)
        sloped = count > 0 and effect.center.shape == (count,)
    return effect.n_groups > 1 and grouped and classed and sloped


def _is_noise(noise: NoiseSpec, spec: Spec) -> bool:
    timed = not noise.series if noise.time is None else noise.time in spec.numbers
    if not timed or {*noise.series} - {*spec.levels} or not (noise.time or noise.variance_terms):
        return False
    if any(m.smooth or m.centers or m.coding == "full" for m in noise.variance_terms):
        return False
    if not all(_is_margin(margin, spec) for margin in noise.variance_terms):
        return False
    return _shaped(
        noise.centers, [(width(margin, spec.levels),) for margin in noise.variance_terms]
    )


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
    require(all(0 < len(own) == len({*own}) <= MAX_ORDER for own in parts), "parts")
    require({i for own in parts for i in own} == {*range(len(spec.margins))}, "parts")
    require(_has_degrees(spec), "degrees of freedom")
    require(len({own.name for own in spec.effects}) == len(spec.effects) <= MAX_EFFECTS, "effects")
    require(all(_is_effect(effect, spec) for effect in spec.effects), "effects")
    require(spec.noise is None or _is_noise(spec.noise, spec), "noise terms")
    require(spec.family is None or _is_family(spec.family, spec), "family and link")
    require(len(stored["transforms"]) == len(spec.margins), "bases")
    for margin, transform in zip(spec.margins, stored["transforms"], strict=True):
        require((transform is None) == (margin.knots is None), "bases")
        require(margin.knots is None or transform.size >= (len(margin.knots) - 2) ** 2, "bases")
    require(least_columns(spec) + spec.intercept <= stored["coefficients"].size, "estimates")


def _is_block(values: Values, spec: Spec) -> bool:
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
    used, weightless = training.values, training.weightless
    require(used.n == n and _is_block(used, spec), "rows")
    require(used.weights is None or used.weights.min() > 0, "weights")
    require(all(_indexes(used.codes[k], n, len(v)) for k, v in spec.levels.items()), "codes")
    if family := encoding.family_of(spec):
        require(np.all(family.accepts(encoding.response_rows(spec, used).y)), "responses")
    placed = n == tally.rows if training.rows is None else _indexes(training.rows, n, tally.rows)
    require(placed, "positions")
    if weightless is not None:  # these may be of new groups, whose codes are negative
        require(_is_block(weightless, spec), "rows")
        require(all(weightless.codes[k].max() < len(v) for k, v in spec.levels.items()), "codes")
        slopes = (m for effect in spec.effects for slope in effect.slopes for m in slope)
        factors = (m.variables[0] for m in (*spec.margins, *slopes) if m.kind == "factor")
        require(all(weightless.codes[name].min() >= 0 for name in factors), "codes")
        require(_indexes(training.weightless_rows, weightless.n, tally.rows), "positions")


def _check_sums(design: Design, stored: Fields) -> None:
    dense, chain = design.n_dense, [design.groupings[i] for i in design.nested]
    require(_shaped([stored["gram"], stored["xy"]], [(dense, dense), (dense,)]), "moments")
    require(len(stored["levels"]) == len(chain), "moments")
    for i, (diagonal_block, grouping) in enumerate(zip(stored["levels"], chain, strict=True)):
        shape, within = (grouping.n_groups, grouping.width), sum(own.width for own in chain[i:])
        shapes = [(*shape, within), (*shape, dense), shape]
        require(_shaped([diagonal_block[name] for name in fields.SUMS], shapes), "moments")


def check_estimates(spec: Spec, design: Design, document: Fields) -> None:
    stored, results, groupings = document["basis"], document["results"], design.groupings
    chain, free = design.nested, len(design.unpenalized_parts)
    require(len({*chain} & {*range(len(groupings))}) == len(chain), "nested effects")
    sizes = list(itertools.pairwise(groupings[i].n_groups for i in chain))
    require(len(design.parents) == len(sizes), "nested effects")
    for parents, own in zip(design.parents, sizes, strict=True):
        require(_indexes(np.asarray(parents), *own), "nested effects")
    shapes = {"coefficients": (design.n_penalized + free,), "roots": (design.n_params,)}
    require(_shaped([stored[name] for name in shapes], shapes.values()), "estimates")
    require(_shaped(results["effects"], [(g.n_groups, g.width) for g in groupings]), "estimates")
    squares = [(g.n_classes, g.width, g.width) for g in groupings]
    require(_shaped(results["covariances"], squares), "estimates")
    arrays = [stored[name] for name in ("mix", "free_gram", "shift")]
    require(_shaped(arrays, [(free, free), (free, free), (free,)]), "coordinates")
    if design.overlap is not None:
        fits = _shaped([stored["overlap"]], [(free, design.n_penalized)])
        require(fits and document["criterion"]["name"] == "ml", "coordinates")
    names = fields.param_names(spec)
    counts = [(getattr(design.counts, name),) for name in names]
    for key in ("params", "limits"):
        require(_shaped([document[key][name] for name in names], counts), key)
    require((document["rows"] is None) != (document["moments"] is None), "rows and moments")
    if document["moments"] is not None:
        _check_sums(design, document["moments"])

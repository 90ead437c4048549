"""The warning that random effects stand in for a fixed term which the formula lacks.

Random effects have mean zero. If the population's slope is not in the model, each group's effect
carries it, and their variance measures its square.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from jaxsmooth._backend.arrays import positive_or
from jaxsmooth._frames.spec.encoding import product_names
from jaxsmooth._frames.spec.spec import EffectSpec, MarginSpec, Spec
from jaxsmooth._solve.equations.estimates import Estimates

_FAR = 0.5  # a mean of so many sds adds a quarter to the variance
_CHANCE = 1e-3  # the level of the t test


def _is_off_center(effects: np.ndarray) -> bool:
    """Whether some column's mean over the groups is far from zero, and beyond chance by t."""
    n_groups, width = effects.shape
    if not width:
        return False
    ratio = (abs(effects.mean(0)) / positive_or(effects.std(0, ddof=1), np.inf)).max()
    if ratio < _FAR:
        return False
    from scipy.special import stdtr

    return bool(2 * width * stdtr(n_groups - 1, -ratio * n_groups**0.5) < _CHANCE)


def _is_fixed(spec: Spec, slope: Sequence[MarginSpec]) -> bool:
    """Whether some fixed term is the same product. A spline holds a line, but not the reverse."""

    def holds(fixed: MarginSpec, random: MarginSpec) -> bool:
        if fixed.variables != random.variables:
            return False
        return fixed.kind == random.kind or fixed.kind in ("factor", "cubic", "exp", "thin_plate")

    terms = ([spec.margins[i] for i in part.margins] for part in spec.parts)
    return any(
        len(term) == len(slope)
        and all(any(holds(fixed, random) for fixed in term) for random in slope)
        for term in terms
    )


def _lacking(spec: Spec, effect: EffectSpec, estimated: np.ndarray) -> Iterator[str]:
    """The terms of an effect whose mean is far from zero, and which are not fixed terms too."""
    start = int(effect.intercept)
    for slope in effect.slopes:
        width = estimated.shape[1] if effect.bend else len(product_names(spec, slope))
        if not _is_fixed(spec, slope) and _is_off_center(estimated[:, start : start + width]):
            yield ":".join(margin.name for margin in slope)
        start += width


def population_notes(spec: Spec, estimates: Estimates) -> Iterator[str]:
    has_constant = spec.intercept or any(
        all(spec.margins[i].coding == "full" for i in part.margins) for part in spec.parts
    )
    # Where groups have curves, the term to add is the smooth, and not just its line.
    splines = [effect.bend for effect in spec.effects if effect.bend]
    curves = {spline.variables[0]: spline.name for spline in splines}
    terms: dict[str, None] = {}
    groups: dict[str, None] = {}
    for effect, estimated in zip(spec.effects, estimates.effects, strict=True):
        estimated = np.asarray(estimated)
        lacking = [curves.get(term, term) for term in _lacking(spec, effect, estimated)]
        if effect.intercept and not has_constant and _is_off_center(estimated[:, :1]):
            lacking.insert(0, "the intercept")
        if lacking:
            terms |= dict.fromkeys(lacking)
            groups[":".join(effect.columns)] = None
    if terms:
        yield (
            f"The random effects of {' and '.join(groups)} should average zero, but are far from "
            "it: they stand in for a term that the population lacks. So their variance is too "
            "large, and the coefficients and the population curve can lie far from the data. "
            f"Unless this is the null model of a test, add {' and '.join(terms)} to the fixed "
            "terms."
        )

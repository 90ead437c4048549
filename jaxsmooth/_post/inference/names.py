"""The names that the user sees for a fit's terms, smoothing parameters and variances.

A term of the formula consists of one or more parts, each a main effect or an interaction. A part
is the product of some margins, one for each variable. The penalised columns of a part fall into
pieces, and each piece has one smoothing parameter, lambda.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from jaxsmooth._frames.data.text import label_text
from jaxsmooth._frames.spec.encoding import effect_names, outline
from jaxsmooth._frames.spec.spec import EffectSpec, MarginSpec, Spec
from jaxsmooth._model.design import Design
from jaxsmooth._solve.criteria import GCV, UBRE, Criterion, LikelihoodCriterion

Names = str | Sequence[str]
INTERCEPT_PART = -1  # stands for the intercept wherever a part's index is expected


def term_parts(spec: Spec) -> dict[str, list[int]]:
    """Map the name of each term to the indices of its parts, with any intercept first."""
    intercept = {"Intercept": [INTERCEPT_PART]} if spec.intercept else {}
    return intercept | terms_without_intercept(spec)


def terms_without_intercept(spec: Spec) -> dict[str, list[int]]:
    """The same as `term_parts`, but for the intercept, which is neither tested nor drawn."""
    return outline(spec).terms


def margins_of_parts(spec: Spec, parts: Iterable[int]) -> list[MarginSpec]:
    """The margins of these parts, one part after another. The intercept has none."""
    return [
        spec.margins[index]
        for part in parts
        if part != INTERCEPT_PART
        for index in spec.parts[part].margins
    ]


def slope_margins(effects: Iterable[EffectSpec]) -> list[MarginSpec]:
    """The margins that the random slopes of these effects multiply."""
    return [margin for effect in effects for slope in effect.slopes for margin in slope]


def piece_names(spec: Spec, design: Design) -> list[str]:
    """A name for each lambda. In an interaction, the linear part of s(x) is written as x."""
    names = []
    for piece in design.pieces:
        margins = margins_of_parts(spec, [piece.part])
        factors = []
        for margin, penalized in zip(margins, piece.penalized, strict=True):
            if margin.smooth and not penalized:
                factors.append(",".join(margin.variables))
            else:
                factors.append(margin.name)
        names.append(":".join(factors))
    return names


def class_names(spec: Spec, effect: EffectSpec) -> list[str]:
    """A name for each covariance matrix of a random effect. With `by=`, each level has one."""
    if effect.by is None:
        return [effect.name]
    return [f"{effect.name} ({effect.by} {label_text(level)})" for level in spec.levels[effect.by]]


def variance_name(effect: EffectSpec, group: str, within: str) -> str:
    """The name of a variance: `group` is one of `class_names`, and `within` of `effect_names`."""
    if effect.slopes and not effect.bend:
        return f"{group} {within}"
    return group


def variance_names(spec: Spec) -> list[str]:
    """A name for each entry of `Params.log_sigma`."""
    return [
        variance_name(effect, group, name)
        for effect in spec.effects
        for group in class_names(spec, effect)
        for name in effect_names(spec, effect)
    ]


def chosen_effects(spec: Spec, random: bool | Names) -> list[EffectSpec]:
    """The random effects that `random=` asks for: all, none, one or a list.

    A random curve is held as a random line, followed by an effect for the curvature. Naming the
    line chooses both.
    """
    if isinstance(random, bool | np.bool_):
        return list(spec.effects) if random else []
    effects = {effect.name: effect for effect in spec.effects}
    names = random if isinstance(random, list | tuple) else [random]
    if not all(isinstance(name, str) and name in effects for name in names):
        raise ValueError(
            f"random must be True, False or names among {list(effects)}, not {random!r:.60}."
        )
    chosen = []
    latest_line = None
    for name, effect in effects.items():
        if not effect.bend:
            latest_line = name
        if name in names or latest_line in names:
            chosen.append(effect)
    return chosen


def criterion_name(criterion: Criterion) -> str:
    if isinstance(criterion, LikelihoodCriterion):
        return type(criterion).__name__
    if isinstance(criterion, GCV):
        return f"GCV (alpha {criterion.alpha:g})"
    assert isinstance(criterion, UBRE)
    return f"UBRE (alpha {criterion.alpha:g}, sigma2 {criterion.sigma2:g})"

"""The user's names for a fit's terms, penalties and variances."""

from collections.abc import Sequence

import numpy as np

from jaxsmooth._frames.data.text import label_text
from jaxsmooth._frames.spec.encoding import effect_names
from jaxsmooth._frames.spec.spec import EffectSpec, Spec
from jaxsmooth._model.design import Design
from jaxsmooth._solve.criteria import GCV, UBRE, Criterion, LikelihoodCriterion

Names = str | Sequence[str]


def term_parts(spec: Spec) -> dict[str, list[int]]:
    """The parts of each term, any constant first."""
    found = {"Intercept": [-1]} if spec.intercept else {}
    for index, part in enumerate(spec.parts):
        found.setdefault(part.term + "_" * (part.term == "Intercept"), []).append(index)
    return found


def piece_names(spec: Spec, design: Design) -> list[str]:
    """One for each lambda. The straight part of s(x) is written x."""
    names = []
    for piece in design.pieces:
        margins = (spec.margins[i] for i in spec.parts[piece.part].margins)
        names.append(
            ":".join(
                margin.name if rough or not margin.smooth else ",".join(margin.variables)
                for margin, rough in zip(margins, piece.penalized, strict=True)
            )
        )
    return names


def class_names(spec: Spec, effect: EffectSpec) -> list[str]:
    """One for each covariance matrix of an effect."""
    if effect.by is None:
        return [effect.name]
    return [f"{effect.name} ({effect.by} {label_text(level)})" for level in spec.levels[effect.by]]


def variance_name(effect: EffectSpec, group: str, within: str) -> str:
    """From one of the `class_names` and one of the `effect_names`."""
    return f"{group} {within}" if effect.slopes and not effect.bend else group


def variance_names(spec: Spec) -> list[str]:
    """One for each entry of `log_sigma`."""
    return [
        variance_name(effect, group, name)
        for effect in spec.effects
        for group in class_names(spec, effect)
        for name in effect_names(spec, effect)
    ]


def chosen_effects(spec: Spec, random: bool | Names) -> list[EffectSpec]:
    """The effects that `random=` names: all, none, one or a list. A line brings its bends."""
    if isinstance(random, bool | np.bool_):
        return list(spec.effects) if random else []
    effects = {effect.name: effect for effect in spec.effects}
    names = random if isinstance(random, list | tuple) else [random]
    if not all(isinstance(name, str) and name in effects for name in names):
        raise ValueError(
            f"random must be True, False or names among {list(effects)}, not {random!r:.60}."
        )
    chosen, line = [], None
    for name, effect in effects.items():
        line = line if effect.bend else name
        if name in names or line in names:
            chosen.append(effect)
    return chosen


def criterion_name(criterion: Criterion) -> str:
    if isinstance(criterion, LikelihoodCriterion):
        return type(criterion).__name__
    if isinstance(criterion, GCV):
        return f"GCV (alpha {criterion.alpha:g})"
    assert isinstance(criterion, UBRE)
    return f"UBRE (alpha {criterion.alpha:g}, sigma2 {criterion.sigma2:g})"

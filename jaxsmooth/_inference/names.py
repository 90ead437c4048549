"""The user's names for a fit's terms, penalties and variances."""

from jaxsmooth._engine.design import Design
from jaxsmooth._frame.encoding import effect_names
from jaxsmooth._frame.labels import label_text
from jaxsmooth._frame.spec import Effect, Spec


def term_parts(spec: Spec) -> dict[str, list[int]]:
    """The parts of each term, the constant first."""
    found = {"Intercept": [-1]}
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


def class_names(spec: Spec, effect: Effect) -> list[str]:
    """One for each covariance matrix of an effect."""
    if effect.by is None:
        return [effect.name]
    return [f"{effect.name} ({effect.by} {label_text(level)})" for level in spec.levels[effect.by]]


def variance_names(spec: Spec) -> list[str]:
    """One for each entry of `log_sigma`."""
    return [
        f"{group} {name}" if effect.slopes else group
        for effect in spec.effects
        for group in class_names(spec, effect)
        for name in effect_names(spec, effect)
    ]

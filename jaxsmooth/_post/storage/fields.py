"""The names of the saved fields, and the packing of a model's spec and rows into them.

Files that exist depend on these names: add to them, but never change them. A few are not the words
that the code uses: "spreads" holds the variance terms of the noise, and `saving.py` lists the rest.

A name that comes from the user is always a value, and never a key. So a mapping is saved as a list
of entries, each with a "name" and a "value".
"""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxsmooth._frames.formula.steps import StackStep
from jaxsmooth._frames.spec.spec import (
    EffectSpec,
    FamilySpec,
    MarginSpec,
    NoiseSpec,
    Number,
    Part,
    Spec,
    Training,
    Values,
)
from jaxsmooth._post.storage.cut_labels import cut_levels, whole_levels
from jaxsmooth._solve.criteria import GCV, ML, REML, UBRE

Fields = dict[str, Any]

# Most of these list the attributes that are saved of the class with the like name.
_SPEC = ("formula", "response", "offsets", "weights")
_PART = ("term", "margins")
NUMBER = ("column", "call", "kind", "origin", "zone", "lower", "upper", "mean")
MARGIN = ("kind", "name", "variables", "knots", "theta", "period", "center", "coding")
LATER_MARGIN = ("df", "centers")  # since format 4, and written only where they are not None
_STEP = ("op", "text", "constants")
EFFECT = (
    "name",
    "columns",
    "n_groups",
    "keys",
    "intercept",
    "correlated",
    "center",
    "by",
    "classes",
)
PARAMS = ("log_lambda", "log_sigma", "theta", "cholesky")
NOISE_PARAMS = ("correlation_length", "log_sd")
NOISE = ("text", "time", "series", "centers")
FAMILY_PARAMS = ("log_dispersion",)
FAMILY = ("name", "link", "trials", "labels")
RESULTS = ("score", "edf", "rss", "sigma2", "n", "status", "converged")
SUMS = ("own", "cross", "zy")  # within each group: Z'Z, Z' times the other columns, and Z'y
# The class of each criterion, and its settings.
CRITERIA: dict[str, tuple[type, tuple[str, ...]]] = {
    "gcv": (GCV, ("alpha",)),
    "ubre": (UBRE, ("sigma2", "alpha")),
    "reml": (REML, ()),
    "ml": (ML, ()),
}


def pack(source: object, names: tuple[str, ...]) -> Fields:
    """The named attributes of an object."""
    return {name: getattr(source, name) for name in names}


def unpack(stored: Fields, names: tuple[str, ...]) -> Fields:
    """The named fields, with the lists of JSON turned back into tuples."""
    values = {name: stored[name] for name in names}
    return {name: tuple(x) if isinstance(x, list) else x for name, x in values.items()}


def entries(named: Mapping[str, Any]) -> list[Fields]:
    """A mapping as it is saved."""
    return [{"name": name, "value": value} for name, value in named.items()]


def mapping(listed: list[Fields]) -> dict[str, Any]:
    """The inverse of `entries`."""
    return {entry["name"]: entry["value"] for entry in listed}


def param_names(spec: Spec) -> tuple[str, ...]:
    """The fields of `Params` that a fit of this model saves."""
    names: tuple[str, ...] = PARAMS
    if spec.noise is not None:
        names += NOISE_PARAMS
    if spec.family is not None:
        names += FAMILY_PARAMS
    return names


def _pack_margins(margins: tuple[MarginSpec, ...]) -> list[Fields]:
    packed = []
    for margin in margins:
        later = tuple(name for name in LATER_MARGIN if getattr(margin, name) is not None)
        packed.append(pack(margin, MARGIN + later))
    return packed


def _unpack_margins(listed: list[Fields]) -> tuple[MarginSpec, ...]:
    margins = []
    for stored in listed:
        later = tuple(name for name in LATER_MARGIN if name in stored)
        margins.append(MarginSpec(**unpack(stored, MARGIN + later)))
    return tuple(margins)


def _pack_number(number: Number) -> Fields:
    packed = pack(number, NUMBER)
    if number.steps:
        packed["steps"] = [pack(step, _STEP) for step in number.steps]
    return packed


def _unpack_number(stored: Fields) -> Number:
    # Another program that rewrote the JSON may have turned 1.0 into 1.
    floats: Fields = {name: float(stored[name]) for name in ("lower", "upper", "mean")}
    steps = tuple(
        StackStep(step["op"], step["text"], tuple(map(float, step["constants"])))
        for step in stored.get("steps", ())
    )
    return Number(**unpack(stored, NUMBER) | floats, steps=steps)


def _pack_effect(effect: EffectSpec) -> Fields:
    return pack(effect, EFFECT) | {"slopes": [_pack_margins(slope) for slope in effect.slopes]}


def _unpack_effect(stored: Fields) -> EffectSpec:
    slopes = tuple(_unpack_margins(slope) for slope in stored["slopes"])
    return EffectSpec(**unpack(stored, EFFECT), slopes=slopes)


def pack_spec(spec: Spec) -> Fields:
    """What a later format added is written only if the model has it, so older versions can read."""
    levels = {}
    cut_labels = {}
    for name, labels in spec.levels.items():
        levels[name], whole = cut_levels(labels)
        if whole is not None:
            cut_labels[name] = whole
    numbers = {name: _pack_number(number) for name, number in spec.numbers.items()}
    packed = pack(spec, _SPEC)
    packed["numbers"] = entries(numbers)
    packed["levels"] = entries(levels)
    if cut_labels:
        packed["cut_labels"] = entries(cut_labels)
    packed["margins"] = _pack_margins(spec.margins)
    packed["parts"] = [pack(part, _PART) for part in spec.parts]
    packed["effects"] = [_pack_effect(effect) for effect in spec.effects]
    if spec.noise is not None:
        packed["noise"] = pack(spec.noise, NOISE) | {"spreads": _pack_margins(spec.variance_terms)}
    if spec.family is not None:
        packed["family"] = pack(spec.family, FAMILY)
    if not spec.intercept:
        packed["intercept"] = False
    return packed


def unpack_spec(stored: Fields) -> Spec:
    numbers = mapping(stored["numbers"])
    levels = mapping(stored["levels"])
    cut_labels = mapping(stored.get("cut_labels", []))
    noise = family = None
    if "noise" in stored:
        variance_terms = _unpack_margins(stored["noise"]["spreads"])
        noise = NoiseSpec(**unpack(stored["noise"], NOISE), variance_terms=variance_terms)
    if "family" in stored:
        family = FamilySpec(**unpack(stored["family"], FAMILY))
    return Spec(
        **unpack(stored, _SPEC),
        numbers={name: _unpack_number(number) for name, number in numbers.items()},
        levels={name: whole_levels(levels[name], cut_labels.get(name)) for name in levels},
        margins=_unpack_margins(stored["margins"]),
        parts=tuple(Part(**unpack(part, _PART)) for part in stored["parts"]),
        effects=tuple(_unpack_effect(effect) for effect in stored["effects"]),
        noise=noise,
        family=family,
        intercept=stored.get("intercept", True),
    )


def _pack_values(values: Values, positions: np.ndarray | None) -> Fields:
    """Some rows, and their positions in the user's input."""
    return {
        "n": values.n,
        "positions": positions,
        "numbers": entries(values.numbers),
        "codes": entries(values.codes),
        "weights": values.weights,
    }


def _unpack_values(stored: Fields) -> tuple[Values, Any]:
    numbers = mapping(stored["numbers"])
    codes = mapping(stored["codes"])
    return Values(stored["n"], numbers, codes, stored["weights"]), stored["positions"]


def pack_rows(training: Training) -> Fields:
    weightless = None
    if training.weightless is not None:
        weightless = _pack_values(training.weightless, training.weightless_rows)
    return {"used": _pack_values(training.values, training.rows), "weightless": weightless}


def unpack_rows(stored: Fields) -> Training:
    values, rows = _unpack_values(stored["used"])
    if stored["weightless"] is None:
        return Training(values, rows)
    weightless, weightless_rows = _unpack_values(stored["weightless"])
    return Training(values, rows, weightless, weightless_rows)

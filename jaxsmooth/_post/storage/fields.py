"""The saved fields. Files that exist depend on these names: add to them, never change them.

Names that come from the user are always values, never keys, so a mapping is a list of entries.
"""

from collections.abc import Callable, Mapping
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

NUMBER = ("column", "call", "kind", "origin", "zone", "lower", "upper", "mean")
MARGIN = ("kind", "name", "variables", "knots", "theta", "period", "center", "coding")
LATER_MARGIN = ("df", "centers")  # of format 4, and written only where they are not None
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
SUMS = ("own", "cross", "zy")
CRITERIA: dict[str, tuple[type, tuple[str, ...]]] = {
    "gcv": (GCV, ("alpha",)),
    "ubre": (UBRE, ("sigma2", "alpha")),
    "reml": (REML, ()),
    "ml": (ML, ()),
}


def pack(source: object, names: tuple[str, ...]) -> Fields:
    return {name: getattr(source, name) for name in names}


def unpack(stored: Fields, names: tuple[str, ...]) -> Fields:
    """The named fields, with lists as tuples."""
    return {k: tuple(stored[k]) if isinstance(stored[k], list) else stored[k] for k in names}


def entries(
    mapping: Mapping[str, Any], convert: Callable[[Any], Any] = lambda v: v
) -> list[Fields]:
    return [{"name": name, "value": convert(value)} for name, value in mapping.items()]


def mapping(listed: list[Fields], convert: Callable[[Any], Any] = lambda v: v) -> dict[str, Any]:
    return {entry["name"]: convert(entry["value"]) for entry in listed}


def param_names(spec: Spec) -> tuple[str, ...]:
    """The fields of `Params` that a fit of this model saves."""
    return PARAMS + NOISE_PARAMS * bool(spec.noise) + FAMILY_PARAMS * bool(spec.family)


def _pack_margin(margin: MarginSpec) -> Fields:
    later = {name: own for name, own in pack(margin, LATER_MARGIN).items() if own is not None}
    return pack(margin, MARGIN) | later


def _unpack_margin(stored: Fields) -> MarginSpec:
    return MarginSpec(**unpack(stored, MARGIN + tuple(k for k in LATER_MARGIN if k in stored)))


def _pack_number(number: Number) -> Fields:
    steps = [pack(step, _STEP) for step in number.steps]
    return pack(number, NUMBER) | ({"steps": steps} if steps else {})


def _unpack_number(stored: Fields) -> Number:
    """Other writers of JSON turn 1.0 into 1."""
    spread: Fields = {name: float(stored[name]) for name in ("lower", "upper", "mean")}
    steps = tuple(
        StackStep(own["op"], own["text"], tuple(map(float, own["constants"])))
        for own in stored.get("steps", ())
    )
    return Number(**unpack(stored, NUMBER) | spread, steps=steps)


def pack_spec(spec: Spec) -> Fields:
    def effect(own: EffectSpec) -> Fields:
        slopes = [[_pack_margin(margin) for margin in slope] for slope in own.slopes]
        return pack(own, EFFECT) | {"slopes": slopes}

    levels = {name: cut_levels(own) for name, own in spec.levels.items()}
    cut = {name: rest for name, (_, rest) in levels.items() if rest is not None}
    variance_terms = [_pack_margin(margin) for margin in spec.variance_terms]
    noise = spec.noise and pack(spec.noise, NOISE) | {"spreads": variance_terms}
    return pack(spec, ("formula", "response", "offsets", "weights")) | {
        "numbers": entries(spec.numbers, _pack_number),
        "levels": entries(levels, lambda pair: pair[0]),
        **({"cut_labels": entries(cut)} if cut else {}),
        "margins": [_pack_margin(margin) for margin in spec.margins],
        "parts": [pack(part, ("term", "margins")) for part in spec.parts],
        "effects": [effect(own) for own in spec.effects],
        **({"noise": noise} if noise else {}),
        **({"family": pack(spec.family, FAMILY)} if spec.family else {}),
        **({} if spec.intercept else {"intercept": False}),
    }


def unpack_spec(stored: Fields) -> Spec:
    def margins(listed: list[Fields]) -> tuple[MarginSpec, ...]:
        return tuple(map(_unpack_margin, listed))

    levels, cut = mapping(stored["levels"]), mapping(stored.get("cut_labels", []))
    noise = stored.get("noise")
    if noise is not None:
        noise = NoiseSpec(**unpack(noise, NOISE), variance_terms=margins(noise["spreads"]))
    return Spec(
        **unpack(stored, ("formula", "response", "offsets", "weights")),
        numbers=mapping(stored["numbers"], _unpack_number),
        levels={name: whole_levels(own, cut.get(name)) for name, own in levels.items()},
        margins=margins(stored["margins"]),
        parts=tuple(Part(**unpack(own, ("term", "margins"))) for own in stored["parts"]),
        effects=tuple(
            EffectSpec(**unpack(own, EFFECT), slopes=tuple(map(margins, own["slopes"])))
            for own in stored["effects"]
        ),
        noise=noise,
        family=FamilySpec(**unpack(stored["family"], FAMILY)) if "family" in stored else None,
        intercept=stored.get("intercept", True),
    )


def pack_rows(training: Training) -> Fields:
    def block(values: Values, positions: np.ndarray | None) -> Fields:
        columns = {"numbers": entries(values.numbers), "codes": entries(values.codes)}
        return {"n": values.n, "positions": positions, **columns, "weights": values.weights}

    weightless = (
        None
        if training.weightless is None
        else block(training.weightless, training.weightless_rows)
    )
    return {"used": block(training.values, training.rows), "weightless": weightless}


def unpack_rows(stored: Fields) -> Training:
    def block(own: Fields) -> tuple[Values, Any]:
        values = Values(own["n"], mapping(own["numbers"]), mapping(own["codes"]), own["weights"])
        return values, own["positions"]

    weightless = stored["weightless"]
    return Training(*block(stored["used"]), *(() if weightless is None else block(weightless)))

"""The fields of format 1. Files that exist depend on these names: add to them, never change them.

Names that come from the user are always values, never keys, so a mapping is a list of entries.
"""

from collections.abc import Callable, Mapping
from typing import Any

from jaxsmooth._engine.criteria import GCV, REML, UBRE
from jaxsmooth._frame.spec import Effect, Margin, Number, Part, Spec, Training, Values

Record = dict[str, Any]

NUMBER = ("column", "call", "kind", "origin", "zone", "lower", "upper", "mean")
MARGIN = ("kind", "name", "variables", "knots", "theta", "period", "center", "coding")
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
RESULTS = ("score", "edf", "rss", "sigma2", "n", "status", "converged")
SUMS = ("own", "cross", "zy")
CRITERIA: dict[str, tuple[type, tuple[str, ...]]] = {
    "gcv": (GCV, ("alpha",)),
    "ubre": (UBRE, ("sigma2", "alpha")),
    "reml": (REML, ()),
}


def pack(source: Any, names: tuple[str, ...]) -> Record:
    return {name: getattr(source, name) for name in names}


def unpack(record: Record, names: tuple[str, ...]) -> Record:
    """The named fields, with lists as tuples."""
    return {k: tuple(record[k]) if isinstance(record[k], list) else record[k] for k in names}


def entries(
    mapping: Mapping[str, Any], convert: Callable[[Any], Any] = lambda v: v
) -> list[Record]:
    return [{"name": name, "value": convert(value)} for name, value in mapping.items()]


def mapping(listed: list[Record], convert: Callable[[Any], Any] = lambda v: v) -> dict[str, Any]:
    return {entry["name"]: convert(entry["value"]) for entry in listed}


def pack_spec(spec: Spec) -> Record:
    def effect(own: Effect) -> Record:
        slopes = [[pack(margin, MARGIN) for margin in slope] for slope in own.slopes]
        return pack(own, EFFECT) | {"slopes": slopes}

    return pack(spec, ("formula", "response", "offsets", "weights")) | {
        "numbers": entries(spec.numbers, lambda number: pack(number, NUMBER)),
        "levels": entries(spec.levels),
        "margins": [pack(margin, MARGIN) for margin in spec.margins],
        "parts": [pack(part, ("term", "margins")) for part in spec.parts],
        "effects": [effect(own) for own in spec.effects],
    }


def unpack_spec(record: Record) -> Spec:
    def margins(listed: list[Record]) -> tuple[Margin, ...]:
        return tuple(Margin(**unpack(own, MARGIN)) for own in listed)

    return Spec(
        **unpack(record, ("formula", "response", "offsets", "weights")),
        numbers=mapping(record["numbers"], lambda own: Number(**unpack(own, NUMBER))),
        levels=mapping(record["levels"]),
        margins=margins(record["margins"]),
        parts=tuple(Part(**unpack(own, ("term", "margins"))) for own in record["parts"]),
        effects=tuple(
            Effect(**unpack(own, EFFECT), slopes=tuple(map(margins, own["slopes"])))
            for own in record["effects"]
        ),
    )


def pack_rows(training: Training) -> Record:
    def block(values: Values, positions: Any) -> Record:
        columns = {"numbers": entries(values.numbers), "codes": entries(values.codes)}
        return {"n": values.n, "positions": positions, **columns, "weights": values.weights}

    spare = None if training.spare is None else block(training.spare, training.spare_rows)
    return {"used": block(training.values, training.rows), "weightless": spare}


def unpack_rows(record: Record) -> Training:
    def block(own: Record) -> tuple[Values, Any]:
        values = Values(own["n"], mapping(own["numbers"]), mapping(own["codes"]), own["weights"])
        return values, own["positions"]

    spare = record["weightless"]
    return Training(*block(record["used"]), *(() if spare is None else block(spare)))

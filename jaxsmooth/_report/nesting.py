"""Whether two fits are to the same data, and whether one model is a special case of the other."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator
from itertools import combinations
from typing import NamedTuple

import numpy as np

from jaxsmooth._inference.intervals import chunks
from jaxsmooth._record import FitRecord
from jaxsmooth._spec import encoding
from jaxsmooth._spec.groups import group_codes
from jaxsmooth._spec.spec import MarginSpec, Values

_OUTSIDE = 1e-9  # a column lies in a span if less than this share of its squared norm is outside


def _agree(first: object, second: object) -> bool:
    if first is None or second is None:
        return first is second
    one, other = np.asarray(first, float), np.asarray(second, float)
    slack = 1e-9 * np.abs(one - one.mean()).max() + 1e-13 * np.abs(one).max()
    return one.shape == other.shape and bool((abs(one - other) <= slack).all())


def _outcomes(record: FitRecord, values: Values) -> tuple[np.ndarray, np.ndarray]:
    trials = record.spec.family and record.spec.family.trials
    y = values.numbers[record.spec.response]
    return y, values.numbers[trials] if trials else np.ones(len(y))


def _weights(values: Values) -> np.ndarray:
    return np.ones(values.n) if values.weights is None else values.weights


def different_data(a: FitRecord, b: FitRecord) -> str | None:
    """What differs, if anything. Of batches only a few sums are left to tell by."""
    counts = int(a.estimates.n), int(b.estimates.n)
    if counts[0] != counts[1]:
        return f"rows, {counts[0]:,} and {counts[1]:,} of them. Drop incomplete rows before fitting"
    responses = f"responses, or rows ({a.spec.response} and {b.spec.response})"
    if a.training is None or b.training is None:
        numbers = (own.spec.numbers[own.spec.response] for own in (a, b))
        if not _agree(*([own.lower, own.upper, own.mean] for own in numbers)):
            return responses
        sums = (own.estimates.moments.pilot for own in (a, b))
        return None if _agree(*([own.n, own.log_weights] for own in sums)) else "weights"
    if a.tally.rows == b.tally.rows and not _agree(a.training.rows, b.training.rows):
        return "rows. Drop incomplete rows before fitting"
    first, second = a.training.values, b.training.values
    if not all(map(_agree, _outcomes(a, first), _outcomes(b, second))):
        return responses
    return None if _agree(_weights(first), _weights(second)) else "weights"


def _free_keys(record: FitRecord) -> set[Hashable]:
    spec = record.spec

    def key(part: int) -> Hashable:
        margins = [spec.margins[i] for i in spec.parts[part].margins] if part >= 0 else []
        return frozenset((m.variables, m.name * (m.kind == "exp")) for m in margins)

    return {*map(key, record.estimates.design.free_parts), spec.offsets}


def spans_columns(large: FitRecord, small: FitRecord) -> bool:
    """Whether its unpenalised columns span the other's, and what their offsets differ by."""
    if large.training is None or small.training is None:
        return _free_keys(small) <= _free_keys(large)
    wide, narrow = large.estimates.design, small.estimates.design
    count, gram = len(wide.free_parts), np.zeros(())
    for rows in chunks(wide, large.training.values.n):
        own, other = large.training.values.take(rows), small.training.values.take(rows)
        gap = encoding.offset(small.spec, other) - encoding.offset(large.spec, own)
        columns = np.c_[
            wide.mixed(encoding.inputs(large.spec, own), own.n),
            narrow.mixed(encoding.inputs(small.spec, other), own.n),
            gap + np.zeros(own.n),
        ]
        gram = gram + columns.T @ (columns * _weights(own)[:, None])
    across, norms = gram[:count, count:], gram.diagonal()[count:]
    inside = (across * np.linalg.lstsq(gram[:count, :count], across)[0]).sum(0)
    return bool((norms - inside <= _OUTSIDE * norms).all())


def same_offsets(a: FitRecord, b: FitRecord) -> bool:
    if a.training is None or b.training is None:
        return set(a.spec.offsets) == set(b.spec.offsets)
    values = a.training.values, b.training.values
    zeros = np.zeros(values[0].n)
    return _agree(
        *(encoding.offset(r.spec, v) + zeros for r, v in zip((a, b), values, strict=True))
    )


def _fingerprint(record: FitRecord, margin: MarginSpec) -> Hashable:
    """A margin, with the numbers behind it."""
    numbers = [record.spec.numbers[v] for v in margin.variables if margin.kind != "factor"]
    knots = () if margin.knots is None else margin.knots.ravel()
    rounded = tuple(f"{x:.9g}" for x in [*knots, *(own.upper for own in numbers)])
    return margin.kind, margin.variables, margin.theta, margin.period, margin.df, rounded


class _Parameter(NamedTuple):
    """What a tuned parameter is of. It may come once for each level of `by`."""

    key: Hashable
    at_zero: bool  # whether a model without it is on the edge of its range
    copies: int = 1
    by: str | None = None


def _effect_parameters(record: FitRecord, by_rows: bool) -> Iterator[_Parameter]:
    spec = record.spec
    for effect, grouping in zip(spec.effects, record.estimates.design.groupings, strict=True):
        groups: Hashable = frozenset(effect.columns), effect.n_groups
        if by_rows:  # other labels may make the same groups
            codes = group_codes(effect, spec.levels, record.kept_rows().values)
            _, first, inverse = np.unique(codes, return_index=True, return_inverse=True)
            groups = first[inverse].tobytes()
        bend = effect.bend and _fingerprint(record, effect.bend)
        names, levels = encoding.effect_names(spec, effect), (grouping.n_classes, effect.by)
        for name in names:
            yield _Parameter((groups, bend or name), True, *levels)
        for pair in combinations(names if grouping.correlated else (), 2):
            yield _Parameter((groups, frozenset(pair)), False, *levels)


def _parameters(record: FitRecord, by_rows: bool) -> Iterator[_Parameter]:
    spec, design = record.spec, record.estimates.design
    for piece, held in zip(design.pieces, design.held, strict=True):
        margins = [spec.margins[i] for i in spec.parts[piece.part].margins]
        pairs = zip(margins, piece.penalized, strict=True)
        key = frozenset((_fingerprint(record, m), m.coding, rough) for m, rough in pairs)
        yield _Parameter(key, True, int(not held))
    yield from _effect_parameters(record, by_rows)
    if spec.noise is not None and design.noise is not None:
        if (spacing := design.noise.spacing) is not None:
            yield _Parameter((spec.noise.time, frozenset(spec.noise.series)), not spacing.signed)
        yield from (_Parameter(_fingerprint(record, m), False) for m in spec.noise.spreads)
    if spec.family is not None and spec.family.name == "negative_binomial":
        yield _Parameter("dispersion", True)


def _kind(record: FitRecord) -> Hashable:
    family = record.spec.family
    return family and (family.name.replace("negative_binomial", "poisson"), family.link)


def _keys(parameters: Iterable[_Parameter]) -> Counter[Hashable]:
    return Counter(own.key for own in parameters)


def edges_between(small: FitRecord, large: FitRecord) -> int | None:
    """How many variances the small model holds at zero; None if it is no case of the large one."""
    by_rows = small.training is not None and large.training is not None
    inner, outer = list(_parameters(small, by_rows)), list(_parameters(large, by_rows))
    by = {(own.key, own.by) for own in outer}
    added = _keys(outer) - _keys(inner)
    if (
        _kind(small) != _kind(large)
        or _keys(inner) - _keys(outer)
        or any(own.by and (own.key, own.by) not in by for own in inner)
        or any(own.key in added and not own.copies for own in outer)  # a fixed df cannot vanish
        or not spans_columns(large, small)
    ):
        return None
    return sum(own.copies for own in outer if own.key in added and own.at_zero)

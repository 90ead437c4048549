"""Whether one model is a special case of another, judged by what each spans and not by names."""

from collections.abc import Hashable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.types import Array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.groups import flat_keys
from jaxsmooth._frames.spec.noise import variance_inputs
from jaxsmooth._frames.spec.spec import Spec, Values
from jaxsmooth._model.design import Design
from jaxsmooth._post.inference.intervals import chunks
from jaxsmooth._post.report.common_rows import common_rows
from jaxsmooth._post.report.covariance_spans import Component, coefficients_in_span, zero_variances

_CURVE_ROWS = 5000  # so many rows, spread over the data, tell whether two smooths are the same


class _Model(NamedTuple):
    """A fit's model, on rows that it shares with another."""

    spec: Spec
    design: Design
    values: Values


def _side_by_side(a: FitRecord, b: FitRecord) -> list[_Model]:
    """A tuned theta gets one value in both, as the models have it in common."""
    models = []
    for record, values in zip((a, b), common_rows(a, b), strict=True):
        design = record.estimates.design
        thetas = np.array([1 / basis.span for basis in design.theta_bases.values()])
        models.append(_Model(record.spec, design.at(thetas), values))
    return models


def _unpenalized(model: _Model, values: Values) -> Array:
    """The aliased columns too, which on made-up rows the others may not span."""
    design = model.design
    columns = design.unpenalized(encoding.inputs(model.spec, values), values.n)
    return np.c_[columns @ np.asarray(design.mix), columns[:, np.asarray(design.aliased)]]


def _spans_mean(large: _Model, small: _Model) -> bool:
    """Whether its unpenalised columns span the other's, and what their offsets differ by."""
    gram = np.zeros(())
    for rows in chunks(large.design, large.values.n):
        wide, narrow = large.values.take(rows), small.values.take(rows)
        gap = encoding.offset(small.spec, narrow) - encoding.offset(large.spec, wide)
        spanning = _unpenalized(large, wide)
        columns = np.c_[spanning, _unpenalized(small, narrow), gap + np.zeros(wide.n)]
        weights = 1.0 if wide.weights is None else wide.weights[:, None]
        gram = gram + columns.T @ (columns * weights)
    return coefficients_in_span(gram, spanning.shape[1]) is not None


def same_unpenalized_span(a: FitRecord, b: FitRecord) -> bool:
    first, second = _side_by_side(a, b)
    return _spans_mean(first, second) and _spans_mean(second, first)


def _effects(model: _Model) -> Iterator[Component]:
    """One for each covariance matrix."""
    for effect, grouping in zip(model.spec.effects, model.design.groupings, strict=True):
        members = encoding.members(model.spec, effect, model.values)
        columns = grouping.band(members).values
        classes = np.zeros(effect.n_groups, int) if effect.classes is None else effect.classes
        classes = classes[np.maximum(members.codes, 0)]
        resolution = grouping.width if effect.bend else None
        for label in range(grouping.n_classes):
            within = columns * (classes == label)[:, None]
            yield Component.of(members.codes, within, grouping.structure, resolution)


def _smooths(model: _Model) -> Iterator[Component]:
    """One for each lambda."""
    design, n = model.design, model.values.n
    rows = np.random.default_rng(0).choice(n, min(n, _CURVE_ROWS), replace=False)
    inputs = encoding.inputs(model.spec, model.values.take(rows))
    for piece in design.pieces:
        margins = [model.spec.margins[i] for i in design.margins(piece, True)]
        sizes = sorted(design.bases[i].n_penalized for i in design.margins(piece, True))
        resolution = *sizes, *(margin.df for margin in margins if margin.df)
        yield Component.of(0 * rows, design.piece_columns(piece, inputs), "shared", resolution)


def _log_sd_columns(model: _Model) -> np.ndarray:
    columns: list[Array] = [np.ones((model.values.n, 1))]
    if model.spec.noise is not None and model.design.noise is not None:
        inputs = variance_inputs(model.spec.noise, model.values)
        pairs = zip(model.design.noise.variance_terms, inputs, strict=True)
        columns += [spread.columns(x) for spread, x in pairs]
    return np.concatenate(columns, axis=1)


def _spans_log_sd(large: _Model, small: _Model) -> bool:
    gram = np.zeros(())
    for rows in chunks(large.design, large.values.n):
        spanning = _log_sd_columns(large._replace(values=large.values.take(rows)))
        columns = np.c_[spanning, _log_sd_columns(small._replace(values=small.values.take(rows)))]
        gram = gram + columns.T @ columns
    return coefficients_in_span(gram, spanning.shape[1]) is not None


def _serial_gaps(model: _Model) -> tuple[np.ndarray, np.ndarray] | None:
    """For each row, the first row of its series; and the time from that, in typical units."""
    noise, values = model.spec.noise, model.values
    if noise is None or noise.time is None:
        return None
    keys = np.zeros(values.n, int)
    if noise.series:
        keys = flat_keys(noise.series, model.spec.levels, values)
    _, firsts, series = np.unique(keys, return_index=True, return_inverse=True)
    elapsed = values.numbers[noise.time] - values.numbers[noise.time][firsts[series]]
    return firsts[series], elapsed / (elapsed[np.abs(elapsed).argmax()] or 1.0)


def _serial_edges(small: _Model, large: _Model) -> int | None:
    """A phi of zero is on the edge of its range unless it can be negative."""
    inner, outer = _serial_gaps(small), _serial_gaps(large)
    if outer is None:
        return 0 if inner is None else None
    if inner is None:
        assert large.design.noise is not None and large.design.noise.spacing is not None
        return int(not large.design.noise.spacing.signed)
    sign = np.sign(inner[1] @ outer[1])
    same = (inner[0] == outer[0]).all() and np.allclose(inner[1], sign * outer[1], 0, 1e-9)
    return 0 if same else None


def _family_edges(small: Spec, large: Spec) -> int | None:
    """Poisson's is the negative binomial family with no dispersion."""
    inner: Hashable = small.family and (small.family.name, small.family.link)
    outer: Hashable = large.family and (large.family.name, large.family.link)
    if inner == outer:
        return 0
    return 1 if (inner, outer) == (("poisson", "log"), ("negative_binomial", "log")) else None


def edges_between(small_fit: FitRecord, large_fit: FitRecord) -> int | None:
    """How many variances the small model holds at zero; None if it is no case of the large one."""
    small, large = _side_by_side(small_fit, large_fit)
    family, serial = _family_edges(small.spec, large.spec), _serial_edges(small, large)
    if family is None or serial is None:
        return None
    if not (_spans_mean(large, small) and _spans_log_sd(large, small)):
        return None
    effects = zero_variances([*_effects(small)], [*_effects(large)])
    smooths = zero_variances([*_smooths(small)], [*_smooths(large)])
    if effects is None or smooths is None:
        return None
    if np.any(large.design.held * smooths):  # a smooth with df= cannot vanish
        return None
    return family + serial + sum(effects) + sum(smooths)

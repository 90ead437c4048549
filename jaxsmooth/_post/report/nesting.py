"""Whether one model is a special case of another, as a likelihood ratio test needs.

That is judged by what the models span on the same rows, and not by the names in their formulas.
The large model must span the small one's mean, the log of its noise sd, and the covariances of its
random effects and smooths; and it must include its serial correlation and its family.

An *edge* is a parameter that the small model holds on the boundary of its range, such as a variance
of zero. Edges turn the null distribution of the test into a mixture of chi-squares.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.types import Array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.noise import variance_inputs
from jaxsmooth._frames.spec.spec import Spec, Values
from jaxsmooth._model.design import Design
from jaxsmooth._model.families.family import Family
from jaxsmooth._post.inference.intervals import chunks
from jaxsmooth._post.inference.timeline import series_of_rows
from jaxsmooth._post.report.common_rows import common_rows
from jaxsmooth._post.report.covariance_spans import Component, coefficients_in_span, zero_variances

_CURVE_ROWS = 5000  # a random sample of so many rows tells whether two smooths are the same


class _Model(NamedTuple):
    """A fit's model, on rows that it shares with another."""

    spec: Spec
    design: Design
    values: Values

    def take(self, rows: slice) -> "_Model":
        return self._replace(values=self.values.take(rows))


def _side_by_side(a: FitRecord, b: FitRecord) -> list[_Model]:
    """The two models on their common rows.

    A tuned theta of an exponential spline is set to one value in both. It is a parameter that they
    have in common, and its two estimates would make their columns differ.
    """
    models = []
    for record, values in zip((a, b), common_rows(a, b), strict=True):
        design = record.estimates.design
        thetas = np.array([1 / basis.span for basis in design.theta_bases.values()])
        models.append(_Model(record.spec, design.at(thetas), values))
    return models


def _spans(
    large: _Model, small: _Model, columns_of: Callable[[_Model, _Model], tuple[Array, Array]]
) -> bool:
    """Whether the first matrix of `columns_of(large, small)` spans the second, over all rows."""
    gram = np.zeros(())
    for rows in chunks(large.design, large.values.n):
        spanning, spanned = columns_of(large.take(rows), small.take(rows))
        columns = np.c_[spanning, spanned]
        gram = gram + columns.T @ columns
    return coefficients_in_span(gram, spanning.shape[1]) is not None


def _unpenalized_columns(model: _Model) -> Array:
    """The orthonormal columns, and the aliased ones: on made-up rows those may add to the span."""
    design = model.design
    columns = design.unpenalized(encoding.inputs(model.spec, model.values), model.values.n)
    return np.c_[columns @ np.asarray(design.mix), columns[:, np.asarray(design.aliased)]]


def _mean_columns(large: _Model, small: _Model) -> tuple[Array, Array]:
    """The unpenalised columns of each model. The small one's include the difference in offsets."""
    offset = encoding.offset(small.spec, small.values) - encoding.offset(large.spec, large.values)
    spanning = _unpenalized_columns(large)
    spanned = np.c_[_unpenalized_columns(small), offset + np.zeros(large.values.n)]
    if large.values.weights is None:
        return spanning, spanned
    scale = np.sqrt(large.values.weights)[:, None]
    return spanning * scale, spanned * scale


def _log_sd_design(model: _Model) -> np.ndarray:
    """The columns in which the log of the noise sd is linear."""
    columns: list[Array] = [np.ones((model.values.n, 1))]
    if model.spec.noise is not None and model.design.noise is not None:
        inputs = variance_inputs(model.spec.noise, model.values)
        terms = model.design.noise.variance_terms
        columns += [term.columns(x) for term, x in zip(terms, inputs, strict=True)]
    return np.concatenate(columns, axis=1)


def _log_sd_columns(large: _Model, small: _Model) -> tuple[Array, Array]:
    return _log_sd_design(large), _log_sd_design(small)


def same_unpenalized_span(a: FitRecord, b: FitRecord) -> bool:
    """Whether two fits have the same unpenalised mean, as a comparison by REML needs."""
    first, second = _side_by_side(a, b)
    return _spans(first, second, _mean_columns) and _spans(second, first, _mean_columns)


def _effect_components(model: _Model) -> Iterator[Component]:
    """A component for each covariance matrix of the random effects."""
    for effect, grouping in zip(model.spec.effects, model.design.groupings, strict=True):
        members = encoding.members(model.spec, effect, model.values)
        columns = grouping.band(members).values
        by_group = np.zeros(effect.n_groups, int) if effect.classes is None else effect.classes
        row_classes = by_group[np.maximum(members.codes, 0)]
        resolution = grouping.width if effect.bend else None
        for label in range(grouping.n_classes):
            within_class = columns * (row_classes == label)[:, None]
            yield Component.of(members.codes, within_class, grouping.structure, resolution)


def _smooth_components(model: _Model) -> Iterator[Component]:
    """A component for each lambda. A smooth is like a random effect with a single group."""
    design = model.design
    n = model.values.n
    rows = np.random.default_rng(0).choice(n, min(n, _CURVE_ROWS), replace=False)
    inputs = encoding.inputs(model.spec, model.values.take(rows))
    single_group = np.zeros_like(rows)
    for piece in design.pieces:
        penalized = list(design.margins(piece, True))
        sizes = sorted(design.bases[i].n_penalized for i in penalized)
        fixed_df = [model.spec.margins[i].df for i in penalized if model.spec.margins[i].df]
        columns = design.piece_columns(piece, inputs)
        yield Component.of(single_group, columns, "shared", (*sizes, *fixed_df))


class _SerialTimes(NamedTuple):
    """The series and the times of AR(1) noise, in a form that no label, origin or unit changes."""

    first_rows: np.ndarray  # for each row, the first row of its series
    elapsed: np.ndarray  # the time since that row, as a share of the longest such time


def _serial_times(model: _Model) -> _SerialTimes | None:
    """None if the noise has no serial correlation."""
    noise = model.spec.noise
    if noise is None or noise.time is None:
        return None
    keys = series_of_rows(model.spec, model.values, noise.series)
    _, firsts, series = np.unique(keys, return_index=True, return_inverse=True)
    first_rows = firsts[series]
    times = model.values.numbers[noise.time]
    elapsed = times - times[first_rows]
    longest = elapsed[np.abs(elapsed).argmax()] or 1.0
    return _SerialTimes(first_rows, elapsed / longest)


def _serial_edges(small: _Model, large: _Model) -> int | None:
    """The edges in the serial correlation, or None if the models are not nested in it."""
    of_small = _serial_times(small)
    of_large = _serial_times(large)
    if of_large is None:
        return 0 if of_small is None else None
    if of_small is None:
        # A phi of zero is on the edge of its range, unless phi can be negative.
        assert large.design.noise is not None and large.design.noise.spacing is not None
        return 0 if large.design.noise.spacing.signed else 1
    direction = np.sign(of_small.elapsed @ of_large.elapsed)  # time may run backwards
    same_series = (of_small.first_rows == of_large.first_rows).all()
    same_times = np.allclose(of_small.elapsed, direction * of_large.elapsed, rtol=0, atol=1e-9)
    return 0 if same_series and same_times else None


def _family_edges(small: Family | None, large: Family | None) -> int | None:
    """The edges in the family: one if it is what the large model's becomes with no dispersion."""
    if small is None or large is None:
        return 0 if small is large else None
    if small.link != large.link:
        return None
    if small.name == large.name:
        return 0
    return 1 if small.name == large.at_zero_dispersion else None


def edges_between(small_fit: FitRecord, large_fit: FitRecord) -> int | None:
    """How many parameters the small model holds on a boundary, or None if it is not nested."""
    small, large = _side_by_side(small_fit, large_fit)
    family = _family_edges(small.design.family, large.design.family)
    serial = _serial_edges(small, large)
    if family is None or serial is None:
        return None
    if not (_spans(large, small, _mean_columns) and _spans(large, small, _log_sd_columns)):
        return None
    effects = zero_variances(list(_effect_components(small)), list(_effect_components(large)))
    smooths = zero_variances(list(_smooth_components(small)), list(_smooth_components(large)))
    if effects is None or smooths is None:
        return None
    if np.any(large.design.held * smooths):  # a smooth with df= cannot vanish
        return None
    return family + serial + sum(effects) + sum(smooths)

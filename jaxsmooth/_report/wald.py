"""Wald's statistics for the coefficients and the terms, with Satterthwaite's degrees of freedom."""

from functools import partial
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._core.types import Array
from jaxsmooth._equations.criteria import ML
from jaxsmooth._equations.posterior import Posterior, unit_variances
from jaxsmooth._equations.status import Status
from jaxsmooth._inference.coefficients import coefficient_columns
from jaxsmooth._moments.design import spans
from jaxsmooth._record import FitRecord
from jaxsmooth._report.hypotheses import (
    Hypothesis,
    hypothesis_of,
    lifted,
    lifts,
    over_columns,
)
from jaxsmooth._report.type_two import type_two_rows
from jaxsmooth._uncertainty.sensitivity import sensitivity
from jaxsmooth._uncertainty.twin import remembered
from jaxsmooth._uncertainty.vicinity import Vicinity, spare_rows, vicinity_of

_COUNTS = 1e-3  # a direction of less weight has no say in the denominator's df


class TermTest(NamedTuple):
    statistic: float
    df: float
    df_residual: float


class Wald(NamedTuple):
    """The coefficients in R's order, NaN where they are not determined; and each term's test."""

    estimate: Annotated[Array, "coefficients"]
    covariance: Annotated[Array, "coefficients coefficients"]
    df: Annotated[Array, "coefficients"]
    terms: dict[str, TermTest]


def _log_variances(near: Vicinity, rows: Array, rough: Array, factors: Array, u: Array) -> Array:
    """Those that the rows would have without a penalty, but for a constant."""
    (design, system), roots = near.system(u), near.space.roots(u)
    roots = roots * np.r_[factors, np.ones(len(roots) - len(factors))]
    variances, scale = unit_variances(design, system, roots, rows)
    prior = rows**2 @ over_columns(design, roots) ** 2
    return np.log(scale * variances / np.where(rough, 1 - variances / prior, 1.0))


def _errors(
    record: FitRecord, rows: Array, rough: Array, smooth: Array, factors: Array
) -> tuple[Array, Array | None]:
    """The df of each row; and loadings for their covariance, if the posterior's will not do.

    Binomial and count responses have infinite df by custom. But a `smooth` of a few groups' own
    covariate can soak up their variance, so its test cannot take that as known.
    """
    spec, spare = record.spec, spare_rows(record)
    finite = (spec.family is None or spec.family.name == "gamma") | smooth & bool(spec.effects)
    exact = record.estimates.status == Status.EXACT_FIT
    if exact or not (finite.any() or isinstance(record.criterion, ML)):
        return np.full(len(rows), spare), None
    near = vicinity_of(record)
    read = partial(_log_variances, near, rows, rough, factors)
    logs, values = sensitivity(near, rows, read if finite.any() else lambda _: 0.0 * rough, smooth)
    df = 2 / (2 / spare + np.sum(logs**2, axis=0))
    return np.where(finite, df, np.inf), None if values is None else values.T


def _pooled_df(df: Array, weights: Array) -> float:
    """Those of the F with the mean of this average of squared t's (Fai and Cornelius, 1996)."""
    if df.min() <= 2:
        return float(min(df.max(), 2.0))
    return float(2 + weights.sum() / (weights @ (1 / (df - 2))))


def _test(
    own: Hypothesis, values: Array, loadings: Array, df: Array, complete: Array | None
) -> TermTest:
    """`df` and `complete` are for the directions that count."""
    if not len(values):
        return TermTest(np.nan, 0.0, np.nan)
    weights = own.weights
    total = (values**2 / (loadings**2).sum(1) * weights / own.kept).sum()
    if complete is not None and not own.smooth:
        total = values @ np.linalg.solve(complete @ complete.T, values)
    # Weights that the data chose flatter the term, which larger df offset. Wood (2013) has a
    # square here, with which 5% tests of s(x):g reject over 6%.
    size = freedom = (1 - (1 - weights) ** 3).sum()
    if not own.adaptive:
        size, freedom = weights.sum(), weights.sum() ** 2 / (weights @ weights)
    return TermTest(float(total / size), float(freedom), _pooled_df(df, weights[: len(df)]))


@remembered("Testing")
def wald_of(record: FitRecord) -> Wald:
    _, columns, lost = coefficient_columns(record, as_in_r=True)
    free = type_two_rows(record)
    factors = lifts(record, free)
    estimates = lifted(record.estimates, factors)
    posterior = record.posterior if estimates is record.estimates else Posterior.of(estimates)
    if not posterior.sigma > 0:
        free = {}
    tested = {t: hypothesis_of(record, estimates, posterior, t, rows) for t, rows in free.items()}
    counted = [(own, own.weights > _COUNTS) for own in tested.values()]
    rows = np.concatenate([columns, *(own.rows[some] for own, some in counted)])
    rough = np.concatenate([np.zeros(len(columns), bool), *(o.rough[s] for o, s in counted)])
    sizes = [len(columns), *(int(some.sum()) for _, some in counted)]
    smooth = np.repeat([False, *(own.smooth for own in tested.values())], sizes)
    (df, complete), (first, *places) = _errors(record, rows, rough, smooth, factors), spans(sizes)
    terms = {
        name: _test(
            own,
            own.rows @ estimates.coefficients,
            posterior.loadings(own.rows).dense,
            df[place],
            None if complete is None else complete[place],
        )
        for (name, own), place in zip(tested.items(), places, strict=True)
    }
    loadings = record.posterior.loadings(columns).dense if complete is None else complete[first]
    return Wald(
        np.where(lost, np.nan, columns @ record.estimates.coefficients),
        np.where(lost | lost[:, None], np.nan, loadings @ loadings.T),
        np.where(lost, np.nan, df[first]),
        terms,
    )

"""Fitted values and residuals, one for each row of the input."""

import jax
import numpy as np

from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.spec import Spec, Values
from jaxsmooth._model.families.links import mean_at
from jaxsmooth._post.inference.response import link_for
from jaxsmooth._solve.equations.estimates import values_at
from jaxsmooth._solve.identification.estimable import undetermined


def at_rows(values: np.ndarray, rows: np.ndarray | None, n: int) -> np.ndarray:
    """n entries, with `values` at `rows` and NaN elsewhere."""
    if rows is None:
        return values
    full = np.full(n, np.nan)
    full[rows] = values
    return full


def eta_in_use(record: FitRecord) -> np.ndarray:
    """The fitted values of the rows in use, offsets included, on the scale of any link."""
    offset = encoding.offset(record.spec, record.kept_rows().values)
    return np.asarray(record.estimates.fitted) + offset


def fitted_in_use(record: FitRecord) -> np.ndarray:
    return np.asarray(mean_at(link_for(record.spec), eta_in_use(record)))


def observed_values(spec: Spec, values: Values) -> np.ndarray:
    """The response on the scale of its mean. A row without trials has no share of successes."""
    y, trials = values.numbers[spec.response], spec.family and spec.family.trials
    with np.errstate(all="ignore"):
        return y / values.numbers[trials] if trials else y


def rows_without_trials(record: FitRecord) -> np.ndarray:
    """Their positions in the input. They are not in use, but their response is known to be zero."""
    kept, trials = record.kept_rows(), record.spec.family and record.spec.family.trials
    if not trials or kept.weightless is None or kept.weightless_rows is None:
        return np.zeros(0, int)
    return kept.weightless_rows[kept.weightless.numbers[trials] == 0]


def _predicted(record: FitRecord, values: Values) -> np.ndarray:
    estimates, rows = record.estimates, encoding.rows(record.spec, values)
    design, pilot = estimates.design, estimates.moments.pilot
    with jax.enable_x64(True):
        found = values_at(estimates, rows.inputs, rows.groups, values.n)
        if design.aliased.any():
            columns = design.columns(rows.inputs, n=values.n)
            found = np.where(undetermined(design, pilot, columns), np.nan, found)
    return np.asarray(mean_at(link_for(record.spec), found + encoding.offset(record.spec, values)))


def fitted_values(record: FitRecord) -> np.ndarray:
    """NaN where a row was dropped, and a prediction where its weight is zero."""
    kept = record.kept_rows()
    fitted = at_rows(fitted_in_use(record), kept.rows, record.tally.rows)
    if kept.weightless is not None:
        fitted[kept.weightless_rows] = _predicted(record, kept.weightless)
    return fitted


def response_values(record: FitRecord) -> np.ndarray:
    """The response in the same rows."""
    kept, spec = record.kept_rows(), record.spec
    response = at_rows(observed_values(spec, kept.values), kept.rows, record.tally.rows)
    if kept.weightless is not None:
        response[kept.weightless_rows] = observed_values(spec, kept.weightless)
    return response

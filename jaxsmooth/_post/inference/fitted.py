"""The fitted values of a fit, and the responses that they estimate.

The rows *in use* are those that the model was fitted to. The user's input may have others: rows
that were dropped for a missing value, and rows of weight zero. What the user sees has one entry
for each row of the input.
"""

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
    """An array of n entries, with `values` at `rows` and NaN elsewhere. None means all rows."""
    if rows is None:
        return values
    full = np.full(n, np.nan)
    full[rows] = values
    return full


def trials_variable(spec: Spec) -> str | None:
    """The variable that holds the numbers of trials, if the response is a count of successes."""
    return None if spec.family is None else spec.family.trials


def weights_or_ones(values: Values) -> np.ndarray:
    return np.ones(values.n) if values.weights is None else values.weights


def _predicted_eta(record: FitRecord, values: Values) -> np.ndarray:
    """The linear predictor at some rows, with the random effects but without offsets."""
    rows = encoding.rows(record.spec, values)
    with jax.enable_x64(True):
        return np.asarray(values_at(record.estimates, rows.inputs, rows.groups, values.n))


def _predicted_means(record: FitRecord, values: Values) -> np.ndarray:
    """The means at rows that are not in use. They are NaN where the data do not determine them."""
    spec = record.spec
    design = record.estimates.design
    eta = _predicted_eta(record, values) + encoding.offset(spec, values)
    if design.aliased.any():
        with jax.enable_x64(True):
            columns = design.columns(encoding.inputs(spec, values), n=values.n)
            inestimable = undetermined(design, record.estimates.moments.pilot, columns)
        eta = np.where(inestimable, np.nan, eta)
    return np.asarray(mean_at(link_for(spec), eta))


def eta_in_use(record: FitRecord) -> np.ndarray:
    """The linear predictor of the rows in use, with the random effects and any offsets."""
    values = record.kept_rows().values
    eta = record.estimates.fitted
    if eta is None:  # a refit that was made from the cross products alone has not read its rows
        eta = _predicted_eta(record, values)
    return np.asarray(eta) + encoding.offset(record.spec, values)


def fitted_in_use(record: FitRecord) -> np.ndarray:
    """The fitted means of the rows in use."""
    return np.asarray(mean_at(link_for(record.spec), eta_in_use(record)))


def observed_values(spec: Spec, values: Values) -> np.ndarray:
    """The response on the scale of its mean: successes become shares, and NaN without trials."""
    y = values.numbers[spec.response]
    trials = trials_variable(spec)
    if trials is None:
        return y
    with np.errstate(all="ignore"):
        return y / values.numbers[trials]


def errors_in_use(record: FitRecord) -> np.ndarray:
    """The response less its fitted mean, for the rows in use."""
    return observed_values(record.spec, record.kept_rows().values) - fitted_in_use(record)


def rows_without_trials(record: FitRecord) -> np.ndarray:
    """The positions in the input of binomial rows with no trials.

    Such a row is not in use, but its number of successes is known to be zero.
    """
    kept = record.kept_rows()
    trials = trials_variable(record.spec)
    if trials is None or kept.weightless is None or kept.weightless_rows is None:
        return np.zeros(0, int)
    return kept.weightless_rows[kept.weightless.numbers[trials] == 0]


def fitted_values(record: FitRecord) -> np.ndarray:
    """The fitted mean of each input row: NaN if it was dropped, and predicted at weight zero."""
    kept = record.kept_rows()
    fitted = at_rows(fitted_in_use(record), kept.rows, record.tally.rows)
    if kept.weightless is not None:
        fitted[kept.weightless_rows] = _predicted_means(record, kept.weightless)
    return fitted


def response_values(record: FitRecord) -> np.ndarray:
    """The response of each input row, on the scale of `fitted_values`."""
    kept = record.kept_rows()
    response = at_rows(observed_values(record.spec, kept.values), kept.rows, record.tally.rows)
    if kept.weightless is not None:
        response[kept.weightless_rows] = observed_values(record.spec, kept.weightless)
    return response

"""Partial residuals: the rows as they would be if only what a picture shows had varied."""

import jax
import numpy as np

from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.spec import Values
from jaxsmooth._model.families.links import mean_at
from jaxsmooth._post.inference.fitted import eta_in_use, observed_values
from jaxsmooth._post.inference.intervals import chunks
from jaxsmooth._post.inference.response import link_for
from jaxsmooth._solve.identification.estimable import as_share, undetermined


def _heights(record: FitRecord, values: Values, parts: list[int] | None = None) -> np.ndarray:
    """Some parts of eta, or all of it. NaN where the data do not determine that."""
    estimates = record.estimates
    design = estimates.design
    pilot = estimates.moments.pilot
    heights = []
    with jax.enable_x64(True):
        for rows in chunks(design, values.n):
            chunk = values.take(rows)
            columns = design.columns(encoding.inputs(record.spec, chunk), parts, chunk.n)
            judged = columns if parts is None else as_share(design, pilot, columns)
            unknown = undetermined(design, pilot, judged)
            heights.append(np.where(unknown, np.nan, columns @ estimates.coefficients))
    return np.concatenate(heights)


def is_binary(record: FitRecord) -> bool:
    """Whether no row has more than one trial. Such rows are drawn only as they were observed."""
    family = record.spec.family
    if family is None:
        return False
    if family.trials is None:
        return bool(family.labels)
    return record.spec.numbers[family.trials].upper <= 1


def moved_responses(record: FitRecord, rows: np.ndarray, to: Values) -> np.ndarray:
    """The responses of these rows, had they been at other values and without an offset.

    Each has the mean of its new place, and stays among the values that a mean can take. So a count
    is scaled. A share has its successes thinned if the probability falls, and else its failures.
    """
    spec = record.spec
    values = record.kept_rows().values.take(rows)
    y = observed_values(spec, values)
    link = link_for(spec)
    population = np.asarray(record.estimates.eta)[rows]
    shift = _heights(record, to) - population - encoding.offset(spec, values)
    if link == "identity":
        return y + shift
    if link == "log":
        return y * np.exp(shift)
    eta = eta_in_use(record)[rows]
    old = mean_at(link, eta)
    new = mean_at(link, eta + shift)
    with np.errstate(all="ignore"):
        moved = np.where(new < old, y * new / old, 1 - (1 - y) * (1 - new) / (1 - old))
    return np.where(new == old, y, moved)


def term_residuals(record: FitRecord, rows: np.ndarray, parts: list[int]) -> np.ndarray:
    """A term at these rows, plus their working residuals, `(y - mean) / (d mean / d eta)`."""
    values = record.kept_rows().values.take(rows)
    link = link_for(record.spec)
    eta = eta_in_use(record)[rows]
    with np.errstate(all="ignore"):
        errors = (observed_values(record.spec, values) - mean_at(link, eta)) / mean_at(link, eta, 1)
    return np.asarray(_heights(record, values, parts) + errors)

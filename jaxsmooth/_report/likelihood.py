"""The log likelihood of a fit."""

import numpy as np

from jaxsmooth._equations.criteria import ML, LikelihoodCriterion
from jaxsmooth._record import FitRecord


def require_likelihood(record: FitRecord, wanted: str) -> None:
    if not isinstance(record.criterion, LikelihoodCriterion):
        raise ValueError(
            f"{wanted} needs a likelihood, but this fit's criterion is "
            f'{type(record.criterion).__name__}. Fit with criterion="reml" or "ml".'
        )


def log_likelihood(record: FitRecord) -> float:
    """REML's score is for orthonormal columns, and lme4's likelihood for those of the formula."""
    require_likelihood(record, "log_likelihood")
    estimates, design = record.estimates, record.estimates.design
    if isinstance(record.criterion, ML):
        return -float(estimates.score) / 2
    scales = np.asarray(design.mix).diagonal()[~design.aliased]
    log_det = estimates.moments.free_log_det - 2 * np.log(abs(scales)).sum()
    return -float(estimates.score + log_det) / 2

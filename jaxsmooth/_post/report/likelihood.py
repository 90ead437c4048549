"""The log likelihood of a fit, and the information criteria."""

import numpy as np

from jaxsmooth._frames.record import FitRecord
from jaxsmooth._solve.criteria import ML, LikelihoodCriterion


def require_likelihood(record: FitRecord, wanted: str) -> None:
    if not isinstance(record.criterion, LikelihoodCriterion):
        raise ValueError(
            f"{wanted} needs a likelihood, but this fit's criterion is "
            f'{type(record.criterion).__name__}. Fit with criterion="reml" or "ml".'
        )


def coding_constant(record: FitRecord) -> float:
    """REML's score is for orthonormal columns, and lme4's deviance for those of the formula."""
    estimates, design = record.estimates, record.estimates.design
    if isinstance(record.criterion, ML):
        return 0.0
    scales = np.asarray(design.mix).diagonal()[~design.aliased]
    return float(estimates.moments.unpenalized_log_det - 2 * np.log(abs(scales)).sum())


def log_likelihood(record: FitRecord, wanted: str = "log_likelihood") -> float:
    require_likelihood(record, wanted)
    return -(float(record.estimates.score) + coding_constant(record)) / 2


def parameter_count(record: FitRecord) -> int:
    """The unpenalised coefficients, whatever was tuned, and sigma2."""
    design = record.estimates.design
    tuned = record.tuned * (design.n_params - design.held.sum())
    return int(design.rank + tuned + (design.family is None))


def aic_and_bic(record: FitRecord, likelihood: float) -> tuple[float, float]:
    """AIC and BIC."""
    count = parameter_count(record)
    return 2 * (count - likelihood), float(count * np.log(record.estimates.n) - 2 * likelihood)

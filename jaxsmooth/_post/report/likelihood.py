"""The log likelihood of a fit by REML or ML, on lme4's scale, and its AIC and BIC.

With p parameters and n rows, `AIC = 2 p - 2 log L` and `BIC = p log n - 2 log L`.
"""

import numpy as np

from jaxsmooth._frames.record import FitRecord
from jaxsmooth._solve.criteria import ML, LikelihoodCriterion


def require_likelihood(record: FitRecord, wanted: str) -> None:
    """Refuse a fit by GCV or UBRE. `wanted` names what the user asked for."""
    if not isinstance(record.criterion, LikelihoodCriterion):
        raise ValueError(
            f"{wanted} needs a likelihood, but this fit's criterion is "
            f'{type(record.criterion).__name__}. Fit with criterion="reml" or "ml".'
        )


def coding_constant(record: FitRecord) -> float:
    """What must be added to the fit's score to give lme4's deviance.

    REML depends on how the unpenalised columns X are coded, through `log det(X'X)`. The score is
    that for orthonormal columns, and lme4's deviance is that for the columns of the formula. ML
    does not depend on the coding.
    """
    if isinstance(record.criterion, ML):
        return 0.0
    design = record.estimates.design
    scales = np.asarray(design.mix).diagonal()[~design.aliased]
    return float(record.estimates.moments.unpenalized_log_det - 2 * np.log(abs(scales)).sum())


def log_likelihood(record: FitRecord, wanted: str = "log_likelihood") -> float:
    require_likelihood(record, wanted)
    return -(float(record.estimates.score) + coding_constant(record)) / 2


def parameter_count(record: FitRecord) -> int:
    """Count the unpenalised coefficients, the parameters that were tuned, and any sigma2."""
    design = record.estimates.design
    count = design.rank
    if record.tuned:
        count += design.n_params - design.held.sum()  # df= holds a lambda fixed
    if design.family is None:
        count += 1
    return int(count)


def aic_and_bic(record: FitRecord, likelihood: float) -> tuple[float, float]:
    """The information criteria of a fit with this log likelihood."""
    count = parameter_count(record)
    aic = 2 * (count - likelihood)
    bic = float(count * np.log(record.estimates.n) - 2 * likelihood)
    return aic, bic

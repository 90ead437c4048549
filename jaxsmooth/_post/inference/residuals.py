"""Pearson and deviance residuals of a fit with a family.

Pearson's residual is `(y - mean) / sd`. The deviance residual is the square root of the row's
deviance, with the sign of `y - mean`.
"""

from dataclasses import dataclass

import numpy as np

from jaxsmooth._backend.arrays import positive_or
from jaxsmooth._backend.types import Array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._model.families.family import Family, Outcomes
from jaxsmooth._model.families.links import mean_at
from jaxsmooth._model.families.terms import row_deviances
from jaxsmooth._post.inference.fitted import eta_in_use
from jaxsmooth._solve.equations.estimates import fitted_dispersion
from jaxsmooth._solve.laplace.inner import outcomes_of


@dataclass(frozen=True)
class Residuals:
    """The responses in use, beside their fitted distribution. Eta includes any offset."""

    family: Family
    outcomes: Outcomes
    eta: Array
    mean: Array
    dispersion: float
    parameters: Array  # the family's, as its log density takes them

    @classmethod
    def of(cls, record: FitRecord) -> "Residuals":
        estimates = record.estimates
        family = estimates.design.family
        assert family is not None
        outcomes = outcomes_of(encoding.response_rows(record.spec, record.kept_rows().values))
        eta = eta_in_use(record)
        parameters = estimates.roots[estimates.design.counts.before_family :]
        dispersion = float(fitted_dispersion(estimates))
        return cls(family, outcomes, eta, mean_at(family.link, eta), dispersion, parameters)

    @property
    def errors(self) -> Array:
        return self.family.observed(self.outcomes.y) - self.mean

    @property
    def variances(self) -> Array:
        """Infinite for a row without trials."""
        with np.errstate(all="ignore"):
            variances = self.family.variance(self.mean, self.outcomes, self.dispersion)
        return np.where(np.isnan(variances), np.inf, variances)

    @property
    def repeats(self) -> np.ndarray:
        """How many rows each one stands for. That is its weight, unless that is a precision."""
        ones = np.ones(len(self.eta))
        return ones if self.family.precision_weights else ones * self.outcomes.weights

    @property
    def informative(self) -> np.ndarray:
        """False for a row without trials."""
        return np.broadcast_to(self.family.observations(self.outcomes) > 0, len(self.eta))

    def pearson(self) -> np.ndarray:
        return np.asarray(self.errors * positive_or(self.variances, np.inf) ** -0.5)

    def deviance(self) -> np.ndarray:
        """The deviance residual of one repeat of each row."""
        squares = row_deviances(self.family, self.eta, self.outcomes, self.parameters)
        return np.asarray(np.sign(self.errors) * np.sqrt(squares / self.repeats))

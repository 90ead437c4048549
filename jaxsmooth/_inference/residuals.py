"""Residuals of a fit with a family, for the rows in use."""

from dataclasses import dataclass

import numpy as np

from jaxsmooth._core.arrays import positive_or
from jaxsmooth._core.types import Array
from jaxsmooth._equations.estimates import fitted_dispersion
from jaxsmooth._families.family import Family, Outcomes
from jaxsmooth._families.links import mean_at
from jaxsmooth._families.terms import row_deviances
from jaxsmooth._inference.fitted import eta_in_use
from jaxsmooth._laplace.inner import outcomes_of
from jaxsmooth._record import FitRecord
from jaxsmooth._spec import encoding

_TAIL = 1e-16  # a probability is no nearer than this to 0 or 1


@dataclass(frozen=True)
class Residuals:
    family: Family
    outcomes: Outcomes
    eta: Array
    mean: Array
    dispersion: float
    own: Array  # the family's roots

    @classmethod
    def of(cls, record: FitRecord) -> "Residuals":
        estimates, family, eta = (
            record.estimates,
            record.estimates.design.family,
            eta_in_use(record),
        )
        assert family is not None
        outcomes = outcomes_of(encoding.response_rows(record.spec, record.kept_rows().values))
        own = estimates.roots[estimates.design.counts.before_family :]
        dispersion = float(fitted_dispersion(estimates))
        return cls(family, outcomes, eta, mean_at(family.link, eta), dispersion, own)

    @property
    def errors(self) -> Array:
        return self.family.observed(self.outcomes.y) - self.mean

    @property
    def variances(self) -> Array:
        """Infinite for a row without trials."""
        with np.errstate(all="ignore"):
            found = self.family.variance(self.mean, self.outcomes, self.dispersion)
        return np.where(np.isnan(found), np.inf, found)

    def pearson(self) -> np.ndarray:
        return np.asarray(self.errors * positive_or(self.variances, np.inf) ** -0.5)

    def deviance(self) -> np.ndarray:
        squares = row_deviances(self.family, self.eta, self.outcomes, self.own)
        return np.asarray(np.sign(self.errors) * np.sqrt(squares))

    def quantile(self) -> np.ndarray:
        """Standard normal under the model, with ties broken at random (Dunn and Smyth, 1996)."""
        from scipy.special import ndtri

        lower, upper = self.family.limits(self.mean, self.outcomes, self.dispersion)
        # The seed is unlike those that simulate data, whose draws these must not repeat.
        shares = np.random.default_rng([1996, len(lower)]).random(len(lower))
        return np.asarray(ndtri(np.clip(lower + shares * (upper - lower), _TAIL, 1 - _TAIL)))

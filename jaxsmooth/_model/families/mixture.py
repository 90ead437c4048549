"""The predictive distribution of a new response, whose eta is normal. For NumPy arrays.

It is a mixture: `P(Y <= y)` is the mean of the family's cdf over eta, which is found on a grid. A
quantile is then found by bisection in log y.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.types import Array
from jaxsmooth._model.families.family import Family, Outcomes

_NODES = np.linspace(-6, 6, 121)  # of eta, in standard errors
_HALVINGS = 60  # at most; a limit is found to a whole count, or to five digits
_CHUNK = 2_000  # rows


def predicts_responses(family: Family) -> bool:
    """Whether `new_responses` can serve it. A new row's trials would not be known."""
    return family.link == "log" and not family.has_trials


class _Mixture(NamedTuple):
    """The distributions of some new rows."""

    family: Family
    dispersion: float
    eta: Annotated[np.ndarray, "rows 1"]
    se: Annotated[np.ndarray, "rows 1"]
    weights: Annotated[np.ndarray, "rows 1"]

    def grid(self, through: Array) -> tuple[np.ndarray, np.ndarray]:
        """Means and their masses. One mean is `through`, so a sharp step there costs no digits."""
        shift = np.nan_to_num((np.log(through) - self.eta) / self.se % (_NODES[1] - _NODES[0]))
        masses = np.exp(-((_NODES + shift) ** 2) / 2)
        means = np.exp(np.clip(self.eta + self.se * (_NODES + shift), -300, 300))
        return means, masses / masses.sum(1, keepdims=True)

    def sd(self) -> np.ndarray:
        """By the law of total variance."""
        means, masses = self.grid(np.exp(self.eta))
        within = self.family.variance(means, Outcomes(means, self.weights), self.dispersion)
        between = (means - (means * masses).sum(1, keepdims=True)) ** 2
        return np.sqrt(((within + between) * masses).sum(1))

    def cdf(self, y: Annotated[np.ndarray, "rows"]) -> np.ndarray:
        step = y + 0.5 if self.family.discrete else y
        means, masses = self.grid(step[:, None])
        at_most = self.family.cdf(means, Outcomes(y[:, None], self.weights), self.dispersion)
        return np.asarray((at_most * masses).sum(1))

    def quantile(self, chance: float) -> np.ndarray:
        """A count is held as its successor during the bisection, so that zero has a logarithm."""
        discrete = self.family.discrete
        means, _ = self.grid(np.ones(1))
        low = np.full(len(means), 0.5 if discrete else 1e-300)
        high = 1e3 * (1 + means[:, -1]) * (1 + self.dispersion / self.weights[:, 0])
        high = np.minimum(high, 1e300)
        for _ in range(_HALVINGS):
            close = np.floor(high) <= np.floor(low) + 1 if discrete else high < low * (1 + 1e-5)
            if close.all():
                break
            middle = low**0.5 * high**0.5
            if discrete:
                enough = (self.cdf(np.floor(middle) - 1) >= chance) & (middle >= 1)
            else:
                enough = self.cdf(middle) >= chance
            low = np.where(enough, low, middle)
            high = np.where(enough, middle, high)
        return np.floor(high) - 1 if discrete else high


def new_responses(
    family: Family,
    dispersion: float,
    eta: np.ndarray,
    se: np.ndarray,
    weights: np.ndarray | None,
    level: float,
) -> Annotated[np.ndarray, "4 rows"]:
    """The mean at eta, the sd of a new response, and the two limits of its central interval."""
    if weights is None or not family.precision_weights:  # repeats are no part of a distribution
        weights = np.ones(len(eta))
    weights = np.maximum(weights, 1e-100)
    columns = np.full((4, len(eta)), np.nan)
    known = np.flatnonzero(~np.isnan(eta))
    with np.errstate(all="ignore"):
        for rows in np.array_split(known, 1 + len(known) // _CHUNK):
            mixture = _Mixture(
                family, dispersion, eta[rows, None], se[rows, None], weights[rows, None]
            )
            lower = mixture.quantile((1 - level) / 2)
            upper = mixture.quantile((1 + level) / 2)
            columns[:, rows] = [np.exp(eta[rows]), mixture.sd(), lower, upper]
    return columns

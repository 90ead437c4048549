"""The distribution of a new response with a log link, whose eta is normal. For NumPy arrays."""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.types import Array
from jaxsmooth._model.families.family import Family, Outcomes

_NODES = np.linspace(-6, 6, 121)  # of eta, in standard errors
_HALVINGS = 60  # at most; a limit is found to a whole count, or to five digits
_CHUNK = 2_000  # rows


class _Mixture(NamedTuple):
    """Each row's eta is on a grid."""

    eta: Annotated[np.ndarray, "rows 1"]
    se: Annotated[np.ndarray, "rows 1"]
    weights: Annotated[np.ndarray, "rows 1"]

    def grid(self, through: Array) -> tuple[np.ndarray, np.ndarray]:
        """Means and their masses. One mean is `through`, so a sharp step there costs no digits."""
        shift = np.nan_to_num((np.log(through) - self.eta) / self.se % (_NODES[1] - _NODES[0]))
        masses = np.exp(-((_NODES + shift) ** 2) / 2)
        means = np.exp(np.clip(self.eta + self.se * (_NODES + shift), -300, 300))
        return means, masses / masses.sum(1, keepdims=True)


def _quantile(family: Family, dispersion: float, mixture: _Mixture, chance: float) -> np.ndarray:
    """That of each row, by halving on the log scale."""
    whole, weights = family.name != "gamma", mixture.weights
    means, _ = mixture.grid(np.ones(1))

    def reaches(y: np.ndarray) -> np.ndarray:
        means, masses = mixture.grid(y[:, None] + whole / 2)
        below = family.limits(means, Outcomes(y[:, None], weights), dispersion)[1]
        return np.asarray((below * masses).sum(1) >= chance)

    # A count is held as its successor, so that zero has a logarithm.
    low = np.full(len(means), 0.5 if whole else 1e-300)
    high = np.minimum(1e3 * (1 + means[:, -1]) * (1 + dispersion / weights[:, 0]), 1e300)
    for _ in range(_HALVINGS):
        close = np.floor(high) <= np.floor(low) + 1 if whole else high < low * (1 + 1e-5)
        if close.all():
            break
        middle = low**0.5 * high**0.5
        enough = reaches(np.floor(middle) - 1) & (middle >= 1) if whole else reaches(middle)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.floor(high) - 1 if whole else high


def new_responses(
    family: Family,
    dispersion: float,
    eta: np.ndarray,
    se: np.ndarray,
    weights: np.ndarray | None,
    level: float,
) -> Annotated[np.ndarray, "4 rows"]:
    """The mean at eta, and the sd and the central interval of a response."""
    # Only a gamma's weights are part of its distribution.
    weights = np.ones(len(eta)) if weights is None or family.name != "gamma" else weights
    found, known = np.full((4, len(eta)), np.nan), np.flatnonzero(~np.isnan(eta))
    with np.errstate(all="ignore"):
        for rows in np.array_split(known, 1 + len(known) // _CHUNK):
            own = _Mixture(eta[rows, None], se[rows, None], np.maximum(weights[rows, None], 1e-100))
            means, masses = own.grid(np.exp(own.eta))
            within = family.variance(means, Outcomes(means, own.weights), dispersion)
            between = (means - (means * masses).sum(1, keepdims=True)) ** 2
            spread, chances = (
                ((within + between) * masses).sum(1),
                ((1 - level) / 2, (1 + level) / 2),
            )
            limits = [_quantile(family, dispersion, own, chance) for chance in chances]
            found[:, rows] = [np.exp(eta[rows]), np.sqrt(spread), *limits]
    return found

"""The distribution of a new response with a log link, whose eta is normal. For NumPy arrays."""

from typing import Annotated

import numpy as np

from jaxsmooth._core.types import Array
from jaxsmooth._families.family import Family, Outcomes

_NODES = np.linspace(-4.5, 4.5, 91)  # of eta, in standard errors
_MASSES = np.exp(-(_NODES**2) / 2) / np.exp(-(_NODES**2) / 2).sum()
_HALVINGS = 60  # at most; a limit is found to a whole count, or to five digits
_CHUNK = 2_000  # rows


def _quantile(
    family: Family, means: Array, weights: Array, dispersion: float, chance: float
) -> np.ndarray:
    """For each row of `means`, that of the mixture, by halving on the log scale."""
    whole = family.name != "gamma"

    def reaches(y: np.ndarray) -> np.ndarray:
        below = family.limits(means, Outcomes(y[:, None], weights), dispersion)[1]
        return np.asarray(below @ _MASSES >= chance)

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
            means = np.exp(np.clip(eta[rows, None] + se[rows, None] * _NODES, -300, 300))
            own = np.maximum(weights[rows, None], 1e-100)
            within = family.variance(means, Outcomes(means, own), dispersion)
            spread = (within + (means - (means @ _MASSES)[:, None]) ** 2) @ _MASSES
            chances = (1 - level) / 2, (1 + level) / 2
            limits = [_quantile(family, means, own, dispersion, chance) for chance in chances]
            found[:, rows] = [np.exp(eta[rows]), np.sqrt(spread), *limits]
    return found

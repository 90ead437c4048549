"""From the scale of the link to that of the response."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._core.checks import choice
from jaxsmooth._core.types import Array
from jaxsmooth._equations.estimates import fitted_dispersion
from jaxsmooth._families.family import Family, Outcomes
from jaxsmooth._families.links import SCALES, mean_at
from jaxsmooth._inference.intervals import Linear
from jaxsmooth._record import FitRecord
from jaxsmooth._spec.spec import Spec

_NODES = np.linspace(-4.5, 4.5, 91)  # of eta's normal posterior, in standard errors
_HALVINGS = 60  # at most; a limit is found to a whole count, or to five digits
_CHUNK = 2_000  # rows


class Interval(NamedTuple):
    fit: Annotated[np.ndarray, "rows"]
    se: Annotated[np.ndarray, "rows"]
    lower: Annotated[np.ndarray, "rows"]
    upper: Annotated[np.ndarray, "rows"]


def link_for(spec: Spec, scale: str = "response") -> str:
    """The link whose inverse leads to this scale."""
    plain = choice(scale, "scale", SCALES) == "link"
    return "identity" if plain or spec.family is None else spec.family.link


def quantity_name(spec: Spec, link: str) -> str:
    """What a curve shows, once the inverse of this link is applied. Offsets are left out."""
    family, name = spec.family, spec.response
    if family is not None:
        binary = family.labels and f"P({name} = {family.labels[1]})"
        name = binary or f"{'share of' if family.trials else 'mean'} {name}"
        if link != "identity":
            offsets = " + ".join(spec.offsets)
            return name + bool(offsets) * (
                f" / exp({offsets})" if link == "log" else " at offset 0"
            )
        name = f"{family.link}({name})"
    return " - ".join([name, *spec.offsets])


def through_link(link: str, found: Sequence[np.ndarray]) -> Interval:
    """An interval for eta as one for the mean, whose standard error is by the delta method."""
    eta, se, lower, upper = found
    fit, lower, upper = (np.asarray(mean_at(link, own)) for own in (eta, lower, upper))
    return Interval(fit, se * np.asarray(mean_at(link, eta, 1)), lower, upper)


def mean_derivative(link: str, orders: Sequence[Linear]) -> Linear:
    """From eta and its derivatives, the mean's last one, made linear in the coefficients."""
    eta, slope, *bend = (own.mean for own in orders)
    first, second, third = (mean_at(link, eta, order) for order in (1, 2, 3))
    if bend:
        value = second * slope**2 + first * bend[0]
        shares = [third * slope**2 + second * bend[0], 2 * second * slope, first]
    else:
        value, shares = first * slope, [second * slope, first]
    pairs = list(zip(orders, shares, strict=True))
    loadings, *others = (own.loadings.scaled(share) for own, share in pairs)
    columns = sum(own.columns * share[:, None] for own, share in pairs)
    return Linear(value, sum(others, loadings), np.asarray(columns))


def _quantile(
    family: Family, means: Array, weights: Array, dispersion: float, masses: Array, chance: float
) -> np.ndarray:
    """For each row of `means`, that of the mixture, by halving on the log scale."""
    whole = family.name != "gamma"

    def reaches(y: np.ndarray) -> np.ndarray:
        below = family.limits(means, Outcomes(y[:, None], weights), dispersion)[1]
        return np.asarray(below @ masses >= chance)

    # A count is held as its successor, so that zero has a logarithm.
    low = np.full(len(means), 0.5 if whole else 1e-300)
    high = np.minimum(1e3 * (1 + means[:, -1]) * (1 + dispersion / weights[:, 0]), 1e300)
    for _ in range(_HALVINGS):
        if (
            (high < low * (1 + 1e-5)) if not whole else (np.floor(high) <= np.floor(low) + 1)
        ).all():
            break
        middle = low**0.5 * high**0.5
        enough = reaches(np.floor(middle) - 1) & (middle >= 1) if whole else reaches(middle)
        low, high = np.where(enough, low, middle), np.where(enough, middle, high)
    return np.floor(high) - 1 if whole else high


def new_observations(
    record: FitRecord, eta: np.ndarray, se: np.ndarray, weights: np.ndarray | None, level: float
) -> Interval:
    """The central interval of a new response with a log link, whose eta is normal."""
    family, dispersion = record.estimates.design.family, float(fitted_dispersion(record.estimates))
    assert family is not None
    # Only a gamma's weights are part of its distribution.
    weights = np.ones(len(eta)) if weights is None or family.name != "gamma" else weights
    found, masses = np.full((4, len(eta)), np.nan), np.exp(-(_NODES**2) / 2)
    masses /= masses.sum()
    known = np.flatnonzero(~np.isnan(eta))
    with np.errstate(all="ignore"):
        for rows in np.array_split(known, 1 + len(known) // _CHUNK):
            means = np.exp(np.clip(eta[rows, None] + se[rows, None] * _NODES, -300, 300))
            own = np.maximum(weights[rows, None], 1e-100)
            within = family.variance(means, Outcomes(means, own), dispersion)
            spread = (within + (means - (means @ masses)[:, None]) ** 2) @ masses
            chances = (1 - level) / 2, (1 + level) / 2
            limits = [_quantile(family, means, own, dispersion, masses, c) for c in chances]
            found[:, rows] = [np.exp(eta[rows]), np.sqrt(spread), *limits]
    return Interval(*found)

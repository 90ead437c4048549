"""The coordinates that a family adds to a space: its own parameters, and ML's tilts."""

import dataclasses

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._fit.space.space import Space
from jaxsmooth._model.design import Counts
from jaxsmooth._model.families.family import Family, Outcomes

_MOST_DISPERSION = 1e4  # times the largest weight, which divides a gamma's
_REACH = 50.0  # in u, of a straight coordinate


def _plain_space(counts: Counts, unit: Array, origin: Array, upper: Array, power: float) -> Space:
    none = 0 * upper
    return Space(unit, origin, upper, none, none.sum(), none, counts, (power,) * len(unit), ())


def straight_space(origin: Array, unit: Array, active: Scalar = 1.0) -> Space:
    """Roots that are `origin + unit u`. They all count as `likelihood` parameters."""
    counts = Counts(0, 0, 0, 0, 0, likelihood=len(unit))
    return _plain_space(counts, unit, origin, _REACH * active + 0 * unit, 0.0)


def tilt_space(count: int, active: Array) -> Space:
    return straight_space(np.zeros(count), np.ones(count), active)


def family_space(family: Family, outcomes: Outcomes, start: Array, active: Array) -> Space:
    xp, counts = namespace(outcomes, start, active), Counts(0, 0, 0, 0, 0, 0, 0, *family.counts)
    if not counts.log_dispersion:
        return straight_space(start, xp.maximum(xp.abs(start) / 10, 1.0), active)
    scale, vanishes = family.dispersion_unit(outcomes)
    unit = scale + xp.zeros(1)
    most = _MOST_DISPERSION * xp.maximum(outcomes.weights.max(), 1.0)
    upper = xp.arcsinh(most**0.5 / unit) * active
    return _plain_space(counts, unit, 0 * unit, upper, 0.5 * vanishes)


def joined_spaces(first: Space, second: Space) -> Space:
    """For a second space whose coordinates all come later among the roots."""
    xp = namespace(first, second)
    arrays = {
        name: xp.concatenate([getattr(first, name), getattr(second, name)])
        for name in ("unit", "origin", "upper", "top", "endless")
    }
    counts = Counts(*(a + b for a, b in zip(first.counts, second.counts, strict=True)))
    return dataclasses.replace(first, counts=counts, powers=first.powers + second.powers, **arrays)

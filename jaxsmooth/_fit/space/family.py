"""The blocks that a family adds to a space: its parameters, and for ML the tilts.

A tilt is a linear term in the unpenalised coefficients, by which ML's search moves them.
"""

import dataclasses

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._fit.space.block import Block, Traits
from jaxsmooth._fit.space.space import Space
from jaxsmooth._fit.space.transforms import Affine, Sinh
from jaxsmooth._model.families.family import Family, Outcomes
from jaxsmooth._optimize.box import Role

_MOST_DISPERSION = 1e4  # times the largest weight, since a weight divides a gamma's dispersion
_AFFINE_BOUND = 50.0  # of u, for a parameter that is `origin + unit u`

_DISPERSION = Traits("log_dispersion", Role.REGULAR, Sinh, limit_at_zero=True)
_LIKELIHOOD = Traits("likelihood", Role.REGULAR, Affine)


def _dispersion_block(family: Family, outcomes: Outcomes) -> Block:
    """The square root of a dispersion. It has a power only if a fit may end at zero."""
    xp = namespace(outcomes)
    scale, may_vanish = family.dispersion_unit(outcomes)
    unit = scale + np.zeros(1)
    most = _MOST_DISPERSION * xp.maximum(outcomes.weights.max(), 1.0)
    return Block(_DISPERSION, unit, upper=xp.arcsinh(most**0.5 / unit), powers=(0.5 * may_vanish,))


def _affine_block(origin: Array, unit: Array) -> Block:
    return Block(_LIKELIHOOD, unit, upper=np.full(len(unit), _AFFINE_BOUND), origin=origin)


def family_space(family: Family, outcomes: Outcomes, start: Array, active: Array) -> Space:
    """The space of a family's parameters. `start` has their first values."""
    xp = namespace(outcomes, start, active)
    counts = family.counts
    blocks = []
    if counts.log_dispersion:
        blocks.append(_dispersion_block(family, outcomes))
    if counts.likelihood:
        origin = start[counts.log_dispersion :]
        blocks.append(_affine_block(origin, unit=xp.maximum(xp.abs(origin) / 10, 1.0)))
    return Space.of(blocks, active)


def straight_space(origin: Array, unit: Array, active: Scalar = 1.0) -> Space:
    """The space of parameters that are `origin + unit u`. They count as `likelihood` parameters."""
    return Space.of([_affine_block(origin, unit)], active)


def tilt_space(count: int, active: Array) -> Space:
    return straight_space(np.zeros(count), np.ones(count), active)


def joined_spaces(first: Space, second: Space) -> Space:
    """The first space, followed by the coordinates of a family's or of the tilts'."""
    if not second.blocks:
        return first
    xp = namespace(first, second)
    arrays = {
        name: xp.concatenate([getattr(first, name), getattr(second, name)])
        for name in ("unit", "origin", "upper", "top", "endless")
    }
    return dataclasses.replace(
        first, blocks=first.blocks + second.blocks, powers=first.powers + second.powers, **arrays
    )

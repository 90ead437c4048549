"""A model with crossed effects, taken apart into models with one random effect each.

Together these cost far less, and have their minimum and their curvature near the whole model's.
"""

import dataclasses
from collections.abc import Iterator

import jax
import numpy as np

from jaxsmooth._model.design import Design
from jaxsmooth._model.params import patterns
from jaxsmooth._solve.equations.reduce import pooled_forms
from jaxsmooth._solve.equations.system import System, Tier, by_group


def is_crossed(design: Design) -> bool:
    """Whether most dense columns belong to groupings that could be eliminated on their own."""
    return design.minor_grouped and not design.spectral and 3 * design.n_minor > 2 * design.n_dense


def _lone_tiers(design: Design, system: System, kept: np.ndarray) -> Iterator[Tier]:
    for tier in system.tiers:
        if tier.rest is not None:
            yield Tier(tier.own, tier.places, tier.rest[..., kept], turn=tier.turn)
        elif tier.sparse is not None:
            yield Tier(tier.own, tier.places, tier.sparse.others, turn=tier.turn)
    for i, span in design.minor_spans.items():
        own = np.arange(span.start, span.stop).reshape(design.groupings[i].n_groups, -1, 1)
        places = by_group(design, i, patterns(design)[i])
        yield Tier(system.corner[own, own.swapaxes(1, 2)], places, system.corner[own, kept])


def taken_apart(design: Design, system: System) -> list[System]:
    """For each grouping, the system without the others. For NumPy arrays only."""
    kept = np.r_[: design.n_penalized, design.first_free : design.n_dense + 1]
    bare = dataclasses.replace(
        system,
        corner=system.corner[kept[:, None], kept],
        places=system.places[kept],
        blocks=(),
        starts=(),
        penalized=system.penalized[kept],
        response=system.response[kept],
        overlap=jax.tree.map(lambda rows: rows[:, kept], system.overlap),
    )
    systems = (dataclasses.replace(bare, tiers=(t,)) for t in _lone_tiers(design, system, kept))
    return [pooled_forms(own).cheapest for own in systems]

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
from jaxsmooth._solve.equations.system import DiagonalBlock, System, by_group


def is_crossed(design: Design) -> bool:
    """Whether most dense columns belong to groupings that could be eliminated on their own."""
    return (
        design.crossed_are_grouped
        and not design.spectral
        and 3 * design.n_crossed > 2 * design.n_dense
    )


def _lone_tiers(design: Design, system: System, kept: np.ndarray) -> Iterator[DiagonalBlock]:
    for diagonal_block in system.diagonal_blocks:
        if diagonal_block.rest is not None:
            yield DiagonalBlock(
                diagonal_block.gram,
                diagonal_block.places,
                diagonal_block.rest[..., kept],
                turn=diagonal_block.turn,
            )
        elif diagonal_block.sparse is not None:
            yield DiagonalBlock(
                diagonal_block.gram,
                diagonal_block.places,
                diagonal_block.sparse.others,
                turn=diagonal_block.turn,
            )
    for i, span in design.crossed_spans.items():
        own = np.arange(span.start, span.stop).reshape(design.groupings[i].n_groups, -1, 1)
        places = by_group(design, i, patterns(design)[i])
        yield DiagonalBlock(
            system.dense_block[own, own.swapaxes(1, 2)], places, system.dense_block[own, kept]
        )


def taken_apart(design: Design, system: System) -> list[System]:
    """For each grouping, the system without the others. For NumPy arrays only."""
    kept = np.r_[: design.n_penalized, design.first_unpenalized : design.n_dense + 1]
    bare = dataclasses.replace(
        system,
        dense_block=system.dense_block[kept[:, None], kept],
        places=system.places[kept],
        blocks=(),
        starts=(),
        penalized=system.penalized[kept],
        response=system.response[kept],
        overlap=jax.tree.map(lambda rows: rows[:, kept], system.overlap),
    )
    systems = (
        dataclasses.replace(bare, diagonal_blocks=(t,)) for t in _lone_tiers(design, system, kept)
    )
    return [pooled_forms(own).cheapest for own in systems]

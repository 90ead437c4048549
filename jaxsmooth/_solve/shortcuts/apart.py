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


def _lone_blocks(design: Design, system: System, kept: np.ndarray) -> Iterator[DiagonalBlock]:
    """Each grouping as a diagonal block, with its products with the `kept` columns alone."""
    for block in system.diagonal_blocks:
        if block.rest is not None:
            yield DiagonalBlock(block.gram, block.places, block.rest[..., kept], turn=block.turn)
        elif block.sparse is not None:
            yield DiagonalBlock(block.gram, block.places, block.sparse.others, turn=block.turn)
    for i, span in design.crossed_spans.items():
        columns = np.arange(span.start, span.stop).reshape(design.groupings[i].n_groups, -1, 1)
        gram = system.dense_block[columns, columns.swapaxes(1, 2)]
        places = by_group(design, i, patterns(design)[i])
        yield DiagonalBlock(gram, places, system.dense_block[columns, kept])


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
    return [
        pooled_forms(dataclasses.replace(bare, diagonal_blocks=(block,))).cheapest
        for block in _lone_blocks(design, system, kept)
    ]

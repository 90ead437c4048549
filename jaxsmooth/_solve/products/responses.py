"""The moments that depend on y, for many responses on the same rows in one pass. NumPy only."""

import dataclasses
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import segment_sum
from jaxsmooth._backend.bands import Band
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._solve.products.collect import dense_blocks
from jaxsmooth._solve.products.cross_products import CrossProducts


class ResponseSums(NamedTuple):
    """These fields of `Moments`, of its tiers and of its pilot."""

    xy: Annotated[Array, "... dense"]
    yy: Array
    zy: tuple[Annotated[Array, "... groups width"], ...]
    shift: Annotated[Array, "... free"]
    y_norm: Array

    def within(self, cross_products: CrossProducts) -> CrossProducts:
        """The moments of one response, from those of any other."""
        diagonal_blocks = tuple(
            own._replace(zy=zy)
            for own, zy in zip(cross_products.diagonal_blocks, self.zy, strict=True)
        )
        pilot = cross_products.pilot._replace(shift=self.shift, y_norm=self.y_norm)
        return dataclasses.replace(
            cross_products, xy=self.xy, yy=self.yy, diagonal_blocks=diagonal_blocks, pilot=pilot
        )


def _times_band(responses: Array, band: Band, n_columns: int) -> Array:
    if band.start is None:
        return responses @ band.values
    total = np.zeros((len(responses), n_columns))
    for j, column in enumerate(band.values.T):
        total += segment_sum((responses * column).T, band.start + j, n_columns).T
    return total


def response_sums(
    design: Design, rows: Rows, responses: Annotated[Array, "responses rows"]
) -> ResponseSums:
    """For a design that has its `mix`, and white noise."""
    weights = np.ones(len(rows.y)) if rows.weights is None else rows.weights
    free = design.mixed(rows.inputs, len(rows.y))
    shift = (responses * weights) @ free
    rest = responses - shift @ free.T
    weighted = rest * weights
    xy, zy = [], []
    for block in dense_blocks(design, rows, banded=False, linked=False):
        xy.append(_times_band(weighted, block.band, block.n_columns))
    for i in design.nested:
        grouping = design.groupings[i]
        sums = _times_band(weighted, grouping.band(rows.groups[i]), grouping.size)
        zy.append(sums.reshape(len(responses), grouping.n_groups, grouping.width))
    yy, y_norm = (weighted * rest).sum(1), responses**2 @ weights
    return ResponseSums(np.concatenate(xy, axis=1), yy, tuple(zy), shift, y_norm)

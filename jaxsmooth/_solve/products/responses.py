"""The cross products that depend on y, for many responses on the same rows. For NumPy only."""

import dataclasses
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._solve.products.accumulate import SQUARES, weighted_products, with_responses
from jaxsmooth._solve.products.cross_products import CrossProducts
from jaxsmooth._solve.products.layout import columns_at


class ResponseSums(NamedTuple):
    """The fields of `CrossProducts`, its diagonal blocks and its pilot that have these names."""

    xy: Annotated[Array, "... dense"]
    yy: Array
    zy: tuple[Annotated[Array, "... groups width"], ...]
    shift: Annotated[Array, "... unpenalized"]
    y_norm: Array

    def within(self, cross_products: CrossProducts) -> CrossProducts:
        """The cross products of this one response, given those of any other on the same rows."""
        pairs = zip(cross_products.diagonal_blocks, self.zy, strict=True)
        return dataclasses.replace(
            cross_products,
            xy=self.xy,
            yy=self.yy,
            diagonal_blocks=tuple(sums._replace(zy=zy) for sums, zy in pairs),
            pilot=cross_products.pilot._replace(shift=self.shift, y_norm=self.y_norm),
        )


def response_sums(
    design: Design, rows: Rows, responses: Annotated[Array, "responses rows"]
) -> ResponseSums:
    """The sums of each response. The design must have its `mix`, and white noise."""
    n = len(rows.y)
    weights = np.ones(n) if rows.weights is None else rows.weights
    unpenalized = design.mixed(rows.inputs, n)
    shift = (responses * weights) @ unpenalized
    layout, bands = columns_at(design, rows, banded=False)
    chunk = with_responses(bands, rows.weights, (responses - shift @ unpenalized.T).T)
    pairs = [*layout.side_pairs(), SQUARES]
    # The rows are few, so they are one chunk.
    products = weighted_products(layout, pairs, [rows], lambda _: chunk, chunk, n)
    zy = [products.group_sides(i).transpose(2, 0, 1) for i in range(len(design.nested))]
    return ResponseSums(
        xy=np.ascontiguousarray(products.dense_sides().T),
        yy=products.by_pair[SQUARES],
        zy=tuple(map(np.ascontiguousarray, zy)),
        shift=shift,
        y_norm=responses**2 @ weights,
    )

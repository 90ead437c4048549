"""How much of each smooth's penalised columns is a straight line, which ML must leave out.

A spline is a line plus a bend, and any line can be moved from one to the other. That changes no
fit, and no criterion but ML, which takes the bend as random and the line as fixed. A bend that
holds some of the line is charged for variance that the fixed line then explains. So ML takes the
bend `B - F overlap`, where B has the penalised columns and F the unpenalised ones. Over the rows,
that is orthogonal to the line and the constant of the same term.
"""

import dataclasses
import functools
from typing import Annotated, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxsmooth._backend.arrays import namespace, positive_or, row_products, stop_gradient
from jaxsmooth._backend.bands import Band, add_cross
from jaxsmooth._backend.linalg import diagonal_matrix, diagonal_of, inverse
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, Piece, Rows
from jaxsmooth._solve.products.chunks import (
    Source,
    batches_of,
    chunk_size,
    fold_batches,
    weighted_rows,
)
from jaxsmooth._solve.products.cross_products import invert_unpenalized

_RIDGE = 1e-11


class _Products(NamedTuple):
    """Those of a piece's lines with themselves, the unpenalised columns, and the piece."""

    lines: Annotated[Array, "lines lines"]
    unpenalized: Annotated[Array, "lines unpenalized"]
    bend: Annotated[Array, "lines size"]


def _line_count(design: Design, piece: Piece) -> int:
    bases = [design.bases[i] for i in design.parts[piece.part]]
    return int(np.prod([basis.needs_constant + basis.n_unpenalized for basis in bases]))


def _lines(design: Design, piece: Piece, rows: Rows) -> Annotated[Array, "rows lines"]:
    """All products of the constant and the unpenalised functions of the piece's margins."""
    xp = namespace(design, rows)
    factors = []
    for i in design.parts[piece.part]:
        basis = design.bases[i]
        constant = xp.ones((len(rows.y), int(basis.needs_constant)))
        factors.append(xp.concatenate([constant, basis.unpenalized(rows.inputs[i])], axis=1))
    return functools.reduce(row_products, factors)


def _add_products(
    design: Design, total: tuple[Array, list[_Products]], rows: Rows
) -> tuple[Array, list[_Products]]:
    xp = namespace(design, total, rows)
    gram, by_piece = total
    unpenalized = design.mixed(rows.inputs, len(rows.y))
    sums = []
    for piece, earlier in zip(design.pieces, by_piece, strict=True):
        lines = _lines(design, piece, rows)
        weighted = weighted_rows(lines, rows.weights)
        band, transform = design.band(piece, rows.inputs)
        width = piece.size if transform is None else len(transform)
        bend = add_cross(xp.zeros((lines.shape[1], width)), Band(weighted), band)
        if transform is not None:
            bend = bend @ transform
        sums.append(
            _Products(
                earlier.lines + weighted.T @ lines,
                earlier.unpenalized + weighted.T @ unpenalized,
                earlier.bend + bend,
            )
        )
    return gram + weighted_rows(unpenalized, rows.weights).T @ unpenalized, sums


def _on_lines(products: _Products) -> Annotated[Array, "lines size"]:
    """The least squares coefficients of the piece's columns.

    A ridge penalty copes with lines that are redundant, and a second step takes its bias out again.
    """
    if not len(products.lines):
        return products.bend
    ridge = _RIDGE * positive_or(diagonal_of(stop_gradient(products.lines)))
    inverted, _ = inverse(products.lines + diagonal_matrix(ridge))
    first = inverted @ products.bend
    return first + inverted @ (products.bend - products.lines @ first)


def with_overlap(design: Design, source: Source) -> Design:
    """The design as ML needs it. This takes a pass over the rows, if there is a smooth."""
    n_unpenalized = len(design.unpenalized_parts)
    if not design.pieces or not n_unpenalized:
        return design
    xp = namespace(design)
    by_piece = []
    for piece in design.pieces:
        count = _line_count(design, piece)
        shapes = [(count, count), (count, n_unpenalized), (count, piece.size)]
        by_piece.append(_Products(*map(xp.zeros, shapes)))
    gram, by_piece = fold_batches(
        Partial(_add_products, design),
        (xp.zeros((n_unpenalized, n_unpenalized)), by_piece),
        batches_of(source),
        chunk_size(n_unpenalized + design.n_penalized),
    )
    inverted, _ = invert_unpenalized(design, gram)
    blocks = [inverted @ products.unpenalized.T @ _on_lines(products) for products in by_piece]
    return dataclasses.replace(design, overlap=namespace(blocks).concatenate(blocks, axis=1))

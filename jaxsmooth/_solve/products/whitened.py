"""The moments of rows whose noise is not white: whiten them, and then sum as usual."""

import dataclasses

import jax
from jax.tree_util import Partial

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, Lag, Rows
from jaxsmooth._solve.products.chunks import chunk_size, fold, weighted_rows
from jaxsmooth._solve.products.collect import collect
from jaxsmooth._solve.products.cross_products import CrossProducts, invert_unpenalized
from jaxsmooth._solve.products.pilot import Pilot


def rows_at(rows: Rows, positions: Array) -> Rows:
    """The columns and the response of some rows, without their weights."""
    xp, plain = namespace(rows, positions), Rows(rows.inputs, rows.groups, rows.y)
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[positions], plain)


def _add_gram(design: Design, total: Array, rows: Rows) -> Array:
    free = design.mixed(rows.inputs, len(rows.y))
    return total + weighted_rows(free, rows.weights).T @ free


def white_log_det(design: Design, rows: Rows) -> Array:
    """That of the unpenalised columns' Gram matrix, under the weights alone."""
    size, step = len(design.unpenalized_parts), Partial(_add_gram, design)
    gram = fold(step, namespace(design).zeros((size, size)), rows, chunk_size(size))
    return invert_unpenalized(design, gram)[1]


def whitened_cross_products(
    design: Design, rows: Rows, pilot: Pilot, unpenalized_log_det: Array | None = None
) -> CrossProducts:
    """Those of rows in memory, under the design's noise model. `free_log_det` may be known."""
    if design.noise is None or rows.noise is None:
        return collect(design, rows, pilot)
    weights, shares, log_det = design.noise.whitening(rows.noise, rows.weights, len(rows.y))
    plain, lag = rows._replace(noise=None), None
    if shares is not None and rows.noise.series is not None:
        lag = Lag(rows_at(rows, rows.noise.series.previous), shares)
    cross_products = collect(design, plain._replace(weights=weights, lag=lag), pilot)
    if unpenalized_log_det is None:
        unpenalized_log_det = white_log_det(design, plain)
    return dataclasses.replace(
        cross_products, unpenalized_log_det=unpenalized_log_det, noise_log_det=log_det
    )

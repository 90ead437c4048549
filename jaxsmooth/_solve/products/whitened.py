"""The cross products of rows whose noise is not white: whiten the rows, and then sum as usual."""

import dataclasses

import jax

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, Lag, Rows
from jaxsmooth._solve.products.collect import collect
from jaxsmooth._solve.products.cross_products import CrossProducts, invert_unpenalized
from jaxsmooth._solve.products.pilot import Pilot, unpenalized_gram


def rows_at(rows: Rows, positions: Array) -> Rows:
    """The columns and the response of some rows, without their weights."""
    xp = namespace(rows, positions)
    plain = Rows(rows.inputs, rows.groups, rows.y)
    return jax.tree.map(lambda leaf: xp.asarray(leaf)[positions], plain)


def white_log_det(design: Design, rows: Rows) -> Array:
    """The log determinant of the unpenalised columns' Gram matrix, under the weights alone."""
    assert design.mix is not None
    _, log_det = invert_unpenalized(design, unpenalized_gram(design, design.mix, [rows]))
    return log_det


def whitened_cross_products(
    design: Design, rows: Rows, pilot: Pilot, unpenalized_log_det: Array | None = None
) -> CrossProducts:
    """Those of rows in memory, under the design's noise. The `white_log_det` may be known."""
    if design.noise is None or rows.noise is None:
        return collect(design, rows, pilot)
    weights, shares, log_det = design.noise.whitening(rows.noise, rows.weights, len(rows.y))
    plain = rows._replace(noise=None)
    lag = None
    if shares is not None and rows.noise.series is not None:
        lag = Lag(rows_at(rows, rows.noise.series.previous), shares)
    cross_products = collect(design, plain._replace(weights=weights, lag=lag), pilot)
    if unpenalized_log_det is None:
        unpenalized_log_det = white_log_det(design, plain)
    return dataclasses.replace(
        cross_products, unpenalized_log_det=unpenalized_log_det, noise_log_det=log_det
    )

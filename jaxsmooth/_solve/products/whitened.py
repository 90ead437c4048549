"""The cross products of rows whose noise is not white: whiten the rows, and then sum as usual."""

import dataclasses

from jax.tree_util import Partial

from jaxsmooth._backend.arrays import namespace, taken
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, Lag, Rows
from jaxsmooth._model.noise.covariance import Noise
from jaxsmooth._solve.products.chunks import devices_for
from jaxsmooth._solve.products.collect import collect
from jaxsmooth._solve.products.cross_products import CrossProducts, invert_unpenalized
from jaxsmooth._solve.products.pilot import Pilot, unpenalized_gram
from jaxsmooth._solve.products.sent import Picked


def rows_at(rows: Rows, positions: Array) -> Rows:
    """The columns and the response of some rows, without their weights."""
    return taken(Rows(rows.inputs, rows.groups, rows.y), positions)


def white_log_det(design: Design, rows: Rows) -> Array:
    """The log determinant of the unpenalised columns' Gram matrix, under the weights alone."""
    assert design.mix is not None
    _, log_det = invert_unpenalized(design, unpenalized_gram(design, design.mix, [rows]))
    return log_det


def _whitened_rows(noise: Noise, rows: Rows) -> tuple[Rows, Array]:
    """The rows with the weights and the lag that make their noise white, and `log det Omega`."""
    assert rows.noise is not None
    weights, shares, log_det = noise.whitening(rows.noise, rows.weights, len(rows.y))
    lag = None
    if shares is not None and rows.noise.series is not None:
        lag = Lag(rows_at(rows, rows.noise.series.previous), shares)
    return rows._replace(weights=weights, noise=None, lag=lag), log_det


def _whitened_at(noise: Noise, rows: Rows, places: Array) -> Rows:
    """Some of the whitened rows. They and their predecessors are whitened as data of their own."""
    assert rows.noise is not None
    if rows.noise.series is None:
        return _whitened_rows(noise, taken(rows, places))[0]
    xp = namespace(places)
    own = xp.arange(len(places))
    both = taken(rows, xp.concatenate([places, rows.noise.series.previous[places]]))
    assert both.noise is not None and both.noise.series is not None
    series = both.noise.series._replace(previous=xp.tile(len(places) + own, 2))
    whitened, _ = _whitened_rows(noise, both._replace(noise=both.noise._replace(series=series)))
    return taken(whitened, own)


def whitened_cross_products(
    design: Design, rows: Rows, pilot: Pilot, unpenalized_log_det: Array | None = None
) -> CrossProducts:
    """Those of rows in memory, under the design's noise. The `white_log_det` may be known."""
    if design.noise is None or rows.noise is None:
        return collect(design, rows, pilot)
    whitened: Rows | Picked
    if devices_for(design, rows):
        whitened = Picked(Partial(_whitened_at, design.noise), rows, len(rows.y))
        log_det = design.noise.whitening(rows.noise, rows.weights, len(rows.y)).log_det
    else:
        whitened, log_det = _whitened_rows(design.noise, rows)
    cross_products = collect(design, whitened, pilot)
    if unpenalized_log_det is None:
        unpenalized_log_det = white_log_det(design, rows._replace(noise=None))
    return dataclasses.replace(
        cross_products, unpenalized_log_det=unpenalized_log_det, noise_log_det=log_det
    )

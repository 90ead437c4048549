"""The pilot: a light first pass that finds the unpenalised fit.

Taking that fit out of y keeps the residual sum of squares from cancelling.
"""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxsmooth._core.arrays import Array, namespace, positive_or, stop_gradient
from jaxsmooth._core.linalg import orthonormalizer
from jaxsmooth._moments.chunks import Source, batches_of, chunk_size, fold, weighted_rows
from jaxsmooth._moments.design import Design, Rows


class Pilot(NamedTuple):
    """What the first pass found. The moments are those of `y - free @ mix @ shift`."""

    shift: Array
    y_norm: Array  # the weighted sum of squares of y itself
    n: Array  # rows with weight
    log_weights: Array
    gram: Array  # of the unpenalised columns, before `mix`


def _pilot_step(design: Design, total: Any, rows: Rows) -> Any:
    xp, weights = namespace(design, rows), rows.weights
    free = design.free(rows.inputs, len(rows.y))
    left = weighted_rows(free, weights)
    y = rows.y if weights is None else rows.y * weights
    n = float(len(y)) if weights is None else (weights > 0).sum(dtype=float)
    log_weights = 0.0 if weights is None else xp.log(positive_or(weights)).sum()
    sums = (left.T @ free, rows.y @ left, y @ rows.y, n, log_weights)
    return tuple(old + new for old, new in zip(total, sums, strict=True))


def run_pilot(design: Design, source: Source) -> tuple[Design, Pilot]:
    """The design with its unpenalised columns made orthonormal, and the fit of y on them."""
    width = len(design.free_parts)
    total = (np.zeros((width, width)), np.zeros(width), *np.zeros(3))
    for rows in batches_of(source):
        total = fold(_pilot_step, design, total, rows, chunk_size(width))
    gram, xy, y_norm, n = stop_gradient(total[:4])
    mix = orthonormalizer(gram)
    return dataclasses.replace(design, mix=mix), Pilot(xy @ mix, y_norm, n, total[4], gram)

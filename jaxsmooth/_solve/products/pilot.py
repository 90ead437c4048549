"""The pilot: a light first pass that finds the unpenalised fit.

Taking that fit out of y keeps the residual sum of squares from cancelling.
"""

import dataclasses
import functools
from typing import Annotated, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._backend.linalg import orthonormalizer
from jaxsmooth._backend.loops import mended_if
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._solve.products.chunks import (
    Source,
    batches_of,
    chunk_size,
    fold_batches,
    weighted_rows,
)
from jaxsmooth._solve.products.collinear import careful_mix, is_doubtful, preconditioner


class Pilot(NamedTuple):
    """What the first pass found. The moments are those of `y - free @ mix @ shift`."""

    shift: Annotated[Array, "free"]
    y_norm: Array  # the weighted sum of squares of y itself
    n: Array  # rows with weight
    log_weights: Array
    gram: Annotated[Array, "free free"]  # of the unpenalised columns, before `mix`


class _Sums(NamedTuple):
    gram: Annotated[Array, "free free"]
    xy: Annotated[Array, "free"]
    y_norm: Array
    n: Array
    log_weights: Array


def _pilot_step(design: Design, total: _Sums, rows: Rows) -> _Sums:
    xp, weights = namespace(design, rows), rows.weights
    free = design.unpenalized(rows.inputs, len(rows.y))
    left = weighted_rows(free, weights)
    y = rows.y if weights is None else rows.y * weights
    return _Sums(
        total.gram + left.T @ free,
        total.xy + rows.y @ left,
        total.y_norm + y @ rows.y,
        total.n + (float(len(y)) if weights is None else (weights > 0).sum(dtype=float)),
        total.log_weights + (0.0 if weights is None else xp.log(positive_or(weights)).sum()),
    )


def _second_step(design: Design, first: Array, total: Array, rows: Rows) -> Array:
    free = design.unpenalized(rows.inputs, len(rows.y)) @ first
    return total + weighted_rows(free, rows.weights).T @ free


def _second_pass(design: Design, source: Source, gram: Array) -> Array:
    first, batches = preconditioner(gram), map(stop_gradient, batches_of(source))
    step = Partial(_second_step, design, first)
    return careful_mix(gram, first, fold_batches(step, 0 * gram, batches, chunk_size(len(gram))))


def run_pilot(design: Design, source: Source) -> tuple[Design, Pilot]:
    """The design with its unpenalised columns made orthonormal, and the fit of y on them."""
    xp, n_unpenalized = namespace(design), len(design.unpenalized_parts)
    total = _Sums(xp.zeros((n_unpenalized, n_unpenalized)), xp.zeros(n_unpenalized), *np.zeros(3))
    step = Partial(_pilot_step, design)
    total = fold_batches(step, total, batches_of(source), chunk_size(n_unpenalized))
    # The fit does not depend on the shift or on `mix`, so neither needs a derivative.
    held = stop_gradient(total)
    mix = orthonormalizer(held.gram)
    # A constant and one centred column are far from collinear, so a trace does without the loop.
    if n_unpenalized > (1 if namespace(held) is np else 2 * design.constant):
        careful = functools.partial(_second_pass, stop_gradient(design), source)
        mix = mended_if(is_doubtful(held.gram, mix), careful, held.gram, mix)
    pilot = Pilot(held.xy @ mix, held.y_norm, held.n, total.log_weights, held.gram)
    return dataclasses.replace(design, mix=mix), pilot

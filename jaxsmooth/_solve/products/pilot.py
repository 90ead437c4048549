"""The pilot: a light first pass over the rows, which fits y on the unpenalised columns alone.

It makes those columns orthonormal. Taking their fit out of y then keeps the residual sum of squares
from cancelling.
"""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Annotated, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._backend.linalg import orthonormalizer
from jaxsmooth._backend.loops import mended_if
from jaxsmooth._backend.types import Array, Scalar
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
    """What the first pass found. The cross products are of `y - unpenalized @ mix @ shift`."""

    shift: Annotated[Array, "unpenalized"]
    y_norm: Array  # the weighted sum of squares of y itself
    n: Array  # rows with weight
    log_weights: Array  # the sum of the logs of their weights
    gram: Annotated[Array, "unpenalized unpenalized"]  # of those columns, before `mix`


class _Sums(NamedTuple):
    gram: Annotated[Array, "unpenalized unpenalized"]
    xy: Annotated[Array, "unpenalized"]
    y_norm: Array
    n: Array
    log_weights: Array


def _pilot_step(design: Design, total: _Sums, rows: Rows) -> _Sums:
    columns = design.unpenalized(rows.inputs, len(rows.y))
    weighted = weighted_rows(columns, rows.weights)
    n: Scalar = float(len(rows.y))
    log_weights: Scalar = 0.0
    weighted_y = rows.y
    if rows.weights is not None:
        n = (rows.weights > 0).sum(dtype=float)
        log_weights = namespace(design, rows).log(positive_or(rows.weights)).sum()
        weighted_y = rows.y * rows.weights
    return _Sums(
        total.gram + weighted.T @ columns,
        total.xy + rows.y @ weighted,
        total.y_norm + weighted_y @ rows.y,
        total.n + n,
        total.log_weights + log_weights,
    )


def _add_gram(design: Design, mix: Array, total: Array, rows: Rows) -> Array:
    columns = design.unpenalized(rows.inputs, len(rows.y)) @ mix
    return total + weighted_rows(columns, rows.weights).T @ columns


def unpenalized_gram(design: Design, mix: Array, batches: Iterable[Rows]) -> Array:
    """The weighted Gram matrix of the unpenalised columns times `mix`."""
    zero = namespace(design, mix).zeros(mix.shape)
    return fold_batches(Partial(_add_gram, design, mix), zero, batches, chunk_size(len(mix)))


def _second_pass(design: Design, source: Source, gram: Array) -> Array:
    first = preconditioner(gram)
    second = unpenalized_gram(design, first, map(stop_gradient, batches_of(source)))
    return careful_mix(gram, first, second)


def run_pilot(design: Design, source: Source) -> tuple[Design, Pilot]:
    """The design with its unpenalised columns made orthonormal, and the fit of y on them."""
    xp = namespace(design)
    count = len(design.unpenalized_parts)
    total = _Sums(xp.zeros((count, count)), xp.zeros(count), *np.zeros(3))
    step = Partial(_pilot_step, design)
    total = fold_batches(step, total, batches_of(source), chunk_size(count))
    # The fit does not depend on the shift or on `mix`, so neither needs a derivative.
    held = stop_gradient(total)
    mix = orthonormalizer(held.gram)
    # A constant and one centred column are far from collinear, so a trace does without the loop.
    surely_apart = 1 if namespace(held) is np else 2 * design.constant
    if count > surely_apart:
        careful = functools.partial(_second_pass, stop_gradient(design), source)
        mix = mended_if(is_doubtful(held.gram, mix), careful, held.gram, mix)
    pilot = Pilot(held.xy @ mix, held.y_norm, held.n, total.log_weights, held.gram)
    return dataclasses.replace(design, mix=mix), pilot

"""The curve and the fitted value of each row, from the coefficients."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxsmooth._core.arrays import Array, namespace
from jaxsmooth._effects.grouping import Groups
from jaxsmooth._moments.chunks import chunk_size, per_row
from jaxsmooth._moments.design import Design, piece_spans


def _chunk_values(fixed: Any, rows: Any) -> tuple[Array, Array]:
    (design, coefficients, effects), (inputs, groups, anchor) = fixed, rows
    xp = namespace(fixed, rows)
    eta = design.free(inputs, len(anchor)) @ coefficients[design.n_penalized :]
    for piece, span in zip(design.pieces, piece_spans(design), strict=True):
        band, transform = design.band(piece, inputs)
        own = coefficients[span]
        eta = eta + band.times(own if transform is None else transform @ own)
    total = eta
    for grouping, members, effect in zip(design.groupings, groups, effects, strict=True):
        if members is not None:
            own = xp.take(effect, members.codes, axis=0, mode="clip")
            value = own[:, 0] if grouping.intercept else 0.0
            if members.covariates is not None:
                value = value + (own[:, int(grouping.intercept) :] * members.covariates).sum(1)
            total = total + xp.where(members.codes < 0, 0.0, value)
    return eta, total


def row_values(
    design: Design,
    coefficients: Array,
    effects: tuple[Array, ...],
    inputs: Sequence[Array],
    groups: Groups | None,
    n: int | None = None,
) -> tuple[Array, Array]:
    """`eta(x)` and `eta(x) + Z b` for each row."""
    groups = (None,) * len(effects) if groups is None else tuple(groups)
    if n is None:
        n = len(inputs[0]) if inputs else next(len(m.codes) for m in groups if m is not None)
    rows = (tuple(inputs), groups, np.zeros(n, bool))
    size = chunk_size(design.n_penalized + len(design.free_parts))
    return per_row(_chunk_values, (design, coefficients, effects), rows, size)

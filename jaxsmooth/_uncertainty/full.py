"""Variances that allow for the error of the tuned parameters.

The model is solved again on both sides of the fit, along each principal axis of the likelihood,
at the nodes of a three-point normal quadrature. Unlike a derivative, that also sees a parameter at
zero, where nothing changes to first order.
"""

import dataclasses
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._core.arrays import positive_or
from jaxsmooth._core.memory import check_bytes
from jaxsmooth._core.types import Array
from jaxsmooth._equations.status import Status
from jaxsmooth._record import FitRecord
from jaxsmooth._uncertainty.twin import remembered
from jaxsmooth._uncertainty.vicinity import spare_rows, vicinity_of

_RISE = 3.0  # of the deviance at a node, which then has the weight 1 / 6
_FARTHEST = 4.0  # in u: a factor of 50 in an sd
_SKEW = 1 / 3  # between the nodes of a chi-square, its df seem lower by this much
_KEPT = 0.25  # the share of a fit's memory that its posterior takes


class Belief(NamedTuple):
    mean: Annotated[Array, "rows"]
    variance: Annotated[Array, "rows"]


@remembered("Weighing the parameters")
def _nodes(record: FitRecord) -> list[tuple[FitRecord, FitRecord]]:
    estimates = record.estimates
    if not (record.tuned and estimates.design.n_params) or estimates.status == Status.EXACT_FIT:
        return []
    near = vicinity_of(record)
    count = 2 * int(near.movable.sum())
    check_bytes(
        count * _KEPT * estimates.design.bytes_needed(sparse=True),
        f"It solves the model at {count:,} other sets of parameters.",
        'uncertainty="full"',
    )
    nodes = [dataclasses.replace(record, estimates=near.at(u)) for u in near.rim(_RISE, _FARTHEST)]
    return list(zip(nodes[: count // 2], nodes[count // 2 :], strict=True))


def widened(
    record: FitRecord, own: Belief, belief_at: Callable[[FitRecord], Belief]
) -> tuple[Array, Array]:
    """From the belief of a fit by REML, the variance and the degrees of freedom of a t interval.

    What the nodes move an estimate by adds to its variance. If its variance rises on one side and
    falls on the other, that lowers the df, as in Satterthwaite's rule. If it rises on both sides,
    that adds too.
    """
    variance, doubt = own.variance, np.zeros(len(own.mean))
    for pair in _nodes(record):
        one, other = map(belief_at, pair)
        moves = ((one.mean - own.mean) ** 2 + (other.mean - own.mean) ** 2) / 2
        growth = np.maximum(np.minimum(one.variance, other.variance) - own.variance, 0.0)
        variance = variance + (moves + growth) / _RISE
        logs = np.log(positive_or(one.variance, 1e-300) / positive_or(other.variance, 1e-300))
        doubt += logs**2 / (4 * _RISE)
    inverse = 1 / spare_rows(record) + doubt / (2 + _SKEW * doubt)
    return variance, 1 / np.clip(inverse, 1e-15, 1.0)

"""Variances that allow for the error of the tuned parameters.

The model is solved again on both sides of the fit, along each principal axis of the likelihood,
at the nodes of a three-point normal quadrature. Unlike a derivative, that also sees a parameter at
zero, where nothing changes to first order.

With a family, ML maximises its likelihood over the unpenalised coefficients too. Their error is
then that of this likelihood, as in the table of coefficients, and not that of the posterior.
"""

import dataclasses
from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import positive_or
from jaxsmooth._backend.linalg import eigh
from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.objectives.mode_surface import settled_at
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._post.uncertainty.local_likelihood import (
    LEAST_CURVATURE,
    Axes,
    LocalFamilyLikelihood,
    LocalLikelihood,
    local_likelihood_of,
    spare_rows,
)
from jaxsmooth._post.uncertainty.reml_refit import by_reml, remembered
from jaxsmooth._solve.laplace.tilts import tilt_count, unpenalized_information

_RISE = 3.0  # of the deviance at a node, which then has the weight 1 / 6
_FARTHEST = 4.0  # in u: a factor of 50 in an sd
_NUDGE = 1e-3  # in u, of the difference that gives a slope in the unpenalised coefficients
_SKEW = 1 / 3  # between the nodes of a chi-square, its df seem lower by this much
_KEPT = 0.25  # the share of a fit's memory that its posterior takes


class Belief(NamedTuple):
    mean: Annotated[Array, "rows"]
    variance: Annotated[Array, "rows"]


class _Nodes(NamedTuple):
    pairs: list[tuple[FitRecord, FitRecord]]  # on both sides, along each axis of the parameters
    # A nudge along each axis of the unpenalised coefficients, and how far the variance along that
    # axis is above the posterior's.
    tilted: list[tuple[FitRecord, float]]


def _has_tilts(record: FitRecord) -> bool:
    design = record.estimates.design
    return design.family is not None and tilt_count(design, record.criterion) > 0


def full_source(record: FitRecord) -> FitRecord:
    """The fit that full intervals come from.

    That is the one by REML, whose variances are the least biased. But where Laplace's approximation
    is at work, ML's coefficients are a different answer, which REML's limits need not surround.
    """
    return record if _has_tilts(record) else by_reml(record)


def _split_axes(near: LocalLikelihood) -> tuple[Axes, Axes]:
    """The axes of the tilts; and those of the parameters, along which the tilts stay at their best.

    The errors along all of them are independent.
    """
    tilts = near.tilts[near.movable]
    identity = np.eye(len(tilts))
    curvature, directions = near.principal_axes(identity[tilts])
    seen = curvature > LEAST_CURVATURE
    of_tilts = Axes(curvature[seen], directions[seen])
    along = of_tilts.directions[:, near.movable]
    following = (near.hessian[~tilts] @ along.T / of_tilts.curvature) @ along
    return of_tilts, near.principal_axes(identity[~tilts] - following)


def _excess_variances(near: LocalFamilyLikelihood, of_tilts: Axes) -> tuple[Array, Array]:
    """The tilts' covariance less that which the posterior implies, as eigenvalues and axes."""
    objective = settled_at(near.surface, near.center)
    cov_params = near.space.cov_params(near.center)
    inner = objective.inner.at(cov_params)
    assert inner.lean is not None
    information, vectors = unpenalized_information(inner, cov_params, objective.mode)
    lean = inner.lean[inner.design.first_unpenalized : -1] @ of_tilts.directions[:, near.tilts].T
    # How far a unit along each axis moves the coefficients, in posterior sds.
    moves = vectors.T @ lean / np.sqrt(information)[:, None]
    excess, turns = eigh(np.diag(2 / of_tilts.curvature) - np.linalg.inv(moves.T @ moves))
    return excess, turns.T @ of_tilts.directions


@remembered("Weighing the parameters")
def _nodes(record: FitRecord) -> _Nodes:
    estimates = record.estimates
    uncertain = (record.tuned and estimates.design.n_params) or _has_tilts(record)
    if not uncertain or estimates.status == Status.EXACT_FIT:
        return _Nodes([], [])
    near = local_likelihood_of(record.bare)
    count = int(near.movable.sum() + (near.movable & ~near.tilts).sum())
    check_bytes(
        count * _KEPT * estimates.design.bytes_needed(sparse=True),
        f"It solves the model at {count:,} other sets of parameters.",
        'uncertainty="full"',
    )

    def solved(points: Array) -> list[FitRecord]:
        return [dataclasses.replace(record, estimates=near.at(u)) for u in points]

    of_tilts, of_parameters = _split_axes(near)
    ahead, behind = map(solved, np.split(near.rim(of_parameters, _RISE, _FARTHEST), 2))
    pairs = list(zip(ahead, behind, strict=True))
    if not (isinstance(near, LocalFamilyLikelihood) and len(of_tilts.curvature)):
        return _Nodes(pairs, [])
    excess, directions = _excess_variances(near, of_tilts)
    tilted = solved(near.center + _NUDGE * directions)
    return _Nodes(pairs, list(zip(tilted, excess.tolist(), strict=True)))


def widened(
    record: FitRecord, at_fit: Belief, belief_at: Callable[[FitRecord], Belief]
) -> tuple[Array, Array]:
    """From the belief of a `full_source`, the variance and the degrees of freedom of a t interval.

    What the nodes move an estimate by adds to its variance. If its variance rises on one side and
    falls on the other, that lowers the df, as in Satterthwaite's rule. If it rises on both sides,
    that adds too.
    """
    nodes = _nodes(record)
    variance = at_fit.variance
    log_variance_error = np.zeros(len(at_fit.mean))  # its square
    for tilted, excess in nodes.tilted:
        variance = variance + excess * ((belief_at(tilted).mean - at_fit.mean) / _NUDGE) ** 2
    for pair in nodes.pairs:
        ahead, behind = map(belief_at, pair)
        moves = ((ahead.mean - at_fit.mean) ** 2 + (behind.mean - at_fit.mean) ** 2) / 2
        growth = np.maximum(np.minimum(ahead.variance, behind.variance) - at_fit.variance, 0.0)
        variance = variance + (moves + growth) / _RISE
        ratio = positive_or(ahead.variance, 1e-300) / positive_or(behind.variance, 1e-300)
        log_variance_error += np.log(ratio) ** 2 / (4 * _RISE)
    inverse_df = 1 / spare_rows(record.bare) + log_variance_error / (2 + _SKEW * log_variance_error)
    return variance, 1 / np.clip(inverse_df, 1e-15, 1.0)

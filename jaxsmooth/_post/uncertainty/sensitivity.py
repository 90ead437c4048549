"""What the error of the tuned parameters does to estimates and variances, by the delta method."""

from collections.abc import Callable
from typing import Annotated, Any, NamedTuple, TypeAlias

import numpy as np

from jaxsmooth._backend.linalg import eigh
from jaxsmooth._backend.types import Array
from jaxsmooth._optimize.hessian import displaced, hessian_by_differences
from jaxsmooth._post.uncertainty.local_likelihood import (
    LEAST_CURVATURE,
    STEP,
    LocalFamilyLikelihood,
    LocalLikelihood,
)
from jaxsmooth._solve.laplace.tilts import unpenalized_information

_Reader: TypeAlias = Callable[[Array], Array]  # of u


class Sensitivity(NamedTuple):
    """Loadings on independent standard normal errors of the parameters.

    The values have theirs only if the unpenalised coefficients are among those parameters, as with
    ML's tilts. The loadings then make up the values' whole error.
    """

    of_log_variances: Annotated[Array, "errors rows"]
    of_values: Annotated[Array, "_ rows"] | None


class _Reading(NamedTuple):
    """What is differentiated. Each field may have a leading axis of points."""

    gradient: Array  # of the deviance, in the coordinates that are inside
    log_variances: Array
    values: Array


def _on_either_side(
    near: LocalLikelihood, rows: Array, log_variances: _Reader
) -> tuple[_Reading, _Reading, Array]:
    """The readings ahead and behind along each coordinate that is inside, and their distances.

    One side will do for a tilt, in which the criterion is all but quadratic, and must do where
    each point is costly.
    """

    def read(u: Array) -> _Reading:
        _, gradients = near.surface.values_and_gradients(u[None])
        logs = log_variances(u)
        values = rows @ near.at(u).coefficients if near.tilts.any() else 0 * logs
        return _Reading(gradients[0, near.inside], logs, values)

    cost = near.surface.cost
    is_costly = cost.is_large
    if not isinstance(near, LocalFamilyLikelihood):
        is_costly = cost.has_dear_hessian(len(near.center))
    one_sided = near.tilts | is_costly
    steps = np.where(one_sided, STEP / 10, STEP)
    at_center = read(near.center) if one_sided.any() else None
    ahead = []
    behind = []
    for axis in np.flatnonzero(near.inside):
        ahead.append(read(displaced(near.center, steps)[axis]))
        behind.append(at_center if one_sided[axis] else read(displaced(near.center, -steps)[axis]))
    widths = np.where(one_sided, steps, 2 * steps)[near.inside]
    return _stacked(ahead), _stacked(behind), widths


def _stacked(readings: list[Any]) -> _Reading:
    return _Reading(*map(np.stack, zip(*readings, strict=True)))


def _separated_errors(near: LocalFamilyLikelihood) -> Annotated[Array, "_ coefficients"]:
    """No tilt moves the coefficients in a separated direction, so the posterior's error stands."""
    objective = near.surface.objective
    design = near.estimates.design
    inner = objective.inner
    cov_params = near.space.cov_params(near.center)
    assert inner.lean is not None and design.mix is not None
    information, directions = unpenalized_information(
        inner.at(cov_params), cov_params, objective.mode
    )
    steps = np.pad(design.mix @ directions / information**0.5, ((design.n_penalized, 0), (0, 0)))
    return steps.T[~inner.lean.any(0)]


def sensitivity(
    near: LocalLikelihood, rows: Array, log_variances: _Reader, smooth: Array
) -> Sensitivity:
    """For linear functions of the coefficients.

    The variance of a `smooth` term's row holds theta, at another value of which it means something
    else. It holds the lambdas too, as the test of a smooth allows for their choice in other ways.
    """
    if not near.inside.any():
        return Sensitivity(np.zeros((0, len(rows))), None)
    ahead, behind, widths = _on_either_side(near, rows, log_variances)
    log_slopes = (ahead.log_variances - behind.log_variances) / widths[:, None]
    log_slopes[near.space.kind("theta", "log_lambda")[near.inside]] *= ~smooth
    curvature, vectors = eigh(hessian_by_differences(ahead.gradient, behind.gradient, widths))
    curved = curvature > LEAST_CURVATURE
    errors = (vectors[:, curved] * (2 / curvature[curved]) ** 0.5).T
    tilts = near.tilts[near.inside]
    tilts_are_curved = (vectors[tilts][:, ~curved] ** 2).sum() < LEAST_CURVATURE
    if isinstance(near, LocalFamilyLikelihood) and tilts.any() and tilts_are_curved:
        value_slopes = (ahead.values - behind.values) / widths[:, None]
        of_values = np.r_[errors @ value_slopes, _separated_errors(near) @ rows.T]
        if np.isfinite(of_values).all():
            return Sensitivity(errors @ log_slopes, of_values)
    return Sensitivity(errors @ log_slopes, None)

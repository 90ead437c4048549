"""What the error of the tuned parameters does to estimates and variances, by the delta method."""

from collections.abc import Callable
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from jaxsmooth._backend.arrays import namespace, taken
from jaxsmooth._backend.linalg import eigh
from jaxsmooth._backend.loops import may_hold, only_if, stacked
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._optimize.hessian import hessian_by_differences
from jaxsmooth._post.uncertainty.local_likelihood import (
    LEAST_CURVATURE,
    STEP,
    LocalFamilyLikelihood,
    LocalLikelihood,
)
from jaxsmooth._solve.laplace.tilts import unpenalized_information

_Reader: TypeAlias = Callable[[LocalLikelihood, Array], Array]  # of the likelihood, at u


class Sensitivity(NamedTuple):
    """Loadings on independent standard normal errors of the parameters.

    The values have theirs only if the unpenalised coefficients are among those parameters, as with
    ML's tilts. The loadings then make up the values' whole error, if it `has_values`.
    """

    of_log_variances: Annotated[Array, "errors rows"]
    of_values: Annotated[Array, "_ rows"] | None = None
    has_values: Flag = False


class _Reading(NamedTuple):
    """What is differentiated. Each field may have a leading axis of coordinates."""

    gradient: Array  # of the deviance
    log_variances: Array
    values: Array


def _on_either_side(
    near: LocalLikelihood, rows: Array, log_variances: _Reader | None
) -> tuple[_Reading, _Reading, Array]:
    """The readings ahead and behind along each coordinate, and their distances.

    Those along a coordinate that is not inside mean nothing. One side will do for a tilt, in which
    the criterion is all but quadratic, and must do where each point is costly.
    """
    xp = namespace(near.center, near.inside)
    count = len(near.center)
    cost = near.surface.cost
    is_costly = cost.is_large
    if not isinstance(near, LocalFamilyLikelihood):
        is_costly = cost.has_dear_hessian(count)
    one_sided = near.tilts | is_costly
    steps = np.where(one_sided, STEP / 10, STEP)
    moves, places = np.unique(
        np.r_[np.diag(steps), np.diag(-steps * ~one_sided)] + 0.0, axis=0, return_inverse=True
    )
    is_read = (((moves != 0) & near.inside) | ~moves.any(1, keepdims=True)).any(1)
    nothing = _Reading(np.zeros(count), np.zeros(len(rows)), np.zeros(len(rows)))

    def read(u: Array) -> _Reading:
        here = near.only_at(u)
        _, gradients = here.surface.values_and_gradients(u[None])
        logs = nothing.log_variances if log_variances is None else log_variances(here, u)
        values = rows @ here.at(u).coefficients if near.tilts.any() else nothing.values
        return _Reading(gradients[0], logs, values)

    def read_if_wanted(i: Array) -> _Reading:
        return only_if(is_read[i], lambda: read(near.center + xp.asarray(moves)[i]), nothing)

    readings = stacked(read_if_wanted, xp.arange(len(moves)))
    ahead, behind = (taken(readings, side) for side in places.reshape(2, count))
    return ahead, behind, np.where(one_sided, steps, 2 * steps)


def _separated_errors(near: LocalFamilyLikelihood) -> Annotated[Array, "_ coefficients"]:
    """No tilt moves the coefficients in a separated direction, so the posterior's error stands."""
    xp = namespace(near.center)
    design = near.estimates.design
    inner = near.objective.inner
    cov_params = near.space.cov_params(near.center)
    assert inner.lean is not None and design.mix is not None
    information, directions = unpenalized_information(
        inner.at(cov_params), cov_params, near.objective.mode
    )
    steps = xp.where((inner.lean != 0).any(0), 0.0, design.mix @ directions / information**0.5)
    return xp.pad(steps, ((design.n_penalized, 0), (0, 0))).T


def sensitivity(
    near: LocalLikelihood, rows: Array, log_variances: _Reader | None, smooth: Array
) -> Sensitivity:
    """For linear functions of the coefficients.

    The variance of a `smooth` term's row holds theta, at another value of which it means something
    else. It holds the lambdas too, as the test of a smooth allows for their choice in other ways.
    """
    inside = near.inside
    if not (len(inside) and may_hold(inside.any())):
        return Sensitivity(np.zeros((0, len(rows))))
    xp = namespace(near.center, inside)
    ahead, behind, widths = _on_either_side(near, rows, log_variances)

    def slopes(higher: Array, lower: Array, is_moved: Array) -> Array:
        return xp.where(is_moved, (higher - lower) / widths[:, None], 0.0)

    is_held = near.space.kind("theta", "log_lambda")[:, None] & smooth
    log_slopes = slopes(ahead.log_variances, behind.log_variances, inside[:, None] & ~is_held)
    hessian = hessian_by_differences(ahead.gradient, behind.gradient, widths)
    curvature, vectors = eigh(xp.where(inside & inside[:, None], hessian, np.eye(len(inside))))
    curved = curvature > LEAST_CURVATURE
    errors = (vectors * (2 / xp.where(curved, curvature, np.inf)) ** 0.5).T
    if not (isinstance(near, LocalFamilyLikelihood) and near.tilts.any()):
        return Sensitivity(errors @ log_slopes)
    value_slopes = slopes(ahead.values, behind.values, inside[:, None])
    of_values = xp.concatenate([errors @ value_slopes, _separated_errors(near) @ rows.T])
    tilts_are_curved = (vectors**2 * (near.tilts[:, None] & ~curved)).sum() < LEAST_CURVATURE
    has_values = (near.tilts & inside).any() & tilts_are_curved & xp.isfinite(of_values).all()
    return Sensitivity(errors @ log_slopes, of_values, has_values)

"""What the error of the tuned parameters does to estimates and variances, by the delta method."""

from collections.abc import Callable, Iterator
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from jaxsmooth._backend.linalg import eigh
from jaxsmooth._backend.types import Array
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

    The values have theirs only if the free coefficients are among those parameters, as with ML's
    tilts. They then make up the values' whole error.
    """

    of_log_variances: Annotated[Array, "errors rows"]
    of_values: Annotated[Array, "_ rows"] | None


def _differences(
    near: LocalLikelihood, rows: Array, log_variances: _Reader
) -> Iterator[np.ndarray]:
    """Along each coordinate that is inside: the derivatives of the gradient, and of the rows'.

    One side will do for a tilt, in which the criterion is all but quadratic, and must do where
    each point is costly.
    """

    def read(step: Array) -> tuple[Array, Array, Array]:
        u = near.center + step
        gradient, logs = near.surface.slopes(u[None])[1][0], log_variances(u)
        return gradient, logs, rows @ near.at(u).coefficients if near.tilts.any() else 0 * logs

    steps, changes = STEP * np.eye(len(near.center)), []
    one_sided = near.tilts | near.surface.large | near.surface.secants
    here = read(0 * near.center) if one_sided.any() else None
    for axis in np.flatnonzero(near.inside):
        if here is None or not one_sided[axis]:
            pairs, length = zip(read(steps[axis]), read(-steps[axis]), strict=True), 2 * STEP
        else:
            pairs, length = zip(read(steps[axis] / 10), here, strict=True), STEP / 10
        changes.append([(above - below) / length for above, below in pairs])
    return map(np.stack, zip(*changes, strict=True))


def _separated_errors(near: LocalFamilyLikelihood) -> Annotated[Array, "_ coefficients"]:
    """No tilt moves the coefficients in a separated direction, so the posterior's error stands."""
    objective, design = near.surface.objective, near.estimates.design
    inner, cov_params = objective.inner, near.space.cov_params(near.center)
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
    hessian, logs, values = _differences(near, rows, log_variances)
    logs[near.space.kind("theta", "log_lambda")[near.inside]] *= ~smooth
    curvature, vectors = eigh((hessian[:, near.inside] + hessian[:, near.inside].T) / 2)
    kept, tilts = curvature > LEAST_CURVATURE, near.tilts[near.inside]
    errors, whole = (vectors[:, kept] * (2 / curvature[kept]) ** 0.5).T, None
    maximal = (vectors[tilts][:, ~kept] ** 2).sum() < LEAST_CURVATURE
    if isinstance(near, LocalFamilyLikelihood) and tilts.any() and maximal:
        whole = np.r_[errors @ values, _separated_errors(near) @ rows.T]
        whole = whole if np.isfinite(whole).all() else None
    return Sensitivity(errors @ logs, whole)

"""What the error of the tuned parameters does to a quantity, by the delta method."""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Annotated, NamedTuple, TypeAlias

import numpy as np

from jaxsmooth._core.linalg import eigh
from jaxsmooth._core.types import Array
from jaxsmooth._equations.estimates import Estimates
from jaxsmooth._laplace.tilts import free_information
from jaxsmooth._uncertainty.vicinity import LEAST_CURVATURE, STEP, FamilyVicinity, Vicinity

_Reader: TypeAlias = Callable[[Estimates], Array]


class Sensitivity(NamedTuple):
    """The loadings of some quantities on independent standard normal errors of the parameters.

    They are `complete` if the free coefficients are among those parameters.
    """

    loadings: Annotated[np.ndarray, "errors ..."]
    complete: bool


def _differences(near: Vicinity, read: _Reader) -> Iterator[np.ndarray]:
    """The derivatives of the gradient, and of what is read, along each coordinate that is inside.

    The criterion is all but quadratic in a tilt, and they may be many, so one side will do.
    """

    def both(step: Array) -> tuple[Array, Array]:
        u = near.center + step
        return near.surface.slopes(u[None])[1][0], read(near.at(u, solved=False))

    steps, changes = STEP * np.eye(len(near.center)), []
    here = both(0 * near.center) if near.tilts.any() else None
    for axis in np.flatnonzero(near.inside):
        if here is None or not near.tilts[axis]:
            pairs, length = zip(both(steps[axis]), both(-steps[axis]), strict=True), 2 * STEP
        else:
            pairs, length = zip(both(steps[axis] / 10), here, strict=True), STEP / 10
        changes.append([(above - below) / length for above, below in pairs])
    return map(np.stack, zip(*changes, strict=True))


def _separated_errors(near: Vicinity, read: _Reader) -> list[Array]:
    """No tilt moves the coefficients in a separated direction, so the posterior's error stands."""
    if not (isinstance(near, FamilyVicinity) and near.tilts.any()):
        return []
    estimates, objective = near.estimates, near.surface.objective
    inner, design, roots = objective.inner, estimates.design, near.space.roots(near.center)
    assert inner.lean is not None and design.mix is not None
    information, directions = free_information(inner.at(roots), roots, objective.mode)
    steps = np.pad(design.mix @ directions / information**0.5, ((design.n_penalized, 0), (0, 0)))
    moved = (estimates.coefficients + step for step in steps.T[~inner.lean.any(0)])
    return [read(dataclasses.replace(estimates, coefficients=c)) - read(estimates) for c in moved]


def sensitivity(near: Vicinity, read: _Reader, warped: Array) -> Sensitivity:
    """`read` gets the posterior at other roots, and with a family the coefficients there.

    What is `warped` means something else at another theta, so that is held for it.
    """
    if not near.inside.any():
        return Sensitivity(np.zeros((0, *read(near.estimates).shape)), False)
    others = _separated_errors(near, read)
    hessian, slopes = _differences(near, read)
    slopes[near.space.kind("theta")[near.inside]] *= ~warped
    curvature, vectors = eigh((hessian[:, near.inside] + hessian[:, near.inside].T) / 2)
    kept, tilts = curvature > LEAST_CURVATURE, near.tilts[near.inside]
    errors = vectors[:, kept] * (2 / curvature[kept]) ** 0.5
    loadings = np.concatenate([np.tensordot(errors, slopes, (0, 0)), *(o[None] for o in others)])
    maximal = (vectors[tilts][:, ~kept] ** 2).sum() < LEAST_CURVATURE and np.isfinite(
        loadings
    ).all()
    return Sensitivity(loadings, bool(tilts.any() and maximal))

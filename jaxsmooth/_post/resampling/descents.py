"""Newton steps for many responses together. A descent that meets any difficulty gives up."""

from collections.abc import Callable
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._fit.search.newton import TOLERANCE
from jaxsmooth._fit.space.space import Space
from jaxsmooth._post.resampling.surfaces import Surfaces

_MOST_STEPS = 40  # a descent takes about five
_DIFFERENCE = 1e-5  # the step of the Hessian's finite differences of gradients
_LONGEST, _SHORTEST = 1.0, 1e-5  # trust radii
_CURVED = 0.01  # a minimum with less curvature is placed by the search's path as much as the data
_TIED = 1e-8  # in deviance


class Ends(NamedTuple):
    """Where descents stopped."""

    u: Annotated[np.ndarray, "descents params"]
    value: Annotated[np.ndarray, "descents"]
    sharp: Annotated[np.ndarray, "descents"]  # whether at a minimum that is curved all round


def _measured(surfaces: Surfaces, owners: np.ndarray, u: np.ndarray) -> list[np.ndarray]:
    """The values, and the slopes and curvatures along the eigenvectors, which come last."""
    count = u.shape[1]
    points = u[:, None] + _DIFFERENCE * np.eye(count + 1, count, -1)
    values, gradients = surfaces.slopes(owners.repeat(count + 1), points.reshape(-1, count))
    gradients = gradients.reshape(points.shape)
    hessian = (gradients[:, 1:] - gradients[:, :1]) / _DIFFERENCE
    finite = np.isfinite(hessian).all((1, 2))
    hessian[~finite] = 0.0
    curvature, vectors = np.linalg.eigh((hessian + hessian.swapaxes(1, 2)) / 2)
    slope = np.einsum("dp,dpv->dv", gradients[:, 0], vectors)
    return [np.where(finite, values[:: count + 1], np.inf), slope, curvature, vectors]


def descend_together(
    surfaces: Surfaces,
    space: Space,
    owners: np.ndarray,
    starts: np.ndarray,
    retires: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
) -> Ends:
    """The local minima below the starts. A descent also stops once its owner and u `retires`."""
    u, radius, sharp = starts.copy(), np.full(len(starts), _LONGEST), np.zeros(len(starts), bool)
    value, slope, curvature, vectors = state = _measured(surfaces, owners, u)
    live = np.flatnonzero(np.isfinite(value))
    for _ in range(_MOST_STEPS):
        steep, bend = np.abs(slope[live]), curvature[live]
        along = -slope[live] / np.maximum(bend, steep / radius[live, None]).clip(1e-12)
        trial = u[live] + np.einsum("dpv,dv->dp", vectors[live], along)
        trial = trial.clip(-space.upper, space.upper)
        level = (steep < TOLERANCE * np.maximum(np.abs(bend), _CURVED)).all(1)
        done = level & (bend > _CURVED).all(1)
        sharp[live[done]], u[live[done]] = True, trial[done]  # the last step is taken untried
        going = ~level & (radius[live] > _SHORTEST)
        if retires is not None:
            going &= ~retires(owners[live], u[live])
        live, trial, length = live[going], trial[going], np.abs(along[going]).max(1)
        if not len(live):
            break
        tried = _measured(surfaces, owners[live], trial)
        better = tried[0] < value[live] + _TIED
        for old, new in zip((u, *state), (trial, *tried), strict=True):
            old[live[better]] = new[better]
        radius[live] = np.where(better, np.minimum(2 * radius[live], _LONGEST), length / 4)
    return Ends(u, value, sharp)

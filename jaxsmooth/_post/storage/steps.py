"""Save and restore the step of time at which a negative phi changes the sign of the correlation.

With a negative phi, the correlation of AR(1) noise over a gap has the sign `(-1) ** (gap / step)`.
Format 5 saves the step. In a file without it, the step is one unit of time.
"""

from dataclasses import replace

import numpy as np

from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.noise import noise_model
from jaxsmooth._model.noise.covariance import Noise
from jaxsmooth._model.noise.series import step_signs
from jaxsmooth._post.storage.agreement import require

_ROUNDING = 1e-3  # in a file without a step, each gap must be this close to a whole number


def _gives_same_signs(noise: Noise, gaps: np.ndarray, step: float) -> bool:
    return np.array_equal(noise.signs(gaps), step_signs(gaps, step))


def step_to_save(record: FitRecord) -> float | None:
    """The step, or None if a file without one would give the same fit."""
    noise = record.estimates.design.noise
    if noise is None or noise.spacing is None or noise.length >= 0:
        return None
    _, rows = noise_model(record.spec, record.kept_rows().values)
    assert rows is not None and rows.series is not None
    gaps = np.asarray(rows.series.gaps)
    gaps = gaps[gaps > 0]
    if np.array_equal(gaps, gaps.round()) and _gives_same_signs(noise, gaps, 1.0):
        return None
    return float(noise.spacing.step)


def with_saved_step(noise: Noise, gaps: np.ndarray, step: float | None) -> Noise:
    """Give the noise model of a loaded fit with a negative phi the signs that it was saved with."""
    assert noise.spacing is not None
    gaps = gaps[gaps > 0]
    if step is None:
        require((np.abs(gaps - gaps.round()) < _ROUNDING).all(), "noise parameters")
        step = 1.0
    if noise.spacing.signed and _gives_same_signs(noise, gaps, step):
        return noise
    spacing = noise.spacing._replace(
        step=np.array(step, float), signed=np.ones(()), whole=np.ones(())
    )
    return replace(noise, spacing=spacing)

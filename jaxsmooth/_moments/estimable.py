"""Which linear functions the rows determine, when some unpenalised columns are collinear."""

import numpy as np

from jaxsmooth._core.linalg import ALIASED
from jaxsmooth._core.types import Array
from jaxsmooth._moments.design import Design
from jaxsmooth._moments.pilot import Pilot

_SLACK = 10 * ALIASED**0.5  # the training rows themselves are only this close to collinear


def undetermined(design: Design, pilot: Pilot, columns: Array) -> np.ndarray:
    """The rows of `columns` that break a linear relation which holds on every training row."""
    aliased = np.asarray(design.aliased)
    if not aliased.any():
        return np.zeros(len(columns), bool)
    free, mix, gram = columns[:, design.n_penalized :], np.asarray(design.mix), pilot.gram
    relations = np.eye(len(gram))[:, aliased] - mix @ (mix.T @ gram[:, aliased])
    norms = np.sqrt(gram.diagonal())
    size = abs(free) @ np.divide(1, norms, out=np.zeros_like(norms), where=norms > 0)
    return (abs(free @ relations) > _SLACK * size[:, None] * norms[aliased]).any(1)

"""Near ties: values that differ by no more than rounding could explain."""

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array, Scalar

TIE = 4e-9  # values closer than this share of their range count as one


def rises(ordered: Array, tolerance: Scalar, before: float = -np.inf) -> Array:
    """Which of some sorted values are new: above the one before by more than the tolerance.

    So of a run of near ties only the lowest counts. Infinite values, which pad, never do.
    """
    xp = namespace(ordered, tolerance)
    with np.errstate(invalid="ignore"):
        first = ordered[:1] - before
        later = ordered[1:] - ordered[:-1]
    return xp.concatenate([first > tolerance, later > tolerance]) & (ordered < np.inf)


def without_ties(ordered: np.ndarray, tolerance: float, before: float = -np.inf) -> np.ndarray:
    """The values that `rises` counts."""
    new = rises(ordered, tolerance, before)
    return ordered if new.all() else ordered[new]


def distinct_values(x: np.ndarray) -> np.ndarray:
    """The sorted distinct values; of near ties, the lowest."""
    ordered = np.sort(x)
    return without_ties(ordered, TIE * (ordered[-1] - ordered[0]))


def even_ranks(distinct: Array | int, k: int) -> Array:
    """k evenly spaced ranks, from 0, among so many distinct values. Spare ones repeat the last."""
    xp = namespace(distinct)
    steps = xp.arange(k)
    last = xp.maximum(distinct - 1, 0)
    spaced = (2 * steps * last + k - 1) // max(2 * (k - 1), 1)
    return xp.where(distinct > k, spaced, xp.minimum(steps, last))

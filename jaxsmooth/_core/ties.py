"""Near ties: values that differ by no more than rounding could explain."""

import numpy as np

from jaxsmooth._core.arrays import Array, namespace

TIE = 4e-9  # values closer than this share of their range count as one


def distinct_values(x: np.ndarray) -> np.ndarray:
    """The sorted distinct values; of near ties, the lowest."""
    ordered = np.sort(x)
    rises = ordered[1:] > ordered[:-1] + TIE * (ordered[-1] - ordered[0])
    return ordered[np.concatenate([[True], rises])]


def even_ranks(distinct: Array, k: int) -> Array:
    """k evenly spaced ranks, from 0, among so many distinct values. Spare ones repeat the last."""
    xp = namespace(distinct)
    steps, last = xp.arange(k), xp.maximum(distinct - 1, 0)
    spread = (2 * steps * last + k - 1) // max(2 * (k - 1), 1)
    return xp.where(distinct > k, spread, xp.minimum(steps, last))

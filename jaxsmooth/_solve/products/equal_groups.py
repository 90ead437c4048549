"""Giving groups the very same Z'Z if their sums differ only by rounding.

Groups with the same Z'Z are pooled. But the last bits of a sum follow the order of its terms, and
on a GPU that order can change from run to run. Without this step, so would the pools.
"""

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.linalg import diagonal_of
from jaxsmooth._backend.types import Array
from jaxsmooth._solve.products.cross_products import GroupSums

FEW_GROUPS = 128  # so few are not worth pooling for one response
_ROUNDING = 4e-15  # of a sum, for each square root of its number of terms


def with_equal_groups(blocks: tuple[GroupSums, ...], n: Array) -> tuple[GroupSums, ...]:
    """The sums over n rows. Only those of a lone grouping, in NumPy arrays, can be pooled."""
    if len(blocks) != 1 or namespace(blocks, n) is not np:
        return blocks
    gram = blocks[0].gram
    groups = len(gram)
    if groups <= FEW_GROUPS or (gram == gram.round()).all():  # whole numbers add up exactly
        return blocks
    norms = np.sqrt(np.abs(diagonal_of(gram)))
    scales = (norms[:, :, None] * norms[:, None]).reshape(groups, -1)
    cells = gram.reshape(groups, -1)

    # In the order of an arbitrary mixture of their cells, like groups are neighbours.
    mixture = np.sqrt(2 + np.arange(cells.shape[1])) / positive_or(scales.max(0))
    order = np.argsort(cells @ mixture)
    tolerances = _ROUNDING * np.sqrt(max(n / groups, 1)) * scales[order[1:]]
    is_like_the_last = (np.abs(np.diff(cells[order], axis=0)) <= tolerances).all(1)
    first_alike = np.maximum.accumulate(np.arange(groups) * np.r_[False, ~is_like_the_last])
    equal = np.empty_like(gram)
    equal[order] = gram[order[first_alike]]
    return (blocks[0]._replace(gram=equal),)

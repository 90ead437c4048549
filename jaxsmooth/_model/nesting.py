"""Which random effects nest one in the next, and so can be eliminated group by group.

The equations of nested effects are block diagonal, so their cost is linear in the number of groups.
Every other effect adds dense columns. The design therefore nests as many columns of Z as it can.
"""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import cast

import numpy as np

from jaxsmooth._backend.types import Array
from jaxsmooth._model.bases.term import Basis
from jaxsmooth._model.design import Design
from jaxsmooth._model.effects.grouping import Grouping
from jaxsmooth._model.noise.covariance import Noise


def find_parents(fine: np.ndarray, coarse: np.ndarray, n_fine: int) -> np.ndarray | None:
    """The coarse group of each fine one, or None if some fine group spans several."""
    parents = np.zeros(n_fine, int)
    parents[fine] = coarse
    return parents if np.array_equal(parents[fine], coarse) else None


def make_design(
    bases: Sequence[Basis],
    parts: Sequence[Sequence[int]],
    groupings: Sequence[Grouping],
    parent_of: Callable[[int, int], Array | None] | None = None,
    constant: bool = True,
    noise: Noise | None = None,
    holds_series: Callable[[int], bool] = lambda index: False,
) -> Design:
    """The design in which as many of the random effects as possible are nested.

    `parent_of(fine, coarse)` is `find_parents` for two groupings, given by position. Correlated
    noise ties rows together. An effect can then be nested only if it `holds_series`, which means
    that each series lies within one of its groups.
    """
    design = Design(
        bases=tuple(bases),
        groupings=tuple(groupings),
        parents=(),
        parts=tuple(map(tuple, parts)),
        nested=(),
        constant=constant,
        noise=noise,
    )
    candidates = [i for i, grouping in enumerate(groupings) if grouping.n_groups > 1]
    if noise is not None and noise.correlated:
        candidates = [i for i in candidates if holds_series(i)]
    if design.spectral or not candidates:
        return design
    # The finest go first. Among effects on the same groups, the spline part of the groups' curves
    # goes first, since its blocks are then diagonal.
    candidates.sort(key=lambda i: (-groupings[i].n_groups, groupings[i].structure != "shared"))
    find = functools.cache(parent_of or (lambda fine, coarse: None))

    def nested_from(first: int) -> list[int]:
        nested = [candidates[first]]
        for coarse in candidates[first + 1 :]:
            if find(nested[-1], coarse) is not None:
                nested.append(coarse)
        return nested

    def n_columns(nested: list[int]) -> int:
        return sum(groupings[i].size for i in nested)

    largest = max(map(nested_from, range(len(candidates))), key=n_columns)
    parents = tuple(cast(Array, find(*pair)) for pair in itertools.pairwise(largest))
    return dataclasses.replace(design, nested=tuple(largest), parents=parents)

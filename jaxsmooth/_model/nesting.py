"""Choosing the chain: which random effects nest, and so are eliminated group by group."""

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
    """The design whose chain holds as many of the random effects as nesting allows.

    Serial noise ties rows together, so the chain then has only effects that `holds_series`: each
    series lies within one of their groups.
    """
    design = Design(
        tuple(bases), tuple(groupings), (), tuple(map(tuple, parts)), (), constant, None, noise
    )
    grouped = [i for i, grouping in enumerate(groupings) if grouping.n_groups > 1]
    if noise is not None and noise.spacing is not None:
        grouped = [i for i in grouped if holds_series(i)]
    if design.spectral or not grouped:
        return design
    # Of the effects on the same groups a bend goes first, as its blocks are then diagonal.
    grouped.sort(key=lambda i: (-groupings[i].n_groups, groupings[i].structure != "shared"))
    parents = functools.cache(parent_of or (lambda fine, coarse: None))

    def grow(first: int) -> list[int]:
        chain = [grouped[first]]
        for coarse in grouped[first + 1 :]:
            if parents(chain[-1], coarse) is not None:
                chain.append(coarse)
        return chain

    chain = max(map(grow, range(len(grouped))), key=lambda c: sum(groupings[i].size for i in c))
    links = tuple(cast(Array, parents(*pair)) for pair in itertools.pairwise(chain))
    return dataclasses.replace(design, nested=tuple(chain), parents=links)

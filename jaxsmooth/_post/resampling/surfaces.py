"""The criterion of many responses at once, each at points of its own."""

import dataclasses
from collections.abc import Iterator
from typing import Annotated

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.replay.mapped import Mapped
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.search.objective import SystemObjective
from jaxsmooth._fit.space.space import Space
from jaxsmooth._solve.criteria import Criterion
from jaxsmooth._solve.equations.problem import Problem
from jaxsmooth._solve.equations.reduce import Forms, cheap_forms, find_pools
from jaxsmooth._solve.equations.system import DiagonalBlock, System
from jaxsmooth._solve.products.cross_products import CrossProducts
from jaxsmooth._solve.products.responses import ResponseSums
from jaxsmooth._solve.shortcuts.diagonal import with_diagonalized_block

_CELLS = 100_000  # points go together while their largest arrays stay in the cache


def response_forms(problem: Problem, cross_products: CrossProducts, criterion: Criterion) -> Forms:
    """The cheap forms, without the outer products that pay only if many points share them."""
    forms = cheap_forms(problem.design, cross_products, criterion)
    if forms.reduced is None:
        return forms
    diagonal_blocks = tuple(
        diagonal_block._replace(outer=None) for diagonal_block in forms.reduced.diagonal_blocks
    )
    return forms._replace(
        reduced=dataclasses.replace(forms.reduced, diagonal_blocks=diagonal_blocks)
    )


def _with_pools(system: System) -> System:
    """Equal groups merged, however few they are. Only the response may be traced."""
    diagonal_block = system.diagonal_blocks[0] if len(system.diagonal_blocks) == 1 else None
    if (
        diagonal_block is None
        or diagonal_block.rest is None
        or namespace(diagonal_block.gram) is not np
    ):
        return with_diagonalized_block(system)
    (groups, width, size), pools = diagonal_block.rest.shape, find_pools(diagonal_block)
    first, counts = pools.first, np.diff(pools.edges)
    if len(first) * width * size > 2 * groups:
        return with_diagonalized_block(system)
    members = np.zeros((len(first), groups, 1))
    members[np.repeat(np.arange(len(first)), counts), pools.order] = 1.0
    rows = diagonal_block.rest.reshape(groups, width * size)
    outer = ((members * rows).swapaxes(1, 2) @ rows).reshape(-1, width, size, width, size)
    merged = DiagonalBlock(
        diagonal_block.gram[first],
        diagonal_block.places if len(diagonal_block.places) == 1 else diagonal_block.places[first],
        multiplicity=counts * 1.0,
        outer=outer.swapaxes(2, 3).reshape(-1, size * size),
        turn=None if diagonal_block.turn is None else diagonal_block.turn[first],
    )
    return dataclasses.replace(system, diagonal_blocks=(merged,))


class Surfaces:
    """The one criterion and its autodiff gradient, replayed. Where it is not finite it is +inf.

    It is traced on a `sample` of sums. Each point has an *owner* among the sums in `use`.
    """

    def __init__(
        self, problem: Problem, criterion: Criterion, space: Space, sample: ResponseSums
    ) -> None:
        leaves: list[Array | None] = []  # of the objective; None for those that depend on y
        structure, self.cells = None, 1

        def moving(sums: ResponseSums) -> list[Array]:
            nonlocal structure
            system = response_forms(
                problem, sums.within(problem.cross_products), criterion
            ).cheapest
            objective = SystemObjective(criterion, _with_pools(system))
            own, structure = jax.tree.flatten(objective)
            leaves.extend(None if isinstance(leaf, jax.Array) else leaf for leaf in own)
            self.cells = objective.cells
            return [leaf for leaf in own if isinstance(leaf, jax.Array)]

        def deviance(u: Array, moved: list[Array]) -> Array:
            given = iter(moved)
            own = [next(given) if leaf is None else leaf for leaf in leaves]
            return jax.tree.unflatten(structure, own)(space.chart.cov_params(u))

        self._moving = Mapped(moving, sample)
        self.use(sample)
        self._deviance = Mapped(jax.value_and_grad(deviance), space.unit[None], self._leaves)

    def use(self, sums: ResponseSums) -> None:
        self._leaves = [np.ascontiguousarray(leaf) for leaf in self._moving(sums)]

    def _calls(self, owners: np.ndarray, points: Array) -> Iterator[tuple[Array, list[Array]]]:
        step = max(_CELLS // self.cells, 1)
        chunks = (slice(first, first + step) for first in range(0, len(points), step))
        return ((points[own], [x[owners[own]] for x in self._leaves]) for own in chunks)

    def values(self, owners: np.ndarray, points: Annotated[Array, "points params"]) -> np.ndarray:
        values = np.concatenate([self._deviance.first(*own) for own in self._calls(owners, points)])
        return np.where(np.isfinite(values), values, np.inf)

    def slopes(self, owners: np.ndarray, points: Array) -> tuple[np.ndarray, np.ndarray]:
        """The values and the gradients."""
        found = [self._deviance(*own) for own in self._calls(owners, points)]
        values, gradients = map(np.concatenate, zip(*found, strict=True))
        return np.where(np.isfinite(values), values, np.inf), gradients

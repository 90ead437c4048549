"""The criterion of many responses at once, each at points of its own."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np

from jaxsmooth._backend.replay.mapped import Mapped
from jaxsmooth._backend.tree import filled_in
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._fit.objectives.gaussian import FixedSystem, GaussianObjective, cancellation
from jaxsmooth._fit.objectives.surface import HostSurface
from jaxsmooth._fit.plan import Plan
from jaxsmooth._fit.space.space import Space
from jaxsmooth._solve.criteria import Criterion
from jaxsmooth._solve.equations.problem import Problem
from jaxsmooth._solve.equations.reduce import Forms, cheap_forms, pooled_for_responses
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


class ResponseSurface(HostSurface):
    """One member for each response in `use`. The criterion and its gradient are replayed.

    They are traced on a `sample` of sums. The plan is that of any one response.
    """

    pays_by_the_point = True

    def __init__(self, plan: Plan, space: Space, sample: ResponseSums) -> None:
        super().__init__(plan.objective(), space)
        assert plan.forms is not None
        problem = plan.problem
        shared: list[Array | None] = []  # the objective's leaves; None for those that depend on y
        structure = None

        def leaves_with_y(sums: ResponseSums) -> list[Array]:
            nonlocal structure
            forms = response_forms(problem, sums.within(problem.cross_products), plan.criterion)
            system = with_diagonalized_block(pooled_for_responses(forms.cheapest))
            objective = GaussianObjective(plan.criterion, FixedSystem(system))
            leaves, structure = jax.tree.flatten(objective)
            shared.extend(None if isinstance(leaf, jax.Array) else leaf for leaf in leaves)
            self._room = max(_CELLS // objective.cost.cells, 1)
            return [leaf for leaf in leaves if isinstance(leaf, jax.Array)]

        def deviance(u: Array, with_y: list[Array]) -> Array:
            leaves = filled_in([leaf is None for leaf in shared], with_y, shared)
            return jax.tree.unflatten(structure, leaves)(space.chart.cov_params(u))

        self._leaves_with_y = Mapped(leaves_with_y, sample)
        self._unfitted = FixedSystem(plan.forms.whole).unfitted
        self.use(sample)
        self._deviance = Mapped(jax.value_and_grad(deviance), space.unit[None], self._leaves)

    def use(self, sums: ResponseSums) -> None:
        self._leaves = [np.ascontiguousarray(leaf) for leaf in self._leaves_with_y(sums)]
        self._yy = sums.yy

    def _cancellation(self, members: Array, value: Array) -> Scalar:
        yy = self._yy[members]
        unfitted = self._unfitted._replace(rss=yy, penalized_rss=yy)
        return cancellation(self.objective.criterion, unfitted)(value)

    def _at_lot(self, owners: Array, points: Array, with_gradients: bool) -> Sequence[Array]:
        leaves = [leaf[owners] for leaf in self._leaves]
        if with_gradients:
            return self._deviance(points, leaves)
        return [self._deviance.first(points, leaves)]

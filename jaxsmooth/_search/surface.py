"""The objective and its gradient at many points. The default search on NumPy compiles no more."""

import functools
from typing import Annotated

import jax
import numpy as np

from jaxsmooth._core.arrays import namespace
from jaxsmooth._core.compile import quick_jit
from jaxsmooth._core.types import Array, Scalar, Tree
from jaxsmooth._moments.chunks import repeat_last_row
from jaxsmooth._search.objective import Objective
from jaxsmooth._search.space import Space

LARGE = 300  # from this many dense columns, the search takes few points
_CELLS = 400_000  # points go together while their largest arrays stay below this many entries
_MOST_VALUES, _MOST_SLOPES = 20, 8  # points in one call from NumPy


@jax.jit  # so that its three uses are traced once
def _value(u: Array, space: Space, objective: Objective) -> Array:
    return objective(space.roots(u))


def _at_points(
    slopes: bool, together: bool, points: Array, space: Space, objective: Objective
) -> Tree:
    def function(u: Array) -> Tree:
        return (jax.value_and_grad(_value) if slopes else _value)(u, space, objective)

    if len(points) == 1:
        return jax.tree.map(lambda result: result[None], function(points[0]))
    if together:
        return jax.vmap(function)(points)
    return jax.lax.map(function, points)


_traced = jax.jit(_at_points, static_argnums=(0, 1))
_compiled = quick_jit(_at_points, static_argnums=(0, 1))


class Surface:
    """The objective, times `multiplier`. Where it is not finite it is +inf."""

    def __init__(self, objective: Objective, space: Space) -> None:
        self.xp = namespace(objective, space)
        self.large = objective.size >= LARGE
        self.n = objective.n
        self.multiplier: Scalar = 1.0
        self._room = max(_CELLS // objective.cells, 1)
        self._arguments = (space, objective)
        if self.xp is np:
            self._arguments = jax.device_put(self._arguments)

    def _at(self, slopes: bool, points: Array) -> Tree:
        count = len(points)
        if self.xp is not np:
            return _traced(slopes, count <= self._room, points, *self._arguments)
        # Every call has one shape, so that each of the two functions is compiled once.
        size = min(count, _MOST_SLOPES) if slopes else _MOST_VALUES
        size = size if size <= self._room else 1
        call = functools.partial(_compiled, slopes, True)
        calls = repeat_last_row(points, -(-count // size) * size).reshape(-1, size, points.shape[1])
        results = [call(some, *self._arguments) for some in calls]
        return jax.tree.map(lambda *parts: np.concatenate(parts)[:count], *results)

    def _scaled(self, values: Array) -> Array:
        return self.xp.where(self.xp.isfinite(values), values * self.multiplier, np.inf)

    def values(self, points: Annotated[Array, "points params"]) -> Annotated[Array, "points"]:
        return self._scaled(self._at(False, points))

    def slopes(self, points: Annotated[Array, "points params"]) -> tuple[Array, Array]:
        """The values and the gradients."""
        values, gradients = self._at(True, points)
        return self._scaled(values), gradients * self.multiplier

"""The objective and its gradient at many points.

On NumPy arrays, JAX's gradient is replayed by NumPy. It is compiled only if it holds something that
NumPy cannot do, or reads so many rows that compiling repays itself.
"""

from collections.abc import Callable, Sequence
from typing import Annotated

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.compile import bounded_jit, quick_jit
from jaxsmooth._backend.host.devices import goes_to_devices, placed
from jaxsmooth._backend.progress import tick
from jaxsmooth._backend.replay.replay import Replay, replay_of
from jaxsmooth._backend.types import Array, Scalar, Tree
from jaxsmooth._fit.search.modes import NearbyObjective
from jaxsmooth._fit.search.objective import Objective
from jaxsmooth._fit.search.placing import with_dense_blocks, with_round_pools
from jaxsmooth._fit.space.space import Chart, Space
from jaxsmooth._solve.criteria import GCV, is_likelihood
from jaxsmooth._solve.products.chunks import repeat_last_row

LARGE = 300  # from this many dense columns, the search takes few points
_CELLS = 400_000  # points go together while their largest arrays stay below this many entries
_THRIFTY = 5_000  # with more entries than this, a point costs more than a call
_MOST_ROWS = 20_000  # an objective that reads more, or as much as these with 100 columns, compiles
_LOT = 4  # points of a traced scan that go together
_MOST_VALUES, _MOST_SLOPES = 20, 8  # points in one compiled call from NumPy


def _objective_at(u: Array, chart: Chart, objective: Objective) -> Array:
    return objective(chart.cov_params(u))


_value = bounded_jit(_objective_at)  # so that its three uses are traced once


def _at_points(
    slopes: bool, together: bool, points: Array, chart: Chart, objective: Objective
) -> Tree:
    def function(u: Array) -> Tree:
        return (jax.value_and_grad(_value) if slopes else _value)(u, chart, objective)

    if len(points) == 1:
        return jax.tree.map(lambda result: result[None], function(points[0]))
    if together:
        return jax.vmap(function)(points)
    return jax.lax.map(function, points)


_traced = bounded_jit(_at_points, static_argnums=(0, 1))
_compiled = quick_jit(_at_points, static_argnums=(0, 1))


def replay_at(chart: Chart, objective: Objective | NearbyObjective) -> Replay | None:
    axes = objective.axes()
    axes = axes and ("params", jax.tree.map(lambda _: "params", chart), axes)
    return replay_of(_objective_at, (chart.unit, chart, objective), axes)


class Surface:
    """The objective, times `multiplier`. Where it is not finite it is +inf."""

    def __init__(self, objective: Objective, space: Space) -> None:
        self.xp = namespace(objective, space)
        self.large = objective.size >= LARGE
        # Many groups make a gradient costly, and a Hessian takes one for each parameter. Many
        # columns do so too, but secants can then mislead.
        grouped = (objective.cells - objective.size**2) * len(space.unit) / 2
        self.secants = (
            self.xp is np and max(objective.cells, grouped) >= LARGE**2 and not self.large
        )
        self.n = objective.n
        # GCV with a pole at n has spurious minima near it, which no scan should seek out.
        criterion = objective.criterion
        self.wary = self.xp.asarray(criterion.alpha < 1.1 if isinstance(criterion, GCV) else False)
        self.likelihood = is_likelihood(criterion)
        self.multiplier: Scalar = 1.0
        self.first_hessian: Callable[[Array, Array], Array] | None = None  # of u and its gradient
        self._cancellation, self._variances = objective.cancellation, space.kind("log_sigma")
        self._count = len(space.unit)
        self._room = max(_CELLS // objective.cells, 1)
        self._arguments = (space.chart, objective)
        self._replay: Replay | None = None
        if self.xp is np:
            self._prepare()
        self.costly = objective.cells > _THRIFTY
        self.thrifty = self._replay is not None and self.costly and self._count > 2

    def _prepare(self) -> None:
        chart, objective = self._arguments
        if goes_to_devices(objective):
            self._arguments = (chart, with_round_pools(objective))
        elif objective.rows <= _MOST_ROWS and objective.rows * objective.size <= _MOST_ROWS * 100:
            self._replay = replay_at(chart, objective)
        if self._replay is None:
            self._arguments = placed(with_dense_blocks(self._arguments))

    def rounding(self, u: Array, value: Array) -> Array:
        """The relative rounding error near u, which grows as y or a group's columns cancel."""
        xp = self.xp
        lost = xp.fmax(self._cancellation(value), (xp.cosh(u) ** 2 * self._variances).max())
        return xp.minimum(1e-15 * lost, 0.1)

    def _on_host(self, slopes: bool, points: np.ndarray) -> Sequence[Array]:
        tick()
        if self._replay is not None:
            return self._replay(points, slopes)
        # Every call has one shape, so that each of the two functions is compiled once.
        padded = repeat_last_row(points, self._together(slopes))
        results = jax.tree.leaves(_compiled(slopes, True, padded, *self._arguments))
        return [np.asarray(own)[: len(points)] for own in results]

    def _together(self, slopes: bool) -> int:
        """How many points go into one call from NumPy."""
        if self._replay is not None:
            return self._room
        size = min(self._count + 1, _MOST_SLOPES) if slopes else _MOST_VALUES
        return size if size <= self._room and not (slopes and self.secants) else 1

    def _in_trace(self, slopes: bool, points: Array) -> Sequence[Array]:
        """Scans go in lots of one size, since XLA compiles each shape of a step only once."""
        count = len(points)
        if slopes or count <= _LOT or self._room < _LOT:
            return jax.tree.leaves(_traced(slopes, count <= self._room, points, *self._arguments))
        lots = repeat_last_row(points, count + -count % _LOT).reshape(-1, _LOT, self._count)
        values = jax.lax.map(lambda lot: _traced(False, True, lot, *self._arguments), lots)
        return [values.ravel()[:count]]

    def _at(self, slopes: bool, points: Array) -> Sequence[Array]:
        count = len(points)
        if self.xp is not np:
            return self._in_trace(slopes, points)
        calls = np.array_split(points, -(-count // self._together(slopes)))
        results = zip(*(self._on_host(slopes, some) for some in calls), strict=True)
        return [np.concatenate(parts) for parts in results]

    def _scaled(self, values: Array) -> Array:
        return self.xp.where(self.xp.isfinite(values), values * self.multiplier, np.inf)

    def values(self, points: Annotated[Array, "points params"]) -> Annotated[Array, "points"]:
        return self._scaled(self._at(False, points)[0])

    def slopes(self, points: Annotated[Array, "points params"]) -> tuple[Array, Array]:
        """The values and the gradients."""
        values, gradients = self._at(True, points)
        return self._scaled(values), gradients * self.multiplier


class Guide(Surface):
    """A sum of cheap objectives, which resembles a costly one."""

    def __init__(self, objectives: Sequence[Objective], space: Space) -> None:
        super().__init__(objectives[0], space)
        self._others = [Surface(objective, space) for objective in objectives[1:]]
        self.secants = False

    def values(self, points: Array) -> Array:
        return sum((other.values(points) for other in self._others), super().values(points))

    def slopes(self, points: Array) -> tuple[Array, Array]:
        parts = [super().slopes(points), *(other.slopes(points) for other in self._others)]
        values, gradients = (np.sum(own, axis=0) for own in zip(*parts, strict=True))
        return values, gradients

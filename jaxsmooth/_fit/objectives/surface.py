"""An objective and its gradient at many points of its space, as the search asks for them.

On NumPy arrays, JAX's gradient is *replayed*: traced once, and then run by NumPy. It is compiled
only if it holds something that NumPy cannot do, or is so large that compiling repays itself.
"""

import functools
from collections.abc import Sequence
from typing import Annotated, Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.compile import bounded_jit, quick_jit
from jaxsmooth._backend.host.devices import goes_to_devices, placed, platform_of
from jaxsmooth._backend.progress import tick
from jaxsmooth._backend.replay.replay import Replay, replay_of
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._fit.objectives.objective import LARGE, Objective
from jaxsmooth._fit.objectives.placing import with_dense_blocks, with_round_pools
from jaxsmooth._fit.space.space import Chart, Space
from jaxsmooth._optimize.lots import at_points, in_lots
from jaxsmooth._optimize.surface import Answer, Request
from jaxsmooth._solve.products.chunks import repeat_last_row

_CELLS = 400_000  # points go together while their largest arrays stay below this many entries
_ACCELERATED_CELLS = 2**26  # or below this many, where no cache is to be spared
_MOST_ROWS = 20_000  # an objective that reads more, or as much as these with 100 columns, compiles
_MOST_VALUES = 20  # points in one compiled call from NumPy
_MOST_GRADIENTS = 8
_TRACED_VALUES = 4  # points of a traced scan that go together on a CPU
_FEW_COLUMNS = 24
_ONE_MEMBER = np.zeros(1, int)

_Points = Annotated[Array, "points params"]


def _objective_at(u: Array, chart: Chart, objective: Objective) -> Array:
    return objective(chart.cov_params(u))


_traced_once = bounded_jit(_objective_at)


@functools.partial(quick_jit, static_argnums=(0,))
def _compiled_at_points(
    with_gradients: bool, points: Array, chart: Chart, objective: Objective
) -> Any:
    return at_points(lambda u: _traced_once(u, chart, objective), points, with_gradients)


def replay_at(chart: Chart, objective: Any) -> Replay | None:
    axes = objective.axes()
    axes = axes and ("params", jax.tree.map(lambda _: "params", chart), axes)
    return replay_of(_objective_at, (np.zeros(len(chart.unit)), chart, objective), axes)


class ObjectiveSurface:
    """The objective as a function of the search's coordinates u."""

    pays_by_the_point = False  # whether a call with fewer points costs less

    def __init__(self, objective: Objective, space: Space) -> None:
        self.objective = objective
        self.space = space
        self.n = objective.n
        self.cost = objective.cost
        self._cancellation_at = objective.cancellation()
        self._variances = space.kind("log_sigma")
        self._room = max(_CELLS // self.cost.cells, 1)  # points that may go together

    def evaluate(self, members: Array, request: Request, with_gradients: bool) -> Answer:
        raise NotImplementedError

    def _cancellation(self, members: Array, value: Array) -> Scalar:
        return self._cancellation_at(value)

    def rounding(self, members: Array, u: Array, value: Array) -> Array:
        """The relative rounding error near u, which grows as y or a group's columns cancel."""
        xp = namespace(u)
        of_groups = (xp.cosh(u) ** 2 * self._variances).max(1)
        return xp.minimum(1e-15 * xp.fmax(self._cancellation(members, value), of_groups), 0.1)

    def values(self, points: _Points) -> Annotated[Array, "points"]:
        return self.evaluate(_ONE_MEMBER, Request(points[None]), False).values[0]

    def values_and_gradients(self, points: _Points) -> tuple[Annotated[Array, "points"], _Points]:
        values, gradients = self.evaluate(_ONE_MEMBER, Request(points[None]), True)
        return values[0], gradients[0]


class TracedSurface(ObjectiveSurface):
    """It has one member. Its points go in lots of one size, as XLA compiles for each shape."""

    def __init__(self, objective: Objective, space: Space) -> None:
        super().__init__(objective, space)
        self._chart = space.chart

    def evaluate(self, members: Array, request: Request, with_gradients: bool) -> Answer:
        size = len(self.space.unit) + 1 if with_gradients else _TRACED_VALUES
        # Modes, or many columns, make long loops by themselves. One point then compiles sooner.
        is_alone = size > self._room or self.cost.finds_modes or self.cost.columns > _FEW_COLUMNS
        points = jnp.asarray(request.points[0])
        values, *gradients = in_lots(
            lambda u: _traced_once(u, self._chart, self.objective),
            points,
            with_gradients,
            None if request.wanted is None else request.wanted[0],
            1 if is_alone else size,
        )
        values = jnp.where(jnp.isfinite(values), values, np.inf)
        return Answer(values[None], (gradients[0] if with_gradients else 0 * points)[None])


def _evenly(places: np.ndarray, most: int) -> list[np.ndarray]:
    """Lots of about equal size, so that each reuses the last one's memory."""
    count = -(-len(places) // most)
    return [places[i * len(places) // count : (i + 1) * len(places) // count] for i in range(count)]


def _lots(request: Request, most: int) -> list[np.ndarray]:
    """The places of the wanted points, if the members of each are side by side.

    Lots in a row have the same owners where they can.
    """
    members, points, _ = request.points.shape
    if request.wanted is not None and not request.wanted.all():
        return _evenly(np.flatnonzero(request.wanted.T), most)
    crews = _evenly(np.arange(members * points).reshape(points, members).T, most)
    return [lot.ravel() for crew in crews for lot in _evenly(crew.T, most // len(crew))]


class HostSurface(ObjectiveSurface):
    """For NumPy arrays. Only the points that are wanted are evaluated."""

    def _lot_size(self, with_gradients: bool) -> int:
        return self._room

    def _at_lot(self, owners: Array, points: Array, with_gradients: bool) -> Sequence[Array]:
        """The values, and the gradients if they are wanted. Each point has its member as owner."""
        raise NotImplementedError

    def evaluate(self, members: Array, request: Request, with_gradients: bool) -> Answer:
        shape = request.points.shape[::-1]
        points = request.points.T.reshape(shape[0], shape[1] * shape[2])
        values = np.zeros(points.shape[1])
        gradients = np.zeros(points.shape)
        for lot in _lots(request, self._lot_size(with_gradients)):
            results = self._at_lot(
                members[lot % len(members)], points.take(lot, 1).T, with_gradients
            )
            values[lot] = results[0]
            if with_gradients:
                gradients[:, lot] = results[1].T
        values[~np.isfinite(values)] = np.inf
        return Answer(values.reshape(shape[1:]).T, gradients.reshape(shape).T)


class ReplayedSurface(HostSurface):
    def __init__(self, objective: Objective, space: Space, replay: Replay) -> None:
        super().__init__(objective, space)
        self._replay = replay
        self.pays_by_the_point = True

    def _at_lot(self, owners: Array, points: Array, with_gradients: bool) -> Sequence[Array]:
        tick()
        return self._replay(points, with_gradients)


class CompiledSurface(HostSurface):
    """Every call has one shape, so that the value and the gradient are each compiled once."""

    def __init__(self, objective: Objective, space: Space, one_by_one: bool) -> None:
        super().__init__(objective, space)
        self._one_by_one = one_by_one
        if goes_to_devices(objective):
            objective = with_round_pools(objective)
        self._arguments = placed(with_dense_blocks((space.chart, objective)))
        if platform_of(self._arguments) != "cpu":
            self._room = max(_ACCELERATED_CELLS // self.cost.cells, 1)

    def _lot_size(self, with_gradients: bool) -> int:
        if with_gradients and self._one_by_one:
            return 1
        size = min(len(self.space.unit) + 1, _MOST_GRADIENTS) if with_gradients else _MOST_VALUES
        return size if size <= self._room else 1

    def _at_lot(self, owners: Array, points: Array, with_gradients: bool) -> Sequence[Array]:
        tick()
        padded = repeat_last_row(points, self._lot_size(with_gradients))
        results = _compiled_at_points(with_gradients, padded, *self._arguments)
        return [np.asarray(result)[: len(points)] for result in results]


def host_surface(objective: Objective, space: Space, one_by_one: bool = False) -> HostSurface:
    """A replay if there can be one. `one_by_one` says that each gradient is asked for alone."""
    columns, cells, rows, _ = cost = objective.cost
    has_many_rows = rows > _MOST_ROWS or rows * columns > _MOST_ROWS * 100
    # With a small system, NumPy is done before a device has even heard of the call.
    repays_sending = goes_to_devices(objective) and (rows > 0 or cells >= LARGE**2)
    if not (has_many_rows or repays_sending):
        replay = replay_at(space.chart, objective)
        if replay is not None:
            return ReplayedSurface(objective, space, replay)
    one_by_one = one_by_one or has_many_rows or cost.has_dear_hessian(len(space.unit))
    return CompiledSurface(objective, space, one_by_one)


class SumSurface(HostSurface):
    """The sum of several objectives. The first stands for all in matters of cost and rounding."""

    def __init__(self, objectives: Sequence[Objective], space: Space) -> None:
        super().__init__(objectives[0], space)
        self._terms = [host_surface(objective, space) for objective in objectives]
        self.pays_by_the_point = self._terms[0].pays_by_the_point

    def evaluate(self, members: Array, request: Request, with_gradients: bool) -> Answer:
        answers = [term.evaluate(members, request, with_gradients) for term in self._terms]
        return Answer(*(np.sum(parts, axis=0) for parts in zip(*answers, strict=True)))

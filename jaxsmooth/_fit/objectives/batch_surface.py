"""The objectives of a batch of fits that NumPy replays, each at points of its own.

Such a fit is traced for one member. Wherever it evaluates or searches an objective, its trace has
a single step. When the replay comes to that step, all its members go to the host's surface, and
to the host's search, together.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.progress import tick
from jaxsmooth._backend.replay.each import (
    Each,
    first_member,
    for_all_members,
    some_members,
    spelt_out,
)
from jaxsmooth._backend.replay.operation import UnsupportedError
from jaxsmooth._backend.replay.replay import Replay, replayed
from jaxsmooth._backend.types import Array, Scalar, Tree
from jaxsmooth._fit.objectives.laplace import LaplaceObjective
from jaxsmooth._fit.objectives.objective import Objective
from jaxsmooth._fit.objectives.surface import HostSurface, ObjectiveSurface, replay_at
from jaxsmooth._fit.space.space import Chart, Space
from jaxsmooth._optimize.surface import Answer, Request
from jaxsmooth._solve.laplace.mode import Mode

_CELLS = 800_000  # points go together while their largest arrays stay in the cache
_POINTS = 600  # more gain nothing, unless they lie side by side in memory


class _Batch(NamedTuple):
    """What the trace hands over. The leaves that differ between the members arrive as `Each`."""

    objective: Objective
    space: Space
    chart: Chart
    n: Array


def _cancellation_at(value: Array, objective: Objective) -> Scalar:
    return objective.cancellation()(value) + 0 * value


def _mode_at(u: Array, chart: Chart, objective: LaplaceObjective) -> Mode:
    return objective.at_mode(chart.cov_params(u)).mode


def _required(replay: Replay | None) -> Replay:
    if replay is None:
        raise UnsupportedError("an objective that must be compiled")
    return replay


class BatchSurface(HostSurface):
    """The first member stands for all in matters of cost."""

    def __init__(self, count: int, batch: _Batch) -> None:
        super().__init__(*first_member((batch.objective, batch.space)))
        self.count = count
        self.n = spelt_out(batch.n, count).max()
        self._batch = batch
        self._room = min(max(_CELLS // self.cost.cells, 1), _POINTS)

    def _cancellation(self, members: Array, value: Array) -> Scalar:
        objectives = some_members(self._batch.objective, members)
        return replayed(_cancellation_at, (Each(value), objectives)).values()


class _ReplayedBatch(BatchSurface):
    def __init__(self, count: int, batch: _Batch) -> None:
        super().__init__(count, batch)
        self._replay = _required(replay_at(batch.chart, batch.objective))
        if self._replay.has_points_fastest:
            self._room = _CELLS // self.cost.cells

    def _at_lot(self, owners: Array, points: Array, with_gradients: bool) -> Sequence[Array]:
        tick()
        return self._replay(points, with_gradients, owners)


class _ModeBatch(BatchSurface):
    """Each mode is sought from the one at its member's lowest point so far."""

    def __init__(self, count: int, batch: _Batch) -> None:
        super().__init__(count, batch)
        assert isinstance(batch.objective, LaplaceObjective)
        self._modes = jax.tree.map(np.array, spelt_out(batch.objective.mode, count))
        self._lowest = np.full(count, np.inf)
        self._objectives = dataclasses.replace(
            batch.objective, mode=jax.tree.map(Each, self._modes)
        )

    def _at_lot(self, owners: Array, points: Array, with_gradients: bool) -> Sequence[Array]:
        tick()
        chart, objective = some_members((self._batch.chart, self._objectives), owners)
        modes = replayed(_mode_at, (Each(points), chart, objective))
        settled = dataclasses.replace(objective, mode=modes, settled=True)
        results = _required(replay_at(chart, settled))(points, with_gradients)
        lower = np.flatnonzero(results[0] < self._lowest[owners])
        lower = lower[np.unique(owners[lower], return_index=True)[1]]
        self._lowest[owners[lower]] = results[0][lower]
        for kept, found in zip(*map(jax.tree.leaves, (self._modes, modes)), strict=True):
            kept[owners[lower]] = found.of(lower).values()
        return results


class RecordedSurface(ObjectiveSurface):
    """The objective, as the trace of one member has it."""

    pays_by_the_point = True

    def on_host(self, work: Callable[..., Array], shape: tuple[int, ...], *trees: Tree) -> Array:
        """The step in which `work(batch surface, *trees)` gives an array for each member.

        Every leaf of its trees has an axis of members.
        """
        objective = self.objective
        seeks_modes = isinstance(objective, LaplaceObjective) and not objective.settled
        kind = _ModeBatch if seeks_modes else _ReplayedBatch

        def for_all(count: int, batch: _Batch, *trees: Tree) -> Array:
            return work(kind(count, batch), *spelt_out(trees, count))

        batch = _Batch(objective, self.space, self.space.chart, self.n)
        return for_all_members(for_all, shape, batch, *trees)

    def evaluate(self, members: Array, request: Request, with_gradients: bool) -> Answer:
        def values_then_gradients(surface: BatchSurface, points: Array) -> Array:
            everyone = np.arange(surface.count)
            values, gradients = surface.evaluate(everyone, Request(points), with_gradients)
            return np.concatenate([values[..., None], gradients], axis=2)

        (points,) = request.points
        both = self.on_host(values_then_gradients, (len(points), 1 + points.shape[1]), points)[None]
        return Answer(both[..., 0], both[..., 1:])

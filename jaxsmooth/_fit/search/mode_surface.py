"""A family's objective at many points, on NumPy arrays: a mode for each, and then its gradient."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.search.modes import ModeObjective, NearbyObjective
from jaxsmooth._fit.search.objective import Objective
from jaxsmooth._fit.search.surface import Surface, replay_at
from jaxsmooth._fit.space.space import Space
from jaxsmooth._solve.criteria import GCV, SolutionCriterion
from jaxsmooth._solve.laplace.nearby import make_nearby


class _Visit(NamedTuple):
    u: Array
    value: float
    objective: ModeObjective  # settled there


class ModeSurface(Surface):
    """Each mode is sought from the last one or from the best one, whichever is nearer."""

    def __init__(self, objective: ModeObjective, space: Space) -> None:
        super().__init__(objective, space)
        self.secants = self.thrifty = False
        self.objective, self._space, self._chart = objective, space, space.chart
        self._visits: list[_Visit] = []
        inner, criterion = objective.inner, objective.criterion
        # With these, more than the weights moves, so the whole objective is traced.
        self._whole = isinstance(criterion, SolutionCriterion) or bool(
            inner.design.counts.theta or inner.design.counts.custom
        )
        self._exposed = inner.gcv_system() if isinstance(criterion, GCV) else None

    def _prepare(self) -> None:
        """Each mode has a replay of its own."""

    def settled(self, u: Array) -> ModeObjective:
        near = min(self._visits, key=lambda visit: np.abs(visit.u - u).max(), default=None)
        if near and (near.u == u).all():
            return near.objective
        return (near.objective if near else self.objective).at_mode(self._chart.cov_params(u))

    def _results(self, slopes: bool, u: Array, objective: ModeObjective) -> Sequence[Array]:
        inner, criterion, cov_params = (
            objective.inner,
            objective.criterion,
            self._chart.cov_params(u),
        )
        if not objective.mode.converged:
            return [np.full(1, np.inf), np.full((1, len(u)), np.nan)][: 1 + slopes]
        if not (slopes or isinstance(criterion, SolutionCriterion)):
            return [objective(cov_params)[None]]
        if not self._whole:
            nearby = make_nearby(
                inner, criterion, inner.whole(cov_params), objective.mode, self._exposed
            )
            replay = replay_at(self._chart, NearbyObjective(criterion, nearby, inner.given))
            if replay is not None:
                return replay(np.asarray(u)[None], True)
        surface = Surface(objective, self._space)
        surface.secants = True  # so that a compiled call takes one point
        return surface.slopes(u[None])[: 1 + slopes]

    def _one(self, slopes: bool, u: Array) -> Sequence[Array]:
        objective = self.settled(u)
        results = self._results(slopes, u, objective)
        if np.isfinite(value := float(results[0][0])):
            visit = _Visit(u, value, objective)
            self._visits = [min([visit, *self._visits], key=lambda own: own.value), visit]
        return results

    def _at(self, slopes: bool, points: Array) -> Sequence[Array]:
        results = zip(*(self._one(slopes, u) for u in points), strict=True)
        return [np.concatenate(parts) for parts in results]


def surface_of(objective: Objective, space: Space) -> Surface:
    if isinstance(objective, ModeObjective) and namespace(objective, space) is np:
        return ModeSurface(objective, space)
    return Surface(objective, space)

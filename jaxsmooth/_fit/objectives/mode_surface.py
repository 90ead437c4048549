"""A family's objective at many points, on NumPy arrays: a mode for each, and then its gradient."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.objectives.batch_surface import RecordedSurface
from jaxsmooth._fit.objectives.laplace import LaplaceObjective, NearbyObjective
from jaxsmooth._fit.objectives.objective import Objective
from jaxsmooth._fit.objectives.surface import (
    HostSurface,
    ObjectiveSurface,
    TracedSurface,
    host_surface,
    replay_at,
)
from jaxsmooth._fit.space.space import Space
from jaxsmooth._solve.criteria import GCV, SolutionCriterion
from jaxsmooth._solve.laplace.nearby import make_nearby


class _Visit(NamedTuple):
    u: Array
    value: float
    objective: LaplaceObjective  # with its mode at u


class ModeSurface(HostSurface):
    """Each mode is sought from the last one or from the best one, whichever is nearer."""

    objective: LaplaceObjective

    def __init__(self, objective: LaplaceObjective, space: Space) -> None:
        super().__init__(objective, space)
        self._chart = space.chart
        self._visits: list[_Visit] = []
        counts = objective.inner.design.counts
        self._has_users_criterion = isinstance(objective.criterion, SolutionCriterion)
        # The quick gradient needs the columns and the penalty's pattern to stay as they are.
        self._is_quick = not (self._has_users_criterion or counts.theta or counts.custom)
        self._gcv_system = None
        if isinstance(objective.criterion, GCV) and not objective.inner.is_sent:
            self._gcv_system = objective.inner.gcv_system()

    def objective_at(self, u: Array) -> LaplaceObjective:
        """The objective, with the mode at u."""
        nearest = min(self._visits, key=lambda visit: np.abs(visit.u - u).max(), default=None)
        if nearest is None:
            return self.objective.at_mode(self._chart.cov_params(u))
        if (nearest.u == u).all():
            return nearest.objective
        return nearest.objective.at_mode(self._chart.cov_params(u))

    def _at_mode(
        self, objective: LaplaceObjective, u: Array, with_gradient: bool
    ) -> Sequence[Array]:
        inner = objective.inner
        criterion = objective.criterion
        cov_params = self._chart.cov_params(u)
        if not objective.mode.converged:
            return np.full(1, np.inf), np.full((1, len(u)), np.nan)
        if not (with_gradient or self._has_users_criterion or inner.is_sent):
            return [objective(cov_params)[None]]
        if self._is_quick:
            whole = inner.whole(cov_params)
            nearby = make_nearby(inner, criterion, whole, objective.mode, self._gcv_system)
            replay = replay_at(self._chart, NearbyObjective(criterion, nearby, inner.given))
            if replay is not None:
                return replay(u[None], True)
        return host_surface(objective, self.space, one_by_one=True).values_and_gradients(u[None])

    def _lot_size(self, with_gradients: bool) -> int:
        return 1

    def _at_lot(self, owners: Array, points: Array, with_gradients: bool) -> Sequence[Array]:
        (u,) = points
        objective = self.objective_at(u)
        results = self._at_mode(objective, u, with_gradients)
        visit = _Visit(u, float(results[0][0]), objective)
        if np.isfinite(visit.value):
            best = min([visit, *self._visits], key=lambda visit: visit.value)
            self._visits = [best, visit]
        return results


def surface_of(objective: Objective, space: Space) -> ObjectiveSurface:
    if is_recording():
        return RecordedSurface(objective, space)
    if namespace(objective, space) is not np:
        return TracedSurface(objective, space)
    if isinstance(objective, LaplaceObjective):
        return ModeSurface(objective, space)
    return host_surface(objective, space)


def settled_at(surface: ObjectiveSurface, u: Array) -> LaplaceObjective:
    """A family's objective, with its mode at u."""
    if isinstance(surface, ModeSurface):
        return surface.objective_at(u)
    objective = surface.objective
    assert isinstance(objective, LaplaceObjective)
    return objective if objective.settled else objective.at_mode(surface.space.cov_params(u))

"""Whether a minimum has a rival, for many responses together.

It looks where the full search would: on the lines through the minimum, and in doubt by a race. It
never chooses between minima, as the full search does that better.
"""

from functools import partial
from types import SimpleNamespace
from typing import Annotated, NamedTuple, cast

import numpy as np

from jaxsmooth._backend.types import Array
from jaxsmooth._fit.search.race import HEATS, Runners, race_starts, race_step
from jaxsmooth._fit.search.scans import (
    CLEAR_GAIN,
    FAR_OFF,
    LEVEL_RISE,
    LONG_RANGE,
    along,
    dips_along,
)
from jaxsmooth._fit.search.surface import Surface
from jaxsmooth._fit.space.space import Space
from jaxsmooth._post.resampling.descents import Ends, descend_together
from jaxsmooth._post.resampling.surfaces import Surfaces

_MARKS = 10  # on a line
_HOME = 0.3  # a descent this close to the minimum ends there
_HOPE = 4.0  # a start is followed if its deviance is within this of the minimum's
_RIVAL = 1.0  # and another minimum counts if it is within this


class _Challengers(NamedTuple):
    owners: Annotated[np.ndarray, "points"]
    u: Annotated[Array, "points params"]

    def take(self, kept: Array) -> "_Challengers":
        return _Challengers(self.owners[kept], self.u[kept])


def upright(u: Array, columns: np.ndarray) -> np.ndarray:
    """The same fits, with no negative entry on the diagonal of L.

    `columns` has, for each coordinate, the one on the diagonal of its column.
    """
    return np.where(u[:, columns] < 0, -u, u)


def _leading(owners: np.ndarray, values: Array, count: int) -> np.ndarray:
    """The positions of each owner's lowest so many values."""
    order = np.lexsort((values, owners))
    return order[np.arange(len(order)) - owners[order].searchsorted(owners[order]) < count]


class Rivalry:
    """The look around one `upright` minimum for each owner."""

    def __init__(self, surfaces: Surfaces, space: Space, columns: np.ndarray, best: Ends) -> None:
        self._surfaces, self._space, self._columns, self._best = surfaces, space, columns, best

    def _is_home(self, owners: np.ndarray, u: Array) -> np.ndarray:
        return np.abs(upright(u, self._columns) - self._best.u[owners]).max(1) < _HOME

    def _around(self, owners: np.ndarray, moves: Array) -> _Challengers:
        """Each owner's minimum, with each of the moves. They are NaN where it stays."""
        points = np.where(np.isnan(moves), self._best.u[owners, None], moves)
        return _Challengers(owners.repeat(moves.shape[-2]), points.reshape(-1, moves.shape[-1]))

    def _heights(self, points: _Challengers) -> np.ndarray:
        return self._surfaces.values(*points) - self._best.value[points.owners]

    def _on_lines(self, owners: np.ndarray) -> tuple[_Challengers, np.ndarray]:
        """The hopeful points of the lines, and the owners that are in doubt."""
        space, count = self._space, len(self._columns)
        axes = np.flatnonzero(space.kind("log_lambda", "log_sigma"))
        marks = along(space.top[axes, None], np.linspace(0, 1, _MARKS))
        moves = np.where(np.eye(count, dtype=bool)[axes, None], marks[:, :, None], np.nan)
        points = self._around(owners, moves.reshape(-1, count))
        heights = self._heights(points).reshape(-1, *marks.shape)
        here = self._best.u[owners][:, axes]
        distances, (dip, depth) = np.abs(marks - here[:, :, None]), dips_along(heights, 2)
        far = distances > marks[:, 1:2] - marks[:, :1]
        hopeful = (dip & far & (heights - depth < _HOPE)) | (heights < 0)
        level = ((distances > FAR_OFF) & (heights < LEVEL_RISE)).any(2) | (here > space.top[axes])
        vague = space.kind("log_lambda")[axes] & (level | (space.top[axes] > LONG_RANGE))
        doubt = ((heights[:, :, 0] < CLEAR_GAIN) | vague).any(1)
        return points.take(hopeful.ravel()), owners[doubt]

    def _mirrored(self, owners: np.ndarray) -> _Challengers:
        """Each correlation moved to either side of zero, if that is lower."""
        space, count = self._space, len(self._columns)
        below = np.eye(count, dtype=bool)[space.kind("cholesky")].repeat(2, axis=0)
        rows = space.counts.log_lambda + np.repeat(space.rows, 2)
        marks = np.maximum(self._best.u[owners][:, rows] - FAR_OFF, 0) * np.resize(
            [-1, 1], len(rows)
        )
        points = self._around(owners, np.where(below, marks[:, :, None], np.nan))
        return points.take(self._heights(points) < 0)

    def _raced(self, doubtful: np.ndarray) -> _Challengers:
        """The hopeful finishers of a race for each of these owners."""
        space, count, best = self._space, len(self._columns), self._best.value
        moves = race_starts(space, np.full(count, np.nan), 0, False)
        (owners, u), size = self._around(doubtful, moves), len(moves)
        blank = np.zeros(u.shape), np.zeros((*u.shape, count)), np.zeros(len(u))
        runners = Runners(u, np.full(len(u), np.inf), *blank)
        for steps in HEATS:
            for left in reversed(range(steps)):
                surface = SimpleNamespace(xp=np, slopes=partial(self._surfaces.slopes, owners))
                runners = race_step(cast(Surface, surface), space, runners)
                lower = runners.value < best[owners]
                kept = np.flatnonzero(lower | ~self._is_home(owners, runners.u))
                if not left:
                    size = (size + 1) // 2
                    kept = kept[_leading(owners[kept], runners.value[kept], size)]
                owners, runners = owners[kept], Runners(*(own[kept] for own in runners))
                if not len(owners):
                    return _Challengers(owners, runners.u)
        return _Challengers(owners, runners.u).take(runners.value < best[owners] + _HOPE)

    def unrivalled(self) -> Annotated[np.ndarray, "owners"]:
        """Whether each minimum is sharp, and no other comes near it in deviance."""
        sure = self._best.sharp.copy()
        if not sure.any():
            return sure
        owners = np.flatnonzero(sure)
        lines, doubtful = self._on_lines(owners)
        found = [lines]
        if self._space.counts.cholesky:
            found.append(self._mirrored(owners))
        if len(doubtful):
            found.append(self._raced(doubtful))
        owners, starts = map(np.concatenate, zip(*found, strict=True))
        if len(owners):
            ends = descend_together(self._surfaces, self._space, owners, starts, self._is_home)
            allowed = np.where(self._is_home(owners, ends.u), -1e-6, _RIVAL)
            sure[owners[ends.value < self._best.value[owners] + allowed]] = False
        return sure

"""The range of a quantity over the region in which the deviance stays within a bound.

That range is the quantity's profile likelihood interval. Gaussian criteria profile sigma2 out, so
the region has one more coordinate: the log of sigma2 over its best value at u.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxsmooth._backend.types import Array
from jaxsmooth._post.uncertainty.local_likelihood import LEAST_CURVATURE, LocalLikelihood

Goal: TypeAlias = Callable[[Array, float], float]  # of u and sigma; smooth, and near unit scale

_FARTHEST = 6.0  # in u, of a first guess
_NUDGE = 1e-6  # of the differences of a goal, which solves nothing
_SLACK = 2e-3  # a point whose deviance is this share short of the bound, or over it, is on it
_SETTLED = 1e-4  # a round that moves the goal by less has found its end
_ROUNDS = 4
_STEPS = 80
_HALVINGS = 20


class Extreme(NamedTuple):
    u: Array
    sigma: float
    inside: bool  # whether the goal has an end short of the bound, as at zero
    ceilings: Array  # whether each coordinate of u went as far as the search can
    found: bool


class _Point(NamedTuple):
    rise: float
    log_sigma: float
    rise_slope: Array
    log_sigma_slope: Array


def _mirrored(near: LocalLikelihood, rise: float) -> Array:
    """The fit with the other sign of phi, if that is within the bound too; else no point.

    Where few gaps are an odd number of steps, the likelihood has a second maximum there.
    """
    serial = near.space.kind("correlation_length") & near.movable & near.space.signed
    points = np.where(serial, -near.center, near.center)[None]
    if not serial.any():
        return points[:0]
    return points[near.rise(points) < rise]


class Region:
    """Where the deviance is within `rise` of its least.

    A point is the movable coordinates of u, and then that of sigma2.
    """

    def __init__(self, near: LocalLikelihood, rise: float) -> None:
        self._near = near
        self._rise = rise
        moves = near.movable
        self._scaled = bool(np.isfinite(near.spare))
        self._count = near.spare if self._scaled else 1.0
        self._first_log = near.log_variance(near.center)[0]
        self._at = functools.lru_cache(4)(self._evaluate)
        self._center = np.r_[near.center[moves], 0.0]
        rim = np.r_[near.rim(near.axes, rise, _FARTHEST), _mirrored(near, rise)]
        width = self._scaled * (2 * rise / self._count) ** 0.5
        starts = [np.r_[u[moves], 0.0] for u in rim]
        starts += [self._center + np.r_[0 * self._center[1:], end] for end in (-width / 2, width)]
        self._starts = [(x, self._at(x.tobytes())) for x in starts]
        # The search runs where the region is about a ball of radius 1.
        curvature, axes = near.axes
        radii = np.minimum(np.sqrt(2 * rise / np.maximum(curvature, LEAST_CURVATURE)), 1.0)
        self._basis = np.pad(axes[:, moves].T * radii, (0, 1))
        self._basis[-1, -1] = width
        self._upper = np.r_[near.upper[moves], 100.0]

    def _u(self, x: Array) -> Array:
        u = self._near.center.copy()
        u[self._near.movable] = x[:-1]
        return u

    def _evaluate(self, key: bytes) -> _Point:
        near = self._near
        x = np.clip(np.frombuffer(key), -100.0, 100.0)
        u = near.clipped(self._u(x))
        ratio = x[-1]
        if len(u):
            (value,), (slope,) = near.surface.values_and_gradients(u[None])
        else:  # only sigma2 moves
            value = near.lowest
            slope = np.zeros(0)
        log_variance, change = near.log_variance(u)
        rise = value - near.lowest + self._count * (np.expm1(-ratio) + ratio)
        log_sigma = (np.log(near.estimates.sigma2) + log_variance - self._first_log + ratio) / 2
        return _Point(
            float(np.nan_to_num(rise, nan=1e10, posinf=1e10)),
            float(np.nan_to_num(log_sigma)),
            np.nan_to_num(np.r_[slope[near.movable], -self._count * np.expm1(-ratio)]),
            np.nan_to_num(np.r_[change[near.movable], 1.0] / 2),
        )

    def _goal_at(self, goal: Goal, x: Array, log_sigma: float) -> float:
        return goal(self._near.clipped(self._u(x)), float(np.exp(log_sigma)))

    def _climb(self, goal: Goal, start: Array) -> tuple[Array, bool]:
        from scipy.optimize import minimize

        def place(z: Array) -> tuple[Array, _Point]:
            x = start + self._basis @ z
            return x, self._at(x.tobytes())

        def value(z: Array) -> float:
            x, point = place(z)
            return self._goal_at(goal, x, point.log_sigma)

        def slope(z: Array) -> Array:
            x, point = place(z)
            steps = _NUDGE * np.r_[self._basis.T, -self._basis.T]
            logs = point.log_sigma + steps @ point.log_sigma_slope
            ends = [self._goal_at(goal, x + s, log) for s, log in zip(steps, logs, strict=True)]
            return np.subtract(*np.split(np.array(ends), 2)) / (2 * _NUDGE)

        def room(z: Array) -> Array:
            x, point = place(z)
            return np.r_[1 - point.rise / self._rise, self._upper - x, self._upper + x]

        def room_slope(z: Array) -> Array:
            return np.r_[-place(z)[1].rise_slope[None] / self._rise, -unit, unit] @ self._basis

        unit = np.eye(len(start))
        origin = 0 * start
        size = max(float(np.linalg.norm(slope(origin))), np.abs(self._basis).max() / 10)
        found = minimize(
            lambda z: -value(z) / size,
            origin,
            jac=lambda z: -slope(z) / size,
            method="SLSQP",
            constraints={"type": "ineq", "fun": room, "jac": room_slope},
            options={"maxiter": _STEPS, "ftol": 1e-8},
        )
        return place(found.x)[0], bool(found.success)

    def _crossing(self, inside: Array, outside: Array) -> Array:
        """Where the line between these points leaves the region."""
        for _ in range(_HALVINGS):
            middle = (inside + outside) / 2
            if self._at(middle.tobytes()).rise < self._rise:
                inside = middle
            else:
                outside = middle
        return inside

    def _pushed_out(self, goal: Goal, x: Array) -> Array:
        """A point further from the centre if the goal is higher there, and else x itself.

        Rounding error can stall a climb short of the bound, which would pass for no limit at all.
        """
        log_sigma = self._at(x.tobytes()).log_sigma
        height = self._goal_at(goal, x, log_sigma)
        further = np.clip(2 * x - self._center, -self._upper, self._upper)
        if self._goal_at(goal, further, log_sigma) < height + _SETTLED:
            return x
        if self._at(further.tobytes()).rise >= self._rise:
            further = self._crossing(x, further)
        higher = self._goal_at(goal, further, self._at(further.tobytes()).log_sigma) > height
        return further if higher else x

    def highest(self, goal: Goal) -> Extreme:
        """Where the goal is highest."""
        heights = [self._goal_at(goal, x, point.log_sigma) for x, point in self._starts]
        x, point = self._starts[heights.index(max(heights))]
        # On an axis the criterion may be even in another coordinate, which would then never move.
        x = x + self._basis @ np.full(len(x), 0.03)
        found = False
        for _ in range(_ROUNDS):
            before = self._goal_at(goal, x, point.log_sigma)
            x, found = self._climb(goal, x)
            rise = self._at(x.tobytes()).rise
            if not rise < self._rise * (1 + _SLACK):  # at zero variance no slope leads back in
                x = self._crossing(self._center, x)
                found = False
            elif rise < self._rise * (1 - _SLACK):
                stalled = x
                x = self._pushed_out(goal, x)
                found = found and x is stalled
            point = self._at(x.tobytes())
            found = found or abs(self._goal_at(goal, x, point.log_sigma) - before) < _SETTLED
            if found:
                break
        u = self._near.clipped(self._u(x))
        return Extreme(
            u,
            float(np.exp(point.log_sigma)),
            point.rise < self._rise * (1 - _SLACK),
            np.abs(u) > self._near.upper - 1e-3,
            found,
        )

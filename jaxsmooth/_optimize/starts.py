"""The points from which descents may start, and the coarse scan that gives the first of them."""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.types import Array
from jaxsmooth._optimize.box import NEAR_ZERO, Box, Role, marks_up_to
from jaxsmooth._optimize.members import entries_at

SHALLOW = 1e-6  # on a flat line, rounding error alone makes differences smaller than this
_MOST_STARTS = 6
_USUAL_RISE = 30.0  # a deviance varies by about this much over the coarse scan
_UNKNOWN_MARKS = np.array([0.0, -6.0, -3.0, 3.0, 6.0])


class Found(NamedTuple):
    """Where a descent ended, and the value there."""

    u: Annotated[Array, "... params"]
    value: Array
    converged: Array

    @classmethod
    def nothing(cls, u: Array) -> "Found":
        """What any descent improves on."""
        xp = namespace(u)
        return cls(u, xp.full(u.shape[:-1], np.inf, float), xp.zeros(u.shape[:-1], bool))


class Starts(NamedTuple):
    """Points, each with its *hope*: the lowest value that a descent from it may reach.

    A descent is made only from a point whose hope is below the best minimum so far.
    """

    points: Annotated[Array, "... points params"]
    hopes: Annotated[Array, "... points"]

    @classmethod
    def only(cls, u: Array) -> "Starts":
        """One point, from which a descent must be made."""
        return cls(u[..., None, :], namespace(u).full((*u.shape[:-1], 1), -np.inf, float))


def ranking(values: Array) -> Array:
    """The order along the last axis. Of values that differ only by rounding, the earlier leads."""
    return namespace(values).argsort(values + SHALLOW * np.arange(values.shape[-1]))


def most_hopeful(*lists: Starts) -> Starts:
    """Each member's best starts from these lists, in order, and always equally many."""
    xp = namespace(lists[0].points)
    members, _, count = lists[0].points.shape
    missing = _MOST_STARTS - sum(starts.hopes.shape[1] for starts in lists)
    if missing > 0:
        hopeless = Starts(xp.zeros((members, missing, count)), xp.full((members, missing), np.inf))
        lists = (*lists, hopeless)
    points, hopes = (xp.concatenate(parts, axis=1) for parts in zip(*lists, strict=True))
    kept = np.arange(members)[:, None], ranking(hopes)[:, :_MOST_STARTS]
    return Starts(points[kept], hopes[kept])


def coarse_points(box: Box, few_marks: bool) -> Annotated[Array, "... points params"]:
    """A grid on which all smooths move together along one axis, and all variances along another."""
    count = len(box.roles)
    smooths = box.has(Role.SMOOTHING)
    variances = box.has(Role.VARIANCE)
    smooth_shares = np.zeros(1)
    variance_shares = np.zeros(1)
    if smooths.any():
        smooth_shares = np.linspace(0, 1, 5 if few_marks else 8)
    if variances.any():
        variance_shares = np.array([0.1, 0.4] if few_marks else [0.15, 0.45])
    shares = smooth_shares[:, None, None] * smooths + variance_shares[:, None] * variances
    points = marks_up_to(box.top[..., None, :], shares.reshape(-1, count))
    unknown = box.has(Role.UNKNOWN)
    if unknown.any():
        offsets = _UNKNOWN_MARKS[:, None, None] * (unknown & (box.upper > 0))[..., None, None, :]
        points = (points[..., None, :, :] + offsets).reshape(*box.upper.shape[:-1], -1, count)
    return points


def lowest_point(
    box: Box, points: Annotated[Array, "members points params"], values: Array
) -> Annotated[Array, "members params"]:
    """The best point of a scan, or the simplest fit if the function is infinite on all of it."""
    xp = namespace(values)
    simplest = xp.minimum(box.top, NEAR_ZERO)
    lowest = entries_at(points, values.argmin(1)[:, None])[:, 0]
    return xp.where(values.min(1, keepdims=True) < np.inf, lowest, simplest)


def deviance_scale(values: Annotated[Array, "members points"]) -> Annotated[Array, "members"]:
    """The factor that gives a function in unknown units about the scale of a deviance."""
    xp = namespace(values)
    lowest = values.min(1)
    rises = xp.sort(values - lowest[:, None])
    median = rises[np.arange(len(values)), xp.isfinite(rises).sum(1) // 2]
    return _USUAL_RISE / positive_or(median, positive_or(abs(lowest)))


def local_minima(values: Array, axis: int) -> tuple[Array, Array]:
    """Which marks are lower than both neighbours, and how far each one's parabola falls below it.

    The function is even at the low end of the axis, and is taken to be so at the high end.
    """
    xp = namespace(values)
    if values.shape[axis] == 1:
        return xp.ones(values.shape, bool), xp.zeros(values.shape)
    values = values.swapaxes(0, axis)
    mirrored = xp.concatenate([values[1:2], values, values[-2:-1]])
    before = mirrored[:-2]
    after = mirrored[2:]
    is_minimum = values + SHALLOW < xp.minimum(before, after)
    depth = (after - before) ** 2 / (8 * (after + before - 2 * values))
    depth = xp.where(is_minimum & xp.isfinite(depth), depth, 0.0)
    return is_minimum.swapaxes(0, axis), depth.swapaxes(0, axis)

"""Where descents start: at the best of a coarse scan, in another dip, or at scattered points."""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._core.arrays import namespace
from jaxsmooth._core.types import Array
from jaxsmooth._search.descent import Found
from jaxsmooth._search.newton import NEAR_ZERO
from jaxsmooth._search.space import Space
from jaxsmooth._search.surface import Surface

RESTARTS = 4
_LOWEST = 0.05  # scans begin here: at zero itself the gradient vanishes, minimum or not
_MARGIN = 0.1  # another dip is explored if its deviance may come within this of the best
_ROUNDING = 1e-6  # on a flat line, rounding error alone makes dips shallower than this


class Scan(NamedTuple):
    """The objective at some points."""

    points: Annotated[Array, "points params"]
    values: Annotated[Array, "points"]


class Start(NamedTuple):
    """A point, and whether a descent from it is worth while."""

    u: Annotated[Array, "params"]
    wanted: Array


def _along(top: Array, shares: Array) -> Array:
    low = namespace(top).minimum(top, _LOWEST)
    return low + (top - low) * shares


def coarse_scan(surface: Surface, space: Space) -> Scan:
    """A grid on which all lambdas move together along one axis, and all variances along another."""
    large = surface.large
    smooth = np.linspace(0, 1, 5 if large else 8) if space.counts.log_lambda else np.zeros(1)
    effect = np.array([0.1, 0.4] if large else [0.15, 0.45])
    effect = effect if space.counts.log_sigma else np.zeros(1)
    shares = smooth[:, None, None] * space.kind("log_lambda")
    shares = (shares + effect[:, None] * space.kind("log_sigma")).reshape(-1, len(space.top))
    points = _along(space.top, shares)
    if space.counts.custom:
        offsets = np.array([0.0, -6.0, -3.0, 3.0, 6.0])[:, None, None] * space.kind("custom")
        points = (points + offsets * (space.upper > 0)).reshape(-1, len(space.top))
    return Scan(points, surface.values(points))


def lowest_point(scan: Scan, space: Space) -> Array:
    """The best point of a scan, or the simplest fit if the whole scan lies beyond the pole."""
    xp = namespace(scan, space)
    simplest = xp.minimum(space.top, NEAR_ZERO)
    return xp.where(scan.values.min() < np.inf, scan.points[xp.argmin(scan.values)], simplest)


def scattered(space: Space) -> Annotated[Array, "restarts params"]:
    """Starts for a model with many penalties, whose minima differ in several of them at once."""
    penalties = space.kind("log_lambda", "log_sigma")
    shares = np.random.default_rng(0).uniform(0.1, 0.8, (RESTARTS, len(penalties)))
    return _along(space.top, shares * penalties)


def other_dip(surface: Surface, space: Space, found: Found) -> Start:
    """The most promising point on the lines through `found`, one along each axis."""
    xp = surface.xp
    # A second minimum in a variance is a matter of small samples.
    kinds = ("log_lambda", "theta") if surface.large else ("log_lambda", "theta", "log_sigma")
    axes = np.flatnonzero(space.kind(*kinds))
    if not len(axes):
        return Start(found.u, xp.zeros((), bool))
    marks = _along(space.top[axes, None], np.linspace(0, 1, 4 if surface.large else 10))
    moved = np.eye(len(found.u), dtype=bool)[axes, None]
    points = xp.where(moved, marks[:, :, None], found.u).reshape(-1, len(found.u))
    values = surface.values(points).reshape(marks.shape)
    # The criterion is even at the low end. At the high end a dip must be seen to count.
    before = xp.concatenate([values[:, 1:2], values[:, :-1]], axis=1)
    after = xp.concatenate([values[:, 1:], xp.full((len(axes), 1), -np.inf)], axis=1)
    far = xp.abs(marks - xp.abs(found.u[axes, None])) > marks[:, 1:2] - marks[:, :1]
    dip = (values + _ROUNDING < xp.minimum(before, after)) & far & xp.isfinite(before + after)
    # How far the parabola through a dip's three points falls below the middle one.
    depth = xp.where(dip, (after - before) ** 2 / (8 * (after + before - 2 * values)), 0.0)
    hopes = xp.where(dip, values - depth - _MARGIN, values + _ROUNDING).ravel()
    return Start(points[xp.argmin(hopes)], hopes.min() < found.value)

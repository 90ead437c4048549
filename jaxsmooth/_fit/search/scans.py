"""Where descents start: at the best of a coarse scan, or on the lines through a minimum."""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.search.descent import Found
from jaxsmooth._fit.search.newton import NEAR_ZERO
from jaxsmooth._fit.search.surface import Surface
from jaxsmooth._fit.space.space import Space

_LOWEST = 0.05  # scans begin here: at zero itself the gradient vanishes, minimum or not
_LINE_MARGIN = 2.0  # on a line the other parameters are held, and may have that much to give
_MOST_STARTS = 6
_NEAR = 0.6  # a start this close to a minimum leads back to it
SHALLOW = 1e-6  # on a flat line, rounding error alone makes dips shallower than this
CLEAR_GAIN = 25.0  # a term that is worth this much deviance is in every rival minimum too
LONG_RANGE = 12.0  # on a longer line the marks are too far apart to be trusted
FAR_OFF, LEVEL_RISE = 2.5, 8.0  # a line that rises less than the latter over this distance is level


def ranking(values: Array) -> Array:
    """The order of the values. Of those that differ only by rounding, the earlier comes first."""
    return namespace(values).argsort(values + SHALLOW * np.arange(len(values)))


class Scan(NamedTuple):
    """The objective at some points."""

    points: Annotated[Array, "points params"]
    values: Annotated[Array, "points"]


class Starts(NamedTuple):
    """Points, each with the lowest deviance that a descent from it may hope for."""

    points: Annotated[Array, "points params"]
    hopes: Annotated[Array, "points"]

    @classmethod
    def none(cls, u: Array) -> "Starts":
        xp = namespace(u)
        return cls(xp.broadcast_to(u, (_MOST_STARTS, len(u))), xp.full(_MOST_STARTS, np.inf, float))

    @classmethod
    def only(cls, u: Array) -> "Starts":
        points, hopes = cls.none(u)
        return cls(points, namespace(u).where(np.arange(_MOST_STARTS) == 0, -np.inf, hopes))

    def joined(self, other: "Starts") -> "Starts":
        return Starts(*map(namespace(self, other).concatenate, zip(self, other, strict=True)))

    def best(self) -> "Starts":
        kept = ranking(self.hopes)[:_MOST_STARTS]
        return Starts(self.points[kept], self.hopes[kept])


def along(top: Array, shares: Array) -> Array:
    low = namespace(top).minimum(top, _LOWEST)
    return low + (top - low) * shares


def apart(space: Space, points: Array, u: Array) -> Annotated[Array, "points"]:
    """Which points are more than a short step from u, in some parameter that is not flat there."""
    xp = namespace(space, points, u)
    top = space.top + 10 * space.kind(
        "cholesky", "custom", "log_sd", "log_dispersion", "likelihood"
    )

    def place(u: Array) -> Array:
        return xp.minimum(space.folded(u), top)

    return (xp.abs(place(points) - place(u)) > _NEAR).any(1)


def coarse_points(space: Space, large: bool) -> Annotated[Array, "points params"]:
    """A grid on which all lambdas move together along one axis, and all variances along another."""
    smooth = np.linspace(0, 1, 5 if large else 8) if space.counts.log_lambda else np.zeros(1)
    effect = np.array([0.1, 0.4] if large else [0.15, 0.45])
    effect = effect if space.counts.log_sigma else np.zeros(1)
    shares = smooth[:, None, None] * space.kind("log_lambda")
    shares = (shares + effect[:, None] * space.kind("log_sigma")).reshape(-1, len(space.top))
    points = along(space.top, shares)
    if space.counts.custom:
        offsets = np.array([0.0, -6.0, -3.0, 3.0, 6.0])[:, None, None] * space.kind("custom")
        points = (points + offsets * (space.upper > 0)).reshape(-1, len(space.top))
    return points


def coarse_scan(surface: Surface, space: Space) -> Scan:
    points = coarse_points(space, surface.large)
    return Scan(points, surface.values(points))


def lowest_point(scan: Scan, space: Space) -> Array:
    """The best point of a scan, or the simplest fit if the whole scan lies beyond the pole."""
    xp = namespace(scan, space)
    simplest = xp.minimum(space.top, NEAR_ZERO)
    return xp.where(scan.values.min() < np.inf, scan.points[xp.argmin(scan.values)], simplest)


def dips_along(values: Array, axis: int) -> tuple[Array, Array]:
    """Which points are dips along an axis, and how far each one's parabola falls below it.

    The criterion is even at the low end, and is taken to be so at the high end.
    """
    xp, values = namespace(values), values.swapaxes(0, axis)
    if len(values) == 1:
        return xp.ones(values.shape, bool).swapaxes(0, axis), 0 * values.swapaxes(0, axis)
    mirrored = xp.concatenate([values[1:2], values, values[-2:-1]])
    before, after = mirrored[:-2], mirrored[2:]
    dip = values + SHALLOW < xp.minimum(before, after)
    depth = (after - before) ** 2 / (8 * (after + before - 2 * values))
    depth = xp.where(dip & xp.isfinite(depth), depth, 0.0)
    return dip.swapaxes(0, axis), depth.swapaxes(0, axis)


def correlation_dips(surface: Surface, space: Space, found: Found) -> Starts:
    """Each correlation moved to either side of zero. Between large variances its slope vanishes."""
    xp, below = surface.xp, np.flatnonzero(space.kind("cholesky"))
    reach = xp.abs(found.u[space.counts.log_lambda + np.array(space.rows, int)]) - 2.5
    marks = xp.maximum(reach, 0.0)[:, None, None] * np.array([[-1.0], [1.0]])
    points = xp.where(np.eye(len(found.u), dtype=bool)[below, None], marks, found.u)
    points = points.reshape(-1, len(found.u))
    return Starts(points, surface.values(points) + SHALLOW)


def line_dips(surface: Surface, space: Space, found: Found) -> tuple[Starts, Flag]:
    """The points on the lines through `found`, one along each axis, and whether they leave doubt.

    A lower minimum off them needs a term that is barely wanted, or a lambda that barely matters.
    """
    xp = surface.xp
    # A second minimum in a variance is a matter of small samples.
    kinds = ["log_lambda", "theta", "correlation_length"] + ["log_sigma"] * (not surface.large)
    axes = np.flatnonzero(space.kind(*kinds))
    if not len(axes):
        return Starts(found.u[None], xp.full(1, np.inf)), False
    marks = along(space.top[axes, None], np.linspace(0, 1, 4 if surface.large else 10))
    moved = np.eye(len(found.u), dtype=bool)[axes, None]
    points = xp.where(moved, marks[:, :, None], found.u).reshape(-1, len(found.u))
    values = surface.values(points).reshape(marks.shape)
    dip, depth = dips_along(values, 1)
    distances = xp.abs(marks - space.folded(found.u)[axes, None])
    far = distances > marks[:, 1:2] - marks[:, :1]
    dip = dip & far & (np.arange(marks.shape[1]) < marks.shape[1] - 1)
    hopes = xp.where(dip, values - depth - _LINE_MARGIN, values + SHALLOW)
    heights = values - found.value
    smooth = space.kind("log_lambda")[axes]
    # A batch waits for any member in doubt, so a weak variance is no cause in a small traced model.
    small = xp is not np and smooth.any() and len(found.u) < 4
    counted = smooth | (not small) & ~space.kind("correlation_length")[axes]
    weak = counted & (heights[:, 0] < CLEAR_GAIN)
    # Beyond its top a line is level, unless it is a likelihood's. If groups then mimic the curve,
    # their variance is weak.
    beyond = (found.u[axes] > space.top[axes]) & (small or not surface.likelihood)
    level = ((distances > FAR_OFF) & (heights < LEVEL_RISE)).any(1) | beyond
    coarse = space.top[axes] > LONG_RANGE
    return Starts(points, hopes.ravel()), (weak | smooth & (level | coarse)).any()

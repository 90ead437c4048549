"""A fine grid over one or two parameters, whose dips are where rival minima may lie."""

from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.loops import loop_while
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.search.descent import Found
from jaxsmooth._fit.search.scans import SHALLOW, Starts, along, apart, dips_along
from jaxsmooth._fit.search.surface import Surface
from jaxsmooth._fit.space.space import Space

_MARGIN = 1.0  # a dip is explored if its deviance may come within this of the best
_PAGE, _PAGE_MARKS = 12.0, 24  # a grid covers at most this much of a lambda's u, with these marks
_BEYOND = 2.0  # it goes this far past the top of lambda, where groups can mimic the curve
_VARIANCE_MARKS = np.array([0.05, 0.4, 0.8, 1.2, 1.6, 2.0, 2.5, 3.2, 6.0])


class _Page(NamedTuple):
    number: Array | int
    starts: Starts


def fits_a_grid(space: Space) -> bool:
    """Whether there are at most two parameters: variances, or a lambda and a variance."""
    counts = space.counts
    return sum(counts) == counts.log_lambda + counts.log_sigma <= 2 and counts.log_lambda < 2


def _grid(surface: Surface, space: Space, u: Array, page: Array | int, pages: Array) -> Starts:
    """The dips of a grid have hopes, and so has any point that is lower than a minimum."""
    xp, marks, count = surface.xp, [], space.counts.log_lambda
    if count:
        end = xp.minimum(space.top[0] + _BEYOND * ~surface.wary, space.upper[0])
        marks.append(along(end, (page + np.linspace(0, 1, _PAGE_MARKS)) / pages))
    for top, here in zip(space.top[count:], xp.abs(u[count:]), strict=True):
        shift = xp.maximum(top - 4, 0) * np.minimum(np.arange(len(_VARIANCE_MARKS)) / 2, 1)
        own = xp.minimum(_VARIANCE_MARKS + shift, 1.5 * top)
        nearest = np.arange(len(own)) == xp.argmin(xp.abs(own - here))
        marks.append(xp.where(nearest & (here > own[1]), here, own))  # the valley may be narrow
    points = xp.stack(xp.meshgrid(*marks, indexing="ij"), axis=-1).reshape(-1, len(marks))
    values = surface.values(points).reshape(len(marks[0]), -1)
    (down, deep), (across, wide) = dips_along(values, 0), dips_along(values, 1)
    hopes = values - xp.where(down & across, deep + wide + _MARGIN, -SHALLOW)
    # The lowest point across the valley is a dip of the profile, if its neighbours' are higher.
    floor = (values - wide).min(1, keepdims=True)
    dip, depth = dips_along(floor, 0)
    hopes = xp.where(dip & (values - wide == floor), floor - depth - _MARGIN, hopes)
    last = (np.arange(len(values)) == len(values) - 1)[:, None] & (count > 0)
    hopes = xp.where(last & surface.wary, values + SHALLOW, hopes)
    return Starts(points, xp.where(xp.isfinite(values), hopes, np.inf).ravel())


def grid_dips(surface: Surface, space: Space, found: Found, wanted: Flag) -> Starts:
    """The most hopeful points of a fine grid, away from `found`. A long range takes several."""
    xp = surface.xp
    pages = xp.maximum(xp.ceil((space.top[0] + _BEYOND) * space.counts.log_lambda / _PAGE), 1.0)

    def turn(state: _Page) -> _Page:
        points, hopes = _grid(surface, space, found.u, state.number, pages)
        hopes = xp.where(apart(space, points, found.u) | (hopes < found.value - 1), hopes, np.inf)
        return _Page(state.number + 1, state.starts.joined(Starts(points, hopes)).best())

    first = _Page(0, Starts.none(found.u))
    return loop_while(lambda state: wanted & (state.number < pages), turn, first).starts

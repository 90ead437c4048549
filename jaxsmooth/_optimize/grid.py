"""A fine grid over one or two coordinates, whose local minima are where rival minima may lie.

A long range of a smooth is covered in several *pages*, each with the same number of marks.
"""

from typing import Annotated

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array
from jaxsmooth._optimize.box import NEAR, Box, Role, marks_up_to
from jaxsmooth._optimize.starts import SHALLOW, Found, Starts, local_minima

_MARGIN = 1.0  # a local minimum is explored if its value may come within this of the best
_PAGE = 12.0  # the most of a smooth's range that one page covers
_PAGE_MARKS = 24
_BEYOND = 2.0  # the grid goes this far past a smooth's top, where groups can mimic the curve
_VARIANCE_MARKS = np.array([0.05, 0.4, 0.8, 1.2, 1.6, 2.0, 2.5, 3.2, 6.0])
_GRIDDED = {
    (Role.SMOOTHING,),
    (Role.VARIANCE,),
    (Role.SMOOTHING, Role.VARIANCE),
    (Role.VARIANCE, Role.VARIANCE),
}


def fits_a_grid(box: Box) -> bool:
    return box.roles in _GRIDDED


def page_count(box: Box) -> Annotated[Array, "members"]:
    xp = namespace(box.top)
    length = (box.top[:, 0] + _BEYOND) * (box.roles[0] is Role.SMOOTHING)
    return xp.maximum(xp.ceil(length / _PAGE), 1.0)


def _smooth_marks(box: Box, page: Array) -> Annotated[Array, "members marks"]:
    end = namespace(page).minimum(box.top[:, :1] + _BEYOND * ~box.wary, box.upper[..., :1])
    shares = (page[:, None] + np.linspace(0, 1, _PAGE_MARKS)) / page_count(box)[:, None]
    return marks_up_to(end, shares)


def _variance_marks(top: Array, best: Array) -> Annotated[Array, "members marks"]:
    """The nearest mark is moved to the best variance so far, as the valley may be narrow."""
    xp = namespace(best)
    places = np.arange(len(_VARIANCE_MARKS))
    shift = xp.maximum(top - 4, 0) * np.minimum(places / 2, 1)
    marks = xp.minimum(_VARIANCE_MARKS + shift, 1.5 * top)
    nearest = places == abs(marks - best).argmin(1)[:, None]
    return xp.where(nearest & (best > marks[:, 1:2]), best, marks)


def grid_points(box: Box, u: Array, page: Array) -> Annotated[Array, "members points params"]:
    xp = namespace(u)
    marks = []
    for axis, role in enumerate(box.roles):
        if role is Role.SMOOTHING:
            marks.append(_smooth_marks(box, page))
        else:
            marks.append(_variance_marks(box.top[:, axis, None], xp.abs(u[:, axis, None])))
    if len(marks) == 2:
        marks = xp.broadcast_arrays(marks[0][:, :, None], marks[1][:, None])
    return xp.stack(marks, axis=-1).reshape(len(u), -1, len(marks))


def read_grid(box: Box, best: Found, points: Array, values: Array) -> Starts:
    """The grid's local minima have hopes, and so has any point that is lower than the best."""
    xp = namespace(values)
    has_smooth = box.roles[0] is Role.SMOOTHING
    length = _PAGE_MARKS if has_smooth else len(_VARIANCE_MARKS)
    grid = values.reshape(len(values), length, -1)
    lowest_down, depth_down = local_minima(grid, 1)
    lowest_across, depth_across = local_minima(grid, 2)
    is_minimum = lowest_down & lowest_across
    hopes = grid - xp.where(is_minimum, depth_down + depth_across + _MARGIN, -SHALLOW)

    # A valley may run between the marks. Its floor is the profile along the first coordinate.
    floors = grid - depth_across
    profile = floors.min(2, keepdims=True)
    lowest_in_profile, depth = local_minima(profile, 1)
    hopes = xp.where(lowest_in_profile & (floors == profile), profile - depth - _MARGIN, hopes)

    at_end = (np.arange(length) == length - 1)[:, None] & has_smooth
    hopes = xp.where(at_end & box.wary, grid + SHALLOW, hopes).reshape(values.shape)
    elsewhere = (box.distance(points, best.u) > NEAR) | (hopes < best.value[:, None] - _MARGIN)
    return Starts(points, xp.where(xp.isfinite(values) & elsewhere, hopes, np.inf))

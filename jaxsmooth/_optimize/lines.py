"""A look along each axis through the best minimum, for other minima and for signs of them.

A lower minimum that is on none of these lines differs in two coordinates or more. That needs a term
that the data barely want, or a smooth whose wiggliness barely matters. The lines show both, and
then leave *doubt*, which a grid or a multistart settles.
"""

from typing import Annotated

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array
from jaxsmooth._optimize.box import Box, Role, marks_up_to, moved_in_turn
from jaxsmooth._optimize.grid import fits_a_grid
from jaxsmooth._optimize.starts import SHALLOW, Found, Starts, local_minima
from jaxsmooth._optimize.surface import Rules

_MARGIN = 2.0  # on a line the other coordinates are held, and moving them may gain this much
_CLEAR_GAIN = 25.0  # a term that is worth this much deviance is in every rival minimum too
_LONG_RANGE = 12.0  # on a longer line the marks are too far apart to be trusted
_FAR_OFF = 2.5  # a line is level if, this far from the minimum,
_LEVEL_RISE = 8.0  # it has risen by less than this
_BROAD = 1.0  # a minimum is broad if a line rises by less than this times the squared distance
_IDLE_RISE = 2.5  # a variance is idle if its line rises by less than this, far from the minimum
_MODEST = 1.5  # at this u, a variance shrinks its effects by a fifth
_WEAK_CORRELATION = 2.5  # a covariance this far below its row's variance is a correlation of 0.08


def _axes(box: Box, rules: Rules) -> np.ndarray:
    """The coordinates that get a line. A second minimum in a variance needs a small sample."""
    scanned = box.has(Role.SMOOTHING, Role.RANGE)
    if not rules.few_marks:
        scanned = scanned | box.has(Role.VARIANCE)
    return np.flatnonzero(scanned)


def has_lines(box: Box, rules: Rules) -> bool:
    return len(_axes(box, rules)) > 0


def _marks(box: Box, rules: Rules) -> Annotated[Array, "members axes marks"]:
    shares = np.linspace(0, 1, 4 if rules.few_marks else 10)
    return marks_up_to(box.top[:, _axes(box, rules), None], shares)


def _with_other_signs(box: Box, u: Array) -> Annotated[Array, "members points params"]:
    """Each correlation in turn, moved to either side of zero.

    Between large variances the slope in a correlation vanishes, so no descent changes its sign.
    """
    xp = namespace(u)
    size = xp.maximum(xp.abs(u[:, np.array(box.rows)]) - _WEAK_CORRELATION, 0.0)
    covariances = np.flatnonzero(box.has(Role.COVARIANCE))
    return moved_in_turn(u, covariances, size[:, :, None] * np.array([-1.0, 1.0]))


def _with_modest_rows(box: Box, u: Array) -> Annotated[Array, "members points params"]:
    """Each row of a Cholesky factor in turn, with a modest variance and no covariances.

    If its variance and a covariance are both vast, either one keeps the line of the other flat.
    """
    xp = namespace(u)
    variances = np.unique(box.rows)[:, None]
    row_of = np.full(len(box.roles), -1)
    row_of[box.has(Role.COVARIANCE)] = box.rows
    uncorrelated = u[:, None] * (row_of != variances)
    is_variance = np.arange(len(box.roles)) == variances
    return xp.where(is_variance, xp.minimum(box.upper[..., None, :], _MODEST), uncorrelated)


def line_points(box: Box, rules: Rules, u: Array) -> Annotated[Array, "members points params"]:
    """The marks of the lines, and then a few points for correlated effects."""
    points = moved_in_turn(u, _axes(box, rules), _marks(box, rules))
    if rules.few_marks or not box.rows:
        return points
    others = [_with_other_signs(box, u), _with_modest_rows(box, u)]
    return namespace(u).concatenate([points, *others], axis=1)


def _leave_doubt(
    box: Box, rules: Rules, u: Array, distances: Array, rises: Array
) -> Annotated[Array, "members"]:
    """From each mark's distance to the minimum at u, and its rise above it."""
    xp = namespace(u)
    axes = _axes(box, rules)
    smooths = box.has(Role.SMOOTHING)[axes]
    variances = box.has(Role.VARIANCE)[axes]
    top = box.top[:, axes]
    is_far = distances > _FAR_OFF
    is_weak = rises[..., 0] < _CLEAR_GAIN
    is_level = is_far & (rises < _LEVEL_RISE)
    in_variance = is_weak
    if smooths.any() and fits_a_grid(box):
        # With two coordinates, a rival off the lines has another wiggliness. So the minimum is
        # broad along the smooth's line, or else an idle variance can take over the curve.
        is_level |= (distances > 1) & (rises < xp.minimum(_BROAD * distances**2, _LEVEL_RISE))
        in_variance = is_weak & (is_far & (rises < _IDLE_RISE)).any(2)
    in_smooth = is_weak | is_level.any(2) | (top > _LONG_RANGE)
    if rules.levels_off:
        in_smooth |= u[:, axes] > top
    return ((smooths & in_smooth) | (variances & in_variance)).any(1)


def read_lines(
    box: Box, rules: Rules, best: Found, points: Array, values: Array
) -> tuple[Starts, Annotated[Array, "members"]]:
    """The points as starts, and whether they leave doubt."""
    xp = namespace(values)
    axes = _axes(box, rules)
    marks = _marks(box, rules)
    members, _, length = marks.shape
    on_lines = len(axes) * length
    lines = values[:, :on_lines].reshape(marks.shape)
    distances = xp.abs(marks - box.folded(best.u[:, None])[:, 0, axes, None])

    is_minimum, depth = local_minima(lines, 2)
    spacing = marks[..., 1:2] - marks[..., :1]
    is_rival = is_minimum & (distances > spacing) & (np.arange(length) < length - 1)
    hopes = xp.where(is_rival, lines - depth - _MARGIN, lines + SHALLOW).reshape(members, on_lines)
    hopes = xp.concatenate([hopes, values[:, on_lines:] + SHALLOW], axis=1)

    rises = lines - best.value[:, None, None]
    return Starts(points, hopes), _leave_doubt(box, rules, best.u, distances, rises)

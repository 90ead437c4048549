"""Which points of a surface have data near them, so that a plot can leave the others blank.

The rows are rounded to a grid of bins. A point is near the data if some occupied bin lies within
an ellipse around it, whose radius on each axis is a twentieth of that axis. The ellipse is larger
if an axis has few distinct values, or if the rows are sparse.
"""

from collections.abc import Sequence

import numpy as np

from jaxsmooth._frames.spec.spec import Values
from jaxsmooth._post.inference.grid import GridColumns, Points
from jaxsmooth._post.inference.scales import variable_at

_BINS = 100  # on each axis
_LEAST_RADIUS = 0.05  # as a share of each axis
# The radius is at least this share of the median gap between an axis's values. That is more than
# `sqrt(0.5)`, so the middle of a cell of a factorial design counts as near its corners.
_GAP_SHARE = 0.75
_NEIGHBOURS = 1.75  # the least radius, in distances within which 90% of the bins have a neighbour


def near_rows(
    layout: GridColumns, along: Sequence[str], points: Points, rows: Values
) -> np.ndarray:
    """Whether each point is near some row, in the two columns `along` and on the model's scales.

    If a factor shapes the surface and is held at one level, only the rows of that level count.
    """
    from scipy.spatial import KDTree

    spec = layout.spec
    for factor in layout.interacting_factors(along):
        if np.ptp(points.codes[factor]) == 0:
            rows = rows.take(rows.codes[factor] == points.codes[factor][0])
    if not rows.n:
        return np.zeros(points.n, bool)
    row_bins = []
    point_bins = []
    for column in along:
        name = next(name for name in layout.column_variables if spec.numbers[name].column == column)
        number = spec.numbers[name]
        bin_width = (number.upper - number.lower) / _BINS or 1.0
        row_bins.append(np.rint((rows.numbers[name] - number.lower) / bin_width))
        point_bins.append((variable_at(number, points.raw) - number.lower) / bin_width)
    cells = np.unique(row_bins[0] * (_BINS + 1) + row_bins[1]).astype(int)
    occupied = np.column_stack(np.divmod(cells, _BINS + 1))
    radius = np.full(2, _BINS * _LEAST_RADIUS)
    for axis, values in enumerate(map(np.unique, occupied.T)):
        if len(values) > 1:
            radius[axis] = max(radius[axis], _GAP_SHARE * np.median(np.diff(values)))
    tree = KDTree(occupied / radius)
    distances, _ = tree.query(np.column_stack(point_bins) / radius)
    if len(occupied) == 1:
        return np.asarray(distances <= 1)
    to_neighbour, _ = tree.query(occupied / radius, k=[2])  # the nearest bin is the bin itself
    return np.asarray(distances <= max(1.0, _NEIGHBOURS * np.quantile(to_neighbour, 0.9)))

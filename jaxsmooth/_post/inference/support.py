"""Which points of a surface have data near them."""

from collections.abc import Sequence

import numpy as np

from jaxsmooth._frames.spec.spec import Values
from jaxsmooth._post.inference.grid import Layout, Points
from jaxsmooth._post.inference.scales import CALLS

_LEAST_REACH = 0.05  # as a share of each axis
_NEIGHBOURS = 1.75  # the reach, in distances within which nine rows in ten have a neighbour
_GAP_SHARE = 0.75  # of a typical gap on both axes, so the middle of a designed cell is in reach
_BINS = 100  # on each axis, into which the rows are rounded


def near_rows(layout: Layout, along: Sequence[str], points: Points, rows: Values) -> np.ndarray:
    """Whether each point is within a twentieth of the axes of some row, on the model's scales.

    The reach is longer if the rows are sparse, or if an axis has few values. If a factor shapes the
    surface and is held at one level, only the rows of that level count.
    """
    from scipy.spatial import KDTree

    spec = layout.spec
    for factor in layout.partners(along):
        if np.ptp(points.codes[factor]) == 0:
            rows = rows.take(rows.codes[factor] == points.codes[factor][0])
    if not rows.n:
        return np.zeros(points.n, bool)
    seen, asked = [], []
    for column in along:
        name = next(name for name in layout.plain if spec.numbers[name].column == column)
        number = spec.numbers[name]
        unit = (number.upper - number.lower) / _BINS or 1.0
        seen.append(np.rint((rows.numbers[name] - number.lower) / unit))
        asked.append((CALLS[number.call].apply(points.plain[column]) - number.lower) / unit)
    cells = np.unique(seen[0] * (_BINS + 1) + seen[1]).astype(int)
    places = np.column_stack(np.divmod(cells, _BINS + 1))
    reach = np.full(2, _BINS * _LEAST_REACH)
    for axis, values in enumerate(map(np.unique, places.T)):
        if len(values) > 1:
            reach[axis] = max(reach[axis], _GAP_SHARE * np.median(np.diff(values)))
    tree = KDTree(places / reach)
    distances, _ = tree.query(np.column_stack(asked) / reach)
    if len(places) == 1:
        return np.asarray(distances <= 1)
    spacing = np.quantile(tree.query(places / reach, k=[2])[0], 0.9)
    return np.asarray(distances <= max(1.0, _NEIGHBOURS * spacing))

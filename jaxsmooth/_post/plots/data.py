"""Draw the rows of the data together with the fitted curves."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.spec import Spec, Values
from jaxsmooth._post.inference.curve_set import CurveSet
from jaxsmooth._post.inference.fitted import observed_values
from jaxsmooth._post.inference.grid import Points
from jaxsmooth._post.inference.scales import as_given, raw_column
from jaxsmooth._post.plots import canvas
from jaxsmooth._post.plots.curves import Drawing, drawing_of
from jaxsmooth._post.plots.partial import is_binary, moved_responses

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_SLACK = 0.05  # a curve may outrun its data by this share of its range, and still be solid


def _dash_line(ax: "Axes", line: "Line2D", steps: np.ndarray, observed: np.ndarray) -> None:
    """Dash a line, drawn at the sorted `steps`, where it runs past the `observed` values."""
    slack = _SLACK * np.ptp(steps)
    lower = observed.min(initial=np.inf)
    upper = observed.max(initial=-np.inf)
    beyond = (steps < lower) & (steps[0] < lower - slack)
    beyond |= (steps > upper) & (steps[-1] > upper + slack)
    if beyond.any():
        x, y = line.get_data()
        dashed = np.convolve(beyond, np.ones(3), "same") > 0  # one more step joins the two lines
        line.set_ydata(np.where(beyond, np.nan, y))
        ax.plot(x, np.where(dashed, y, np.nan), "--", color=line.get_color(), linewidth=1.2)


def dash_beyond(drawing: Drawing, spec: Spec, values: Values) -> None:
    """Dash each level's curve where it runs past the rows of that level."""
    split = drawing.split
    if len(drawing.along) != 1 or not split.varying:
        return
    (column,) = drawing.along
    _, observed = raw_column(spec, values, column)
    curve_of_row = split.curve_of_rows(values)
    for index, (line, rows) in enumerate(zip(drawing.lines, split.rows, strict=True)):
        steps = np.sort(split.keys[column][rows])
        _dash_line(drawing.ax, line, steps, observed[curve_of_row == index])


def draw_rows(drawing: Drawing, spec: Spec, values: Values, heights: np.ndarray | None) -> None:
    """Draw rows as dots at these heights, in the colours of their curves.

    Without heights they become a rug. On a surface, the dots show only where the rows are.
    """
    from matplotlib.colors import to_rgba_array

    ax = drawing.ax
    coordinates = [
        canvas.drawable(as_given(*raw_column(spec, values, column))) for column in drawing.along
    ]
    if len(coordinates) == 2:
        canvas.dots(ax, coordinates[0], coordinates[1], "black")
        return
    curve_of_row = drawing.split.curve_of_rows(values)
    colors = to_rgba_array(drawing.row_colors)[curve_of_row]
    if heights is not None and coordinates:
        canvas.dots(ax, coordinates[0], heights, colors)
    elif heights is not None:
        layout = drawing.split.bar_layout()
        x = canvas.jitter(layout.positions[curve_of_row], layout.width)
        canvas.dots(ax, x, heights, colors)
    elif coordinates:
        canvas.rug(ax, coordinates[0], colors)


def _rows_at_held_values(drawing: Drawing, spec: Spec, values: Values) -> Points:
    """The rows, with each column that the curves hold fixed set to that value."""
    raw = {column: raw_column(spec, values, column)[1] for column in drawing.along}
    codes = dict(values.codes)
    for column in drawing.split.held:
        held = np.full(values.n, drawing.split.keys[column][0])
        if held.dtype.kind == "i":
            codes[column] = held
        else:
            raw[column] = held
    return Points(values.n, raw, codes)


def _row_heights(
    record: FitRecord, drawing: Drawing, rows: np.ndarray, values: Values
) -> tuple[np.ndarray, str]:
    """The heights at which to draw some rows, which have these values; and a note on them.

    If the curves hold a column fixed or leave an offset out, the responses would not scatter around
    them. So each response is moved to where the curves are, unless it is binary.
    """
    spec = record.spec
    observed = observed_values(spec, values)
    if len(drawing.along) == 2 or not (drawing.split.held or spec.offsets):
        return observed, ""
    if is_binary(record):
        return observed, "points are as observed"
    points = _rows_at_held_values(drawing, spec, values)
    moved = moved_responses(record, rows, points.values(spec))
    moved = np.where(points.defined(spec), moved, np.nan)
    if np.isnan(moved).all():  # then there is no curve either, against which to misread the rows
        return observed, ""
    return moved, "points are partial residuals"


def draw_fit(record: FitRecord, curves: CurveSet, ax: "Axes | None") -> "Axes":
    """Draw the population curves, over the rows in use if the fit kept them."""
    drawing = drawing_of(curves, ax)
    note = ""
    if record.training is not None:
        all_values = record.training.values
        rows = canvas.sample(all_values.n)
        values = all_values.take(rows)
        heights, note = _row_heights(record, drawing, rows, values)
        dash_beyond(drawing, record.spec, all_values)
        draw_rows(drawing, record.spec, values, heights)
    drawing.caption(note)
    return drawing.ax

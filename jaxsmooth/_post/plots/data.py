"""The rows of a fit, drawn with its curves."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.spec import Number, Spec, Values
from jaxsmooth._post.inference.curve_set import CurveSet
from jaxsmooth._post.inference.fitted import observed_values
from jaxsmooth._post.inference.grid import Points
from jaxsmooth._post.inference.scales import CALLS, as_given
from jaxsmooth._post.plots import canvas
from jaxsmooth._post.plots.curves import Drawing, drawing_of
from jaxsmooth._post.plots.partial import is_binary, moved_responses

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

_SLACK = 0.05  # the share of its range by which a curve may outrun its data and stay solid


def plain_column(spec: Spec, values: Values, column: str) -> tuple[Number, np.ndarray]:
    """A numeric column before any call, and a variable that describes it."""
    name, number = next(pair for pair in spec.numbers.items() if pair[1].column == column)
    return number, CALLS[number.call].undo(values.numbers[name])


def _dash_line(ax: "Axes", line: "Line2D", steps: np.ndarray, seen: np.ndarray) -> None:
    """Dash a line, drawn at the sorted `steps`, where it runs past the values `seen`."""
    slack = _SLACK * np.ptp(steps)
    lower, upper = seen.min(initial=np.inf), seen.max(initial=-np.inf)
    beyond = (steps < lower) & (steps[0] < lower - slack)
    beyond |= (steps > upper) & (steps[-1] > upper + slack)
    if beyond.any():
        x, y = line.get_data()
        joined = np.convolve(beyond, np.ones(3), "same") > 0
        line.set_ydata(np.where(beyond, np.nan, y))
        ax.plot(x, np.where(joined, y, np.nan), "--", color=line.get_color(), linewidth=1.2)


def dash_beyond(drawing: Drawing, spec: Spec, values: Values) -> None:
    """Dash each level's curve beyond its own rows."""
    ax, split, along = drawing.ax, drawing.split, drawing.along
    if len(along) == 1 and split.varying:
        seen, owners = plain_column(spec, values, along[0])[1], split.owners(values)
        for index, (line, rows) in enumerate(zip(drawing.lines, split.rows, strict=True)):
            _dash_line(ax, line, np.sort(split.order[along[0]][rows]), seen[owners == index])


def draw_rows(drawing: Drawing, spec: Spec, values: Values, heights: np.ndarray | None) -> None:
    """Rows in the colours of their curves. Without heights, a rug, or their places on a surface."""
    from matplotlib.colors import to_rgba_array

    ax, columns = drawing.ax, (plain_column(spec, values, column) for column in drawing.along)
    places = [canvas.drawable(as_given(*column)) for column in columns]
    if len(places) == 2:
        canvas.dots(ax, places[0], places[1], "black")
        return
    owners = drawing.split.owners(values)
    shades = to_rgba_array(drawing.shades)[owners]
    if heights is not None and places:
        canvas.dots(ax, places[0], heights, shades)
    elif heights is not None:
        slots = drawing.split.slots()
        canvas.dots(ax, canvas.jitter(slots.places[owners], slots.width), heights, shades)
    elif places:
        canvas.rug(ax, places[0], shades)


def _at_curves(drawing: Drawing, spec: Spec, values: Values) -> Points:
    """The rows, with the columns that the curves hold fixed set to those values."""
    split = drawing.split
    held = {column: np.full(values.n, split.order[column][0]) for column in split.held}
    codes = {column: held.pop(column) for column in split.held if held[column].dtype.kind == "i"}
    plain = {column: plain_column(spec, values, column)[1] for column in drawing.along}
    return Points(values.n, plain | held, values.codes | codes)


def draw_fit(record: FitRecord, curves: CurveSet, ax: "Axes | None") -> "Axes":
    """Population curves over the rows in use, which are moved to where the curves are held."""
    drawing, spec, note = drawing_of(curves, ax), record.spec, ""
    if record.training is not None:
        rows = canvas.sample(record.training.values.n)
        values = record.training.values.take(rows)
        heights = observed_values(spec, values)
        adjusted = len(drawing.along) < 2 and (drawing.split.held or spec.offsets)
        if adjusted and is_binary(record):
            note = "points are as observed"
        elif adjusted:
            points = _at_curves(drawing, spec, values)
            moved = moved_responses(record, rows, points.values(spec))
            moved = np.where(points.defined(spec), moved, np.nan)
            if not np.isnan(moved).all():  # or else there is no curve to be misread
                heights, note = moved, "points are partial residuals"
        dash_beyond(drawing, spec, record.training.values)
        draw_rows(drawing, spec, values, heights)
    drawing.caption(note)
    return drawing.ax

"""Draw every term of a fit with its partial residuals, in the panels of one figure."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxsmooth._frames.record import FitRecord
from jaxsmooth._post.inference.curve_set import CurveSet
from jaxsmooth._post.inference.curves import CurveRequest, parts_layout, term_curves
from jaxsmooth._post.inference.intervals import Coverage
from jaxsmooth._post.inference.names import terms_without_intercept
from jaxsmooth._post.plots import canvas
from jaxsmooth._post.plots.curves import Drawing, drawing_of, supported_heights
from jaxsmooth._post.plots.data import dash_beyond, draw_rows
from jaxsmooth._post.plots.partial import is_binary, term_residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL_WIDTH = 2.8  # in inches, within the axes
_PANEL_HEIGHT = 2.1
_MOST_SURFACES = 12  # of one term
_TAIL = 0.01  # the share of a family's residuals that may lie beyond each end of a panel


class _Panel(NamedTuple):
    """A term, or one of its surfaces: that at one level of each of the factors `sliced`."""

    parts: list[int]
    curves: CurveSet
    sliced: Sequence[str] = ()
    color_limit: float = 0.0  # shared by a term's surfaces, so that a colour means the same in each
    note: str = ""


def _panels(record: FitRecord, name: str, parts: list[int], coverage: Coverage) -> list[_Panel]:
    """The panels of one term.

    A term in two or more numbers is drawn as surfaces of the first two. It gets one for each level
    of its factors, and with each further number at a quarter and at three quarters of its range.
    """
    request = CurveRequest(at=None, along=None, by=None, derivative=0, coverage=coverage)
    layout = parts_layout(record.spec, parts)
    if len(layout.numbers) < 2:
        return [_Panel(parts, term_curves(record, request, name))]
    slices = {column: record.spec.levels[column] for column in layout.factors}
    for column, number in list(layout.numbers.items())[2:]:
        if number.zone is None:  # a time cannot be asked for without its zone
            steps = term_curves(record, request._replace(along=column, by=[]), name).at[column]
            slices[column] = np.unique(steps[[len(steps) // 4, 3 * len(steps) // 4]])
    surfaces = []
    for combination in itertools.islice(itertools.product(*slices.values()), _MOST_SURFACES):
        at = {column: [value] for column, value in zip(slices, combination, strict=True)}
        surfaces.append(term_curves(record, request._replace(at=at or None), name))
    count = math.prod(map(len, slices.values()))
    note = f"the first {_MOST_SURFACES} of {count:,} are drawn" if count > _MOST_SURFACES else ""
    color_limit = max(np.nanmax(abs(supported_heights(surface)), initial=0) for surface in surfaces)
    return [_Panel(parts, surface, layout.factors, color_limit, note) for surface in surfaces]


def _cut_tails(ax: "Axes", curves: CurveSet, heights: np.ndarray) -> str:
    """Hide the far tails of working residuals, which would flatten the curve. Return a note."""
    finite = heights[np.isfinite(heights)]
    if not len(finite):
        return ""
    shown = np.r_[0.0, np.quantile(finite, [_TAIL, 1 - _TAIL]), curves.lower, curves.upper]
    padding = (np.nanmax(shown) - np.nanmin(shown)) / 5
    lower = np.nanmin(shown) - padding
    upper = np.nanmax(shown) + padding
    n_beyond = int(((heights < lower) | (heights > upper)).sum())
    if not n_beyond:
        return ""
    bottom, top = ax.get_ylim()
    ax.set_ylim(max(lower, bottom), min(upper, top))
    return f"{n_beyond:,} off the scale"


def _has_residuals(record: FitRecord) -> bool:
    return record.training is not None and not is_binary(record)


def _add_rows(record: FitRecord, panel: _Panel, drawing: Drawing) -> str:
    """Draw the rows that belong in a panel. Return a note, if some are out of sight."""
    spec = record.spec
    values = record.kept_rows().values
    in_panel = np.ones(values.n, bool)
    for column in panel.sliced:
        in_panel &= values.codes[column] == drawing.split.keys[column][0]
    rows = np.flatnonzero(in_panel)
    rows = rows[canvas.sample(len(rows))]
    heights = None
    if drawing.lines and len(rows) and _has_residuals(record):
        heights = term_residuals(record, rows, panel.parts)
    dash_beyond(drawing, spec, values)
    draw_rows(drawing, spec, values.take(rows), heights)
    if heights is None or spec.family is None:
        return ""
    return _cut_tails(drawing.ax, panel.curves, heights)


def _write_instead(ax: "Axes", text: str) -> None:
    ax.set_axis_off()
    ax.text(0.5, 0.5, canvas.wrapped(text, canvas.letters(ax)), ha="center", va="center")


def _draw_panel(record: FitRecord, panel: _Panel, ax: "Axes") -> Drawing | None:
    """Draw one panel. If it cannot be drawn, write why, and return None."""
    try:
        drawing = drawing_of(panel.curves, ax, panel.color_limit)
    except ValueError as error:  # one term that cannot be drawn should not cost the others
        first_sentence = str(error).split(". ")[0].rstrip(".")
        _write_instead(ax, f"{panel.curves.caption.quantity} is not drawn. {first_sentence}.")
        return None
    note = "" if record.training is None else _add_rows(record, panel, drawing)
    canvas.write_caption(ax, [drawing.split.held_at(), panel.note, note])
    return drawing


def _footnote(record: FitRecord, coverage: Coverage, drawings: list[Drawing]) -> str:
    """What holds for all the panels."""
    family = record.spec.family
    scale = f"the {family.link} scale" if family else record.spec.response
    notes = [f"Effects on {scale}"]
    if any(drawing.lines for drawing in drawings):
        kind = "simultaneous" if coverage.simultaneous else "pointwise"
        notes.append(f"{100 * coverage.level:g}% {kind} intervals")
        if _has_residuals(record):
            notes.append("points are partial residuals")
    notes.extend(dict.fromkeys(drawing.extrapolation_note for drawing in drawings))
    return "; ".join(note for note in notes if note)


def _grow(figure: "Figure", axes: list["Axes"], shape: tuple[int, int]) -> None:
    """Enlarge a figure by what labels and legends take, so that the axes keep their size."""
    wanted = figure.get_size_inches() / shape
    engine = figure.get_layout_engine()
    assert engine is not None
    # Lay it out at twice the size, where no axes can collapse, and then take away what is spare.
    figure.set_size_inches(*2 * figure.get_size_inches())
    engine.execute(figure)
    spare = np.min([ax.bbox.size for ax in axes], axis=0) / figure.dpi - wanted
    figure.set_size_inches(*figure.get_size_inches() - spare * shape)


def draw_terms(record: FitRecord, coverage: Coverage) -> "Figure":
    panels = []
    for name, parts in terms_without_intercept(record.spec).items():
        panels += _panels(record, name, parts, coverage)
    count = max(len(panels), 1)
    across = count if count < 4 else math.ceil(count**0.5)
    down = math.ceil(count / across)
    scale = 1.0 if count > 1 else 1.5
    figure = canvas.new_figure((scale * _PANEL_WIDTH * across, scale * _PANEL_HEIGHT * down))
    # Until they are laid out the axes fill the figure, so labels are fitted to their final size.
    grid = figure.add_gridspec(down, across, left=0, right=1, bottom=0, top=1, wspace=0, hspace=0)
    axes = [figure.add_subplot(grid[index]) for index in range(count)]
    if not panels:
        _write_instead(axes[0], "The model has no terms to draw.")
        return figure
    drawings = [_draw_panel(record, panel, ax) for panel, ax in zip(panels, axes, strict=True)]
    footnote = _footnote(record, coverage, [drawing for drawing in drawings if drawing])
    footnote = canvas.wrapped(footnote, across * canvas.letters(axes[0], "x-small"))
    figure.supxlabel(footnote, fontsize="small", color=canvas.NOTE_COLOR)
    _grow(figure, axes, (across, down))
    return figure

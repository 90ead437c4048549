"""Every term of a fit, in the panels of one figure."""

import itertools
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxsmooth._frames.record import FitRecord
from jaxsmooth._post.inference.curve_set import CurveSet
from jaxsmooth._post.inference.curves import Request, term_curves
from jaxsmooth._post.inference.grid import Layout
from jaxsmooth._post.inference.intervals import Coverage
from jaxsmooth._post.inference.names import term_parts
from jaxsmooth._post.plots import canvas
from jaxsmooth._post.plots.curves import Drawing, drawing_of, supported_heights
from jaxsmooth._post.plots.data import dash_beyond, draw_rows
from jaxsmooth._post.plots.partial import is_binary, term_residuals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_PANEL = (2.8, 2.1)  # inches within the axes
_MOST_SURFACES = 12  # of one term
_TAIL = 0.01  # the share of a family's residuals that may lie beyond each end of a panel


class _Panel(NamedTuple):
    """A term, or one of its surfaces: that for one level of each of the factors `sliced`."""

    parts: list[int]
    curves: CurveSet
    sliced: Sequence[str] = ()
    reach: float = 0.0  # of all the term's surfaces, so that a colour means the same in each
    note: str = ""


def _panels(record: FitRecord, name: str, parts: list[int], coverage: Coverage) -> list[_Panel]:
    """One panel; or a surface for each level, and for the quartiles of a third number's range."""
    spec, request = record.spec, Request(None, None, None, 0, coverage)
    layout = Layout(spec, [[spec.margins[i] for i in spec.parts[p].margins] for p in parts])
    if len(layout.numbers) < 2:
        return [_Panel(parts, term_curves(record, request, name))]
    slices = {column: spec.levels[column] for column in layout.factors}
    for column, number in list(layout.numbers.items())[2:]:
        if number.zone is None:  # a time cannot be asked for without its zone
            steps = term_curves(record, request._replace(along=column, by=[]), name).at[column]
            slices[column] = np.unique(steps[[len(steps) // 4, 3 * len(steps) // 4]])
    count = math.prod(map(len, slices.values()))
    note = f"the first {_MOST_SURFACES} of {count:,} are drawn" * (count > _MOST_SURFACES)
    chosen = itertools.islice(itertools.product(*slices.values()), _MOST_SURFACES)
    places = ({c: [value] for c, value in zip(slices, own, strict=True)} for own in chosen)
    surfaces = [term_curves(record, request._replace(at=at or None), name) for at in places]
    reach = max(np.nanmax(abs(supported_heights(surface)), initial=0) for surface in surfaces)
    return [_Panel(parts, own, layout.factors, reach, note) for own in surfaces]


def _trim(ax: "Axes", curves: CurveSet, heights: np.ndarray) -> str:
    """Leave out the far tails of working residuals, which would flatten the curve."""
    if not np.isfinite(heights).any():
        return ""
    bulk = np.quantile(heights[np.isfinite(heights)], [_TAIL, 1 - _TAIL])
    shown = np.r_[0.0, bulk, curves.lower, curves.upper]
    lower, upper = np.nanmin(shown), np.nanmax(shown)
    lower, upper = lower - (upper - lower) / 5, upper + (upper - lower) / 5
    if beyond := int(((heights < lower) | (heights > upper)).sum()):
        ax.set_ylim(max(lower, ax.get_ylim()[0]), min(upper, ax.get_ylim()[1]))
    return f"{beyond:,} off the scale" if beyond else ""


def _has_residuals(record: FitRecord) -> bool:
    return record.training is not None and not is_binary(record)


def _add_rows(record: FitRecord, panel: _Panel, drawing: Drawing) -> str:
    """Returns a note, if some are out of sight."""
    spec, values, heights = record.spec, record.kept_rows().values, None
    matches = [values.codes[c] == drawing.split.order[c][0] for c in panel.sliced]
    rows = np.flatnonzero(np.logical_and.reduce([np.ones(values.n, bool), *matches]))
    rows = rows[canvas.sample(len(rows))]
    if drawing.lines and len(rows) and _has_residuals(record):
        heights = term_residuals(record, rows, panel.parts)
    dash_beyond(drawing, spec, values)
    draw_rows(drawing, spec, values.take(rows), heights)
    return _trim(drawing.ax, panel.curves, heights) if heights is not None and spec.family else ""


def _write_instead(ax: "Axes", text: str) -> None:
    ax.set_axis_off()
    ax.text(0.5, 0.5, canvas.wrapped(text, canvas.letters(ax)), ha="center", va="center")


def _draw_panel(record: FitRecord, panel: _Panel, ax: "Axes") -> Drawing | None:
    """None for a term that cannot be drawn."""
    try:
        drawing = drawing_of(panel.curves, ax, panel.reach)
    except ValueError as error:  # one term that cannot be drawn should not cost the others
        reason = str(error).split(". ")[0].rstrip(".")
        _write_instead(ax, f"{panel.curves.caption.quantity} is not drawn. {reason}.")
        return None
    note = "" if record.training is None else _add_rows(record, panel, drawing)
    canvas.write_caption(ax, [drawing.split.held_at(), panel.note, note])
    return drawing


def _footnote(record: FitRecord, coverage: Coverage, drawings: list[Drawing]) -> str:
    banded = any(drawing.lines for drawing in drawings)
    family, kind = record.spec.family, "simultaneous" if coverage.simultaneous else "pointwise"
    scale = f"the {family.link} scale" if family else record.spec.response
    parts = [f"Effects on {scale}", f"{100 * coverage.level:g}% {kind} intervals" * banded]
    parts.append("points are partial residuals" * (banded and _has_residuals(record)))
    parts.extend(dict.fromkeys(drawing.blank_note for drawing in drawings))
    return "; ".join(filter(None, parts))


def _grow(figure: "Figure", axes: list["Axes"], shape: tuple[int, int]) -> None:
    """Enlarge a figure by what labels and legends take, so that the axes keep their size."""
    wanted, engine = figure.get_size_inches() / shape, figure.get_layout_engine()
    assert engine is not None
    figure.set_size_inches(*2 * figure.get_size_inches())  # so that none collapses
    engine.execute(figure)
    spare = np.min([ax.bbox.size for ax in axes], axis=0) / figure.dpi - wanted
    figure.set_size_inches(*figure.get_size_inches() - spare * shape)


def draw_terms(record: FitRecord, coverage: Coverage) -> "Figure":
    terms = {name: parts for name, parts in term_parts(record.spec).items() if parts != [-1]}
    panels = [own for term in terms.items() for own in _panels(record, *term, coverage)]
    count = max(len(panels), 1)
    across = count if count < 4 else math.ceil(count**0.5)
    down, scale = math.ceil(count / across), 1.0 if count > 1 else 1.5
    figure = canvas.new_figure((scale * _PANEL[0] * across, scale * _PANEL[1] * down))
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

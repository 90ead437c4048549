"""Draw a `CurveSet`, in the form that suits the number of numeric columns that it runs along.

Along one column it becomes lines with bands, and along two a surface of filled contours. Along
none, each combination of levels becomes a point with an error bar.
"""

from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from jaxsmooth._frames.data.text import short_text
from jaxsmooth._frames.spec.spec import Values
from jaxsmooth._post.inference.curve_set import CurveSet
from jaxsmooth._post.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType

_MOST_CURVES = 400
_MOST_BARS = 20_000
_MOST_IN_LEGEND = 16  # more curves than this get no legend
_MOST_BESIDE = 8  # the most error bars that stand side by side at one tick
_FEW_STEPS = 5  # a second column with no more values gives a line for each, and not a surface
_LEGEND_SHARE = 0.15  # the most of the axes that a legend may cover
_HANDLE = 4  # the width of a legend's sample of a line, in letters


def _text(value: object) -> str:
    """A value of a column, short enough for a label."""
    if isinstance(value, np.datetime64):  # a mean time is not worth its microseconds
        return short_text(value.astype("M8[s]"))
    if isinstance(value, np.timedelta64):
        return f"{value / np.timedelta64(1, 'D'):.4g} days"
    if isinstance(value, np.floating):
        return f"{value:.4g}"
    return short_text(value)


def _ranks(keys: list[np.ndarray], n: int) -> np.ndarray:
    """For each of n rows, its position among the sorted, distinct combinations of the keys."""
    table = np.stack([np.zeros(n), *keys], axis=1)  # the zeros serve if there are no keys
    _, ranks = np.unique(table, axis=0, return_inverse=True)
    return ranks.ravel()


def _sort_keys(curves: CurveSet) -> dict[str, np.ndarray]:
    """For each column of the points, its raw values or the codes of its levels."""
    return dict(zip(curves.at, curves.caption.order, strict=True))


class _BarLayout(NamedTuple):
    """Where the error bars stand, in a plot that runs along no number.

    The columns `across` have a tick for each combination of levels. At each tick, the levels of
    the columns `beside` stand side by side, each in a different colour.
    """

    across: list[str]
    beside: list[str]
    ticks: np.ndarray  # for each bar, the index of its tick
    shades: np.ndarray  # and that of its colour

    @property
    def n_shades(self) -> int:
        return self.shades.max() + 1

    @property
    def width(self) -> float:
        """The space for one bar and its rows of data, where the ticks are 1 apart."""
        return 0.7 / self.n_shades if self.beside else 1.0

    @property
    def positions(self) -> np.ndarray:
        return self.ticks + (self.shades - self.shades.max() / 2) * self.width


class Split:
    """The points of a `CurveSet`, split into single curves.

    Of the columns that the curves do not run along, those that are `varying` tell the curves apart,
    and the others are `held` at one value. `rows` has the indices of each curve's points.
    """

    def __init__(self, curves: CurveSet, along: list[str]) -> None:
        self.curves = curves
        self.keys = _sort_keys(curves)
        others = [column for column in curves.at if column not in along]
        compared = curves.caption.versus or ()  # the levels of a difference are always named
        self.varying = [
            column for column in others if column in compared or np.ptp(self.keys[column]) > 0
        ]
        self.held = [column for column in others if column not in self.varying]
        ranks = _ranks([self.keys[column] for column in self.varying], len(curves.fit))
        count = ranks.max() + 1
        most = _MOST_CURVES if along else _MOST_BARS
        if count > most:
            raise ValueError(
                f"There are {count:,} curves, one for each value of {self.varying}: too "
                "many to draw. Fix some columns with at=, or pass by=[]."
            )
        self.rows = [np.flatnonzero(ranks == i) for i in range(count)]
        self.first_rows = np.array([rows[0] for rows in self.rows])

    def _curve_keys(self) -> dict[str, np.ndarray]:
        """The value of each varying column on each curve."""
        return {column: self.keys[column][self.first_rows] for column in self.varying}

    def colors(self) -> list["ColorType"]:
        """A colour for each curve. If it can, a level keeps its colour from plot to plot."""
        keys = list(self._curve_keys().values())
        if keys and keys[0].dtype.kind == "i":
            codes = keys[0].tolist()
            if len(set(codes)) == len(codes) and all(0 <= code < 10 for code in codes):
                palette = canvas.colors(10)
                return [palette[code] for code in codes]
        return canvas.colors(len(self.rows))

    def bar_layout(self) -> _BarLayout:
        """Of several varying columns, the one with the fewest levels is told apart by colour."""
        keys = self._curve_keys()
        n_levels = {column: len(np.unique(key)) for column, key in keys.items()}
        beside = []
        if len(keys) > 1 and not self.curves.caption.versus:
            fewest = min(reversed(n_levels), key=n_levels.__getitem__)  # the last, in a tie
            if n_levels[fewest] <= _MOST_BESIDE:
                beside = [fewest]
        across = [column for column in keys if column not in beside]
        ticks = _ranks([keys[column] for column in across], len(self.rows))
        shades = _ranks([keys[column] for column in beside], len(self.rows))
        return _BarLayout(across, beside, ticks, shades)

    def curve_of_rows(self, values: Values) -> np.ndarray:
        """The curve that each row of the data belongs to. Every combination of levels has one."""
        n_curves = len(self.rows)
        keys = [np.r_[key, values.codes[column]] for column, key in self._curve_keys().items()]
        return _ranks(keys, n_curves + values.n)[n_curves:]

    def _without_reference(self, columns: list[str]) -> list[str]:
        versus = self.curves.caption.versus
        return [column for column in columns if versus is None or column != versus.reference]

    def label(self, row: int, columns: list[str]) -> str:
        """The values of some columns at one point. A difference is written as such."""
        at = self.curves.at
        versus = self.curves.caption.versus
        texts = []
        for column in self._without_reference(columns):
            text = _text(at[column][row])
            if versus is not None and column == versus.factor:
                text += f" \N{MINUS SIGN} {_text(at[versus.reference][row])}"
            texts.append(text)
        return ", ".join(texts)

    def heading(self, columns: list[str]) -> str:
        """The names that go with a `label`."""
        return ", ".join(self._without_reference(columns))

    def held_at(self) -> str:
        """For the caption, the values of the first few columns that are held."""
        if not self.held:
            return ""
        texts = [f"{column} = {_text(self.curves.at[column][0])}" for column in self.held[:4]]
        if len(self.held) > 4:
            texts.append("...")
        return "at " + ", ".join(texts)


def _error_bars(
    ax: "Axes", x: np.ndarray, curves: CurveSet, rows: np.ndarray, color: "ColorType"
) -> "Line2D":
    width = float(np.clip(canvas.letters(ax) / len(rows), 0.3, 2))
    ax.vlines(x, curves.lower[rows], curves.upper[rows], color=color, linewidth=width, zorder=3)
    return ax.plot(x, curves.fit[rows], "o", color=color, markersize=1 + 1.5 * width, zorder=3)[0]


def supported_heights(curves: CurveSet) -> np.ndarray:
    """The heights of a surface, with NaN far from the data, so extrapolation gets no colour."""
    near_data = curves.caption.near_data
    return curves.fit if near_data is None else np.where(near_data, curves.fit, np.nan)


def _draw_surface(curves: CurveSet, ax: "Axes", split: Split, color_limit: float) -> None:
    caption = curves.caption
    if len(split.rows) > 1:
        raise ValueError(f"A surface needs one value of each of {split.varying}. Give it in at=.")
    x, x_index = np.unique(curves.at[caption.along[0]], return_inverse=True)
    y, y_index = np.unique(curves.at[caption.along[1]], return_inverse=True)
    is_grid = caption.has_holes or len(x) * len(y) <= len(curves.fit)
    if not is_grid or min(len(x), len(y)) < 2:
        raise ValueError(f"A surface needs a full grid of {list(caption.along)}.")
    if np.isnan(curves.fit).all():
        raise ValueError("No point of this surface can be estimated.")
    heights = np.full((len(y), len(x)), np.nan)
    heights[y_index, x_index] = supported_heights(curves)
    if np.isnan(heights).all():  # it is all far from the data, and the caption will say so
        heights[y_index, x_index] = curves.fit
    color_scale: dict[str, Any] = {}
    if caption.zero:
        top = max(np.nanmax(abs(heights)), color_limit) or 1.0
        color_scale = {"cmap": "RdBu_r", "vmin": -top, "vmax": top}
    filled = ax.contourf(canvas.drawable(x), canvas.drawable(y), heights, 14, **color_scale)
    quantity = canvas.wrapped(caption.quantity, canvas.letters(ax, upright=True))
    ax.figure.colorbar(filled, ax=ax, label=quantity)
    for axis, column, values in zip((ax.xaxis, ax.yaxis), caption.along, (x, y), strict=True):
        canvas.name_axis(axis, column, values, caption.zones.get(column))


def _legend(ax: "Axes", lines: list["Line2D"], names: list[str], heading: str) -> None:
    """Put a legend within the axes, or beside them if it would hide much and the layout allows."""
    letters_across = canvas.letters(ax, "small")
    lines_down = canvas.letters(ax, "small", upright=True) // 3
    width = max(letters_across // 2, 20)
    labels = [canvas.wrapped(name, width) for name in names]
    n_lines = sum(1 + label.count("\n") for label in labels)
    n_letters = _HANDLE + min(max(map(len, names)), width)
    covered = n_lines / lines_down * n_letters / letters_across
    options: dict[str, Any] = {"fontsize": "small", "title_fontsize": "small"}
    if covered > _LEGEND_SHARE and ax.figure.get_constrained_layout():
        options |= {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    if n_lines > lines_down:
        labels = [canvas.literal(name) for name in canvas.shortened(names)]
        options |= {"fontsize": "x-small", "labelspacing": 0.2, "handlelength": 1}
    title = canvas.wrapped(heading, width)
    # The labels are set afterwards, because matplotlib 3.9 drops one that starts with "_".
    legend = ax.legend(lines, ["-"] * len(lines), title=title, **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def _draw_levels(curves: CurveSet, ax: "Axes", split: Split) -> list["Line2D"]:
    """Draw an error bar for each combination of levels."""
    layout = split.bar_layout()
    colors = canvas.colors(layout.n_shades) if layout.beside else ["0.15"]
    lines = []
    names = []
    for shade, color in enumerate(colors):
        chosen = layout.shades == shade
        rows = split.first_rows[chosen]
        lines.append(_error_bars(ax, layout.positions[chosen], curves, rows, color))
        names.append(split.label(rows[0], layout.beside))
    if layout.beside:
        _legend(ax, lines, names, split.heading(layout.beside))
    _, first_at_tick = np.unique(layout.ticks, return_index=True)
    tick_labels = [split.label(row, layout.across) for row in split.first_rows[first_at_tick]]
    canvas.label_levels(ax, tick_labels)
    ax.set_xlim(-0.5, len(tick_labels) - 0.5)
    ax.set_xlabel(canvas.wrapped(split.heading(layout.across), canvas.letters(ax)))
    return lines


def _draw_lines(curves: CurveSet, ax: "Axes", split: Split, column: str) -> list["Line2D"]:
    """Draw each curve with its band. A curve of a single point gets an error bar."""
    x = canvas.drawable(curves.at[column])
    names = [split.label(row, split.varying) for row in split.first_rows]
    lines = []
    for unsorted_rows, color, name in zip(split.rows, split.colors(), names, strict=True):
        rows = unsorted_rows[np.argsort(x[unsorted_rows], kind="stable")]
        if x[rows[0]] == x[rows[-1]]:
            line = _error_bars(ax, x[rows], curves, rows, color)
        else:
            limits = (curves.lower[rows], curves.upper[rows])
            ax.fill_between(x[rows], *limits, color=color, alpha=0.2, linewidth=0, zorder=2)
            (line,) = ax.plot(x[rows], curves.fit[rows], color=color, linewidth=1.8, zorder=3)
        line.set_label(canvas.literal(name))
        lines.append(line)
    if split.varying and len(lines) <= _MOST_IN_LEGEND:
        _legend(ax, lines, names, split.heading(split.varying))
    canvas.name_axis(ax.xaxis, column, curves.at[column], curves.caption.zones.get(column))
    return lines


class Drawing(NamedTuple):
    """Curves that have been drawn `along` zero, one or two columns. A surface has no `lines`."""

    ax: "Axes"
    split: Split
    along: list[str]
    lines: list["Line2D"]

    @property
    def row_colors(self) -> list["ColorType"]:
        """For each curve, the colour in which to draw its rows of data."""
        if self.along:
            return self.split.colors()
        layout = self.split.bar_layout()
        colors = canvas.colors(layout.n_shades)
        return [colors[shade] for shade in layout.shades]

    @property
    def extrapolation_note(self) -> str:
        """What the caption of a surface says about the parts that are far from the data."""
        if len(self.along) < 2:
            return ""
        curves = self.split.curves
        if curves.caption.near_data is None:
            return "colours may be far from the data"
        if np.isnan(supported_heights(curves)).all():
            return "the whole surface is far from the data"
        return "" if curves.caption.near_data.all() else "blank far from the data"

    def caption(self, note: str = "") -> None:
        """Write what the bands are, where the other columns are held, and a further note."""
        curves = self.split.curves
        if self.lines:
            kind = "simultaneous" if curves.caption.simultaneous else "pointwise"
            noun = "bands" if self.along else "intervals"
            start = f"{100 * curves.level:g}% {kind} {noun}"
        else:  # a surface has no bands, and no legend to name the levels of a difference
            start = self.split.label(0, self.split.varying)
        first_line = f"{start} {self.split.held_at()}".strip()
        canvas.write_caption(self.ax, [first_line, self.extrapolation_note, note])


def drawing_of(curves: CurveSet, ax: "Axes | None", color_limit: float = 0.0) -> Drawing:
    """Draw the curves, without a caption. A term's colours span at least `+- color_limit`."""
    keys = _sort_keys(curves)
    along = [column for column in curves.caption.along if np.ptp(keys[column]) > 0]
    if len(along) == 2 and len(np.unique(keys[along[1]])) <= _FEW_STEPS:
        along = along[:1]
    split = Split(curves, along)
    ax = canvas.axes(ax)
    if len(along) == 2:
        _draw_surface(curves, ax, split, color_limit)
        return Drawing(ax, split, along, [])
    lines = _draw_lines(curves, ax, split, along[0]) if along else _draw_levels(curves, ax, split)
    if curves.caption.zero:
        canvas.zero_line(ax)
    canvas.name_quantity(ax, curves.caption.quantity)
    return Drawing(ax, split, along, lines)


def draw_curves(curves: CurveSet, ax: "Axes | None") -> "Axes":
    drawing = drawing_of(curves, ax)
    drawing.caption()
    return drawing.ax

"""Curves with their bands."""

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
_MOST_NAMED = 16
_MOST_BARS = 20_000
_MOST_BESIDE = 8  # intervals at one tick
_LEGEND_SHARE = 0.15  # of the axes, that a legend may cover
_HANDLE = 4  # the width of a legend's sample of a line, in letters


def _text(value: object) -> str:
    if isinstance(value, np.datetime64):  # a mean time is not worth its microseconds
        value = value.astype("M8[s]")
    if isinstance(value, np.timedelta64):
        return f"{value / np.timedelta64(1, 'D'):.4g} days"
    return f"{value:.4g}" if isinstance(value, np.floating) else short_text(value)


def _ranks(keys: list[np.ndarray], n: int) -> np.ndarray:
    """For each of n rows, its position among the distinct combinations of the keys."""
    return np.unique(np.stack([np.zeros(n), *keys], axis=1), axis=0, return_inverse=True)[1].ravel()


class _Slots(NamedTuple):
    """Where intervals stand, if they run along no number.

    The columns `across` have a tick for each combination of levels. At each tick, the levels of
    the columns `beside` stand side by side, each in a colour of its own.
    """

    across: list[str]
    beside: list[str]
    ticks: np.ndarray
    shades: np.ndarray

    @property
    def width(self) -> float:
        """The room for one interval and its rows, where ticks are 1 apart."""
        return 0.7 / (self.shades.max() + 1) if self.beside else 1.0

    @property
    def places(self) -> np.ndarray:
        return self.ticks + (self.shades - self.shades.max() / 2) * self.width


class Split:
    """The rows of each curve. `varying` columns tell curves apart, and the others are `held`."""

    def __init__(self, curves: CurveSet, along: list[str]) -> None:
        self.curves, caption = curves, curves.caption
        self.order = dict(zip(curves.at, caption.order, strict=True))
        others = [column for column in curves.at if column not in along]
        paired = [column for column in others if column in (caption.versus or ())]
        self.varying = [c for c in others if c in paired or np.ptp(self.order[c]) > 0]
        self.held = [column for column in others if column not in self.varying]
        ranks = _ranks([self.order[c] for c in self.varying], len(curves.fit))
        if (count := ranks.max() + 1) > (_MOST_CURVES if along else _MOST_BARS):
            raise ValueError(
                f"There are {count:,} curves, one for each value of {self.varying}: too "
                "many to draw. Fix some columns with at=, or pass by=[]."
            )
        self.rows = [np.flatnonzero(ranks == i) for i in range(count)]

    def colors(self) -> list["ColorType"]:
        """One for each curve. A level keeps its colour from picture to picture."""
        keys = [self.order[column] for column in self.varying]
        if keys and keys[0].dtype.kind == "i":
            codes = [int(keys[0][rows[0]]) for rows in self.rows]
            if len(set(codes)) == len(codes) and 0 <= min(codes) <= max(codes) < 10:
                return [canvas.colors(10)[code] for code in codes]
        return canvas.colors(len(self.rows))

    def slots(self) -> _Slots:
        """Of several columns, the one with the fewest levels is told apart by colour."""
        firsts = [rows[0] for rows in self.rows]
        keys = {column: self.order[column][firsts] for column in self.varying}
        counts = {column: len(np.unique(key)) for column, key in keys.items()}
        beside = []
        if (
            len(keys) > 1
            and not self.curves.caption.versus
            and min(counts.values()) <= _MOST_BESIDE
        ):
            beside = [min(reversed(counts), key=counts.__getitem__)]
        across = [column for column in keys if column not in beside]
        ticks = _ranks([keys[column] for column in across], len(firsts))
        shades = _ranks([keys[column] for column in beside], len(firsts))
        return _Slots(across, beside, ticks, shades)

    def owners(self, values: Values) -> np.ndarray:
        """The curve of each row of the data. There is one for each combination of levels."""
        first = [rows[0] for rows in self.rows]
        keys = [np.r_[self.order[c][first], values.codes[c]] for c in self.varying]
        return _ranks(keys, len(first) + values.n)[len(first) :]

    def label(self, row: int, columns: list[str]) -> str:
        at, (factor, reference) = self.curves.at, self.curves.caption.versus or ("", "")
        return ", ".join(
            _text(at[column][row])
            + (f" \N{MINUS SIGN} {_text(at[reference][row])}" if column == factor else "")
            for column in columns
            if column != reference
        )

    def heading(self, columns: list[str]) -> str:
        _, reference = self.curves.caption.versus or ("", "")
        return ", ".join(column for column in columns if column != reference)

    def held_at(self) -> str:
        held = [f"{column} = {_text(self.curves.at[column][0])}" for column in self.held]
        return "at " + ", ".join(held[:4]) + ", ..." * (len(held) > 4) if held else ""


def _bars(
    ax: "Axes", x: np.ndarray, curves: CurveSet, rows: np.ndarray, color: "ColorType"
) -> "Line2D":
    width = float(np.clip(canvas.letters(ax) / len(rows), 0.3, 2))
    ax.vlines(x, curves.lower[rows], curves.upper[rows], color=color, linewidth=width, zorder=3)
    return ax.plot(x, curves.fit[rows], "o", color=color, markersize=1 + 1.5 * width, zorder=3)[0]


def supported_heights(curves: CurveSet) -> np.ndarray:
    """Those of a surface, with NaN far from the rows, so that extrapolation gets no colour."""
    near = curves.caption.near
    return curves.fit if near is None else np.where(near, curves.fit, np.nan)


def _surface(curves: CurveSet, ax: "Axes", split: Split, reach: float) -> None:
    caption = curves.caption
    if len(split.rows) > 1:
        raise ValueError(f"A surface needs one value of each of {split.varying}. Give it in at=.")
    steps = [np.unique(curves.at[column], return_inverse=True) for column in caption.along]
    (x, across), (y, up) = steps
    gridded = caption.holed or len(x) * len(y) <= len(up)
    height = np.full((len(y), len(x)), np.nan) if gridded else np.zeros((0, 0))
    if min(height.shape) < 2:
        raise ValueError(f"A surface needs a full grid of {list(caption.along)}.")
    if np.isnan(curves.fit).all():
        raise ValueError("No point of this surface can be estimated.")
    height[up, across] = supported_heights(curves)
    if np.isnan(height).all():  # the caption says so
        height[up, across] = curves.fit
    top = max(np.nanmax(abs(height)), reach) or 1.0
    scale: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if caption.zero else {}
    filled = ax.contourf(canvas.drawable(x), canvas.drawable(y), height, 14, **scale)
    quantity = canvas.wrapped(caption.quantity, canvas.letters(ax, upright=True))
    ax.figure.colorbar(filled, ax=ax, label=quantity)
    for axis, column, values in zip((ax.xaxis, ax.yaxis), caption.along, (x, y), strict=True):
        canvas.name_axis(axis, column, values, caption.zones.get(column))


def _levels(curves: CurveSet, ax: "Axes", split: Split) -> list["Line2D"]:
    """With no numeric column to run along, a bar for each combination of levels."""
    rows = np.array([level[0] for level in split.rows])
    slots = split.slots()
    colors = canvas.colors(slots.shades.max() + 1) if slots.beside else ["0.15"]
    lines, names = [], []
    for shade, color in enumerate(colors):
        chosen = slots.shades == shade
        lines.append(_bars(ax, slots.places[chosen], curves, rows[chosen], color))
        names.append(split.label(rows[chosen][0], slots.beside))
    if slots.beside:
        _legend(ax, lines, names, split.heading(slots.beside))
    _, firsts = np.unique(slots.ticks, return_index=True)
    canvas.label_levels(ax, [split.label(row, slots.across) for row in rows[firsts]])
    ax.set_xlim(-0.5, len(firsts) - 0.5)
    ax.set_xlabel(canvas.wrapped(split.heading(slots.across), canvas.letters(ax)))
    return lines


def _legend(ax: "Axes", lines: list["Line2D"], names: list[str], heading: str) -> None:
    """Within the axes; or beside them, if it would hide much and a layout will make room."""
    room, fitting = canvas.letters(ax, "small"), canvas.letters(ax, "small", upright=True) // 3
    width = max(room // 2, 20)
    labels = [canvas.wrapped(name, width) for name in names]
    height = sum(1 + label.count("\n") for label in labels)
    options: dict[str, Any] = {"fontsize": "small", "title_fontsize": "small"}
    covered = height / fitting * (_HANDLE + min(max(map(len, names)), width)) / room
    if covered > _LEGEND_SHARE and ax.figure.get_constrained_layout():
        options |= {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
    if height > fitting:
        labels = [canvas.literal(name) for name in canvas.shortened(names)]
        options |= {"fontsize": "x-small", "labelspacing": 0.2, "handlelength": 1}
    title = canvas.wrapped(heading, width)
    # Named afterwards, because matplotlib 3.9 drops a label that starts with an underscore.
    legend = ax.legend(lines, ["-"] * len(lines), title=title, **options)
    for text, label in zip(legend.get_texts(), labels, strict=True):
        text.set_text(label)


def _lines(curves: CurveSet, ax: "Axes", split: Split, column: str) -> list["Line2D"]:
    x, shades, lines = canvas.drawable(curves.at[column]), split.colors(), []
    for own, color in zip(split.rows, shades, strict=True):
        rows = own[np.argsort(x[own], kind="stable")]
        if x[rows[0]] == x[rows[-1]]:
            lines.append(_bars(ax, x[rows], curves, rows, color))
        else:
            limits = curves.lower[rows], curves.upper[rows]
            ax.fill_between(x[rows], *limits, color=color, alpha=0.2, linewidth=0, zorder=2)
            lines += ax.plot(x[rows], curves.fit[rows], color=color, linewidth=1.8, zorder=3)
        lines[-1].set_label(canvas.literal(split.label(rows[0], split.varying)))
    if split.varying and len(lines) <= _MOST_NAMED:
        names = [split.label(rows[0], split.varying) for rows in split.rows]
        _legend(ax, lines, names, split.heading(split.varying))
    canvas.name_axis(ax.xaxis, column, curves.at[column], curves.caption.zones.get(column))
    return lines


class Drawing(NamedTuple):
    """Drawn curves. They run `along` no, one or two columns; a surface has no `lines`."""

    ax: "Axes"
    split: Split
    along: list[str]
    lines: list["Line2D"]

    @property
    def shades(self) -> list["ColorType"]:
        """The colour of each curve's rows."""
        if self.along:
            return self.split.colors()
        shades = self.split.slots().shades
        colors = canvas.colors(shades.max() + 1)
        return [colors[shade] for shade in shades]

    @property
    def blank_note(self) -> str:
        """What a surface's caption says of extrapolation."""
        curves = self.split.curves
        if len(self.along) < 2:
            return ""
        if curves.caption.near is None:
            return "colours may be far from the data"
        if np.isnan(supported_heights(curves)).all():
            return "the whole surface is far from the data"
        return "" if curves.caption.near.all() else "blank far from the data"

    def caption(self, note: str = "") -> None:
        """Say what the bands are, where the other columns are held, and a further note."""
        curves = self.split.curves
        kind = "simultaneous" if curves.caption.simultaneous else "pointwise"
        start = f"{100 * curves.level:g}% {kind} {'bands' if self.along else 'intervals'}"
        start = start if self.lines else self.split.label(0, self.split.varying)
        first_line = f"{start} {self.split.held_at()}".strip()
        canvas.write_caption(self.ax, [first_line, self.blank_note, note])


def drawing_of(curves: CurveSet, ax: "Axes | None", reach: float = 0.0) -> Drawing:
    """Draw the curves, as yet without a caption. A term's colours span at least this `reach`."""
    caption = curves.caption
    order = dict(zip(curves.at, caption.order, strict=True))
    along = [column for column in caption.along if np.ptp(order[column]) > 0]
    if len(along) == 2 and len(np.unique(order[along[1]])) <= 5:
        along = along[:1]
    split = Split(curves, along)
    ax = canvas.axes(ax)
    if len(along) == 2:
        _surface(curves, ax, split, reach)
        return Drawing(ax, split, along, [])
    lines = _lines(curves, ax, split, along[0]) if along else _levels(curves, ax, split)
    if caption.zero:
        canvas.zero_line(ax)
    canvas.name_quantity(ax, caption.quantity)
    return Drawing(ax, split, along, lines)


def draw_curves(curves: CurveSet, ax: "Axes | None") -> "Axes":
    drawing = drawing_of(curves, ax)
    drawing.caption()
    return drawing.ax

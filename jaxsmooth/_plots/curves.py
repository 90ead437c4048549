"""Curves with their bands, alone or over the data."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsmooth._data.text import short_text
from jaxsmooth._inference.curve_set import CurveSet
from jaxsmooth._inference.fitted import observed_values
from jaxsmooth._inference.response import link_for
from jaxsmooth._inference.scales import CALLS, as_given
from jaxsmooth._plots import canvas
from jaxsmooth._record import FitRecord
from jaxsmooth._spec import encoding
from jaxsmooth._spec.spec import Values

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D
    from matplotlib.typing import ColorType


_MOST_CURVES = 400
_MOST_NAMED = 16
_SLACK = 0.05  # the share of its range by which a curve may outrun its data and stay solid


def _text(value: object) -> str:
    return f"{value:.4g}" if isinstance(value, np.floating) else short_text(value)


class _Split:
    """The rows of each curve. `varying` columns tell curves apart, and the others are `held`."""

    def __init__(self, curves: CurveSet, along: list[str]) -> None:
        self.curves, caption = curves, curves.caption
        self.order = dict(zip(curves.at, caption.order, strict=True))
        others = [column for column in curves.at if column not in along]
        paired = [column for column in others if column in (caption.versus or ())]
        self.varying = [c for c in others if c in paired or np.ptp(self.order[c]) > 0]
        self.held = [column for column in others if column not in self.varying]
        keys = np.stack([np.zeros(len(curves.fit)), *(self.order[c] for c in self.varying)], axis=1)
        distinct, inverse = np.unique(keys, axis=0, return_inverse=True)
        if len(distinct) > _MOST_CURVES:
            raise ValueError(
                f"There are {len(distinct):,} curves, one for each value of {self.varying}: too "
                "many to draw. Fix some columns with at=, or pass by=[]."
            )
        self.rows = [np.flatnonzero(inverse.ravel() == i) for i in range(len(distinct))]

    def colors(self) -> list["ColorType"]:
        """One for each curve. A level keeps its colour from picture to picture."""
        keys = [self.order[column] for column in self.varying]
        if keys and keys[0].dtype.kind == "i":
            codes = [int(keys[0][rows[0]]) for rows in self.rows]
            if len(set(codes)) == len(codes) and 0 <= min(codes) <= max(codes) < 10:
                return [canvas.colors(10)[code] for code in codes]
        return canvas.colors(len(self.rows))

    def owns(self, index: int, values: Values) -> np.ndarray:
        """Which rows of the data belong to a curve."""
        matches = [values.codes[c] == self.order[c][self.rows[index][0]] for c in self.varying]
        return np.logical_and.reduce([np.ones(values.n, bool), *matches])

    def label(self, row: int, columns: list[str]) -> str:
        at, (factor, reference) = self.curves.at, self.curves.caption.versus or ("", "")
        return canvas.literal(
            ", ".join(
                _text(at[column][row])
                + (f" \N{MINUS SIGN} {_text(at[reference][row])}" if column == factor else "")
                for column in columns
                if column != reference
            )
        )

    def heading(self, columns: list[str]) -> str:
        _, reference = self.curves.caption.versus or ("", "")
        return canvas.literal(", ".join(column for column in columns if column != reference))

    def title(self, ax: "Axes", *start: str) -> None:
        held = [f"{column} = {_text(self.curves.at[column][0])}" for column in self.held]
        parts = [
            *start,
            *(["at " + ", ".join(held[:4]) + ", ..." * (len(held) > 4)] if held else []),
        ]
        ax.set_title(canvas.literal(" ".join(parts)), loc="right", fontsize="small", color="0.35")


def _bars(
    ax: "Axes", x: np.ndarray, curves: CurveSet, rows: np.ndarray, color: "ColorType"
) -> "Line2D":
    ax.vlines(x, curves.lower[rows], curves.upper[rows], color=color, linewidth=2, zorder=3)
    return ax.plot(x, curves.fit[rows], "o", color=color, markersize=4, zorder=3)[0]


def _surface(curves: CurveSet, ax: "Axes", split: _Split) -> None:
    caption = curves.caption
    if len(split.rows) > 1:
        raise ValueError(f"A surface needs one value of each of {split.varying}. Give it in at=.")
    steps = [np.unique(curves.at[column], return_inverse=True) for column in caption.along]
    (x, across), (y, up) = steps
    height = np.full((len(y), len(x)), np.nan) if len(x) * len(y) <= len(up) else np.zeros((0, 0))
    if min(height.shape) < 2:
        raise ValueError(f"A surface needs a full grid of {list(caption.along)}.")
    if np.isnan(curves.fit).all():
        raise ValueError("No point of this surface can be estimated.")
    height[up, across] = curves.fit
    top = np.nanmax(abs(height)) or 1.0
    scale: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -top, "vmax": top} if caption.zero else {}
    filled = ax.contourf(canvas.drawable(x), canvas.drawable(y), height, 14, **scale)
    ax.figure.colorbar(filled, ax=ax, label=canvas.literal(caption.quantity))
    for axis, column, values in zip((ax.xaxis, ax.yaxis), caption.along, (x, y), strict=True):
        canvas.name_axis(axis, column, values, caption.zones.get(column))
    split.title(ax, *(split.label(0, split.varying),) * bool(split.varying))


def _levels(curves: CurveSet, ax: "Axes", split: _Split) -> list["ColorType"]:
    """With no numeric column to run along, a bar for each combination of levels."""
    rows = np.array([own[0] for own in split.rows])
    shades = canvas.colors(1) * len(rows)
    _bars(ax, np.arange(len(rows)), curves, rows, "0.15")
    labels = [split.label(row, split.varying) for row in rows]
    ax.set_xticks(range(len(rows)), labels, rotation=90 if len("".join(labels)) > 50 else 0)
    ax.set_xlim(-0.5, len(rows) - 0.5)
    ax.set_xlabel(split.heading(split.varying))
    return shades


def _lines(curves: CurveSet, ax: "Axes", split: _Split, column: str) -> list["ColorType"]:
    x, shades, lines = canvas.drawable(curves.at[column]), split.colors(), []
    for own, color in zip(split.rows, shades, strict=True):
        rows = own[np.argsort(x[own], kind="stable")]
        if x[rows[0]] == x[rows[-1]]:
            lines.append(_bars(ax, x[rows], curves, rows, color))
        else:
            limits = curves.lower[rows], curves.upper[rows]
            ax.fill_between(x[rows], *limits, color=color, alpha=0.2, linewidth=0, zorder=2)
            lines += ax.plot(x[rows], curves.fit[rows], color=color, linewidth=1.8, zorder=3)
        lines[-1].set_label(split.label(rows[0], split.varying))
    if split.varying and len(lines) <= _MOST_NAMED:
        # Named afterwards, because matplotlib 3.9 drops a label that starts with an underscore.
        title = split.heading(split.varying)
        legend = ax.legend(lines, ["-"] * len(lines), title=title, fontsize="small")
        for text, line in zip(legend.get_texts(), lines, strict=True):
            text.set_text(line.get_label())
    canvas.name_axis(ax.xaxis, column, curves.at[column], curves.caption.zones.get(column))
    return shades


def _draw(curves: CurveSet, ax: "Axes | None") -> tuple["Axes", _Split, list["ColorType"]]:
    caption = curves.caption
    order = dict(zip(curves.at, caption.order, strict=True))
    along = [column for column in caption.along if np.ptp(order[column]) > 0]
    if len(along) == 2 and len(np.unique(order[along[1]])) <= 5:
        along = along[:1]
    split = _Split(curves, along)
    ax = canvas.axes(ax)
    if len(along) == 2:
        _surface(curves, ax, split)
        return ax, split, []
    shades = _lines(curves, ax, split, along[0]) if along else _levels(curves, ax, split)
    if caption.zero:
        canvas.zero_line(ax)
    ax.set_ylabel(canvas.literal(caption.quantity))
    kind = "simultaneous" if caption.simultaneous else "pointwise"
    split.title(ax, f"{100 * curves.level:g}% {kind} {'bands' if along else 'intervals'}")
    return ax, split, shades


def draw_curves(curves: CurveSet, ax: "Axes | None") -> "Axes":
    return _draw(curves, ax)[0]


def _dash_beyond(ax: "Axes", line: "Line2D", steps: np.ndarray, seen: np.ndarray) -> None:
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


def draw_fit(record: FitRecord, curves: CurveSet, ax: "Axes | None") -> "Axes":
    """Population curves over the rows in use, each row in the colour of its curve."""
    ax, split, shades = _draw(curves, ax)
    if record.training is None:
        return ax
    from matplotlib.colors import to_rgba_array

    spec, kept = record.spec, record.training.values
    values = kept.take(canvas.sample(kept.n))
    places = []
    lines = list(ax.lines)[-len(split.rows) :]
    for column in curves.caption.along:
        name, number = next(pair for pair in spec.numbers.items() if pair[1].column == column)
        plain = CALLS[number.call].undo(values.numbers[name])
        places.append(canvas.drawable(as_given(number, plain)))
        if split.varying and len(curves.caption.along) == 1 and number.lower < number.upper:
            seen = CALLS[number.call].undo(kept.numbers[name])
            for index, (line, rows) in enumerate(zip(lines, split.rows, strict=True)):
                steps = np.sort(split.order[column][rows])
                _dash_beyond(ax, line, steps, seen[split.owns(index, kept)])
    if len(places) == 2:
        canvas.dots(ax, places[0], places[1], "black")
        return ax
    curve = np.zeros(values.n, int)
    for index in range(len(split.rows)):
        curve[split.owns(index, values)] = index
    x = places[0] if places else curve + np.random.default_rng(0).uniform(-0.2, 0.2, values.n)
    y, offset, link = observed_values(spec, values), encoding.offset(spec, values), link_for(spec)
    y = y - offset if link == "identity" else y / np.exp(offset) if link == "log" else y
    canvas.dots(ax, x, y, to_rgba_array(shades)[curve])
    return ax

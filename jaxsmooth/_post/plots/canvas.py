"""What all plots share: their axes, colours, labels, captions and dots.

Labels are fitted to the size of the axes before the figure is drawn, so lengths are estimated, as
a number of letters.
"""

import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np

from jaxsmooth._frames.data.zones import time_zones

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure
    from matplotlib.typing import ColorType

MOST_POINTS = 20_000  # of more rows, only a sample is drawn
NOTE_COLOR = "0.35"
_LETTER_WIDTH = 0.58  # as a share of the font's size
_LABEL_SHARE = 0.88  # of an axis; the rest is for margins, and for what a layout may take away
_MOST_VECTOR_MARKS = 2000  # with more marks than this, even a vector file holds them as pixels
_SHORT_LABEL = 24  # the letters that are left of a label that is cut
_NARROW = 45  # axes that are fewer letters wide get fewer dates and smaller dots


def _axes_type() -> type["Axes"]:
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it: pip install matplotlib") from error
    return Axes


def new_figure(inches: tuple[float, float] | None = None) -> "Figure":
    _axes_type()  # for its error, if matplotlib is missing
    from matplotlib import pyplot

    return pyplot.figure(figsize=inches, layout="constrained")


def axes(ax: "Axes | None") -> "Axes":
    """The user's axes, or those of a new figure."""
    if ax is None:
        return new_figure().subplots()
    if not isinstance(ax, _axes_type()):
        raise ValueError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def literal(text: str) -> str:
    """Escape a text, so that matplotlib does not read it as mathematics."""
    return text.replace("$", r"\$")


def _font_points(size: str) -> float:
    """The size in points of a font such as "small", which is also the height of one line."""
    from matplotlib.font_manager import FontProperties

    return FontProperties(size=size).get_size_in_points()


def letters(ax: "Axes", size: str = "medium", upright: bool = False) -> int:
    """About how many letters fit across the axes, or with `upright` along their height."""
    pixels = ax.bbox.height if upright else ax.bbox.width
    points = 72 * pixels / ax.figure.dpi
    return max(int(points / (_LETTER_WIDTH * _font_points(size))), 20)


def wrapped(text: str, width: int) -> str:
    """Escape a text, and wrap it at `width` letters. No line ends within "name = value"."""
    if len(text) > width:
        text = textwrap.fill(text.replace(" = ", "\0=\0"), width).replace("\0", " ")
    return literal(text)


def name_quantity(ax: "Axes", name: str) -> None:
    ax.set_ylabel(wrapped(name, letters(ax, upright=True)))


def write_caption(ax: "Axes", lines: Sequence[str]) -> None:
    """Write small print above the axes, in place of any earlier caption and clear of any title."""
    from jaxsmooth._post.plots.captions import Spacer

    for earlier in [artist for artist in ax.artists if isinstance(artist, Spacer)]:
        if earlier.in_use:
            earlier.caption.set_text("")
        earlier.remove()
    text = "\n".join(wrapped(line, letters(ax, "small")) for line in lines if line)
    if not text:
        return
    only_left_is_empty = ax.get_title("right") and not ax.get_title("left")
    side: Literal["left", "right"] = "left" if only_left_is_empty else "right"
    caption = ax.set_title(text, loc=side, fontsize="small", color=NOTE_COLOR)
    ax.add_artist(Spacer(ax, caption))


def _without_middle(label: str) -> str:
    if len(label) <= _SHORT_LABEL:
        return label
    half = _SHORT_LABEL // 2
    return f"{label[: half - 1]}…{label[-half:]}"


def shortened(labels: Sequence[str]) -> list[str]:
    """Cut the middles out of long labels, if that still tells them apart."""
    short = [_without_middle(label) for label in labels]
    return short if len(set(short)) == len(set(labels)) else list(labels)


def _points_wide(texts: Sequence[str], size: str) -> float:
    """The width of the widest line among some texts, as they will be drawn."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size)
    lines = {line for text in texts for line in text.splitlines()}
    sizes = (text_to_path.get_text_width_height_descent(line, font, False) for line in lines)
    return max((width for width, _, _ in sizes), default=0.0)


def label_levels(ax: "Axes", labels: Sequence[str]) -> None:
    """Label the positions 0, 1, ... on the horizontal axis, in the first way that fits.

    The ways are: as they are; smaller and wrapped; and upright, leaving some out if need be.
    """
    count = len(labels)
    space = _LABEL_SHARE * 72 * ax.bbox.width / ax.figure.dpi / count  # in points, for each label
    least_space = _font_points("x-small")
    if space >= least_space:
        texts = [literal(label) for label in labels]
        if _points_wide(texts, "medium") < space:
            ax.set_xticks(range(count), texts)
            return
        longest_word = max(len(word) for label in labels for word in [*label.split(), " "])
        width = max(letters(ax, "small") // count - 1, longest_word)
        texts = [wrapped(label, width) for label in labels]
        if _points_wide(texts, "small") < space and max(text.count("\n") for text in texts) < 4:
            ax.set_xticks(range(count), texts, fontsize="small")
            return
    positions = range(0, count, math.ceil(least_space / space))
    texts = [literal(text) for text in shortened([labels[i] for i in positions])]
    size = "small" if space > _font_points("small") else "x-small"
    ax.set_xticks(positions, texts, rotation=90, fontsize=size)


def colors(count: int) -> list["ColorType"]:
    """The style's own colours, or a gradient if those are too few."""
    import matplotlib

    cycle = matplotlib.rcParams["axes.prop_cycle"].by_key().get("color", [])
    if count <= len(cycle):
        return cycle[:count]
    return list(matplotlib.colormaps["viridis"](np.linspace(0, 0.9, count)))


def drawable(values: np.ndarray) -> np.ndarray:
    """Values for an axis: durations become days."""
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values


def name_axis(axis: "Axis", name: str, values: np.ndarray, zone: str | None = None) -> None:
    """Label an axis, and give it short date labels if it shows times."""
    assert axis.axes is not None
    unit = " (days)" if values.dtype.kind == "m" else ""
    length = letters(axis.axes, upright=axis is axis.axes.yaxis)
    if values.dtype.kind == "M":
        from matplotlib import dates

        local = time_zones(zone or "UTC")[0]
        if length < _NARROW:
            locator = dates.AutoDateLocator(local, minticks=2, maxticks=7)
        else:
            locator = dates.AutoDateLocator(local)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=local))
    axis.set_label_text(wrapped(name + unit, length))


def zero_line(ax: "Axes") -> None:
    ax.axhline(0, color="0.5", linewidth=0.8, zorder=1)


def sample(n: int) -> np.ndarray:
    """The rows to draw: all, or a fixed random sample if that would be too many."""
    if n <= MOST_POINTS:
        return np.arange(n)
    return np.sort(np.random.default_rng(0).choice(n, MOST_POINTS, replace=False))


def jitter(positions: np.ndarray, spacing: float = 1.0) -> np.ndarray:
    """Scatter positions that are `spacing` apart, so that the dots at one can be told apart."""
    return positions + spacing * np.random.default_rng(0).uniform(-0.2, 0.2, len(positions))


def dots(ax: "Axes", x: np.ndarray, y: np.ndarray, color: "ColorType | np.ndarray") -> None:
    """Draw data as dots, which are fainter the more there are."""
    alpha = float(np.clip(9 / max(len(x), 1) ** 0.5, 0.08, 0.6))
    size = 5 if letters(ax) < _NARROW else 8
    many = len(x) > _MOST_VECTOR_MARKS
    ax.scatter(x, y, size, color, alpha=alpha, linewidths=0, zorder=1.5, rasterized=many)


def rug(ax: "Axes", x: np.ndarray, colors: np.ndarray) -> None:
    """Draw a short stroke on the horizontal axis for each row."""
    transform = ax.get_xaxis_transform()  # x is in the data's units, and y is a share of the axes
    many = len(x) > _MOST_VECTOR_MARKS
    ax.vlines(x, 0, 0.025, colors.tolist(), transform=transform, linewidth=0.5, rasterized=many)

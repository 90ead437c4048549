"""What all pictures share: axes, colours, labels and the handling of dates."""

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

MOST_POINTS = 20_000
NOTE_COLOR = "0.35"
_LETTER = 0.58  # the width of a letter, as a share of the font's size
_LINE = 1.0  # the height of a line of text, in the same unit
_FILL = 0.88  # of an axis, that labels may take: the rest is margins, and what a layout may cut
_MANY = 2000  # marks, which a vector file then holds as pixels
_SHORT = 24  # letters of a label that is cut
_NARROW = 45  # letters along axes that need fewer dates and smaller dots


def _axes_type() -> type["Axes"]:
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it: pip install matplotlib") from error
    return Axes


def new_figure(inches: tuple[float, float] | None = None) -> "Figure":
    _axes_type()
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
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


def letters(ax: "Axes", size: str = "medium", upright: bool = False) -> int:
    """About how many letters fit along the axes."""
    from matplotlib.font_manager import FontProperties

    points = 72 * (ax.bbox.height if upright else ax.bbox.width) / ax.figure.dpi
    return max(int(points / (_LETTER * FontProperties(size=size).get_size_in_points())), 20)


def wrapped(text: str, width: int) -> str:
    """`literal`, in lines of at most this many letters. A name stays with its value."""
    if len(text) > width:
        text = textwrap.fill(text.replace(" = ", "\0=\0"), width).replace("\0", " ")
    return literal(text)


def name_quantity(ax: "Axes", name: str) -> None:
    ax.set_ylabel(wrapped(name, letters(ax, upright=True)))


def write_caption(ax: "Axes", lines: Sequence[str]) -> None:
    """Small print above the axes, in place of any earlier one. Titles keep clear of it."""
    from jaxsmooth._post.plots.captions import Spacer

    for earlier in [own for own in ax.artists if isinstance(own, Spacer)]:
        if earlier.in_use:
            earlier.caption.set_text("")
        earlier.remove()
    taken = ax.get_title("right") and not ax.get_title("left")
    side: Literal["left", "right"] = "left" if taken else "right"
    if text := "\n".join(wrapped(line, letters(ax, "small")) for line in lines if line):
        caption = ax.set_title(text, loc=side, fontsize="small", color=NOTE_COLOR)
        ax.add_artist(Spacer(ax, caption))


def shortened(labels: Sequence[str]) -> list[str]:
    """Labels without their middles, if that still tells them apart."""
    half = _SHORT // 2
    cut = [t if len(t) <= _SHORT else f"{t[: half - 1]}…{t[-half:]}" for t in labels]
    return cut if len(set(cut)) == len(set(labels)) else list(labels)


def _points_wide(texts: Sequence[str], size: str) -> float:
    """The width of the widest line among some texts, as they will be drawn."""
    from matplotlib.font_manager import FontProperties
    from matplotlib.textpath import text_to_path

    font = FontProperties(size=size)
    lines = {line for text in texts for line in text.splitlines()}
    sizes = (text_to_path.get_text_width_height_descent(line, font, False) for line in lines)
    return max((width for width, _, _ in sizes), default=0.0)


def label_levels(ax: "Axes", labels: Sequence[str]) -> None:
    """Name the places 0, 1, ...: across if there is room, else upright, and of too many a few."""
    from matplotlib.font_manager import FontProperties

    count = len(labels)
    room = _FILL * 72 * ax.bbox.width / ax.figure.dpi / count  # in points, for each label
    small_line, least_line = (
        _LINE * FontProperties(size=size).get_size_in_points() for size in ("small", "x-small")
    )
    if room >= least_line:
        texts = [literal(label) for label in labels]
        if _points_wide(texts, "medium") < room:
            ax.set_xticks(range(count), texts)
            return
        longest_word = max(len(word) for label in labels for word in [*label.split(), " "])
        width = max(letters(ax, "small") // count - 1, longest_word)
        texts = [wrapped(label, width) for label in labels]
        if _points_wide(texts, "small") < room and max(text.count("\n") for text in texts) < 4:
            ax.set_xticks(range(count), texts, fontsize="small")
            return
    places = range(0, count, math.ceil(least_line / room))
    texts = [literal(text) for text in shortened([labels[place] for place in places])]
    ax.set_xticks(places, texts, rotation=90, fontsize="small" if room > small_line else "x-small")


def colors(count: int) -> list["ColorType"]:
    """The style's own colours, or a ramp if those are too few."""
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
    room = letters(axis.axes, upright=axis is axis.axes.yaxis)
    if values.dtype.kind == "M":
        from matplotlib import dates

        local = time_zones(zone or "UTC")[0]
        locator = dates.AutoDateLocator(local, *((2, 7) if room < _NARROW else ()))
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=local))
    axis.set_label_text(wrapped(name + unit, room))


def zero_line(ax: "Axes") -> None:
    ax.axhline(0, color="0.5", linewidth=0.8, zorder=1)


def sample(n: int) -> np.ndarray:
    """The rows to draw: all, or a fixed random sample if that would be too many."""
    if n <= MOST_POINTS:
        return np.arange(n)
    return np.sort(np.random.default_rng(0).choice(n, MOST_POINTS, replace=False))


def jitter(places: np.ndarray, room: float = 1.0) -> np.ndarray:
    """Places that are `room` apart, spread a little so that the dots at one can be told apart."""
    return places + room * np.random.default_rng(0).uniform(-0.2, 0.2, len(places))


def dots(ax: "Axes", x: np.ndarray, y: np.ndarray, color: "ColorType | np.ndarray") -> None:
    """Data, fainter the more there are."""
    alpha = float(np.clip(9 / max(len(x), 1) ** 0.5, 0.08, 0.6))
    size = 5 if letters(ax) < _NARROW else 8
    ax.scatter(x, y, size, color, alpha=alpha, linewidths=0, zorder=1.5, rasterized=len(x) > _MANY)


def rug(ax: "Axes", x: np.ndarray, colors: np.ndarray) -> None:
    """A short stroke on the horizontal axis for each row."""
    across, many = ax.get_xaxis_transform(), len(x) > _MANY
    ax.vlines(x, 0, 0.025, colors.tolist(), transform=across, linewidth=0.5, rasterized=many)

"""What all pictures share: axes, colours and the handling of dates."""

from typing import TYPE_CHECKING

import numpy as np

from jaxsmooth._data.zones import time_zones

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.typing import ColorType

MOST_POINTS = 20_000


def axes(ax: "Axes | None") -> "Axes":
    """The user's axes, or those of a new figure."""
    try:
        from matplotlib.axes import Axes
    except ImportError as error:
        raise ImportError("Plots need matplotlib. Install it: pip install matplotlib") from error
    if ax is None:
        from matplotlib import pyplot

        return pyplot.subplots(layout="constrained")[1]
    if not isinstance(ax, Axes):
        raise ValueError(f"ax must be one matplotlib Axes, not {type(ax).__name__}.")
    return ax


def literal(text: str) -> str:
    """Text that matplotlib will not read as mathematics."""
    return text.replace("$", r"\$")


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
    unit = " (days)" if values.dtype.kind == "m" else ""
    if values.dtype.kind == "M":
        from matplotlib import dates

        local = time_zones(zone or "UTC")[0]
        locator = dates.AutoDateLocator(tz=local)
        axis.set_major_locator(locator)
        axis.set_major_formatter(dates.ConciseDateFormatter(locator, tz=local))
    axis.set_label_text(literal(name + unit))


def zero_line(ax: "Axes") -> None:
    ax.axhline(0, color="0.5", linewidth=0.8, zorder=1)


def sample(n: int) -> np.ndarray:
    """The rows to draw: all, or a fixed random sample if that would be too many."""
    if n <= MOST_POINTS:
        return np.arange(n)
    return np.sort(np.random.default_rng(0).choice(n, MOST_POINTS, replace=False))


def dots(ax: "Axes", x: np.ndarray, y: np.ndarray, color: "ColorType | np.ndarray") -> None:
    """Data, fainter the more there are."""
    alpha = float(np.clip(9 / max(len(x), 1) ** 0.5, 0.08, 0.6))
    ax.scatter(x, y, s=8, c=color, alpha=alpha, linewidths=0, zorder=1.5, rasterized=len(x) > 2000)

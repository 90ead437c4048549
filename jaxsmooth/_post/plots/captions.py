"""Keeping a caption clear of the user's titles. Importing this file imports matplotlib."""

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text
from matplotlib.transforms import Bbox

_GAP = 3 / 72  # inches


class Spacer(Artist):
    """Lifts the other titles of some axes above the one that is their `caption`.

    A title may be set at any time, and matplotlib puts all three on one line whenever it lays out
    or draws the axes. So this acts right after that. Where the figure has no room for two lines,
    the caption moves inside the axes.
    """

    zorder = -1e9  # before any title is drawn

    def __init__(self, ax: Axes, caption: Text) -> None:
        super().__init__()
        self.ax, self.caption, self.text = ax, caption, caption.get_text()
        self.set_clip_on(False)

    @property
    def in_use(self) -> bool:
        """False once the user has written over the caption."""
        return self.caption.get_text() == self.text

    def _move(self, text: Text, pixels: float) -> None:
        text.set_y(text.get_position()[1] + pixels / self.ax.bbox.height)

    def _lifts(self, renderer: RendererBase | None) -> dict[Text, float]:
        """The titles on the caption's line, and by how many pixels each must rise."""
        own, ax = self.caption.get_window_extent(renderer), self.ax
        texts = (t for t in ax.get_children() if isinstance(t, Text) and t not in ax.texts)
        boxes = {t: t.get_window_extent(renderer) for t in texts if t.get_text()}
        return {
            title: own.y1 + _GAP * ax.figure.dpi - box.y0
            for title, box in boxes.items()
            if title is not self.caption and box.y0 < own.y1 and own.y0 < box.y1
        }

    def get_tightbbox(self, renderer: RendererBase | None = None) -> Bbox | None:
        """Asks a layout for the height of the lifted titles."""
        lifts = self._lifts(renderer) if self.in_use else {}
        if not lifts:
            return None
        top = max(title.get_window_extent(renderer).y1 + lift for title, lift in lifts.items())
        return Bbox.from_extents(self.ax.bbox.x0, self.ax.bbox.y1, self.ax.bbox.x1, top)

    def draw(self, renderer: RendererBase) -> None:
        if not self.in_use:
            return
        ax, lifts, own = self.ax, self._lifts(renderer), self.caption.get_window_extent(renderer)
        boxes = [own, *(t.get_window_extent(renderer).translated(0, up) for t, up in lifts.items())]
        headings = [t.get_window_extent(renderer) for t in ax.figure.texts if t.get_text()]
        cramped = any(box.count_overlaps(headings) for box in boxes)
        cramped |= any(box.y1 > ax.figure.bbox.y1 + 1 for box in boxes)
        if cramped:
            gap, legend = _GAP * ax.figure.dpi, ax.get_legend()
            drop = ax.bbox.y1 - gap - own.y1
            if legend and legend.get_window_extent(renderer).overlaps(own.translated(0, drop)):
                drop = ax.bbox.y0 + gap - own.y0
            self._move(self.caption, drop)
        else:
            for title, lift in lifts.items():
                self._move(title, lift)
        backing = {"facecolor": ax.get_facecolor(), "alpha": 0.8 * cramped, "lw": 0, "pad": 1}
        self.caption.set_bbox(backing)

"""Keep a plot's caption clear of the user's titles.

matplotlib has three titles for each axes, at the left, the centre and the right, and puts them on
one line. The caption takes one of them. Importing this file imports matplotlib.
"""

from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.text import Text
from matplotlib.transforms import Bbox

_GAP = 3 / 72  # in inches, between the caption and what is next to it


class Spacer(Artist):
    """An invisible artist that lifts the other titles of some axes above their `caption`.

    The user may set a title at any time, and matplotlib aligns all three whenever it lays out or
    draws the axes. So this acts right after that. If the figure has no space for two lines, it
    moves the caption inside the axes instead.
    """

    zorder = -1e9  # so that it is drawn before any title

    def __init__(self, ax: Axes, caption: Text) -> None:
        super().__init__()
        self.ax = ax
        self.caption = caption
        self.text = caption.get_text()
        self.set_clip_on(False)

    @property
    def in_use(self) -> bool:
        """False once the user has written over the caption."""
        return self.caption.get_text() == self.text

    def _move_up(self, text: Text, pixels: float) -> None:
        text.set_y(text.get_position()[1] + pixels / self.ax.bbox.height)

    def _lifts(self, renderer: RendererBase | None) -> dict[Text, float]:
        """The titles on the caption's line, and by how many pixels each must rise to clear it."""
        caption_box = self.caption.get_window_extent(renderer)
        lifts = {}
        for child in self.ax.get_children():
            # The titles are the only texts of an axes that are not listed in its `texts`.
            if not isinstance(child, Text) or child in self.ax.texts:
                continue
            if child is self.caption or not child.get_text():
                continue
            box = child.get_window_extent(renderer)
            if box.y0 < caption_box.y1 and caption_box.y0 < box.y1:
                lifts[child] = caption_box.y1 + _GAP * self.ax.figure.dpi - box.y0
        return lifts

    def get_tightbbox(self, renderer: RendererBase | None = None) -> Bbox | None:
        """Ask the figure's layout for the height that the lifted titles need."""
        lifts = self._lifts(renderer) if self.in_use else {}
        if not lifts:
            return None
        top = max(title.get_window_extent(renderer).y1 + lift for title, lift in lifts.items())
        return Bbox.from_extents(self.ax.bbox.x0, self.ax.bbox.y1, self.ax.bbox.x1, top)

    def _is_cramped(self, renderer: RendererBase, lifts: dict[Text, float]) -> bool:
        """Whether the caption or a lifted title would leave the figure, or hit a text of it."""
        figure = self.ax.figure
        boxes = [self.caption.get_window_extent(renderer)]
        for title, lift in lifts.items():
            boxes.append(title.get_window_extent(renderer).translated(0, lift))
        headings = [text.get_window_extent(renderer) for text in figure.texts if text.get_text()]
        return any(box.count_overlaps(headings) or box.y1 > figure.bbox.y1 + 1 for box in boxes)

    def _move_caption_inside(self, renderer: RendererBase) -> None:
        """Put it at the top of the axes, or at the bottom if the legend is in the way."""
        box = self.caption.get_window_extent(renderer)
        gap = _GAP * self.ax.figure.dpi
        shift = self.ax.bbox.y1 - gap - box.y1
        legend = self.ax.get_legend()
        if legend and legend.get_window_extent(renderer).overlaps(box.translated(0, shift)):
            shift = self.ax.bbox.y0 + gap - box.y0
        self._move_up(self.caption, shift)

    def draw(self, renderer: RendererBase) -> None:
        if not self.in_use:
            return
        lifts = self._lifts(renderer)
        cramped = self._is_cramped(renderer, lifts)
        if cramped:
            self._move_caption_inside(renderer)
        else:
            for title, lift in lifts.items():
                self._move_up(title, lift)
        # Inside the axes, a background keeps the caption legible over the data.
        opacity = 0.8 if cramped else 0.0
        self.caption.set_bbox(
            {"facecolor": self.ax.get_facecolor(), "alpha": opacity, "lw": 0, "pad": 1}
        )

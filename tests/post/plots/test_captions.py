import pickle

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import jaxsmooth as js

TITLE = "A title that is long enough to reach the caption"
DRAW = {
    "fit": lambda fit, ax: fit.plot(ax=ax),
    "curves": lambda fit, ax: fit.curves().plot(ax=ax),
    "effects": lambda fit, ax: fit.plot_random_effects(ax=ax),
}


@pytest.fixture(scope="module")
def fit():
    x, z, noise = np.random.default_rng(0).normal(size=(3, 30))
    g = np.arange(30) % 5
    return js.fit("y ~ x + z + (1 | g)", {"x": x, "z": z, "g": g, "y": x + z + g + noise})


def assert_apart(figure):
    for _ in range(2):
        figure.draw_without_rendering()
        (caption,) = (t for t in figure.findobj(Text) if "95%" in t.get_text())
        (title,) = (t for t in figure.findobj(Text) if t.get_text() == TITLE)
        boxes = caption.get_window_extent(), title.get_window_extent()
        assert not boxes[0].overlaps(boxes[1])
        assert max(box.y1 for box in boxes) <= figure.bbox.y1 + 1
    return caption


@pytest.mark.parametrize("layout", [None, "constrained"])
@pytest.mark.parametrize(
    ("name", "before", "options"),
    [
        ("fit", True, {}),
        ("fit", True, {"loc": "right"}),
        ("fit", False, {"loc": "left"}),
        ("curves", False, {"y": 1.0}),
        ("effects", False, {}),
    ],
)
def test_a_title_keeps_clear_of_the_caption(fit, layout, name, before, options):
    ax = Figure((4, 3), 50, layout=layout).subplots()
    if before:
        ax.set_title(TITLE, **options)
    DRAW[name](fit, ax)
    if not before:
        ax.set_title(TITLE, **options)
    caption = assert_apart(ax.figure)
    assert layout is None or caption.get_window_extent().y0 >= ax.bbox.y1


@pytest.mark.parametrize("layout", [None, "constrained"])
def test_so_does_the_title_of_a_figure(fit, layout):
    figure = Figure((4, 3), 50, layout=layout)
    fit.plot(ax=figure.subplots())
    figure.suptitle(TITLE)
    assert_apart(pickle.loads(pickle.dumps(figure)))


def test_a_second_picture_replaces_the_caption(fit):
    ax = fit.plot(ax=Figure((4, 3), 50).subplots())
    fit.curves(level=0.5).plot(ax=ax)
    assert ax.get_title("right").startswith("50%") and not ax.get_title("left")

"""Pictures show what was observed, every arm, no far extrapolation, and legible labels."""

import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import PathCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxsmooth as js

matplotlib.use("agg")
N = 360


def make_data():
    rng = np.random.default_rng(0)
    row = np.arange(N)
    data = pd.DataFrame({"x": rng.random(N), "u": rng.random(N), "id": row // 6, "one": 1})
    data["visit"] = [f"v{i % 6}" for i in row]
    data["sex"] = rng.choice(["f", "m"], N)
    data["arm"] = np.where(data.id % 2, "drug", "placebo")
    data["near_x"] = data.x + rng.normal(0, 0.05, N)
    data["y"] = row % 6 * (data.id % 2) + 9 * (data.x - data.near_x) + rng.normal(size=N)
    data["won"] = rng.binomial(1, (data.x + data.u) / 2)
    return data


DATA = make_data()


@pytest.fixture
def ax():
    yield Figure(layout="constrained").subplots()
    pyplot.close("all")


def dots(ax):
    return next(artist for artist in ax.collections if isinstance(artist, PathCollection))


def is_coloured(ax, point):
    return any(path.contains_point(point) for path in ax.collections[0].get_paths() if len(path))


@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("won ~ x + u", {}),
        ("won ~ x + offset(u)", {"link": "cloglog"}),
        ("won ~ visit + sex", {}),
        ("won ~ x + u", {"trials": "one"}),
        ("cbind(won, 1 - won) ~ x + u", {}),
    ],
)
def test_binary_rows_stay_at_zero_and_one(ax, formula, options):
    js.fit(formula, DATA, family="binomial", **options).plot(ax=ax)
    np.testing.assert_array_equal(dots(ax).get_offsets()[:, 1], DATA.won)
    assert "as observed" in ax.get_title("right")


def test_a_weighted_count_has_the_deviance_residual_of_its_repeats(ax):
    table = pd.DataFrame({"y": [0, 1, 4], "w": [30, 20, 10]})
    js.fit("y ~ 1", table, family="poisson", weights="w").plot_residuals(ax=ax)
    expected = [-(2**0.5), 0, (2 * (4 * np.log(4) - 3)) ** 0.5]  # the mean is 1
    assert_allclose(dots(ax).get_offsets()[:, 1], expected, atol=1e-4)


@pytest.mark.parametrize("terms", ["visit * arm", "arm * visit", "arm / visit"])
def test_two_factors_show_every_cell(ax, terms):
    js.fit(f"y ~ {terms} + (1 | id)", DATA).plot(ax=ax)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["drug", "placebo"]
    assert [text.get_text() for text in ax.get_xticklabels()] == sorted(set(DATA.visit))
    places, heights = dots(ax).get_offsets().T
    np.testing.assert_array_equal(heights, DATA.y)
    for line, (_, rows) in zip(ax.lines, DATA.groupby("arm"), strict=True):
        assert_allclose(line.get_ydata(), rows.groupby("visit").y.mean())
        assert abs(places[rows.index] - line.get_xdata()[rows.index % 6]).max() < 0.1
        assert (dots(ax).get_facecolors()[rows.index, :3] == to_rgb(line.get_color())).all()


@pytest.mark.parametrize(
    ("terms", "options", "count"),
    [
        ("sex + visit * arm", {}, 12),
        ("visit * arm + arm * sex", {}, 24),
        ("x + visit * arm * sex", {}, 24),
        ("x + sex * arm", {}, 4 * 101),
        ("x * sex + sex * arm + u", {"along": "x"}, 4 * 101),
        ("visit * arm", {"by": "visit"}, 6),
    ],
)
def test_factors_that_interact_are_shown_together(ax, terms, options, count):
    js.fit(f"y ~ {terms}", DATA).plot(ax=ax, **options)
    solid = [line for line in ax.lines if line.get_linestyle() != "--"]
    assert sum(len(line.get_ydata()) for line in solid) == count


def test_a_surface_is_blank_far_from_the_rows(ax):
    fit = js.fit("y ~ s(x, near_x, k=10)", DATA)
    fit.plot(ax=ax)
    assert is_coloured(ax, (0.5, 0.52)) and not is_coloured(ax, (0.2, 0.7))
    contours = ax.collections[0]
    everywhere = fit.curves(along=["x", "near_x"]).fit
    assert contours.zmax - contours.zmin < np.ptp(everywhere) / 3
    assert "blank far from the data" in ax.get_title("right")
    term = fit.term(fit.terms[1]).plot()
    for other in (term, fit.plot_terms().axes[0]):
        assert is_coloured(other, (0.5, 0.52)) and not is_coloured(other, (0.2, 0.7))
        assert other.collections[0].get_clim()[1] < np.ptp(everywhere) / 4


def test_a_surface_of_one_level_follows_that_level(ax):
    data = DATA.assign(u=np.where(DATA.arm == "drug", DATA.u / 2, DATA.u))
    js.fit("y ~ x * u * arm", data).curves({"arm": "drug"}, along=["x", "u"]).plot(ax=ax)
    assert is_coloured(ax, (0.51, 0.26)) and not is_coloured(ax, (0.51, 0.81))


@pytest.mark.parametrize("steps", [3, 1000])
def test_a_designed_experiment_has_a_whole_surface(ax, steps):
    row = np.arange(N)
    data = DATA.assign(x=row % 3, u=10.0 ** (row // 3 % steps / 40))
    js.fit("y ~ x * log(u)", data).plot(along=["x", "u"], ax=ax)
    assert "blank" not in ax.get_title("right")


def test_a_surface_says_if_it_cannot_be_blanked(ax):
    js.fit("y ~ x * u", lambda: iter([DATA])).plot(along=["x", "u"], ax=ax)
    assert "may be far from the data" in ax.get_title("right")
    x, u = np.mgrid[5:12, 5:12].reshape(2, -1)
    far = js.fit("y ~ x * u", DATA).curves({"x": x, "u": u}, along=["x", "u"]).plot()
    assert "whole surface is far" in far.get_title("right")


@pytest.mark.parametrize("inches", [3, 6.4])
@pytest.mark.parametrize(
    "labels",
    [
        range(20),
        range(50),
        range(308, 321),
        ["A", "Northumberland", "Westmorland", "D", "E", "F"],
        [f"WWW{letter}" for letter in "MWQOGDH"],
        [f"ward {number} of the hospital" for number in range(5)],
    ],
)
def test_labels_of_groups_do_not_overlap(labels, inches):
    codes = np.arange(N) % len(labels)
    fit = js.fit("y ~ (1 | g)", {"g": np.array(labels)[codes], "y": DATA.y + 3 * codes})
    for draw in (fit.plot_random_effects, fit.plot_residuals):
        ax = draw("g", ax=Figure((inches, 4), layout="constrained").subplots())
        ax.figure.draw_without_rendering()
        boxes = [text.get_window_extent() for text in ax.get_xticklabels()]
        assert len(boxes) >= min(len(labels), 10)
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)


@pytest.mark.parametrize(
    "terms", ['s(t, bs="periodic", period=1, k=8)', "cos(2 * pi * t) + sin(2 * pi * t)"]
)
def test_a_curve_follows_every_cycle(ax, terms):
    t = np.r_[0, 100 * DATA.x[2:], 100]  # so 101 even steps would all be at one phase
    fit = js.fit(f"y ~ {terms}", {"t": t, "y": np.cos(2 * np.pi * t) + DATA.u / 100})
    drawn = np.interp(t, *fit.plot(ax=ax).lines[0].get_data())
    assert_allclose(drawn, fit.fitted, atol=0.02)


def test_too_many_cycles_for_a_grid_are_named():
    fit = js.fit('y ~ s(x, bs="periodic", period=0.001, k=4) + u', DATA)
    with pytest.warns(UserWarning, match="cycles along 'x'"):
        fit.curves(along=["x", "u"])

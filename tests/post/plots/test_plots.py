import dataclasses
import sys

import dense
import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import dates, pyplot
from matplotlib.collections import PathCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

import jaxsmooth as js
from jaxsmooth._post.inference.autocorrelation import autocorrelation
from jaxsmooth._post.inference.leverage import standardized_residuals
from jaxsmooth._post.plots import canvas

FORMULA = "log(size) ~ s(day, k=6) * arm + (1 | mouse)"


@pytest.fixture(scope="module")
def mice():
    rng = np.random.default_rng(0)
    mouse = np.repeat(np.arange(12), 10)
    day = np.tile(np.arange(10) * 7, 12)
    level = np.sin(day / 15) + mouse % 3 * day / 50 + rng.normal(0, 0.3, 12)[mouse]
    columns = {
        "size": np.exp(level + rng.normal(0, 0.2, 120)),
        "day": pd.Timestamp("2023-01-02") + pd.to_timedelta(day, unit="D"),
        "arm": np.array(["$5 ^ $6", "_low", "high"])[mouse % 3],
        "mouse": mouse,
        "w": rng.uniform(0.5, 2, 120),
    }
    return pd.DataFrame(columns)


@pytest.fixture(scope="module")
def fit(mice):
    return js.fit(FORMULA, mice, weights="w")


@pytest.fixture
def ax():
    figure = Figure(figsize=(4, 3), dpi=30)
    yield figure.subplots()
    figure.draw_without_rendering()


def dots(ax):
    return next(artist for artist in ax.collections if isinstance(artist, PathCollection))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def test_plot_shows_data_curves_and_bands_by_treatment(fit, mice, ax):
    assert fit.plot(ax=ax) is ax
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("day", "log(size)")
    assert legend(ax) == [r"\$5 ^ \$6", "_low", "high"]
    assert isinstance(ax.xaxis.get_major_formatter(), dates.ConciseDateFormatter)
    np.testing.assert_allclose(
        dots(ax).get_offsets(), np.c_[dates.date2num(mice["day"]), np.log(mice["size"])]
    )
    bands = [artist for artist in ax.collections if isinstance(artist, PolyCollection)]
    for arm, line, band in zip(sorted(set(mice["arm"])), ax.lines, bands, strict=True):
        expected = fit.predict({"day": line.get_xdata(), "arm": arm}, random=False)
        np.testing.assert_allclose(line.get_ydata(), expected.fit)
        assert band.get_paths()[0].vertices[:, 1].max() == pytest.approx(expected.upper.max())
        assert (dots(ax).get_facecolors()[mice["arm"] == arm, :3] == to_rgb(line.get_color())).all()


def test_differences_keep_the_colours_of_their_levels(fit, ax):
    fit.difference("arm", reference="_low", derivative=0, simultaneous=True).plot(ax=ax)
    assert legend(ax)[1] == "high \N{MINUS SIGN} _low"
    assert [to_rgb(line.get_color()) for line in ax.lines[:2]] == [to_rgb("C0"), to_rgb("C2")]
    assert ax.get_title("right") == "95% simultaneous bands"


def test_terms(fit, ax):
    for name in fit.terms:
        ax.clear()
        found = fit.term(name)
        found.plot(ax=ax)
        np.testing.assert_allclose(
            np.hstack([line.get_ydata() for line in ax.lines[:-1]]), found.fit
        )
        assert ax.get_ylabel() == name


def test_a_surface(mice, ax):
    data = mice.assign(age=mice["day"] - mice["day"].min())
    fit = js.fit("size ~ age * w", data)
    fit.plot(along=["age", "w"], ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("age (days)", "w")
    heights = fit.curves(along=["age", "w"]).fit
    contours = ax.collections[0]
    assert (contours.zmin, contours.zmax) == (heights.min(), heights.max())
    with pytest.raises(ValueError, match="full grid"):
        fit.term("age:w", data).plot(ax=ax)


@pytest.mark.parametrize(("terms", "bars"), [("arm", 3), ("1", 1)])
def test_models_without_a_number(mice, ax, terms, bars):
    fit = js.fit(f"size ~ {terms}", mice)
    fit.plot(ax=ax)
    np.testing.assert_allclose(np.sort(ax.lines[0].get_ydata()), np.unique(fit.fitted.round(9)))
    assert len(ax.get_xticks()) == bars


def test_batches_have_curves_but_no_data(fit, mice, ax):
    batched = js.fit(FORMULA, lambda: iter([mice]), weights="w", params=fit.params)
    assert len(batched.plot(ax=ax).lines) == len(ax.collections) == 3
    with pytest.raises(ValueError, match="no rows"):
        batched.plot_residuals(ax=ax)


def test_many_rows_are_sampled(fit, ax, monkeypatch):
    monkeypatch.setattr(canvas, "MOST_POINTS", 50)
    assert len(dots(fit.plot(ax=ax)).get_offsets()) == 50


def test_residuals(fit, mice, ax):
    weighted = fit.residuals * np.sqrt(mice["w"])
    for against, x in [(None, fit.fitted), ("day", dates.date2num(mice["day"]))]:
        ax.clear()
        np.testing.assert_allclose(
            dots(fit.plot_residuals(against, ax=ax)).get_offsets(), np.c_[x, weighted]
        )
    ax.clear()
    across = dots(fit.plot_residuals("mouse", ax=ax)).get_offsets()[:, 0]
    np.testing.assert_array_equal(across.round(), mice["mouse"])
    ax.clear()
    points, diagonal = fit.plot_residuals(qq=True, ax=ax).lines
    np.testing.assert_allclose(points.get_ydata(), np.sort(standardized_residuals(fit._record)))
    np.testing.assert_array_equal(*diagonal.get_data())


def test_a_noise_model_shows_whitened_residuals_and_its_own_criterion(ax):
    data = dense.serial_data(0)
    options = {"noise": "ar1(t | g)", "criterion": "gcv"}
    fit = js.fit("y ~ s(t, k=6) + (1 | g)", data, **options)
    fit.plot_residuals(ax=ax)
    np.testing.assert_allclose(ax.collections[0].get_offsets()[:, 1], fit.whitened_residuals)
    ax.clear()
    fit.plot_autocorrelation(lags=4, ax=ax)
    assert ax.lines[0].get_xdata().tolist() == [1, 2, 3, 4] and len(ax.patches) == 4
    sd = autocorrelation(fit._record, None, 4).sd[0]
    assert ax.patches[0].get_height() == pytest.approx(2 * 1.96 * sd, rel=1e-3)
    ax.clear()
    steps, scores = fit.plot_criterion("s(t)", ax=ax).lines[0].get_data()
    params = dataclasses.replace(fit.params, log_lambda=steps[:1])
    assert scores[0] == pytest.approx(js.fit(fit.formula, data, params=params, **options).score)


def test_random_effects_are_sorted_and_labelled(fit, ax):
    fit.plot_random_effects(ax=ax)
    effects = fit.random_effects["mouse"]
    order = [int(text.get_text()) for text in ax.get_xticklabels()]
    np.testing.assert_allclose(ax.lines[0].get_ydata(), np.sort(effects.estimates))
    tops = [segment[1, 1] for segment in ax.collections[0].get_segments()]
    np.testing.assert_allclose(tops, (effects.estimates + 1.959964 * effects.se)[order], atol=1e-6)


def test_the_criterion_is_that_of_a_refit(fit, mice, ax):
    steps, scores = fit.plot_criterion("mouse", ax=ax).lines[0].get_data()
    assert steps[np.nanargmin(scores)] == pytest.approx(fit.params.log_sigma[0])
    params = js.Params(log_lambda=fit.params.log_lambda, log_sigma=steps[-1:])
    assert scores[-1] == pytest.approx(js.fit(FORMULA, mice, weights="w", params=params).score)


def test_the_surface_of_the_criterion(fit, ax):
    fit.plot_criterion(ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("log lambda of s(day)", "log Sigma of mouse")
    assert ax.collections[0].zmin == pytest.approx(fit.score)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.plot(ax=Figure()), "one matplotlib Axes"),
        (lambda fit: fit.plot_residuals("weight"), "against must be one of"),
        (lambda fit: fit.plot_random_effects("rat"), r"\['mouse'\]"),
        (lambda fit: fit.plot_random_effects("mouse", "day"), r"\['Intercept'\]"),
        (lambda fit: fit.plot_criterion("day"), r"s\(day\):arm"),
        (lambda fit: fit.plot_criterion([]), "one or two"),
    ],
)
def test_mistakes_are_named(fit, call, message):
    with pytest.raises(ValueError, match=message):
        call(fit)


def test_without_axes_a_figure_is_made(fit):
    matplotlib.use("agg")
    figure = fit.plot().figure
    assert pyplot.gcf() is figure
    pyplot.close(figure)


def test_without_matplotlib(fit, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.axes", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        fit.plot()


def test_a_curve_is_dashed_beyond_its_own_data(fit, mice, ax):
    last = pd.Timestamp("2023-02-06")
    short = js.fit(
        FORMULA, mice[(mice["arm"] != "high") | (mice["day"] <= last)], params=fit.params
    )
    short.plot(ax=ax)
    *whole, solid, dashed = ax.lines
    assert (dashed.get_linestyle(), dashed.get_color()) == ("--", solid.get_color())
    assert len(legend(ax)) == 3
    assert all(np.isfinite(line.get_ydata()).all() for line in whole)
    beyond = solid.get_xdata() > last.to_datetime64()
    np.testing.assert_array_equal(np.isnan(solid.get_ydata()), beyond)
    expected = short.curves({"arm": "high"}).fit
    np.testing.assert_allclose(dashed.get_ydata()[beyond], expected[beyond])


def test_a_thin_plate_is_drawn_as_a_surface(mice, ax):
    fit = js.fit("size ~ s(w, mouse, k=8) + arm", mice)
    fit.plot(ax=ax)
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("w", "mouse")
    ax.clear()
    assert fit.plot(by="arm", ax=ax).get_ylabel() == "size"

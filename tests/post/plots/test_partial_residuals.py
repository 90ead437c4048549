import matplotlib
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose
from scipy import special

import jaxsmooth as js

matplotlib.use("agg")
N = 240


def make_data():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({name: rng.uniform(1, 2, N) for name in ["x", "u", "v", "time"]})
    data["z"] = 3 * data.x + rng.normal(size=N)
    data["trials"] = 8
    data["arm"] = rng.choice(["a", "b"], N)
    data["site"] = rng.choice([*"pqr"], N)
    data["g"] = np.arange(N) % 12
    data["day"] = pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(np.arange(N), "D")
    eta = np.sin(6 * data.x) + (data.z - 4.5) / 2 + (data.site == "q") + rng.normal(size=12)[data.g]
    data["y"] = eta + rng.normal(0, 0.3, N)
    data["count"] = rng.poisson(data.time * np.exp(eta))
    data["wins"], data["won"] = (rng.binomial(m, special.expit(eta)) for m in (8, 1))
    return data


DATA = make_data()


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="module")
def fit():
    return js.fit("y ~ s(x, k=6) * arm + log(u) + z + site + offset(v) + (1 | g)", DATA)


def points(ax):
    (found,) = (artist for artist in ax.collections if isinstance(artist, PathCollection))
    return np.asarray(found.get_offsets())


def words(figure):
    return " ".join(" ".join(text.get_text() for text in figure.findobj(Text)).split())


def test_rows_move_to_where_the_curves_are_held(fit):
    ax = fit.plot(ax=Figure().subplots())
    held = DATA.assign(u=np.exp(np.log(DATA.u).mean()), z=DATA.z.mean(), site="p", v=0.0)
    assert_allclose(points(ax), np.c_[DATA.x, fit.residuals + fit.predict(held).fit])
    assert "partial residuals" in words(ax.figure)


def test_least_squares_through_the_points_gives_the_line():
    data = DATA.assign(z=DATA.z.mask(DATA.index < 5))
    with pytest.warns(UserWarning, match="Dropped 5"):
        ax = js.fit("y ~ x + z + day", data).plot(ax=Figure().subplots())
    assert_allclose(np.polyfit(*points(ax).T, 1), np.polyfit(*ax.lines[0].get_data(), 1))


def test_levels_are_adjusted_too():
    fit = js.fit("y ~ arm + site", DATA)
    x, y = points(fit.plot(ax=Figure().subplots())).T
    assert_allclose([y[x.round() == level].mean() for level in (0, 1)], fit.curves().fit)


def test_without_other_covariates_the_data_are_raw():
    ax = js.fit("y ~ x * arm + (1 | g)", DATA).plot(ax=Figure().subplots())
    np.testing.assert_array_equal(points(ax), DATA[["x", "y"]])
    assert "partial" not in words(ax.figure)


def test_counts_are_scaled():
    fit = js.fit("count ~ x + z + offset(log(time))", DATA, family="poisson")
    there = fit.predict(DATA.assign(z=DATA.z.mean(), time=1.0)).fit
    assert_allclose(points(fit.plot())[:, 1], DATA["count"] * there / fit.fitted)


def test_a_moved_share_has_the_mean_of_its_new_place():
    both = pd.concat([DATA.assign(wins=0), DATA.assign(wins=8), DATA], ignore_index=True)
    fit = js.fit("wins ~ x + z + offset(v)", both, family="binomial", trials="trials")
    lost, won, _ = points(fit.plot())[:, 1].reshape(3, N)
    chance = fit.fitted[:N]
    there = fit.predict(DATA.assign(z=DATA.z.mean(), v=0.0)).fit
    assert_allclose(chance * won + (1 - chance) * lost, there)
    assert ((lost >= 0) & (lost < won) & (won <= 1)).all()


def test_each_panel_has_its_term_and_the_residuals(fit):
    figure = fit.plot_terms(level=0.9)
    assert [ax.get_ylabel() for ax in figure.axes] == list(fit.terms[1:])
    for ax in figure.axes:
        name = ax.get_ylabel()
        assert_allclose(np.hstack([line.get_ydata() for line in ax.lines[:-1]]), fit.term(name).fit)
        assert_allclose(points(ax)[:, 1], fit.term(name, DATA).fit + fit.residuals, atol=1e-10)
    assert "90% pointwise" in words(figure) and "partial residuals" in words(figure)


def test_a_family_has_working_residuals_and_a_binary_response_a_rug():
    fit = js.fit("wins ~ z", DATA, family="binomial", trials="trials")
    working = (DATA.wins / 8 - fit.fitted) / (fit.fitted * (1 - fit.fitted))
    assert_allclose(points(fit.plot_terms().axes[0])[:, 1], fit.term("z", DATA).fit + working)
    figure = js.fit("won ~ z", DATA, family="binomial").plot_terms()
    (rug,) = (artist for artist in figure.axes[0].collections if isinstance(artist, LineCollection))
    assert_allclose([segment[0, 0] for segment in rug.get_segments()], DATA.z)
    assert "logit scale" in words(figure) and "partial" not in words(figure)


def test_surfaces_are_sliced_and_share_their_colours():
    figure = js.fit("y ~ x:u:arm + x:u:v + x:v:day", DATA).plot_terms()
    panels = {ax.get_title("right"): ax for ax in figure.axes}
    a = panels["at arm = a"]
    b = panels["at arm = b"]
    assert a.collections[0].get_clim() == b.collections[0].get_clim()
    assert_allclose(points(b), DATA.loc[DATA.arm == "b", ["x", "u"]])
    assert sum(title.startswith("at v =") for title in panels) == 2


def test_batches_have_terms_but_no_points():
    figure = js.fit("y ~ x + site", lambda: iter([DATA])).plot_terms()
    assert len(figure.axes) == 2 and not figure.findobj(PathCollection)
    assert "partial" not in words(figure)


def test_no_terms():
    assert "no terms" in words(js.fit("y ~ 1", DATA).plot_terms())


def test_a_term_that_cannot_be_drawn_says_so(monkeypatch):
    monkeypatch.setattr("jaxsmooth._post.plots.curves._MOST_CURVES", 2)
    figure = js.fit("y ~ x * site", DATA).plot_terms()
    assert "x:site is not drawn. There are 3 curves" in words(figure)
    assert len(points(figure.axes[1])) == N


def test_long_labels_leave_the_panels_their_size():
    data = DATA.assign(site="a hospital with a very long name, number " + DATA.g.astype(str))
    data["many"] = [f"n{i % 59}" for i in range(N)]
    figure = js.fit("y ~ x * site + day + many", data).plot_terms()
    figure.draw_without_rendering()
    for ax in figure.axes:
        assert (ax.bbox.size / figure.dpi > [2.5, 1.9]).all()
        ticks = [text.get_window_extent() for text in ax.get_xticklabels()]
        assert all(box.count_overlaps(ticks) == 1 for box in ticks)


def test_uncertainty_is_checked(fit):
    for draw in (fit.plot, fit.plot_terms):
        with pytest.raises(ValueError, match="uncertainty"):
            draw(uncertainty="some")


def test_rows_are_left_out_where_an_expression_is_undefined_at_the_held_values():
    rng = np.random.default_rng(0)
    start = rng.uniform(0, 10, 80)
    length = rng.uniform(1, 3, 80)
    data = {"start": start, "end": start + length, "y": np.log(length) + rng.normal(size=80) / 9}
    fit = js.fit("y ~ log(end - start)", data)
    assert np.isfinite(points(fit.plot(along="end"))[:, 1]).sum() == sum(data["end"] > start.mean())
    assert fit.plot(along=["end", "start"]).get_ylabel() == "start"

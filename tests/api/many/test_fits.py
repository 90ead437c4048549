"""Each response of `fit_many` against `js.fit` of that response alone."""

import _thread
import pickle
import threading
import tracemalloc

import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import jaxsmooth as js
from jaxsmooth._api.many import screen, survey
from jaxsmooth._fit import batch

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

SMOOTH = "~ s(x, k=8) + (1 | g)"
GIVEN = js.Params(log_lambda=[-8.0], log_sigma=[0.0])
QUICK = {
    "a smooth and groups": (SMOOTH, {}),
    "arms by ML": ("~ s(x, k=6) * arm + (1 | g)", {"criterion": "ml", "weights": "w"}),
    "counts": (SMOOTH, {"family": "negative_binomial"}),
    "serial noise": ("~ x + (1 | g)", {"noise": "ar1(t | g)"}),
    "given parameters": (SMOOTH, {"params": GIVEN}),
}
MODELS = QUICK | {
    "GCV": (SMOOTH, {"criterion": "gcv"}),
    "UBRE": (SMOOTH, {"criterion": "ubre", "sigma2": 0.25}),
    "a line": ("~ x * arm + offset(z)", {}),
    "no intercept": ("~ 0 + arm + x + (1 | g)", {}),
    "one smooth": ("~ s(x)", {}),
    "two smooths": ("~ s(x, k=6) + s(z, k=6) + (1 | g)", {}),
    "a surface": ("~ s(x, z, k=12)", {}),
    "a period": ('~ s(x, bs="periodic", period=1, k=8)', {}),
    "theta": ('~ s(x, bs="exp", k=8)', {}),
    "slopes": ("~ x + (x | g)", {}),
    "classes": ("~ x + (1 | gr(g, by=arm))", {}),
    "nested": ("~ x + (1 | top/g)", {}),
    "crossed": ("~ x + (1 | g) + (1 | h)", {}),
    "subject curves": ("~ s(t) + (s(t) | g)", {}),
    "variances": (SMOOTH, {"noise": "ar1(t | g) + variance(arm)"}),
    "binary": (SMOOTH, {"family": "binomial"}),
    "trials by ML": ("~ x + (1 | g)", {"family": "binomial", "trials": "m", "criterion": "ml"}),
    "rates": ("~ s(x, k=6) + offset(z) + (1 | g)", {"family": "poisson"}),
    "gamma": (SMOOTH, {"family": "gamma", "weights": "w"}),
}
NEW = {"x": [0.2, 0.7], "z": [0.5, 0.1], "t": [1, 2], "g": [1, 99], "h": [0, 1], "top": [0, 9]}
NEW |= {"arm": ["b", "a"], "m": [4, 4], "w": [1, 1]}


def flat(variance):
    return np.ravel([*variance.values()] if isinstance(variance, dict) else variance)


def assert_like_single_fits(fits, formula, data, y, keywords, positions, tolerance=1e-4):
    def close(found, expected):
        assert_allclose(found, expected, rtol=tolerance, atol=tolerance / 10)

    tests = fits.tests()
    coefficients = fits.coefficients(level=0.9)
    predictions = fits.predict(NEW)
    for i in positions:
        fit = js.fit(f"y {formula}", data | {"y": y[:, i]}, **{"criterion": "reml"} | keywords)
        assert fits.converged[i] == fit.converged
        for name in ("edf", "sigma2", "dispersion", "score"):
            close(getattr(fits, name)[i], getattr(fit, name))
        for name, variance in fit.variances.items():
            close(flat(jax.tree.map(lambda v, i=i: v[i], fits.variances[name])), flat(variance))
        assert tests.terms == fit.tests().terms
        assert coefficients.names == fit.coefficients().names
        for many, one, names in (
            (tests, fit.tests(), ("statistic", "df", "df_residual", "p")),
            (coefficients, fit.coefficients(level=0.9), ("estimate", "se", "p", "upper")),
            (predictions, fit.predict(NEW), ("fit", "se", "lower", "upper")),
        ):
            for name in names:
                close(getattr(many, name)[i], getattr(one, name))


def cases(quick):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in quick)) for name in MODELS]


@pytest.mark.parametrize("name", cases([*QUICK, "GCV"]))
def test_a_batch_gives_each_response_its_own_fit(data, draw, alone, name):
    formula, keywords = MODELS[name]
    y = draw(20, **keywords)
    fits = js.fit_many(formula, data, y, **keywords)
    assert_like_single_fits(fits, formula, data, y, keywords, range(0, 20, 3))
    assert not alone


@pytest.mark.parametrize("name", cases(["a smooth and groups"]))
def test_a_missing_value_drops_its_row_for_one_response(data, draw, alone, name):
    formula, keywords = MODELS[name]
    y = draw(40, **keywords)
    y[np.arange(20) * 3, np.arange(20)] = np.nan
    y[data["x"].argmax(), 0] = np.nan  # which moves a knot
    y[data["g"] == 4, 1] = np.nan
    with pytest.warns(UserWarning, match="20 had missing values"):
        fits = js.fit_many(formula, data, y, **keywords)
    assert_like_single_fits(fits, formula, data, y, keywords, [0, 1, 2, 7, 25])
    assert not alone


LEVELS = {
    "curves": ("~ s(x, k=6) * f + (1 | g)", {}),
    "noise": ("~ x + f + (1 | g)", {"noise": "variance(f)"}),
    "classes": ("~ x + (1 | gr(g, by=f))", {}),
    "curves by ML": ("~ s(x, k=6) * f + z + (1 | g)", {"criterion": "ml"}),
    "periods": ('~ s(x, bs="periodic", period=1, k=8) * f', {}),
    "counts": ("~ s(x, k=6) * f + (1 | g)", {"family": "poisson"}),
    "slopes": ("~ x * f + (1 | g)", {}),
    "visits": ("~ s(t) + (s(t) | g)", {}),
    "visits with noise": ("~ s(t) * f", {"noise": "ar1(t | g) + variance(C(t))"}),
}


@pytest.mark.parametrize(
    "name", [*[*LEVELS][:3], *(pytest.param(x, marks=pytest.mark.slow) for x in [*LEVELS][3:])]
)
def test_a_response_may_lose_a_whole_level_or_visit(data, draw, name):
    formula, keywords = LEVELS[name]
    data = data | {"f": np.array([*"abc"])[data["g"] % 3]}
    y = draw(22, **keywords)
    y[:, ::2] += (data["f"] == "c")[:, None] * np.round(2 + 2 * np.cos(7 * data["x"]))[:, None]
    y[data["f"] == "a", :18] = y[data["f"] == "b", 18] = np.nan
    y[data["t"] == 5, 19] = y[data["t"] == 0, 20] = np.nan
    fits = js.fit_many(formula, data, y, **keywords)
    new = NEW | {"f": ["c", "c"], "g": [2, 99]}
    predictions = fits.predict(new)
    for i in (0, 1, 2, 3, 18, 19, 20):
        fit = js.fit(f"y {formula}", data | {"y": y[:, i]}, **{"criterion": "reml"} | keywords)
        assert fits.status[i] == js.Status.OK
        found = [fits.edf[i], fits.sigma2[i], fits.score[i], *fits.tests().p[i], *predictions.se[i]]
        expected = [fit.edf, fit.sigma2, fit.score, *fit.tests().p, *fit.predict(new).se]
        assert_allclose(found, expected, rtol=1e-3, atol=1e-9)
    if name == "curves":
        assert np.isnan(fits.predict(NEW | {"f": ["a", "b"]}).fit[0]).tolist() == [True, False]
        with pytest.warns(UserWarning, match="1 responses could not predict.*'y18'"):
            wider = fits.predict(new | {"f": "b"}, interval="prediction")
        assert np.flatnonzero(np.isnan(wider.fit[:, 0])).tolist() == [18]
        assert np.isnan(fits.coefficients().estimate[18]).tolist() == [False, True, False]
        assert_allclose(fits.coefficients().p[18, ::2], fits[18].coefficients().p, rtol=1e-3)
    if name == "classes":
        assert np.isnan(fits.to_frame()["variance(g)[a]"]).tolist() == [True] * 18 + [False] * 4
        assert_allclose(fits.variances["g"]["c"][0], fits[0].variances["g"]["c"], rtol=1e-4)


@pytest.mark.parametrize(
    ("formula", "keywords"),
    [
        (SMOOTH, {}),
        ("~ s(x, df=4) + (1 | g)", {}),
        pytest.param(SMOOTH, {"optimizer": optax.lbfgs()}, marks=pytest.mark.slow),
    ],
)
def test_a_few_responses_are_fitted_one_by_one(data, draw, alone, formula, keywords):
    y = draw(3)
    y[5, 1] = np.nan
    fits = js.fit_many(formula, data, y, **keywords)
    assert len(alone) == 3
    assert_like_single_fits(fits, formula, data, y, keywords, range(3))


@pytest.mark.parametrize("name", cases([])[:4])
def test_a_device_gives_the_same(data, draw, alone, name):
    formula, keywords = MODELS[name]
    y = draw(6, **keywords)
    fits = js.fit_many(formula, data, y, device=jax.devices()[0], **keywords)
    assert_like_single_fits(fits, formula, data, y, keywords, range(6), 1e-3)
    assert not alone


def test_blocks_and_neighbours_change_nothing(data, draw, monkeypatch):
    y = draw(60)
    whole = js.fit_many(SMOOTH, data, y).tests().p
    monkeypatch.setattr(batch, "_CELLS", 20_000)
    assert_allclose(js.fit_many(SMOOTH, data, y[:, :10:-1]).tests().p, whole[:10:-1], rtol=1e-6)


def test_memory_does_not_grow_with_the_responses(data, draw, monkeypatch):
    monkeypatch.setattr(batch, "_CELLS", 100_000)
    monkeypatch.setattr(batch, "_MOST_THREADS", 1)
    monkeypatch.setattr(survey, "_CELLS", 5_000)
    peaks = []
    for count in (100, 100, 4000):  # the first fills the caches
        y = draw(count)
        tracemalloc.start()
        js.fit_many("~ x", data, y)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < y.nbytes / 2  # the results are a fifth of it


@pytest.fixture(scope="module")
def fits(data, draw):
    return js.fit_many(
        "~ s(x, k=8) + arm + (1 | g)", data, dict(zip("abcde", draw(5).T, strict=True))
    )


def test_one_response_is_a_whole_fit(fits, draw, tmp_path):
    assert len(fits) == 5 and fits.names == tuple("abcde") and "c" in fits
    assert_allclose([fit.edf for fit in fits], fits.edf)
    assert fits["e"].score == fits[-1].score == fits[np.int64(4)].score
    fits["b"].save(tmp_path / "b.zip")
    loaded = js.load(tmp_path / "b.zip")
    assert_allclose(loaded.fitted + loaded.residuals, draw(5)[:, 1])
    assert_allclose(loaded.tests().p, fits.tests().p[1])
    for key, error in (("f", KeyError), (5, IndexError), (slice(2), TypeError), (True, TypeError)):
        with pytest.raises(error):
            fits[key]


def test_the_result_can_go_to_another_process(fits, data, draw):
    for sent in (fits, js.fit_many(SMOOTH, data, draw(20))):
        received = pickle.loads(pickle.dumps(sent))
        assert_array_equal(received.tests().q, sent.tests().q)
        assert_allclose(received.predict(NEW).se, sent.predict(NEW).se)
        assert_allclose(received[1].score, sent.score[1])


def test_q_is_benjamini_and_hochbergs_within_a_term(fits):
    tests = fits.tests()
    assert_allclose(tests.q, stats.false_discovery_control(tests.p, axis=0))


def test_frames_are_long(fits):
    assert_array_equal(fits.to_frame()["variance(g)"], fits.variances["g"])
    tests = fits.tests()
    row = tests.to_frame().iloc[3]
    assert (row.response, row.term, row.q) == ("b", tests.terms[1], tests.q[1, 1])
    assert fits.predict(NEW).to_frame().shape == (10, 6)


@pytest.mark.parametrize(
    "options",
    [{"interval": "prediction"}, {"uncertainty": "full"}, {"random": False, "level": 0.8}],
)
def test_predictions_take_the_options_of_a_fit(fits, options):
    assert_allclose(fits.predict(NEW, **options).upper[2], fits[2].predict(NEW, **options).upper)


def test_progress_counts_the_responses(data, draw, capsys):
    js.fit_many("~ x", data, draw(30))
    assert not capsys.readouterr().err
    js.fit_many("~ x", data, draw(30), progress=True)
    assert "30/30" in capsys.readouterr().err


def test_ctrl_c_stops_the_run(data, draw, monkeypatch):
    monkeypatch.setattr(batch, "_CELLS", 40_000)
    blocks = []
    of_block = screen.Screen._of_block

    def interrupted(*arguments):
        blocks.append(1)
        if len(blocks) == 3:
            _thread.interrupt_main()
        return of_block(*arguments)

    monkeypatch.setattr(screen.Screen, "_of_block", interrupted)
    before = set(threading.enumerate())
    with pytest.raises(KeyboardInterrupt):
        js.fit_many(SMOOTH, data, draw(2000))
    for thread in set(threading.enumerate()) - before:
        thread.join(10)
    assert len(blocks) < 20  # of a hundred

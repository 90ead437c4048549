"""Every stated limit refuses at both doors, before anything large is allocated."""

import tracemalloc

import jax
import numpy as np
import pytest

import jaxsmooth as js
from jaxsmooth._api.arrays import sizes
from jaxsmooth._api.arrays.model import checked_model, prepare_model
from jaxsmooth._backend import memory

N = 10_100
X, Z, Y = np.random.default_rng(0).random((3, N))
G = np.arange(N) // 2
POINTS = np.stack([X, Z], axis=1)
DATA = {"x": X * 10_000, "z": Z, "y": Y, "g": G, "h": np.arange(N) % 5000}
KNOTS = ",".join(map(str, range(10_001)))


@pytest.fixture
def refuses(monkeypatch):
    """Asserts a refusal that takes under 30 MB, on a machine with this much to spare."""

    def check(call, words, spare=1e15):
        monkeypatch.setattr(memory, "spare_memory", lambda: (spare, "in this test"))
        tracemalloc.start()
        try:
            with pytest.raises(ValueError, match=words):
                call()
            assert tracemalloc.get_traced_memory()[1] < 30e6
        finally:
            tracemalloc.stop()

    return check


def tune(*terms, effects=()):
    return js.tune(js.Model(terms, effects), Y)


@pytest.mark.parametrize(
    "call",
    [
        lambda: js.fit("y ~ s(x, k=10001)", DATA),
        lambda: js.fit("y ~ s(x, k='all')", DATA),
        lambda: js.fit(f"y ~ s(x, knots=[{KNOTS}])", DATA),
        lambda: js.fit("y ~ s(x, bs='exp', k=10001)", DATA),
        lambda: js.fit("y ~ s(x, bs='periodic', period=1e4, k=10001)", DATA),
        lambda: js.fit("y ~ s(x, z, k=10001)", lambda: iter([DATA])),
        lambda: tune(js.cubic(X, k=10_001)),
        lambda: tune(js.exponential(X, knots=X)),
        lambda: tune(js.periodic(X, k=N, period=1.0)),
        lambda: tune(js.thin_plate(POINTS, k=N)),
        lambda: tune(js.kernel(X, js.cubic_kernel)),
        lambda: jax.jit(lambda x: tune(js.cubic(x, k=N)))(X),
    ],
)
def test_too_many_knots(call, refuses):
    refuses(call, "the limit is 10,000 knots")


def test_only_the_knots_in_use_count():
    x = X[:20]
    y = Y[:20]
    assert js.fit("y ~ s(x, k=99999)", {"x": x, "y": y}).converged
    assert js.tune(js.Model([js.cubic(x, k=99_999)]), y).converged


@pytest.mark.parametrize(
    "call",
    [
        lambda: js.fit("y ~ s(x, k=2600)", DATA),
        lambda: js.fit("y ~ s(x, k=1500) + s(z, k=1500)", DATA),
        lambda: js.fit("y ~ s(x, k=1800) + (z | g)", DATA),
        lambda: js.fit("y ~ C(g)", DATA),
        lambda: js.fit("y ~ (1 | g) + (1 | h)", DATA),
        lambda: js.fit("y ~ (C(h) | g)", DATA),
        lambda: js.fit("y ~ (1 | gr(g, by=g))", DATA),
        lambda: tune(js.thin_plate(POINTS, k=2600)),
        lambda: tune(js.product(js.cubic(X, k=2000), js.cubic(Z, k=2000))),
        lambda: tune(js.factor(G, N // 2)),
        lambda: tune(effects=[js.intercepts(G, N // 2), js.intercepts(DATA["h"], 5000)]),
        lambda: tune(effects=[js.intercepts(G, 10**12), js.intercepts(G // 2, 10**11)]),
        lambda: tune(effects=[js.intercepts(G % 2, 2, by=[0, 1], n_classes=10**9)]),
        lambda: js.smoothing_matrix(js.Model([js.linear(X)]), js.Params()),
    ],
)
def test_more_than_the_memory_that_is_left(call, refuses):
    refuses(call, r"too large: it needs about [\d,.]+ GB.* 1.0 GB are left in this test", 1e9)


def test_the_fixed_limits_of_the_array_door(refuses):
    refuses(lambda: tune(js.factor(G, 10**6)), "the limit is 16 GB")
    model = js.Model([js.linear(np.arange(20_001))])
    refuses(lambda: js.smoothing_matrix(model, js.Params()), "the limit is 20,000 rows")


def test_slopes_on_a_factor_in_too_many_rows(refuses):
    data = {name: np.tile(DATA[name], 10) % 60 for name in "ygh"}
    refuses(lambda: js.fit("y ~ (C(h) || g)", data), "slopes have 59 columns", 8e7)


def test_a_band_over_too_many_rows(base_fit, refuses):
    new = {"x": np.tile(X, 5)}
    refuses(lambda: base_fit.predict(new, random=False, simultaneous=True), "band is too", 5e7)


def test_a_small_fit_reads_no_caps(base, monkeypatch):
    monkeypatch.setattr(memory, "spare_memory", None)
    assert js.fit("y ~ s(x) * arm + (z | g)", base).curves(simultaneous=True).se.all()


X40 = X[:40]


@pytest.mark.parametrize(
    "term",
    [
        js.cubic(X40),
        js.cubic(X40, k=99),
        js.exponential(X40, knots=X[:9]),
        js.periodic(X40, k=9, period=1.0),
        js.thin_plate(POINTS[:40], k=9),
        js.kernel(X40, js.cubic_kernel, k=9),
        js.penalized(X[:360].reshape(40, 9), np.eye(9)),
        js.linear(X[:360].reshape(40, 9)),
        js.factor(G[:40] % 9, 9),
    ],
)
def test_the_width_that_is_foreseen_is_that_of_the_basis(term):
    (basis,) = prepare_model(*checked_model(js.Model([term]), Y[:40], False), {}).design.bases
    assert 0 <= basis.n_unpenalized + basis.n_penalized - sizes._width(*term.margins) <= 3

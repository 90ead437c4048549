"""With `device=`, the rows make the trip once, and little but the fitted values comes back."""

from collections import Counter

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._backend import compile as compiling
from jaxsmooth._backend.host.devices import Devices

DEVICE = jax.devices("cpu")[0]
ARRAY = type(jax.numpy.zeros(1))


def draw(n):
    rng = np.random.default_rng(0)
    g = np.arange(n) * 50 // n
    t = np.arange(n) - np.searchsorted(g, g) + 0.0
    x = rng.random(n)
    eta = np.sin(6 * x) + rng.normal(size=50)[g] / 2
    y = eta + rng.normal(size=n)
    count = rng.poisson(np.exp(eta) * rng.gamma(3, 1 / 3, n))
    return {"x": x, "g": g, "t": t, "uneven": t + x / 2, "y": y, "count": count}


def size_of(tree, kind):
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, kind))


@pytest.fixture
def moved(monkeypatch):
    """The bytes that go each way: by JAX's functions, as arguments, or by NumPy's conversions."""
    moved = Counter()

    def count(owner, name, way, kind):
        plain = getattr(owner, name)

        def counted(tree, *others, **options):
            moved[way] += size_of(tree, kind) * (way == "sent" or not is_traced(tree))
            return plain(tree, *others, **options)

        monkeypatch.setattr(owner, name, counted)

    def is_traced(tree):
        return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))

    def counting_jit(function, plain=jax.jit, **options):
        program = plain(function, **options)

        def call(*arguments):
            moved["sent"] += size_of(arguments, np.ndarray) * (not is_traced(arguments))
            return program(*arguments)

        return call if "compiler_options" in options else program

    count(jax, "device_put", "sent", np.ndarray)
    count(jax, "device_get", "fetched", ARRAY)
    monkeypatch.setattr(jax, "jit", counting_jit)
    asarray = np.asarray

    def counted_asarray(array, *others, **options):
        moved["fetched"] += array.nbytes if type(array) is ARRAY else 0
        return asarray(array, *others, **options)

    monkeypatch.setattr(np, "asarray", counted_asarray)
    return moved


SLOW = pytest.mark.slow
MODELS = [
    ("count ~ s(x) + (1 | g)", {"family": "poisson"}),
    ("y ~ s(x) + (1 | g)", {"criterion": "ml"}),
    ("y ~ s(t, k=10) + (1 | g)", {"noise": "ar1(t | g)"}),
    pytest.param("y ~ s(x, k=10) + (1 | g)", {"noise": "ar1(uneven | g)"}, marks=SLOW),
    pytest.param("y ~ s(x, k=10) + (1 | g)", {"noise": "variance(x)"}, marks=SLOW),
    pytest.param("count ~ x + (1 | g)", {"family": "negative_binomial"}, marks=SLOW),
]


@pytest.mark.parametrize(("formula", "options"), MODELS)
def test_at_most_twice_the_data_go_each_way(formula, options, moved):
    data = draw(200_000)
    fit = js.fit(formula, data, device=DEVICE, **options)
    size = 3 * data["y"].nbytes  # no model here reads fewer columns
    assert size / 2 < moved["sent"] <= 2 * size
    assert size / 2 < moved["fetched"] <= 2 * size
    assert_allclose(fit.fitted, js.fit(formula, data, **options).fitted, atol=1e-7)


def test_rows_that_the_devices_cannot_hold_pass_through(moved, monkeypatch):
    monkeypatch.setattr(Devices, "can_hold", lambda *_: False)
    arguments = "y ~ s(t, k=10) + (1 | g)", draw(40_000)
    fit = js.fit(*arguments, noise="ar1(t | g)", device=DEVICE)
    assert moved["sent"] > 4 * 3 * 8 * 40_000
    assert_allclose(fit.fitted, js.fit(*arguments, noise="ar1(t | g)").fitted, atol=1e-7)


def test_a_reader_may_write_each_batch_over_the_last():
    data = draw(3000)
    buffers = {name: np.empty(1000) for name in ("x", "y")}

    def read():
        for first in (0, 1000, 2000):
            for name, buffer in buffers.items():
                buffer[:] = data[name][first : first + 1000]
            yield buffers

    fit = js.fit("y ~ s(x, k=8)", read, device=DEVICE)
    assert_allclose(fit.score, js.fit("y ~ s(x, k=8)", read).score, rtol=1e-10)


@pytest.mark.parametrize(
    "options",
    [{"noise": "ar1(t | g)"}, pytest.param({"family": "poisson"}, marks=SLOW)],
    ids=["noise", "family"],
)
def test_the_programs_for_a_gpu_give_the_hosts_fit(options, monkeypatch):
    monkeypatch.setattr(compiling, "platform_of", lambda _: "gpu")
    monkeypatch.setattr(Devices, "platform", "gpu")
    arguments = "count ~ s(x, k=9) + (1 | g)", draw(70_001)
    fit = js.fit(*arguments, device=DEVICE, **options)
    assert_allclose(fit.fitted, js.fit(*arguments, **options).fitted, atol=1e-7)

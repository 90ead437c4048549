"""NumPy arrays that both a float32 program and the engine hand to JAX."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsmooth as js
from jaxsmooth._backend.host.devices import Devices, placed
from jaxsmooth._backend.host.views import OnViews

pytestmark = pytest.mark.usefixtures("x64_off")

SHARED = 1 + 1e-12 * np.arange(3)


def in_float32_program(*arrays):
    """A program that holds JAX's float32 forms of the arrays for as long as it lives."""
    program = jax.jit(lambda scale: sum((scale * held).sum() for held in arrays))
    program(1.0)
    return program


class Pair(NamedTuple):
    name: str
    array: np.ndarray


def _times(array, scale):
    return scale * array


def _global(scale):
    return scale * SHARED


def _within(container, key):
    return lambda scale: scale * container[key]


READERS = {
    "global": lambda array: _global,
    "helper": lambda array: lambda scale: (lambda: _global(scale))(),
    "cell": lambda array: lambda scale: scale * array,
    "default": lambda array: lambda scale, held=array: scale * held,
    "keyword": lambda array: lambda scale, *, held=array: scale * held,
    "partial": lambda array: functools.partial(_times, array),
    "jax partial": lambda array: jax.tree_util.Partial(_times, array),
    "dict": lambda array: _within({"y": array, 1: None}, "y"),
    "named tuple": lambda array: _within(Pair("y", array), 1),
    "jit": lambda array: jax.jit(lambda scale: scale * array),
}


@pytest.mark.parametrize("float32_first", [True, False])
@pytest.mark.parametrize("reader", READERS.values(), ids=READERS)
def test_each_side_keeps_its_precision(reader, float32_first, monkeypatch):
    array = SHARED.copy()
    monkeypatch.setitem(globals(), "SHARED", array)
    programs = [in_float32_program(array)] if float32_first else []
    with jax.enable_x64(True):
        programs.append(jax.jit(OnViews(reader(array))))
        assert_array_equal(programs[-1](1.0), array)
    assert (jnp.ones(3) * array).dtype == np.float32
    assert in_float32_program(array)(2.0) == 6


def test_what_a_function_writes_is_kept():
    log = []
    record = {"array": SHARED}
    total = np.zeros(1)

    def logging(scale):
        log.append(scale)
        return SHARED

    def adding(scale):
        nonlocal total
        total = total + scale

    def recording(scale):
        record["last"] = scale

    def recursive(depth):
        return recursive(depth - 1) if depth else SHARED

    assert OnViews(logging)(2).base is SHARED
    OnViews(recording)(3)
    OnViews(adding)(4)
    assert (log, record["last"], total[0]) == ([2], 3, 4)
    assert_array_equal(OnViews(recursive)(2), SHARED)


def test_a_clash_of_types_comes_with_its_remedy():
    with pytest.raises(TypeError, match="a copy of its own"), jax.enable_x64(True):
        OnViews(lambda x: jax.lax.sub(x, np.float32(1)))(jnp.ones(()))


def _criterion(x, y):
    return js.tune(js.Model([js.cubic(x, k=5)]), y, lambda s: jnp.mean((s.fitted - x) ** 2)).edf


def _kernel(x, y):
    term = js.kernel(x, js.cubic_kernel, lambda t: jnp.array([1.0, t]), k=5)
    return js.solve(js.Model([term]), y, js.Params([-5.0])).fitted


def _sigma(x, y):
    effect = js.random_columns(np.eye(30), lambda p: p[0] * jnp.diag(jnp.asarray(x)), start=[1.0])
    return js.solve(js.Model([], [effect]), y, js.Params(custom=[2.0])).fitted


def _likelihood(x, y):
    family = js.likelihood(lambda y, eta, _: -((y - eta) ** 2) * jnp.exp(x).mean())
    return js.solve(js.Model([js.linear(x)], family=family), y, js.Params()).score


@pytest.mark.parametrize("fit", [_criterion, _kernel, _sigma, _likelihood])
def test_a_fit_is_the_same_beside_a_float32_program(fit):
    rng = np.random.default_rng(0)
    x = rng.random(30)
    y = x * x + rng.random(30)
    expected = fit(x.copy(), y.copy())
    program = in_float32_program(x, y)
    assert_allclose(fit(x, y), expected, rtol=1e-12)
    assert program(1.0).dtype == np.float32


def test_rows_reach_a_device_in_float64():
    array = SHARED.copy()
    devices = Devices.of(jax.devices()[:1])
    program = in_float32_program(array)
    with jax.enable_x64(True):
        for send in (placed, devices.shard, devices.copied):
            assert_array_equal(send(array), array)
    assert program(2.0) == 6


def test_a_dense_web_of_functions_is_searched_once():
    scope = {"array": SHARED}
    names = [f"f{i}" for i in range(300)]
    for name in names:
        scope[name] = eval(f"lambda deep: ({', '.join(names)}) if deep else array", scope)
    assert OnViews(scope["f0"])(False).base is SHARED

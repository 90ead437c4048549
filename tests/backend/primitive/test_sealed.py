"""A sealed function under each transformation, against the same function with x64 on."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxsmooth._backend.float64.wide import pack_wide, unpack_wide
from jaxsmooth._backend.primitive.calls import sealed

pytestmark = pytest.mark.usefixtures("x64_off")
X = np.float32([0.3, 0.7, 1.1])
ONE = np.float32(1)


def delicate(x, scale):
    """`scale |x|^2 / 2`, in a form of which float32 would keep hardly a digit."""
    wide = x.astype(float)
    return (scale * ((wide + 1e3) ** 2 - 2e3 * wide - 1e6).sum() / 2).astype(x.dtype)


def boxed(x, scale):
    return sealed(delicate, True, x, scale)


def scanned(f):
    return lambda x, s: jax.lax.scan(lambda s, _: (f(x, s), None), s, length=3)[0]


def batched(f):
    return lambda x, s: jax.vmap(f, (1, None))(jnp.outer(x, x), s)


def squared(f):
    return lambda x, s: (f(x, s) ** 2).sum()


WAYS = {
    "alone": lambda f: f,
    "jit": jax.jit,
    "grad": lambda f: jax.value_and_grad(f, (0, 1)),
    "grad of jit": lambda f: jax.grad(jax.jit(f)),
    "vmap of grad": lambda f: jax.jit(batched(jax.grad(f, 1))),
    "grad of vmap": lambda f: jax.jit(jax.grad(squared(batched(f)), (0, 1))),
    "vmap of vmap": lambda f: jax.jit(batched(batched(f))),
    "grad of scan": lambda f: jax.grad(scanned(f)),
    "checkpoint": lambda f: jax.jit(jax.grad(squared(jax.checkpoint(f)))),
    "cond": lambda f: jax.jit(jax.grad(lambda x, s: jax.lax.cond(s > 0, f, squared(f), x, s))),
    "forward": lambda f: jax.jit(jax.jacfwd(f)),
    "hessian": lambda f: jax.jit(jax.hessian(squared(f))),
    "reverse twice": lambda f: jax.jit(jax.jacrev(jax.grad(squared(f)))),
}


@pytest.mark.parametrize("way", WAYS.values(), ids=WAYS)
def test_a_transformation_keeps_float64_inside(way):
    found = way(boxed)(X, ONE)
    with jax.enable_x64(True):
        expected = way(delicate)(X.astype(float), 1.0)
    for value, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert value.dtype == np.float32
        assert_allclose(value, other, rtol=2e-6)
    assert not jax.config.jax_enable_x64


def test_strict_settings_stay_outside():
    with jax.numpy_dtype_promotion("strict"), jax.debug_nans(True), jax.disable_jit():
        assert_allclose(jax.grad(boxed)(X[:2], ONE), X[:2], rtol=1e-4)


def test_constants_keep_every_bit():
    given = np.array([np.pi, -1e300, 5e-300, np.inf, np.nan]), np.array([-(2**62) - 1, 3])
    passed = jax.jit(lambda: sealed(lambda *value: pack_wide(unpack_wide(value)), True, *given))()
    for value, other in zip(unpack_wide(jax.device_get(passed)), given, strict=True):
        assert_array_equal(value, other, strict=True)


@pytest.mark.parametrize("unit", [1e-15, 1.0, 65535.9, 1e20])
def test_cotangents_that_cancel_between_two_uses_keep_their_digits(unit):
    def make(x):
        return pack_wide(x.astype(float))

    def use(wide, weight):
        return (unpack_wide(wide) * unpack_wide(weight)).astype(np.float32)

    def total(x):
        wide = sealed(make, True, x)
        weights = unit * np.array([0.7 + 1e-8, -0.3, -0.4])
        return sum(sealed(use, True, wide, weight) for weight in weights)

    assert_allclose(jax.jit(jax.grad(total))(ONE), 1e-8 * unit, rtol=1e-6)


def test_what_a_batch_shares_is_not_repeated():
    def pair(x, shared):
        return sealed(lambda x, shared: (2 * x, 2 * shared), True, x, shared)

    assert jax.vmap(pair, (0, None), (0, None))(X, ONE)[1] == 2


def test_a_result_without_a_cotangent_spoils_no_gradient():
    def first(x):
        both = sealed(lambda x: (x, jnp.log(x - x)), True, x)
        return sealed(lambda value, unused: 3 * value, True, *both)

    assert jax.grad(first)(ONE) == 3


def test_a_function_is_traced_once():
    traces = []

    def counted(x):
        traces.append(x.dtype)
        return jnp.sin(x).sum()

    for _ in range(2):
        for way in (jax.jit, jax.vmap, jax.grad):
            way(lambda x: sealed(counted, True, x.sum()))(X)
    assert len(traces) == 1


def test_a_hidden_tracer_is_refused():
    with pytest.raises(ValueError, match="traced value"):
        jax.grad(lambda s: sealed(lambda x: s * x, True, ONE))(ONE)


PLAIN_FIT = """
import sys, numpy as np, jaxsmooth as js
x = np.linspace(0, 1, 30)
js.tune(js.Model([js.cubic(x, k=6)]), np.sin(40 * x)).predict(0.5)
assert "jax.extend" not in sys.modules
"""


def test_a_plain_fit_does_not_load_the_primitive():
    subprocess.run([sys.executable, "-c", PLAIN_FIT], check=True, timeout=300)

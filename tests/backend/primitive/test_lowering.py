"""Under `jit`, what is concrete is worked out on the host, and the rest computes what it did."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._backend.primitive.calls import sealed, sealed_around_constants

RNG = np.random.default_rng(0)
X = RNG.random(60)
CODES = np.arange(60) // 10
YS = np.sin(6 * X) + RNG.normal(size=(3, 6))[:, CODES] + 0.3 * RNG.normal(size=(3, 60))


def factorisations(lowered):
    """The LAPACK routines that a program calls."""
    return set(re.findall(r"lapack_d(\w+?)_", lowered.as_text()))


def fitted(x, y):
    return js.tune(js.Model([js.cubic(x, k=20)], [js.intercepts(CODES, 6)]), y).fitted


@pytest.mark.parametrize("x64", [True, False])
def test_a_concrete_design_is_prepared_on_the_host(x64):
    expected = [fitted(X, y) for y in YS]
    with jax.enable_x64(x64):
        lowered = jax.jit(jax.vmap(lambda y: fitted(X, y))).lower(YS)
        assert not factorisations(lowered)
        assert "callback" not in lowered.as_text()
        assert_allclose(lowered.compile()(YS), expected, atol=1e-8 if x64 else 1e-5)


def test_a_traced_design_is_not():
    assert factorisations(jax.jit(fitted).lower(X, YS[0])) >= {"syevd", "gesdd"}


def test_each_program_keeps_its_own_constants():
    params = js.Params(log_lambda=[-8.0])
    for x in (X, X**2):
        model = js.Model([js.cubic(x, k=8)])
        found = jax.jit(lambda y, model=model: js.solve(model, y, params).fitted)(YS[0])
        assert_allclose(found, js.solve(model, YS[0], params).fitted, atol=1e-10)


def test_the_constant_part_of_a_loop_is_done_ahead():
    def sums(x, y):
        def add(total, chunk):
            return (total[0] + jnp.sin(chunk[0]), total[1] + chunk[0] * chunk[1]), None

        start = (jnp.zeros(6), jnp.zeros(6))
        return lax.scan(add, start, (x.reshape(10, 6), y.reshape(10, 6)))[0]

    lowered = jax.jit(lambda y: sealed_around_constants(sums, False, X, y)).lower(YS[0])
    assert "sine" not in lowered.as_text()
    expected = np.sin(X).reshape(10, 6).sum(0), (X * YS[0]).reshape(10, 6).sum(0)
    assert_allclose(lowered.compile()(YS[0]), expected, rtol=1e-13)


def test_a_vast_result_does_not_become_a_constant():
    x = RNG.random(3000)
    lowered = jax.jit(lambda: sealed_around_constants(lambda x: jnp.outer(x, x), False, x)).lower()
    assert len(lowered.as_text()) < 1e6
    assert_allclose(lowered.compile()(), np.outer(x, x))


def test_a_step_that_numpy_lacks_leaves_the_others_to_be_folded():
    def mixed(x, y):
        return jnp.arctan(jnp.sort(x)) * y

    lowered = jax.jit(lambda y: sealed_around_constants(mixed, False, X, y)).lower(YS[0])
    assert "sort" not in lowered.as_text()
    assert_allclose(lowered.compile()(YS[0]), np.arctan(np.sort(X)) * YS[0], rtol=1e-13)


@pytest.mark.parametrize(
    ("left", "right", "numbers"),
    [
        ((3, 2), (2, 5), (((1,), (0,)), ((), ()))),
        ((4,), (4,), (((0,), (0,)), ((), ()))),
        ((3, 6, 2, 7), (5, 7, 3, 6), (((0,), (2,)), ((3, 1), (1, 3)))),
    ],
)
def test_a_short_product_is_written_out(left, right, numbers):
    def product(a, b):
        return lax.dot_general(a, b, numbers)

    factors = RNG.normal(size=left), RNG.normal(size=right)
    lowered = jax.jit(lambda a, b: sealed(product, False, a, b)).lower(*factors)
    assert "dot_general" not in lowered.as_text()
    assert_allclose(lowered.compile()(*factors), product(*factors), atol=1e-14)


def test_a_loop_that_is_batched_inside_stops_for_each_member():
    def doublings(limits):
        return jax.vmap(lambda limit: lax.while_loop(lambda x: x < limit, lambda x: 2 * x, 1.0))(
            limits
        )

    limits = np.array([0.5, 3.0, 100.0])
    assert_allclose(jax.jit(lambda x: sealed(doublings, False, x))(limits), [1, 4, 128])


def test_a_function_that_writes_to_a_reference_keeps_its_writes():
    def counted(x):
        total = jax.new_ref(jnp.zeros(3))
        for _ in range(2):
            total[...] += x
        return total[...]

    assert_allclose(sealed(counted, False, X[:3]), 2 * X[:3])


def test_complex_constants_pass():
    def turned(x):
        return (x * np.array([1j, 2, 1 + 1j])).imag

    assert_allclose(jax.jit(lambda x: sealed(turned, False, x))(X[:3]), X[:3] * [1, 0, 1])

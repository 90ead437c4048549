"""Joining steps into kernels changes no result, and never leaves XLA an unread operand."""

import itertools
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._backend.primitive.calls import blockwise, sealed
from jaxsmooth._backend.primitive.lowering import ONE_CPU, Target

pytestmark = pytest.mark.skipif(ONE_CPU is not Target.CPU_KERNELS, reason="none in this JAX")

RNG = np.random.default_rng(0)
MARK = 'xla_cpu_small_call = "true"'
OPTIMISED = {"xla_backend_optimization_level": 3}  # unlike in the other tests
CODES = np.arange(60) // 10


def lowered(function, *arguments):
    return jax.jit(lambda *given: sealed(function, False, *given)).lower(*arguments)


def agrees_in_kernels(function, *arguments):
    program = lowered(function, *arguments)
    found = program.compile(OPTIMISED)(*arguments)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, function(*arguments))), strict=True):
        assert_allclose(ours, theirs, rtol=1e-11, atol=1e-12)
    return MARK in program.as_text()


def long_run(x):
    return jnp.sin(x) * x + jnp.cos(x) / (2 + x * x)


def unread_flags(x, flags):
    return long_run(x) + (flags & False)


def unread_part(x, other):
    return long_run(jnp.concatenate([x, other])[: len(x)])


def empty_operand(x, other):
    return long_run(jnp.concatenate([x, jnp.sort(other)[:0]]))


def counter_of_one_turn(x, other):
    """XLA unrolls the loop, and would then put the counter's value into the kernel."""
    return lax.scan(lambda x, i: (jnp.sort(long_run(x + i)), None), x, jnp.arange(1))[0]


def operand_twice(x, other):
    same = lax.optimization_barrier(x)
    return long_run(x - same) + x


@pytest.mark.parametrize(
    "function", [unread_flags, unread_part, empty_operand, counter_of_one_turn, operand_twice]
)
def test_an_operand_that_xla_simplifies_away_does_not_abort_it(function):
    x = RNG.normal(size=5)
    assert agrees_in_kernels(function, x, x > 0 if function is unread_flags else x + 1)


STEPS = [
    lambda a, b: a * b - jnp.tanh(b),
    lambda a, b: jnp.where(a > b, a, 0 * b),
    lambda a, b: jnp.sort(a) + b.sum(0),
    lambda a, b: jnp.tanh(a @ b.T / 9),
    lambda a, b: a.at[b.argmax(0) % 3].add(b),
    lambda a, b: a.at[1:3].set(b[::-1][:2]),
    lambda a, b: a[b.argmin(1)].cumsum(1) / 9,
    lambda a, b: jnp.linalg.cholesky(a @ a.T + 1e2 * jnp.eye(len(a))) / 9 + b,
    lambda a, b: lax.cond(a[0, 0] > 0, lambda: jnp.sort(b), lambda: jnp.ones_like(a)),
    lambda a, b: lax.fori_loop(0, 3, lambda i, c: jnp.sin(c + b[i] * a.max()), a),
    lambda a, b: lax.while_loop(lambda c: abs(c).max() > 0.5, lambda c: c / 2, a + b),
    lambda a, b: lax.scan(lambda c, row: (jnp.tanh(c @ a) + row, c), b[0], b)[1],
]


@pytest.mark.parametrize("seed", range(6))
def test_a_random_program_gives_what_jax_gives(seed):
    rng = np.random.default_rng(seed)
    choices = [(rng.choice(STEPS), rng.integers(max(i - 3, 0), i + 2, 2)) for i in range(14)]

    def program(*values):
        values = list(values)
        for step, (i, j) in choices:
            values.append(step(values[i], values[j]))
        return values[-3:]

    order = rng.choice([3, 7, 18, 38])
    assert agrees_in_kernels(program, *jnp.asarray(rng.normal(size=(2, order, order))))


@pytest.mark.parametrize(
    ("left", "right", "numbers"),
    [
        ((9, 7), (7, 5), (((1,), (0,)), ((), ()))),
        ((8, 28), (28, 45), (((1,), (0,)), ((), ()))),
        ((30, 41), (13, 30), (((0,), (1,)), ((), ()))),
        ((3, 11, 6, 4), (4, 10, 3, 6), (((2, 3), (3, 0)), ((0,), (2,)))),
        ((4090,), (4090,), (((0,), (0,)), ((), ()))),
        ((8, 500), (500, 8), (((1,), (0,)), ((), ()))),
        ((3, 2), (4,), (((), ()), ((), ()))),
    ],
)
def test_a_product_in_a_loop_needs_no_library(left, right, numbers):
    def products(a, b):
        return lax.map(lambda t: long_run(lax.dot_general(a * t, b, numbers)), jnp.arange(2.0))

    factors = RNG.normal(size=left), RNG.normal(size=right)
    assert agrees_in_kernels(products, *factors)
    assert "kCustom" not in lowered(products, *factors).compile().as_text()


@pytest.mark.parametrize("mode", ["clip", "drop"])
@pytest.mark.parametrize("method", ["add", "set"])
def test_a_scatter_keeps_to_its_mode(mode, method):
    rows = np.array([[0, 9], [2, 1]])
    columns = np.array([[1, 0], [-9, 2]])

    def scattered(x, updates, rows, columns):
        cells = getattr(x.at[rows, :, columns], method)(updates, mode=mode)
        return long_run(cells), getattr(x.at[:, rows[1]], method)(x[:, 2:], mode=mode)

    arguments = jnp.asarray(RNG.normal(size=(4, 4, 3))), RNG.normal(size=(2, 2, 4)), rows, columns
    assert agrees_in_kernels(scattered, *arguments)
    assert "scatter" not in lowered(scattered, *arguments).as_text(debug_info=False)


@pytest.mark.parametrize("order", [1, 6, 33])
def test_factors_and_triangular_systems_are_those_of_lapack(order):
    def factorised(matrix, indefinite, sides):
        factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
        results = [factor, jnp.linalg.cholesky(indefinite)]
        for left, lower, transposed in itertools.product([False, True], repeat=3):
            given = sides if left else sides.T
            options = {"left_side": left, "lower": lower, "transpose_a": transposed}
            results.append(lax.linalg.triangular_solve(matrix, given, **options))
        return results

    matrix = RNG.normal(size=(order, order)) + 2 * (order + 2) * np.eye(order)
    indefinite = np.diag(np.r_[np.ones(order - 1), -1.0])
    arguments = matrix, indefinite, RNG.normal(size=(order, 3))
    assert agrees_in_kernels(factorised, *arguments)
    assert "lapack" not in lowered(factorised, *arguments).as_text()


def test_what_members_share_is_worked_out_before_them():
    def member(shared, own):
        return long_run(jnp.sort(shared) * own)

    def batch(shared, owns):
        return jax.vmap(lambda own: blockwise(member, member, None, shared, own))(owns)

    shared, *owns = RNG.normal(size=(4, 5))
    program = jax.jit(batch).lower(shared, np.array(owns))
    entry = program.compile().as_text().split("\nENTRY")[1]
    assert re.search(r" sort\(", entry)
    assert_allclose(program.compile()(shared, np.array(owns)), [member(shared, x) for x in owns])


def fitted(x, y):
    return js.tune(js.Model([js.cubic(x, k=20)], [js.intercepts(CODES, 6)]), y).fitted


def test_a_batch_of_fits_is_a_few_kernels():
    xs = RNG.random((3, 60))
    ys = np.sin(6 * xs) + RNG.normal(size=(3, 6))[:, CODES] + 0.3 * RNG.normal(size=xs.shape)
    program = jax.jit(jax.vmap(fitted)).lower(xs, ys)
    assert 0 < program.as_text().count(MARK) < 50
    assert_allclose(program.compile(OPTIMISED)(xs, ys), list(map(fitted, xs, ys)), atol=1e-7)


def test_there_are_none_if_jax_adds_an_argument_to_every_function():
    x = RNG.normal(size=5)
    function = jax.jit(lambda x: sealed(long_run, False, x))
    exported = jax.export.export(function, platforms=["cpu", "cuda"])(x)
    assert MARK not in exported.mlir_module()
    assert_allclose(exported.call(x), long_run(x))
    assert MARK in jax.export.export(function)(x).mlir_module()

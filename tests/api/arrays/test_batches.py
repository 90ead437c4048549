"""`jit`, `vmap`, `scan` and export."""

import re
import subprocess
import sys
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose, assert_array_equal

import jaxsmooth as js
from jaxsmooth._backend.primitive.calls import blockwise
from jaxsmooth._backend.primitive.lowering import ONE_CPU, Target

N = 40
GROUPS = 5


def draw(seed, count):
    rng = np.random.default_rng(seed)
    x = rng.random((count, N))
    codes = rng.integers(0, GROUPS, (count, N))
    effects = np.take_along_axis(rng.normal(size=(count, GROUPS)), codes, 1)
    return x, codes, np.sin(5 * x) + 0.5 * effects + 0.3 * rng.normal(size=(count, N))


def model(x, codes, weights=None):
    return js.Model([js.cubic(x, k=10)], [js.intercepts(codes, GROUPS)], weights)


TRACES = []


@jax.jit
@jax.vmap
def tune_models(model, y):
    TRACES.append(1)
    return js.tune(model, y)


@pytest.mark.slow
def test_whole_models_of_different_sizes_share_a_batch():
    x, codes, y = draw(0, 101)
    sizes = 25 + np.arange(101) % 16
    used = np.arange(N) < sizes[:, None]
    fits = tune_models(model(np.where(used, x, np.nan), codes, used * 1.0), y)
    assert_array_equal(fits.n, sizes)
    assert fits.converged.all()
    for i in (0, 1, 17, 64, 100):
        alone = js.tune(model(x[i, used[i]], codes[i, used[i]]), y[i, used[i]])
        assert_allclose(fits.fitted[i, : sizes[i]], alone.fitted, atol=1e-7)
        assert_allclose(fits.score[i], alone.score, rtol=1e-10)
        member = jax.tree.map(lambda leaf, i=i: leaf[i], fits)
        assert_allclose(member.standard_error(0.5), alone.standard_error(0.5), rtol=1e-6)


def test_a_failed_member_leaves_the_rest_untouched_and_nothing_retraces():
    x, codes, y = draw(1, 101)
    clean = tune_models(model(x, codes, np.ones_like(x)), y)
    y[3] = np.nan
    x[50, 0] = np.inf
    codes[77, 0] = GROUPS
    fits = tune_models(model(x, codes, np.ones_like(x)), y)
    bad = np.isin(np.arange(101), [3, 50, 77])
    assert_array_equal(fits.status, bad * js.Status.BAD_INPUT)
    assert_array_equal(fits.fitted[~bad], clean.fitted[~bad])
    assert np.isnan(fits.fitted[bad]).all()
    assert len(TRACES) == 1


def test_a_second_plain_call_compiles_nothing():
    x, codes, y = draw(2, 2)
    js.tune(model(x[0], codes[0]), y[0])
    with jax.no_tracing(True):
        assert js.tune(model(x[1, 3:], codes[1, 3:]), y[1, 3:]).converged


def test_responses_and_alphas_in_nested_batches_inside_scan():
    x, codes, _ = draw(3, 1)
    fixed = model(x[0], codes[0])
    ys = np.sin(5 * x) + np.random.default_rng(0).normal(size=(2, 20, N)) / 3
    alphas = np.array([1.0, 1.4, 1.8])

    def predict(y, alpha):
        return js.tune(fixed, y, js.GCV(alpha)).predict(np.array([0.1, 0.9]))

    grid = jax.vmap(jax.vmap(predict, (None, 0)), (0, None))
    found = jax.lax.scan(lambda _, y: (None, grid(y, alphas)), None, ys)[1]
    for step, i, j in [(0, 0, 0), (1, 19, 2), (1, 7, 1)]:
        assert_allclose(found[step, i, j], predict(ys[step, i], alphas[j]), atol=1e-7)


def shapes_in(text):
    found = re.findall(r"tensor<((?:\d+x)+)f64>", text)
    return {tuple(map(int, shape.split("x")[:-1])) for shape in found}


def test_a_batch_of_responses_prepares_the_design_once():
    x, codes, y = draw(4, 7)
    batch = jax.jit(jax.vmap(lambda model, y: js.tune(model, y).fitted, (None, 0)))
    shapes = shapes_in(batch.lower(model(x[0], codes[0]), y).as_text())
    design = [shape for shape in shapes if shape[-2:] in [(N, 8), (N, 15), (8, 8)]]
    assert design and not any(7 in shape for shape in design)


@pytest.mark.parametrize("differentiate", [False, True])
def test_batches_and_their_gradients_go_whole_on_cuda_and_in_parts_on_a_cpu(differentiate):
    def score(x, codes, y):
        return js.tune(model(x, codes), y).edf

    function = jax.vmap(jax.grad(score, (0, 2)) if differentiate else score)
    traced = jax.jit(function).trace(*draw(5, 39))
    cuda, cpu = (traced.lower(lowering_platforms=(name,)).as_text() for name in ("cuda", "cpu"))
    assert "cusolver" in cuda and "lapack" not in cuda and "callback" not in cuda
    block = set() if ONE_CPU is Target.CPU_KERNELS else {13}
    for text, together in ((cuda, {39}), (cpu, block)):
        assert {size for size in (13, 39) if (size, 8, 8) in shapes_in(text)} == together


def test_searches_in_three_parameters_go_one_by_one_on_a_cpu_and_whole_on_cuda():
    def score(x, codes, y):
        return js.tune(
            js.Model([js.cubic(x, k=6), js.cubic(x[::-1], k=6)], [js.intercepts(codes, GROUPS)]), y
        ).score

    rng = np.random.default_rng(0)
    x, y = rng.random((2, 13, N))
    arguments = x, np.arange(N) % GROUPS, y
    traced = jax.jit(jax.vmap(score, (0, None, 0))).trace(*arguments)
    cuda, cpu = (traced.lower(lowering_platforms=(name,)) for name in ("cuda", "cpu"))
    hessians = (13, 1, 3, 3)
    assert hessians in shapes_in(cuda.as_text()) and hessians not in shapes_in(cpu.as_text())
    alone = [score(x[i], arguments[1], y[i]) for i in range(13)]
    assert_allclose(cpu.compile()(*arguments), alone, 1e-8)


def test_blocks_have_the_derivatives_of_a_plain_vmap():
    def member(shared, column, scale):
        return jnp.sin(shared @ column) * scale, (column * scale > 0).sum()

    def total(function, shared, column, scales):
        grid = jax.vmap(jax.vmap(function, (None, None, 0)), (None, 1, None))
        values, counts = grid(shared, column, scales)
        return (values**2 * counts[..., None]).sum()

    rng = np.random.default_rng(0)
    point = rng.normal(size=(4, 3)), rng.normal(size=(3, 37)), rng.normal(size=5)
    blocked = partial(total, partial(blockwise, member, member, "nothing"))
    for derivative in (jax.grad, jax.jacfwd, jax.hessian):
        found, expected = (
            jax.jit(derivative(way, (0, 1, 2)))(*point) for way in (blocked, partial(total, member))
        )
        assert_allclose(ravel_pytree(found)[0], ravel_pytree(expected)[0], 1e-10, 1e-10)


def test_a_batch_in_blocks_may_keep_only_a_result_that_reads_nothing_batched():
    def member(shared, column):
        return 2 * shared, column.sum()

    def first(shared, column):
        return blockwise(member, member, "nothing", shared, column)[0]

    batch = jax.vmap(first, (None, 0))
    columns = np.ones((37, 2))
    assert_array_equal(jax.jit(batch)(3.0, columns), np.full(37, 6.0))
    assert jax.jit(jax.grad(lambda shared: batch(shared, columns).sum()))(3.0) == 74


def test_a_function_in_blocks_may_close_over_a_batched_value():
    def scaled(scale):
        def member(x):
            return scale * x

        return blockwise(member, member, "nothing", 2.0)

    assert_array_equal(jax.jit(jax.vmap(scaled))(np.arange(20.0)), 2 * np.arange(20.0))


THOUSAND = """
import jax, numpy as np, jaxsmooth as js
jax.config.update("jax_enable_x64", True)
rng = np.random.default_rng(0)
x, codes = rng.random((1000, 100)), np.arange(100) // 10
y = 3 * np.sin(2 * np.pi * x) + rng.normal(size=(1000, 10))[:, codes] / 2
y += rng.normal(size=x.shape) / 2

def tune(x, y):
    return js.tune(js.Model([js.cubic(x, k=30)], [js.intercepts(codes, 10)]), y)

def slope(x, y):
    return jax.grad(lambda y: tune(x, y).edf)(y)

if {differentiate}:
    slopes = jax.jit(jax.vmap(slope)).lower(x, y).compile()
    assert np.isfinite(slopes(x, y)).all()
    assert slopes.memory_analysis().temp_size_in_bytes < 100e6
else:
    fits = jax.jit(jax.vmap(tune))(x, y)
    assert fits.converged.all() and 0.24 < np.median(fits.sigma2) < 0.26
"""


@pytest.mark.parametrize("differentiate", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_a_thousand_replicates_do_not_deadlock(differentiate):
    script = THOUSAND.format(differentiate=differentiate)
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)

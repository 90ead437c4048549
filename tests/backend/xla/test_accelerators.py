"""The programs for a GPU have the promised shape, and give the plain results on a CPU."""

import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._backend.jacobi import svd_by_rotations
from jaxsmooth._backend.primitive import rules
from jaxsmooth._backend.primitive.lowering import Target
from jaxsmooth._backend.xla import products, room, sums
from jaxsmooth._backend.xla.accelerators import suited_to
from jaxsmooth._backend.xla.blocks import Axis, over_axes


@pytest.fixture
def as_for_a_gpu(monkeypatch):
    monkeypatch.setattr(rules, "_target", lambda *_: Target.ACCELERATOR)


def both_ways(function, *arguments):
    """The text of the function's form for a GPU, which gives the function's results."""
    lowered = jax.jit(suited_to("gpu", function)).lower(*arguments)
    found, expected = lowered.compile()(*arguments), jax.jit(function)(*arguments)
    jax.tree.map(lambda a, b: assert_allclose(a, b, atol=1e-11, strict=True), found, expected)
    return lowered.as_text()


def random_sum(rng):
    """A `scatter_add` along one or two of three axes, some of whose rows are out of range."""
    shape = rng.integers(2, 7, 3)
    indexed = tuple(rng.permutation(3)[: rng.integers(1, 3)].tolist())
    window = [rng.integers(1, n + 1) if i in indexed else n for i, n in enumerate(shape)]
    inserted = tuple(i for i in range(3) if window[i] == 1 and rng.random() < 0.5)
    kept = [n for i, n in enumerate(window) if i not in inserted]
    numbers = lax.ScatterDimensionNumbers(tuple(range(1, len(kept) + 1)), inserted, indexed)
    mode = rng.choice(["drop", "clip"])

    def function(array, indices, updates):
        return lax.scatter_add(array, indices, updates, numbers, mode=mode)

    indices = rng.integers(-1, 7, (3, 41, len(indexed)))
    return function, [rng.normal(size=(3, *shape)), indices, rng.normal(size=(3, 41, *kept))]


@pytest.mark.parametrize("seed", range(24))
def test_a_sum_into_a_small_array_has_no_atomic_addition(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    if seed % 2:
        monkeypatch.setattr(sums, "_SLIGHT", 0)
        monkeypatch.setattr(products, "_IN_A_LAUNCH", 0)
    if seed % 3 == 0:
        monkeypatch.setattr(sums, "_MOST_STORED", 200)
    function, stacks = random_sum(rng)
    axes = [rng.choice([0, None]) for _ in stacks]
    arguments = [x[0] if axis is None else x for x, axis in zip(stacks, axes, strict=True)]
    assert "scatter" not in both_ways(jax.vmap(function, axes, axis_size=3), *arguments)


def test_a_row_that_is_left_out_may_be_nan_and_many_codes_stay_with_xla():
    values = np.r_[np.ones((5000, 2)), [[np.nan, np.inf]]]
    for count, is_atomic in [(7, False), (300, True)]:
        codes = np.r_[np.arange(5000) % count, -1]
        text = both_ways(lambda v, c, n=count: jax.ops.segment_sum(v, c, n), values, codes)
        assert ("scatter" in text) == is_atomic


@pytest.mark.parametrize("most", [0, 10**6], ids=["matrices", "arithmetic"])
@pytest.mark.parametrize(
    "spec", ["abc,dbe->acde", "cab,bdc->cad", "ab,ba->", "a,b->ab", "ab,cb->ac"]
)
def test_products(spec, most, monkeypatch):
    monkeypatch.setattr(products, "_IN_A_LAUNCH", most)
    rng = np.random.default_rng(0)
    shapes = [[ord(letter) - 95 for letter in axes] for axes in spec.split("->")[0].split(",")]
    text = both_ways(lambda *both: jnp.einsum(spec, *both), *(rng.normal(size=s) for s in shapes))
    assert ("dot_general" in text) == (most == 0)


@pytest.mark.parametrize("n_bytes", [2e9, 300])
def test_independent_turns_go_side_by_side_as_far_as_they_have_room(n_bytes, monkeypatch):
    monkeypatch.setattr(room, "_BUSY", 21)
    monkeypatch.setattr(room, "_FOR_TURNS", n_bytes)
    text = both_ways(lambda x: lax.map(jnp.sin, x), np.arange(1400.0).reshape(200, 7))
    assert re.findall(r"sine \S+ : tensor<(\d+)x7", text) == ["3", "5" if n_bytes == 300 else "197"]


def test_a_short_loop_is_written_out_in_its_order():
    def horner(digits):
        return lax.scan(lambda total, digit: (10 * total + digit, None), 0.0, digits, reverse=True)

    assert "while" not in both_ways(horner, np.arange(4.0))


@pytest.mark.parametrize(("size", "most"), [(7, 3), (8, 4), (9, 8), (5, 1), (3, 5)])
def test_blocks_cover_a_batch(size, most):
    x = np.arange(2.0 * size).reshape(size, 2)
    axis = Axis(size, (True, False), (True, False))
    each, total = over_axes(lambda a, b: [a * b, a], [axis], most)(x, np.array([2.0, 3.0]))
    assert_allclose(each, x * [2, 3])
    assert_allclose(total, x.sum(0))


@pytest.mark.parametrize("shape", [(35, 33), (40, 40)])
def test_rotations_find_singular_values_over_thirteen_orders(shape):
    rng = np.random.default_rng(0)
    count = shape[1]
    ties = np.repeat([1.0, 1e-9, 0.0], [10, 10, count - 20])
    sizes = np.array([np.logspace(0, -13, count), ties, np.ones(count), np.zeros(count)])
    left = np.linalg.qr(rng.normal(size=(4, *shape)))[0]
    right = np.linalg.qr(rng.normal(size=(4, count, count)))[0]
    stack = (left * sizes[:, None]) @ right
    found, directions = map(np.asarray, jax.jit(svd_by_rotations)(stack))
    assert_allclose(found, sizes, rtol=1e-12, atol=1e-15)
    assert_allclose(directions @ directions.mT - np.eye(count), 0, atol=1e-13)
    assert_allclose(np.linalg.norm(stack @ directions.mT, axis=1), sizes, rtol=1e-12, atol=2e-15)


def draw(count, n, groups):
    rng = np.random.default_rng(0)
    x = rng.random((count, n))
    codes = np.arange(n) * groups // n
    eta = np.sin(6 * x) + rng.normal(size=(count, groups))[:, codes] / 2
    return x, codes, eta + rng.normal(size=x.shape) / 2


def fitter(codes, k, **options):
    def fit(x, y):
        model = js.Model([js.cubic(x, k=k)], [js.intercepts(codes, codes[-1] + 1)], **options)
        return js.tune(model, y).fitted

    return fit


def test_a_batch_in_blocks_with_one_crowded_member(as_for_a_gpu, monkeypatch):
    monkeypatch.setattr(room, "_FOR_MEMBERS", 6e5)
    x, codes, y = draw(7, 400, 8)
    x[3] = np.exp(25 * x[3])
    fit = fitter(codes, 36)
    lowered = jax.jit(jax.vmap(fit)).lower(x, y)
    assert "gesdd" not in lowered.as_text() and "<7x34x34x" not in lowered.as_text()
    assert_allclose(lowered.compile()(x, y), [*map(fit, x, y)], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["rows", "groups", "serial", "binary", "counts", "gradient"])
def test_other_fits(kind, as_for_a_gpu):
    shapes = {"rows": (1, 40_000, 20), "groups": (1, 40_000, 3000), "counts": (1, 40_000, 20)}
    x, codes, y = draw(*shapes.get(kind, (3, 100, 10)))
    options = {}
    if kind == "serial":
        options = {"noise": [js.ar1(np.arange(100.0), codes)]}
    if kind in ("binary", "counts"):
        options = {"family": js.Binomial() if kind == "binary" else js.Poisson()}
        y = 1.0 * (y > 0)
    fit = plain = fitter(codes, 30, **options)
    if kind == "gradient":  # without `jit` it is replayed
        fit = jax.grad(lambda x, y: (plain(x, y) ** 2).sum(), 1)
    assert_allclose(jax.jit(jax.vmap(fit))(x, y), [*map(fit, x, y)], atol=1e-6)


def for_cuda(function, *shapes):
    traced = jax.jit(function).trace(*(jax.ShapeDtypeStruct(*shape) for shape in shapes))
    return traced.lower(lowering_platforms=("cuda",)).as_text()


def atomic_sums(text):
    """The shapes of the arrays of floats that a program scatters into, by adding."""
    pattern = (
        r'"stablehlo\.scatter"[^\n]*\n[^\n]*\n[^\n]*stablehlo\.add.*?\}\) : \(tensor<(\S*?)f64'
    )
    return re.findall(pattern, text, re.S)


def edf(x, codes, y, groups, k=30):
    return js.tune(js.Model([js.cubic(x, k=k)], [js.intercepts(codes, groups)]), y).edf


def test_a_million_rows_are_one_chunk_and_only_many_groups_are_summed_atomically():
    rows = [((10**6,), kind) for kind in (float, int, float)]
    text = for_cuda(lambda *columns: edf(*columns, 10**5), *rows)
    assert {shape.split("x")[0] for shape in atomic_sums(text)} - {"3"} == {"100000"}
    assert "<1000000x4x" in text


def test_a_block_does_not_grow_with_the_batch():
    def largest(count):
        fits = jax.vmap(lambda x, y: edf(x, np.arange(20_000) % 10, y, 10, k=50))
        text = for_cuda(fits, *[((count, 20_000), float)] * 2)
        assert "gesvd" not in text and not atomic_sums(text)
        shapes = [[*map(int, s.split("x"))] for s in set(re.findall(r"tensor<([\dx]+)xf64", text))]
        # The widest arrays are fused into the sums that read them, and so never exist.
        return max(math.prod(s) for s in shapes if 20_000 in s and count not in s)

    assert largest(10**6) < 1.1 * largest(10**4)


def test_long_chunks_are_given_up_where_a_batch_that_goes_whole_would_fill_the_memory():
    def score(x, y):
        return js.score(js.Model([js.cubic(x, k=30)]), y, js.Params(log_lambda=[0.0]))

    for count, is_long in [(2, True), (100, False)]:
        text = for_cuda(jax.vmap(score), *[((count, 10**6), float)] * 2)
        assert (f"<{count}x1000000x4x" in text) == is_long

"""The one accumulator against X'WX and X'R written out, for each of its callers."""

import dense
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._model.design import Rows
from jaxsmooth._solve.equations.problem import make_problem
from jaxsmooth._solve.laplace import columns
from jaxsmooth._solve.products import chunks

N = 97  # a prime, so that a trace must pad its last chunk
RNG = np.random.default_rng(0)
X = RNG.random(N)
FINE = np.arange(N) % 24
CROSSED = RNG.integers(5, size=N)
WEIGHTS = RNG.uniform(0.5, 2, N)
RESPONSES = RNG.normal(size=(3, N))
EFFECTS = [js.slopes(FINE, X, 24), js.intercepts(FINE // 4, 6), js.intercepts(CROSSED, 5)]


def problem_of(effects, weights):
    model = js.Model([js.cubic(X, k=6)], effects, weights)
    design = jax.tree.map(np.asarray, js.tune(model, RESPONSES[0]).design)
    members = tuple(effect.members for effect in effects)
    return make_problem(design, Rows((X,), members, RESPONSES[0], weights))


@pytest.fixture(scope="module")
def problem():
    return problem_of(EFFECTS, WEIGHTS)


def written_out(problem):
    """The dense columns, and those of each nested grouping."""
    design = problem.design
    of_effects = [
        dense.indicators(members.codes, grouping.n_groups, grouping.band(members).values)
        for grouping, members in zip(design.groupings, problem.rows.groups, strict=True)
    ]
    smooth = design.columns([X])[:, : design.n_penalized]
    crossed = [of_effects[i] for i in design.crossed]
    in_full = np.hstack([smooth, *crossed, design.mixed([X], N)])
    return in_full, [of_effects[i] for i in design.nested]


def check_sums(sums, problem, weights, side):
    in_full, (fine, coarse) = written_out(problem)
    assert_allclose(sums.gram, in_full.T * weights @ in_full, atol=1e-11)
    assert_allclose(sums.xy, side @ in_full, atol=1e-11)
    for block, z in zip(sums.diagonal_blocks, (fine, coarse), strict=True):
        assert_allclose(block.cross.reshape(z.shape[1], -1), z.T * weights @ in_full, atol=1e-11)
        assert_allclose(block.zy.ravel(), side @ z, atol=1e-11)
    groups = np.arange(24)
    within = (fine.T * weights @ fine).reshape(24, 2, 24, 2)[groups, :, groups]
    with_coarse = (fine.T * weights @ coarse).reshape(24, 2, 6)[groups, :, groups // 4]
    expected = np.concatenate([within, with_coarse[:, :, None]], axis=2)
    assert_allclose(sums.diagonal_blocks[0].gram, expected, atol=1e-11)


def test_a_gaussian_pass(problem):
    sums = problem.cross_products
    y = RESPONSES[0] - problem.design.mixed([X], N) @ sums.pilot.shift
    check_sums(sums, problem, WEIGHTS, WEIGHTS * y)
    assert_allclose(sums.yy, WEIGHTS @ y**2)


@pytest.mark.parametrize("traced", [False, True])
@pytest.mark.parametrize("banded", [False, True])
def test_kept_columns_take_any_weights_and_side(problem, traced, banded, monkeypatch):
    monkeypatch.setattr(chunks, "CHUNK", 20)
    monkeypatch.setattr(columns, "_ROWS", 20)
    if banded:
        monkeypatch.setattr(columns, "_HOST_CELLS", 0)
        monkeypatch.setattr(columns, "_TRACED_CELLS", 0)

    def sums(rows, weights, side):
        return columns.make_columns(problem.design, rows).sums(weights, side)

    weights = RESPONSES[1] * (FINE > 0)  # some are negative, and some zero
    summed = jax.jit(sums) if traced else sums
    check_sums(summed(problem.rows, weights, RESPONSES[2]), problem, weights, RESPONSES[2])

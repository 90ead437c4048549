"""Which groups are pooled does not depend on the order in which their rows are summed."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._api.arrays.model import checked_model, prepare_model
from jaxsmooth._solve.equations.pools import find_pools
from jaxsmooth._solve.equations.problem import make_problem
from jaxsmooth._solve.equations.system import build_system
from jaxsmooth._solve.products import collect

GROUPS = 300
VISITS = 12


def model(seed, effect):
    """Three schedules of visits, of which two are very close, with the rows in any order."""
    times = np.sqrt(np.arange(VISITS)) * np.resize([1, 1 + 1e-11, 0.7], (GROUPS, 1))
    order = np.random.default_rng(seed).permutation(GROUPS * VISITS)
    t = times.ravel()[order]
    codes = order // VISITS
    y = np.sin(np.arange(len(t)))[order] + np.cos(codes) * (1 + t)
    effects = [js.slopes(codes, t, GROUPS) if effect == "slopes" else js.intercepts(codes, GROUPS)]
    return js.Model([js.linear(t)], effects, weights=1 + t), y


def pool_sizes(model, y):
    design, rows, *_ = prepare_model(*checked_model(model, y, True), {})
    problem = make_problem(design, rows)
    (block,) = build_system(problem.design, problem.cross_products).diagonal_blocks
    return find_pools(block).sizes.tolist()


@pytest.mark.parametrize("effect", ["slopes", "intercepts"])
def test_groups_are_pooled_if_and_only_if_they_are_alike(effect, monkeypatch):
    for seed in range(3):
        assert pool_sizes(*model(seed, effect)) == [100, 100, 100]
    pooled = js.tune(*model(0, effect), js.REML())
    monkeypatch.setattr(collect, "with_equal_groups", lambda blocks, n: blocks)
    assert len(pool_sizes(*model(0, effect))) > 3
    assert_allclose(pooled.fitted, js.tune(*model(0, effect), js.REML()).fitted, atol=1e-8)

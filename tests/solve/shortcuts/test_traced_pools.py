"""A traced search pools groups of equal size, if the sizes turn out to be few."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._api.arrays.model import checked_model, prepare_model
from jaxsmooth._backend.xla.accelerators import suited_to
from jaxsmooth._fit.objectives.gaussian import FixedSystem, GaussianObjective
from jaxsmooth._solve.equations.problem import make_problem
from jaxsmooth._solve.equations.reduce import Forms
from jaxsmooth._solve.equations.system import build_system
from jaxsmooth._solve.shortcuts.traced_pools import with_traced_pools

N = 60_000
GROUPS = 2100


def draw(few):
    """Some groups are empty. Unless the sizes are `few`, there are three hundred."""
    rng = np.random.default_rng(0)
    codes = rng.integers(300, GROUPS - 5, N)
    if not few:
        codes[: 150 * 299] = np.repeat(np.arange(300), np.arange(300))
    x = rng.random(N)
    return x, codes, np.sin(6 * x) + rng.normal(size=GROUPS)[codes] + rng.normal(size=N)


def model(x, codes):
    return js.Model([js.cubic(x, k=8)], [js.intercepts(codes, GROUPS)])


def system_and_rows(few):
    x, codes, y = draw(few)
    design, rows, *_ = prepare_model(*checked_model(model(x, codes), y, True), {})
    problem = make_problem(design, rows)
    return build_system(problem.design, problem.cross_products), rows


def both_ways(system, rows, points):
    pooled = with_traced_pools(Forms(system), rows).reduced
    objectives = (GaussianObjective(js.GCV(), FixedSystem(form)) for form in (pooled, system))
    return pooled.diagonal_blocks[0].outer.few, [
        jax.vmap(jax.value_and_grad(f))(points) for f in objectives
    ]


COMPILED = {platform: jax.jit(suited_to(platform, both_ways)) for platform in ("cpu", "gpu")}


@pytest.mark.parametrize("few", [True, False])
@pytest.mark.parametrize("platform", ["cpu", "gpu"])
def test_values_and_gradients_are_those_of_all_the_groups(few, platform):
    system, rows = system_and_rows(few)
    points = np.array([[3, 0.1], [90, 2]])
    pools, (found, expected) = COMPILED[platform](system, rows, points)
    assert pools == few
    assert_allclose(found[0], expected[0], rtol=1e-12)
    assert_allclose(found[1], expected[1], rtol=1e-7)


def test_only_a_cpu_pools_in_a_loop():
    def sums(system, rows):
        return with_traced_pools(Forms(system), rows).reduced.diagonal_blocks[0].outer.sums

    for platform in ("cpu", "gpu"):
        text = jax.jit(suited_to(platform, sums)).lower(*system_and_rows(True)).as_text()
        assert ("while" in text) == (platform == "cpu")


@pytest.mark.slow
def test_a_batch_of_both_kinds_gives_the_plain_fits():
    def edf(x, codes, y):
        return js.tune(model(x, codes), y).edf

    data = draw(True), draw(False)
    expected = [edf(*sample) for sample in data]
    assert_allclose([jax.jit(edf)(*sample) for sample in data], expected, rtol=1e-6)
    assert_allclose(jax.vmap(edf)(*map(np.stack, zip(*data, strict=True))), expected, rtol=1e-6)

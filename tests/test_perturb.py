import numpy as np
import perturb
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js


def test_perturbing_changes_only_the_rounding(pytestconfig, monkeypatch):
    if pytestconfig.getoption("perturb") is not None:
        pytest.skip("the whole run is perturbed already")
    x = np.linspace(0, 1, 500)

    def results():
        fit = js.solve(js.Model([js.cubic(x, k=10)]), np.cos(90 * x), js.Params([-9.0]))
        return np.random.default_rng(0).normal(size=50), fit.fitted

    plain = results()
    perturb.perturb(monkeypatch, 1)
    for before, after in zip(plain, results(), strict=True):
        assert (before != after).any()
        assert_allclose(after, before, rtol=0, atol=1e-12)

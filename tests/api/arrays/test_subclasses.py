"""A subclass of a built-in criterion is read afresh at each call, like any function of a user's."""

import dataclasses

import dense
import jax
import numpy as np
from numpy.testing import assert_allclose

import jaxsmooth as js

X, CODES, Y = dense.grouped_data(0)
MODEL = js.Model([js.cubic(X, k=10)], [js.intercepts(CODES, 7)])


def test_a_score_is_tuned_on_what_it_reads_now():
    settings = {}

    @jax.tree_util.register_dataclass
    @dataclasses.dataclass(frozen=True)
    class Scaled(js.GCV):
        def score(self, fit):
            return js.GCV(self.alpha * settings["factor"]).score(fit)

    edfs = []
    for settings["factor"] in (1.0, 2.0):
        edfs.append(js.tune(MODEL, Y, Scaled(1.2)).edf)
        assert_allclose(edfs[-1], js.tune(MODEL, Y, js.GCV(1.2 * settings["factor"])).edf, 1e-5)
    assert edfs[1] < edfs[0] - 0.5

    params = js.Params(log_lambda=[-6.0], log_sigma=[0.0])
    traced = jax.jit(lambda alpha: js.score(MODEL, Y, params, Scaled(alpha)))(1.2)
    assert_allclose(traced, js.score(MODEL, Y, params, js.GCV(2.4)), 1e-10)


def test_counts_may_be_whole_but_for_rounding():
    trials = 5 + np.arange(len(X))
    successes = np.random.default_rng(0).binomial(trials, 0.4)
    model = js.Model([js.linear(X)], family=js.Binomial(trials))
    computed = np.float32(successes / trials) * trials
    assert (computed != successes).any()
    assert_allclose(js.tune(model, computed).fitted, js.tune(model, successes).fitted, 1e-12)

"""A user's optax optimiser: fresh ones, traced settings, and those that ask for more."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._backend.optimizers import as_optimizer

RNG = np.random.default_rng(0)
CODES = np.arange(60) // 5
Y = RNG.normal(size=12)[CODES] + RNG.normal(size=60)
MODEL = js.Model(effects=[js.intercepts(CODES, 12)])


def structure(optimizer):
    return jax.tree.structure(as_optimizer(optimizer))


@pytest.mark.parametrize(
    "make",
    [
        optax.adam,
        optax.lbfgs,
        optax.inject_hyperparams(optax.adamw),
        lambda rate: optax.inject_hyperparams(optax.adam)(optax.cosine_decay_schedule(rate, 99)),
        lambda rate: optax.chain(optax.clip(rate), optax.sgd(optax.linear_schedule(rate, 0.0, 9))),
        lambda rate: optax.noisy_sgd(rate, key=jax.random.key(int(100 * rate))),
    ],
)
def test_fresh_optimizers_are_alike_only_with_the_same_settings(make):
    assert structure(make(0.05)) == structure(make(0.05)) != structure(make(0.1))
    assert structure(make(0.1)) != structure(optax.rmsprop(0.1))


def test_a_fresh_optimizer_compiles_nothing_and_another_rate_is_obeyed(caplog):
    best = js.tune(MODEL, Y).score
    assert_allclose(js.tune(MODEL, Y, optimizer=optax.adam(0.05)).score, best, 1e-8)
    with jax.log_compiles():
        js.tune(MODEL, Y, optimizer=optax.adam(0.05))
    assert "Compiling" not in caplog.text
    still = js.tune(MODEL, Y, optimizer=optax.adam(0.0))
    assert still.status == js.Status.NOT_CONVERGED and best < still.score < np.inf


def test_a_function_that_reads_a_global_is_never_taken_for_an_earlier_one():
    scope = {}
    made = [structure(optax.sgd(eval("lambda step: rate", scope))) for scope["rate"] in (0.1, 0.2)]
    assert made[0] != made[1]


def test_a_batch_of_learning_rates():
    def status(rate):
        adam = optax.inject_hyperparams(optax.adam)(optax.constant_schedule(rate), b1=0.9 - rate)
        optimizer = optax.chain(adam, optax.scale_by_schedule(lambda step: 1 + rate))
        solution = js.tune(MODEL, Y, optimizer=optimizer)
        return solution.score, solution.converged

    scores, converged = jax.vmap(status)(jnp.array([0.0, 0.02, 0.1]))
    assert converged.tolist() == [False, True, True]
    assert_allclose(scores[1:], js.tune(MODEL, Y).score, 1e-8)


@pytest.mark.parametrize(
    "optimizer",
    [optax.lookahead(optax.adam(0.05), 5, 0.5), optax.contrib.sophia(0.05, weight_decay=0.0)],
    ids=["lookahead", "sophia"],
)
def test_optimizers_with_two_sets_of_parameters_or_a_hessian(optimizer):
    solution = js.tune(MODEL, Y, optimizer=optimizer)
    assert solution.converged
    assert_allclose(solution.score, js.tune(MODEL, Y).score, 1e-8)


def test_an_optimizer_that_wants_more_is_refused():
    def update(gradient, state, params=None, *, examples, **others):
        return gradient, state

    with pytest.raises(ValueError, match=r"This optimizer cannot be used.*examples"):
        js.tune(MODEL, Y, optimizer=optax.GradientTransformationExtraArgs(lambda u: (), update))
    with pytest.raises(ValueError, match=r"This optimizer cannot be used.*shape \(\)"):
        js.tune(MODEL, Y, optimizer=optax.contrib.dpsgd(0.1, 1.0, 1.0, 0))


def test_a_traced_rate_and_key_outlive_the_trace_that_made_them():
    @jax.jit
    def edf(y, rate, key):
        optimizer = optax.chain(optax.add_noise(1e-30, 0.5, key), optax.adam(rate))
        return js.tune(MODEL, y, optimizer=optimizer).edf

    slope, in_rate = jax.grad(edf, (0, 1))(Y, 0.05, jax.random.key(0))
    step = 1e-3 * np.eye(60)[0]
    expected = (js.tune(MODEL, Y + step).edf - js.tune(MODEL, Y - step).edf) / 2e-3
    assert_allclose(slope[0], expected, 1e-3)
    assert in_rate == 0


def test_a_traced_rate_that_is_out_of_reach_is_refused():
    class Schedule:
        def __call__(self, step):
            return self.rate

    def score(rate):
        schedule = Schedule()
        schedule.rate = rate
        return js.tune(MODEL, Y, optimizer=optax.sgd(schedule)).score

    with pytest.raises(ValueError, match="holds a traced value"):
        jax.vmap(score)(jnp.ones(2))

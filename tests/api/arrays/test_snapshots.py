"""A user's function counts for what it computes at each call, as it would under a fresh `jit`."""

import copy
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax import lax
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._backend.optimizers import as_optimizer
from jaxsmooth._fit.objectives import mode_surface, surface
from jaxsmooth._model import design
from jaxsmooth._model.families import rowwise

RNG = np.random.default_rng(0)
CODES = np.arange(40) // 10
X = RNG.random(40)
Y = 2 * X + np.array([1.0, -2.0, 0.5, 3.0])[CODES] + RNG.normal(size=40) / 3
GROUPS = js.intercepts(CODES, 4)


def normal(y, eta, log_sd):
    return -0.5 * ((y - eta) / jnp.exp(log_sd)) ** 2 - log_sd


def line(density, y=Y):
    return js.tune(js.Model([js.linear(X)], family=js.likelihood(density, start=0.0)), y)


def with_sigma(sigma):
    return js.Model(effects=[js.random_columns(np.eye(4)[CODES], sigma, start=[0.0])])


def test_a_sigma_is_read_when_the_model_is_tuned():
    box = types.SimpleNamespace(scale=1.0)
    model = with_sigma(lambda p: jnp.exp(p[0]) * box.scale * jnp.eye(4))
    first = js.tune(model, Y, js.REML())
    box.scale = 1e4
    second = js.tune(model, Y, js.REML())
    assert_allclose(second.params.custom, first.params.custom - np.log(1e4), atol=1e-4)
    assert_allclose(second.covariances[0], first.covariances[0], 1e-4, 1e-12)


def test_a_likelihood_reads_an_array_within_an_inner_jit():
    box = types.SimpleNamespace(shift=np.zeros(2))

    def density(y, eta, log_sd):
        return normal(y, jax.jit(lambda eta: (eta + box.shift).mean())(eta), log_sd)

    first = line(density)
    box.shift += 5
    assert_allclose(line(density).fitted, first.fitted - 5, atol=1e-5)
    box.shift = np.zeros(2)  # equal to what the first call read, whose own array has changed
    assert_allclose(line(density).fitted, first.fitted, atol=1e-5)


def test_a_criterion_follows_its_target():
    box = types.SimpleNamespace()

    def criterion(solution):
        return (solution.edf - box.target) ** 2

    for box.target in (2.0, 3.0):
        assert_allclose(js.tune(js.Model(effects=[GROUPS]), Y, criterion).edf, box.target, 1e-4)


def test_a_solution_keeps_the_kernel_that_it_was_fitted_with():
    rates = np.array([4.0, np.inf])

    def solved(y):
        term = js.kernel(X, kernel, k=3)
        return js.solve(js.Model([term]), y, js.Params([-5.0]))

    def kernel(a, b):
        return jnp.exp(-jnp.min(rates) * (a - b) ** 2)

    first = solved(Y)
    assert_allclose(jax.vmap(solved)(Y[None]).fitted[0], first.fitted, atol=1e-6)
    rates[0] = 30.0
    second = solved(Y)
    assert abs(second.fitted - first.fitted).max() > 0.1
    assert_allclose(jax.vmap(solved)(Y[None]).fitted[0], second.fitted, atol=1e-6)
    assert_allclose(first.predict(X), first.fitted, atol=1e-6)


def test_an_optimizer_is_known_by_what_its_schedule_reads():
    rates = np.array([0.1, 0.2])

    def schedule(step):
        return jnp.asarray(rates)[step % 2]

    def structure(optimizer):
        return jax.tree.structure(as_optimizer(optimizer))

    for optimizer in (
        optax.sgd(schedule),
        optax.inject_hyperparams(optax.sgd)(schedule),
        optax.MultiSteps(optax.sgd(schedule), 2).gradient_transformation(),
    ):
        first = structure(optimizer)
        assert structure(optimizer) == first
        rates += 1
        assert structure(optimizer) != first


def test_a_solution_with_a_kernel_can_be_pickled_and_copied():
    model = js.Model([js.kernel(X, js.cubic_kernel, jnp.ones_like, k=3)])
    solution = js.solve(model, Y, js.Params([-5.0]))
    for other in (pickle.loads(pickle.dumps(solution)), copy.deepcopy(solution)):
        assert jax.tree.structure(other) == jax.tree.structure(solution)
        assert_allclose(other.predict(X), solution.fitted, atol=1e-6)


def test_a_sigma_in_numpy_is_solved_at_given_parameters():
    found = js.solve(with_sigma(lambda p: np.exp(p[0]) * np.eye(4)), Y, js.Params(custom=[1.0]))
    expected = js.solve(js.Model(effects=[GROUPS]), Y, js.Params(log_sigma=[1.0]))
    assert_allclose(found.fitted, expected.fitted, 1e-10)


def test_a_sigma_may_read_a_ref():
    scale = jax.new_ref(jnp.ones(()))
    model = with_sigma(lambda p: jnp.exp(p[0]) * scale[...] * jnp.eye(4))
    first = js.solve(model, Y, js.Params(custom=[2.0]))
    scale[...] = jnp.exp(1.0)
    assert_allclose(js.solve(model, Y, js.Params(custom=[1.0])).fitted, first.fitted, 1e-10)


def test_a_sigma_with_a_loop_is_compiled():
    def looped(p):
        def add(i, sigma):
            return sigma.at[i, i].add(jnp.exp(p[0]) * (1 + i.astype(float)))

        return lax.fori_loop(0, 4, add, jnp.zeros((4, 4)))

    expected = js.tune(with_sigma(lambda p: jnp.diag(jnp.exp(p) * np.arange(1, 5))), Y)
    assert_allclose(js.tune(with_sigma(looped), Y).fitted, expected.fitted, atol=1e-5)


def test_sparse_effects_do_without_the_replay(monkeypatch):
    monkeypatch.setattr(design, "_LINKED_COLUMNS", 1)
    monkeypatch.setattr(design, "_LINKED", 0)
    model = js.Model(effects=[GROUPS, js.intercepts(np.arange(40) % 7, 7)])
    y = Y + np.cos(np.arange(40) % 7)
    expected = js.tune(model, y)
    assert expected.design.sparse_crossed
    monkeypatch.setattr(surface, "replay_at", lambda *_: None)
    assert_allclose(js.tune(model, y).fitted, expected.fitted, atol=1e-5)


def test_a_family_does_without_the_replay_around_its_mode(monkeypatch):
    model = js.Model(effects=[GROUPS], family=js.Poisson())
    counts = np.round(np.exp(Y / 2))
    expected = js.tune(model, counts)
    monkeypatch.setattr(mode_surface, "replay_at", lambda *_: None)
    assert_allclose(js.tune(model, counts).fitted, expected.fitted, 1e-6)


def test_a_likelihood_that_needs_the_number_of_rows_is_compiled():
    def product(y, eta, log_sd):
        return jnp.log(jnp.prod(jnp.exp(normal(y, eta, log_sd))))

    found = line(product, np.column_stack([Y - 0.1, Y + 0.1]))
    assert_allclose(found.fitted, np.polyval(np.polyfit(X, Y, 1), X), atol=1e-6)


# Each takes a number to a number, by steps on which NumPy and XLA might differ.
TABLE = np.array([0.3, -0.2, 0.5])
KEY = jax.random.key(0)
REPLAYED = [
    lambda x: (x * TABLE)[np.array([0, 9])].sum(),
    lambda x: (x * TABLE).at[np.array([1, 7])].add(x, mode="promise_in_bounds").sum(),
    lambda x: x + lax.rem(jnp.int8(-7), jnp.int8(3)) / 9,
    lambda x: x + jnp.asarray(1e9).astype("int8") / 500,
    lambda x: lax.pad(x * TABLE, 0.1, [(-1, 1, 1)]).sum(),
    lambda x: lax.dynamic_slice(x * TABLE, [9], [2]).sum(),
    lambda x: jnp.logaddexp(x, 0.0),
]
COMPILED = [
    lambda x: x * jnp.sin(np.float16(0.7)).astype(float),
    lambda x: lax.cond(x > 0, jnp.sin, jnp.tanh, x),
    lambda x: jnp.sort(x + TABLE)[0],
    lambda x: lax.fori_loop(0, 3, lambda i, x: x + i.astype(float) / 9, x),
    jax.jit(lambda x: x + jax.random.uniform(KEY)),
]


def in_likelihood(mixed, y):
    family = js.likelihood(lambda y, eta, _: -((y - eta - mixed(eta) / 9) ** 2))
    return js.solve(js.Model(effects=[GROUPS], family=family), y, js.Params(log_sigma=[0.0]))


def in_sigma(mixed, y):
    return js.tune(with_sigma(lambda p: jnp.diag(jnp.exp(p + mixed(p[0]) * X[:4] / 9))), y)


def in_criterion(mixed, y):
    return js.tune(js.Model(effects=[GROUPS]), y, lambda s: (s.edf + mixed(s.edf) / 9 - 3) ** 2 + 1)


def in_kernel(mixed, y):
    term = js.kernel(X, lambda a, b: mixed(a) * mixed(b), k=1)
    return js.solve(js.Model([term]), y, js.Params([-3.0]))


def check_against_jit(use, pieces, rng):
    weights = rng.uniform(0.1, 0.3, len(pieces))

    def mixed(x):
        return sum(weight * piece(x) for weight, piece in zip(weights, pieces, strict=True))

    def numbers(y):
        solution = use(mixed, y)
        return solution.fitted, solution.score, solution.edf

    for plain, traced in zip(numbers(Y), jax.jit(numbers)(Y), strict=True):
        assert np.isfinite(plain).all()
        assert_allclose(plain, traced, 1e-5, 1e-5)


def test_a_replayed_call_equals_jit(monkeypatch):
    monkeypatch.delattr(rowwise, "_compiled")  # one declined piece would hide all the others
    check_against_jit(in_likelihood, REPLAYED, np.random.default_rng(0))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("use", [in_likelihood, in_sigma, in_criterion, in_kernel])
def test_a_plain_call_equals_jit(use, seed):
    rng = np.random.default_rng(seed)
    choices = REPLAYED + COMPILED if seed else REPLAYED
    check_against_jit(use, [choices[i] for i in rng.permutation(len(choices))[:5]], rng)

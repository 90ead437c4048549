"""Each random-effect structure against its dense Z and Sigma, with the posterior."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag

import jaxsmooth as js
from jaxsmooth._solve.equations.posterior import Posterior

N = 240
rng = np.random.default_rng(0)
X = rng.random(N)
T = rng.normal(2, 1, N)
FINE = np.r_[np.arange(60), rng.integers(0, 60, N - 60)]
MIDDLE = FINE // 4
TOP = FINE // 12
OTHER = rng.integers(0, 6, N)
BALANCED = np.arange(N) % 80
WEIGHTS = rng.uniform(0.5, 2, N)
Y = np.sin(5 * X) + rng.normal(size=60)[FINE] + rng.normal(size=6)[OTHER] + rng.normal(size=N)
KNOTS = np.linspace(0, 1, 7)
LINE = np.c_[np.ones(N), T]
COLUMNS = rng.normal(size=(N, 3))


def intercepts(codes, log_sigma=0.2):
    count = codes.max() + 1
    z = dense.indicators(codes, count)
    covariance = np.exp(-log_sigma) * np.eye(count)
    return js.intercepts(codes, count), z, covariance, {"log_sigma": [log_sigma]}


def slopes(codes, correlated=True):
    count = codes.max() + 1
    shape = np.array([[1, -T.mean()], [0, 1]]) @ [[1, 0], [0.4, 1]] if correlated else np.eye(2)
    block = shape @ np.diag(np.exp([-0.3, -1.0])) @ shape.T
    params = {"log_sigma": [0.3, 1.0], "cholesky": [0.4] * correlated}
    effect = js.slopes(codes, T, count, correlated=correlated)
    return effect, dense.indicators(codes, count, LINE), np.kron(np.eye(count), block), params


def slope_alone(codes):
    count = codes.max() + 1
    effect = js.slopes(codes, T, count, intercept=False)
    z = dense.indicators(codes, count, T[:, None])
    return effect, z, np.exp(-1.5) * np.eye(count), {"log_sigma": [1.5]}


def by_class(codes):
    count = codes.max() + 1
    values = np.array([-1.0, 0.0, 2.0])
    classes = np.arange(count) % 3
    effect = js.intercepts(codes, count, by=classes, n_classes=3)
    covariance = np.diag(np.exp(-values[classes]))
    return effect, dense.indicators(codes, count), covariance, {"log_sigma": list(values)}


def full():
    shape = np.array([[1, 0, 0], [0.5, 1, 0], [-0.2, 0.7, 1]])
    params = {"log_sigma": [1.0, 2.0, 3.0], "cholesky": [0.5, -0.2, 0.7]}
    covariance = shape @ np.diag(np.exp([-1.0, -2.0, -3.0])) @ shape.T
    return js.random_columns(COLUMNS, "full"), COLUMNS, covariance, params


def autoregressive(p):
    return jnp.exp(p[0]) * jnp.tanh(p[1]) ** np.abs(np.subtract.outer(range(3), range(3)))


def custom_sigma():
    covariance = np.linalg.inv(autoregressive(np.array([3.0, 0.6])))
    effect = js.random_columns(COLUMNS, autoregressive, start=[0.0, 0.1])
    return effect, COLUMNS, covariance, {"custom": [3.0, 0.6]}


STRUCTURES = {
    "correlated slopes": lambda: [slopes(FINE)],
    "uncorrelated slopes": lambda: [slopes(FINE, False)],
    "the same groups twice": lambda: [intercepts(FINE), slope_alone(FINE)],
    "variance by class": lambda: [by_class(FINE)],
    "pooled classes": lambda: [by_class(BALANCED)],
    "nested": lambda: [intercepts(MIDDLE), intercepts(FINE, -0.5)],
    "nested thrice with slopes": lambda: [slopes(FINE), by_class(MIDDLE), slopes(TOP)],
    "crossed": lambda: [intercepts(OTHER), intercepts(FINE)],
    "crossed slopes and classes": lambda: [slopes(OTHER), intercepts(BALANCED), by_class(FINE)],
    "nested and crossed": lambda: [intercepts(FINE), slopes(MIDDLE, False), intercepts(OTHER)],
    "full covariance": lambda: [full()],
    "custom sigma": lambda: [intercepts(FINE), custom_sigma()],
}


def build(name, weights):
    effects, zs, covariances, values = zip(*STRUCTURES[name](), strict=True)
    fields = ("log_sigma", "cholesky", "custom")
    params = js.Params([-7.0], **{f: [x for v in values for x in v.get(f, [])] for f in fields})
    r, q = dense.natural_spline(X, KNOTS)
    sigma = np.linalg.inv(block_diag(*covariances))
    expected = dense.solve(Y, r, N * np.exp(-7.0) * q, np.hstack(zs), sigma, weights)
    model = js.Model([js.cubic(X, knots=KNOTS)], list(effects), weights)
    return model, params, expected, (r, q, zs, covariances, sigma)


@pytest.mark.parametrize("weights", [None, WEIGHTS])
@pytest.mark.parametrize("name", STRUCTURES)
def test_structure_matches_its_dense_form(name, weights):
    model, params, expected, (_, _, zs, covariances, _) = build(name, weights)
    solution = js.solve(model, Y, params)
    assert_allclose(solution.fitted, expected.fitted, atol=1e-9)
    assert_allclose(solution.eta, expected.eta, atol=1e-9)
    assert_allclose(solution.edf, expected.edf, rtol=1e-10)
    assert_allclose(np.concatenate(solution.effects, axis=None), expected.effects, atol=1e-9)
    assert_allclose(js.smoothing_matrix(model, params), expected.matrix, atol=1e-9)
    for found, covariance in zip(solution.covariances, covariances, strict=True):
        width = found.shape[-1]
        assert_allclose(found[0], expected.sigma2 * covariance[:width, :width], atol=1e-9)
    root = np.sqrt(np.ones(N) if weights is None else weights)
    z = np.hstack(zs)
    smooth = js.smoothing_matrix(js.Model(model.terms), js.Params([-7.0]))
    rest = np.eye(N) - np.asarray(smooth)
    # The prior covariance of the smooth, on the contrasts, follows from its own smoothing matrix.
    prior = np.linalg.pinv(rest, 1e-10) - np.eye(N) + z @ block_diag(*covariances) @ z.T
    null = np.c_[np.ones(N), X]
    reml = dense.by_kernel(root * Y, root[:, None] * null, root[:, None] * prior * root)[1]
    assert_allclose(js.score(model, Y, params, js.REML()), reml - 2 * np.log(root).sum(), rtol=1e-9)


@pytest.mark.parametrize("name", STRUCTURES)
def test_posterior_matches_the_inverse_of_the_normal_matrix(name):
    model, params, expected, (r, q, zs, _, sigma) = build(name, WEIGHTS)
    solution = js.solve(model, Y, params)
    for kept in range(-1, len(zs)):  # the curve alone, then with each effect in turn
        x = np.hstack([r, *(z * (i == kept) for i, z in enumerate(zs))])
        errors = np.sqrt(expected.sigma2 * (x @ expected.covariance * x).sum(1))
        effects = [effect if i == kept else None for i, effect in enumerate(model.effects)]
        assert_allclose(solution.standard_error(X, effects=effects), errors, rtol=1e-8)
    shares = 1 - np.diag(expected.covariance @ block_diag(N * np.exp(-7.0) * q, sigma))
    edges = np.cumsum([0, r.shape[1], *(z.shape[1] for z in zs)])[:-1]
    pieces, effects = Posterior.of(jax.device_get(solution)).edf()
    assert_allclose(np.r_[pieces + 2, effects], np.add.reduceat(shares, edges), rtol=1e-8)


def test_a_new_group_adds_its_variance():
    model, params, _, _ = build("correlated slopes", None)
    solution = js.solve(model, Y, params)
    new = [js.slopes([-1, 60], [1.5, 1.5], 60)]
    x = np.array([0.3, 0.3])
    z = np.array([1, 1.5])
    errors = solution.standard_error(x, effects=new)
    variance = solution.standard_error(0.3) ** 2 + z @ solution.covariances[0][0] @ z
    assert_allclose(errors[0] ** 2, variance, rtol=1e-10)
    assert_allclose(solution.predict(x, effects=new), [solution.predict(0.3), np.nan])


def test_nested_effects_are_not_made_dense():
    model, params, expected, _ = build("nested thrice with slopes", None)
    assert js.solve(model, Y, params).design.n_dense == 7
    promised = js.Model(model.terms, model.effects, nested=True)
    solution = jax.jit(js.solve)(promised, Y, params)
    assert solution.design.n_dense == 7
    assert_allclose(solution.fitted, expected.fitted, atol=1e-9)


def test_a_false_promise_of_nesting_is_bad_input():
    model, params, _, _ = build("crossed", None)
    solution = js.solve(js.Model(model.terms, model.effects, nested=True), Y, params)
    assert solution.status == js.Status.BAD_INPUT


@pytest.mark.parametrize("criterion", [js.GCV(), js.UBRE(1.0), js.REML()])
@pytest.mark.parametrize("name", ["crossed slopes and classes", "custom sigma", "nested"])
def test_tuned_parameters_are_a_minimum(name, criterion):
    model, *_ = build(name, None)
    solution = js.tune(model, Y, criterion)
    assert solution.status == js.Status.OK
    assert_allclose(js.score(model, Y, solution.params, criterion), solution.score, rtol=1e-9)
    noise = np.random.default_rng(1)
    for _ in range(10):
        near = jax.tree.map(lambda p: p + 0.02 * noise.normal(size=p.shape), solution.params)
        assert js.score(model, Y, near, criterion) >= solution.score * (1 - 1e-8)

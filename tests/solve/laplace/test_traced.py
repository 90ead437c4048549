"""Families in the array API, under `jit`, `vmap` and `grad`."""

import dense
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.scipy.stats import norm
from numpy.testing import assert_allclose

import jaxsmooth as js

DATA = dense.family_data(1, 96, 12)
X = DATA["x"]
G = DATA["g"]
W = DATA["w"]
N = 96
KNOTS = np.linspace(0, 1, 6)
STEP = 1e-4


def model(family, x=X, **options):
    return js.Model([js.cubic(x, knots=KNOTS)], [js.intercepts(G, 12)], family=family, **options)


def along(function, point, direction):
    above, below = (
        function(*(p + side * STEP * d for p, d in zip(point, direction, strict=True)))
        for side in (1, -1)
    )
    return (above - below) / (2 * STEP)


def inner_product(gradients, direction):
    return sum(np.sum(g * d) for g, d in zip(gradients, direction, strict=True))


@pytest.mark.slow
def test_a_batch_of_gradients_matches_finite_differences_of_plain_fits():
    def found(x, offset, weights, y):
        solution = js.tune(model(js.Binomial(DATA["trials"]), x, offset=offset, weights=weights), y)
        value = solution.fitted[0] + solution.covariances[0].sum() + solution.edf / 10
        return value + solution.standard_error(0.5), solution.status

    rng = np.random.default_rng(0)
    ys = np.tile(1.0 * DATA["successes"], (3, 1))
    weights = np.stack([W, 1.0 * (np.arange(N) % 9 < 8), W])
    ys[1, 8] = np.nan
    ys[2, 0] = 0.5
    offsets = rng.normal(0, 0.3, (3, N))
    batched = jax.jit(jax.vmap(jax.value_and_grad(found, (0, 1, 2), has_aux=True), (None, 0, 0, 0)))
    (values, status), gradients = batched(X, offsets, weights, ys)
    assert status.tolist() == [0, 0, js.Status.BAD_INPUT] and np.isnan(values[2])
    for i in range(2):
        point = (X, offsets[i], weights[i])
        direction = rng.normal(size=(3, N)) * weights[i] / 10
        assert_allclose(values[i], found(*point, ys[i])[0], rtol=1e-5)
        change = along(lambda *inputs, y=ys[i]: found(*inputs, y)[0], point, direction)
        assert_allclose(inner_product([g[i] for g in gradients], direction), change, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("criterion", [js.REML(), js.ML()], ids=["reml", "ml"])
def test_a_likelihood_is_differentiated_in_y_and_in_what_it_closes_over(criterion):
    censored = DATA["amount"] < 0.5

    def found(y, limit):
        def density(y, eta, log_sd):
            sd = jnp.exp(log_sd)
            return jnp.where(y[1] > 0, norm.logcdf(limit, eta, sd), norm.logpdf(y[0], eta, sd))

        response = jnp.stack([y, censored], axis=1)
        solution = js.tune(model(js.likelihood(density, start=0.0)), response, criterion)
        return solution.predict(0.7) + solution.params.likelihood[0] + solution.score / 100

    point = np.log(DATA["amount"]), np.log(0.5)
    direction = np.random.default_rng(0).normal(size=N), 1.0
    value, gradients = jax.jit(jax.value_and_grad(found, (0, 1)))(*point)
    assert_allclose(value, found(*point), rtol=1e-5)
    assert_allclose(inner_product(gradients, direction), along(found, point, direction), rtol=1e-3)


@pytest.mark.parametrize(
    ("family", "y", "criterion"),
    [
        (js.Gamma(), "amount", js.REML()),
        pytest.param(js.NegativeBinomial(), "clumped", js.ML(), marks=pytest.mark.slow),
        pytest.param(js.Binomial(link="probit"), "binary", js.GCV(1), marks=pytest.mark.slow),
    ],
    ids=["gamma", "negative_binomial", "probit"],
)
def test_the_score_has_a_gradient_in_the_parameters(family, y, criterion):
    def score(v):
        return js.score(
            model(family), DATA[y], js.Params(v[:1], v[1:2], log_dispersion=v[2:]), criterion
        )

    point = np.array([-8.0, 1.0, -1.0])[: 2 + (y != "binary")]
    expected = [along(score, [point], [step]) for step in np.eye(len(point))]
    assert_allclose(jax.jit(jax.grad(score))(point), expected, rtol=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("family", "y", "criterion"),
    [
        (js.Poisson(), "count", js.GCV()),
        (js.Binomial(link="cloglog"), "binary", js.ML()),
        (js.NegativeBinomial(), "clumped", js.REML()),
        (js.Gamma(), "amount", js.ML()),
    ],
    ids=["poisson", "cloglog", "negative_binomial", "gamma"],
)
def test_every_family_and_criterion_has_the_derivative_of_its_tuned_fit(family, y, criterion):
    def found(offset):
        solution = js.tune(model(family, offset=offset), DATA[y], criterion)
        return solution.eta[3] + solution.covariances[0].sum() + solution.dispersion

    point, direction = np.random.default_rng(0).normal(0, 0.2, (2, N))
    value, gradient = jax.jit(jax.value_and_grad(found))(point)
    assert_allclose(value, found(point), rtol=1e-5)
    assert_allclose(gradient @ direction, along(found, [point], [direction]), rtol=1e-3)


def test_each_count_adds_one_to_the_fitted_total_even_if_it_is_zero():
    def total(y):
        return js.tune(js.Model([js.linear(X)], family=js.Poisson()), y).fitted.sum()

    assert (DATA["count"] == 0).any()
    assert_allclose(jax.jit(jax.grad(total))(1.0 * DATA["count"]), 1, rtol=1e-6)


@pytest.mark.slow
def test_second_derivatives_follow_the_mode():
    def score(v):
        return js.score(model(js.Poisson()), DATA["count"], js.Params(v[:1], v[1:]))

    point = np.array([-8.0, 1.0])
    gradient = jax.jit(jax.grad(score))
    expected = [along(gradient, [point], [step]) for step in np.eye(2)]
    assert_allclose(jax.jit(jax.hessian(score))(point), expected, rtol=1e-5)


@pytest.mark.slow
def test_an_optimizer_of_optax_finds_the_same_fit():
    counts = model(js.Poisson())
    found = js.tune(counts, DATA["count"], optimizer=optax.lbfgs())
    assert found.converged
    assert_allclose(found.fitted, js.tune(counts, DATA["count"]).fitted, rtol=1e-4)


@pytest.mark.slow
def test_a_criterion_of_the_user_sees_the_means():
    y = DATA["count"]
    held_out = np.arange(N) % 5 == 0
    counts = model(js.Poisson(), weights=1.0 * ~held_out)

    def loss(solution):
        return (held_out * (solution.fitted - y * jnp.log(solution.fitted))).sum()

    found = js.tune(counts, y, loss)
    assert found.converged
    assert_allclose(found.score, loss(found), rtol=1e-10)
    logs = np.r_[found.params.log_lambda, found.params.log_sigma]
    for step in np.r_[np.eye(2), -np.eye(2)]:
        assert (
            loss(js.solve(counts, y, js.Params(*np.split(logs + step / 10, 2))))
            > found.score - 1e-7
        )


def test_a_sigma_of_the_user_is_tuned_like_any_other():
    effect = js.random_columns(
        np.eye(12)[G], sigma=lambda v: jnp.exp(v[0]) * jnp.eye(12), start=[0.0]
    )
    custom = js.Model([js.cubic(X, knots=KNOTS)], [effect], family=js.Gamma())
    found, usual = (js.tune(each, DATA["amount"], js.ML()) for each in (custom, model(js.Gamma())))
    assert_allclose(found.params.custom, usual.params.log_sigma, atol=1e-4)
    assert_allclose(found.fitted, usual.fitted, rtol=1e-5)

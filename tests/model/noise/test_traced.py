"""Noise models in `js.tune` and `js.solve`, under `jit`, `vmap` and `grad`."""

import dense
import jax
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

DATA = dense.serial_data(0, 10)
T, G, ARM, Y = (DATA[name] for name in ("t", "g", "arm", "y"))
KNOTS = np.array([0.0, 3.0, 6.0, 10.0])
PARAMS = js.Params([-2.0], [0.0], correlation_length=[1.5], log_sd=[0.2, 0.4])


def model(t=T, g=G, weights=None, arm=ARM, **options):
    noise = [js.ar1(t, g), js.variance(arm, 3)]
    terms = [js.cubic(T, knots=KNOTS)]
    return js.Model(terms, [js.intercepts(G, 10)], weights, noise=noise, **options)


def test_frames_and_arrays_agree():
    formula = f"y ~ s(t, knots={KNOTS.tolist()}) + (1 | g)"
    fit = js.fit(formula, DATA, noise="ar1(t | g) + variance(C(arm))")
    solution = js.tune(model(), Y)
    assert_allclose([solution.score, solution.noise.phi], [fit.score, fit.noise.phi], rtol=1e-6)
    assert_allclose(solution.noise.sd, fit.noise.sd, rtol=1e-6)
    assert_allclose(solution.whitened_residuals, fit.whitened_residuals, atol=1e-6)


@pytest.mark.slow
def test_a_batch_of_gradients_matches_finite_differences_of_plain_fits():
    def found(t, y, weights):
        solution = js.tune(model(t, weights=weights), y)
        return solution.noise.phi + solution.noise.sd[0] + solution.predict(4.0), solution.status

    rng = np.random.default_rng(0)
    weights = np.stack([DATA["w"], 1.0 * (np.arange(80) % 9 < 8), DATA["w"]])
    ts = np.stack([T, np.where(weights[1] > 0, T, np.nan), T.round()])  # the last has ties
    ys = Y + 0.1 * rng.normal(size=(3, 80))
    batched = jax.jit(jax.vmap(jax.value_and_grad(found, (0, 1, 2), has_aux=True)))
    (values, status), gradients = batched(ts, ys, weights)
    assert status.tolist() == [0, 0, js.Status.BAD_INPUT] and np.isnan(values[2])
    for i in range(2):
        point = np.array([ts[i], ys[i], weights[i]])
        step = rng.normal(size=(3, 80)) * weights[i]
        assert_allclose(values[i], found(*point)[0], rtol=1e-6)
        change = (found(*(point + 1e-4 * step))[0] - found(*(point - 1e-4 * step))[0]) / 2e-4
        assert_allclose(
            (np.array([gradient[i] for gradient in gradients]) * step).sum(), change, rtol=1e-3
        )


@pytest.mark.parametrize("criterion", [js.REML(), js.GCV()], ids=["reml", "gcv"])
def test_the_score_has_a_gradient_in_the_noise_parameters(criterion):
    def score(v):
        params = js.Params([-2.0], [0.0], correlation_length=v[:1], log_sd=v[1:])
        return js.score(model(), Y, params, criterion)

    point = np.array([1.5, 0.2, 0.4])
    expected = [(score(point + step) - score(point - step)) / 2e-6 for step in 1e-6 * np.eye(3)]
    assert_allclose(jax.jit(jax.grad(score))(point), expected, rtol=1e-6)


def test_traced_series_keep_their_effect_nested_on_a_promise():
    def solved(g, nested):
        solution = js.solve(model(g=g, nested=nested), Y, PARAMS)
        assert solution.design.nested == (0,) * nested
        return solution.score, solution.status

    promised = jax.jit(lambda g: solved(g, True))
    assert_allclose(promised(G), jax.jit(lambda g: solved(g, False))(G))
    assert promised(G // 2)[1] == js.Status.BAD_INPUT


@pytest.mark.parametrize(
    "bad",
    [
        {"t": np.where(np.arange(80) == 3, np.nan, T)},
        {"t": T.round()},
        {"arm": ARM + 1},
    ],
)
def test_bad_values_give_a_status(bad):
    solution = js.tune(model(**bad), Y)
    assert solution.status == js.Status.BAD_INPUT and np.isnan(solution.noise.phi)


def test_a_negative_phi_needs_whole_gaps():
    params = js.Params([-2.0], [0.0], correlation_length=[-1.5], log_sd=[0.0, 0.0])
    assert js.solve(model(), Y, params).status == js.Status.BAD_INPUT


@pytest.mark.parametrize(
    "noise", [js.ar1(T, np.arange(80)), js.variance(ARM, 4), js.variance(np.ones(80))]
)
def test_what_the_rows_cannot_show_is_not_identified(noise):
    solution = js.tune(js.Model([js.linear(T)], noise=[noise]), Y)
    assert solution.status == js.Status.UNIDENTIFIED and not solution.noise.identified


@pytest.mark.parametrize(
    ("noise", "message"),
    [
        ([js.ar1(T, G), js.ar1(T)], "only one ar1"),
        ([js.ar1(T[1:])], "t of ar1 has 79"),
        ("ar1(t | g)", "Model.noise must be a list"),
    ],
)
def test_wrong_shapes_and_types_raise(noise, message):
    with pytest.raises(ValueError, match=message):
        js.tune(js.Model([js.linear(T)], noise=noise), Y)


def test_ubre_is_refused():
    with pytest.raises(ValueError, match="cannot go with noise="):
        js.tune(model(), Y, js.UBRE(1.0))


def test_a_criterion_of_your_own_tunes_the_noise():
    small = js.Model([js.linear(T)], noise=[js.ar1(T, G)])
    solution = js.tune(small, Y, lambda fit: (fit.noise.phi - 0.37) ** 2)
    assert_allclose(solution.noise.phi, 0.37, atol=1e-4)


def test_an_optimizer_of_your_own_finds_the_same_minimum():
    small = js.Model([js.linear(T)], noise=[js.variance(ARM, 3)])
    assert_allclose(js.tune(small, Y, optimizer=optax.lbfgs()).score, js.tune(small, Y).score, 1e-8)


def test_theta_is_tuned_with_the_noise():
    y = 3 * np.exp(-0.4 * T) + Y / 5

    def tuned(theta):
        return js.tune(js.Model([js.exponential(T, k=4, theta=theta)], noise=[js.ar1(T, G)]), y)

    joint = tuned(None)
    theta = float(joint.params.theta[0])
    assert joint.status == 0 and 0.1 < theta < 1
    assert_allclose(tuned(theta).score, joint.score, atol=1e-5)
    assert min(tuned(theta * ratio).score for ratio in (0.9, 1.1)) > joint.score

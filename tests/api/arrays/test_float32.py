"""Programs with x64 off, against plain calls on the same numbers in float64."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

pytestmark = pytest.mark.usefixtures("x64_off")

RNG = np.random.default_rng(0)
CODES = np.arange(40) // 8
XS = RNG.random((3, 40)).astype(np.float32)
YS = np.float32(np.sin(6 * XS) + RNG.normal(size=5)[CODES] + RNG.normal(size=XS.shape) / 3)
X = XS[0]
Y = YS[0]
GROUPS = js.intercepts(CODES, 5)
LINE = js.Model([js.linear(X.astype(float))])


def double(tree):
    return jax.tree.map(lambda leaf: np.asarray(leaf, float), tree)


def agree(found, expected, tolerance=1e-6):
    """Each array is in float32, and right to this share of its largest entry."""
    for value, other in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert value.dtype == np.float32
        assert_allclose(value, other, rtol=0, atol=tolerance * abs(other).max(initial=0))


def slope(function, point, direction, step=1e-5):
    point, direction = double((point, direction))
    return (function(point + step * direction) - function(point - step * direction)) / (2 * step)


def line_fit(y, model=LINE):
    return js.solve(model, y, js.Params())


def test_a_plain_call_returns_the_precision_of_its_data():
    def fit(x, y):
        solution = js.tune(js.Model([js.cubic(x, k=8)], [GROUPS]), y)
        return solution.fitted, solution.params, solution.standard_error(x), solution.dispersion

    expected = fit(*double((X, Y)))
    assert {(type(value), value.dtype) for value in expected[::2]} == {
        (np.ndarray, np.dtype(float))
    }
    agree(fit(X, Y), expected)
    agree(fit(jnp.asarray(X), jnp.asarray(Y)), expected)
    with jax.enable_x64(True):
        assert_allclose(fit(jnp.asarray(X), Y)[0], expected[0], rtol=1e-12)
    assert not jax.config.jax_enable_x64


def test_half_precision_and_integers_are_read_exactly():
    y = jnp.asarray(Y, jnp.bfloat16)
    x = jnp.arange(40) + 2**30
    agree(
        line_fit(y, js.Model([js.linear(x)])).fitted,
        line_fit(double(y), js.Model([js.linear(np.arange(40))])).fitted,
    )


def test_a_batch_of_tuned_fits_and_their_gradients():
    def loss(x, y):
        solution = js.tune(js.Model([js.cubic(x, k=6)]), y)
        total = solution.predict(0.5) + solution.standard_error(0.25) + solution.edf
        return total, (solution.fitted, solution.params)

    (values, aux), slopes = jax.jit(jax.vmap(jax.value_and_grad(loss, 1, has_aux=True)))(XS, YS)
    expected = [loss(*double(value)) for value in zip(XS, YS, strict=True)]
    agree((values, aux), jax.tree.map(lambda *value: np.stack(value), *expected), 1e-5)
    change = slope(lambda y: loss(double(X), y)[0], Y, YS[1])
    agree(slopes[0] @ YS[1], change, 1e-5)


def test_a_solution_keeps_its_digits_between_programs():
    """In float32 these times would all be one, and so would the knots."""
    times = 1.7e9 + X.astype(float)
    params = js.Params([-9.0], [0.0])
    model = js.Model([js.cubic(times, k=6)], [GROUPS])

    @jax.jit
    def read(solution):
        at = times[:3]
        return solution.standard_error(at), solution.predict(at), solution.evaluate([at])

    plain = js.solve(model, double(Y), params)
    expected = read.__wrapped__(plain)
    batch = jax.jit(jax.vmap(lambda y: js.solve(model, y, params)))(YS)
    assert {value.dtype.name for value in jax.tree.leaves(batch)} <= {
        "float32",
        "int32",
        "uint32",
        "bool",
    }
    first = jax.tree.map(lambda leaf: np.asarray(leaf)[0], batch)
    for found in (read(first), read.__wrapped__(first), read(plain)):
        agree(found, expected)
    agree(js.solve(model, Y, first.params).fitted, plain.fitted)


def test_a_solution_that_jit_has_rounded_is_refused():
    with jax.enable_x64(True):
        solution = line_fit(Y)
    with pytest.raises(ValueError, match="Close over it"):
        jax.jit(lambda solution: solution.predict(0.5))(jax.device_get(solution))
    agree(jax.jit(solution.predict)(0.5), solution.predict(0.5))


def test_the_gradient_of_a_batch_that_shares_its_model():
    model = js.Model(effects=[GROUPS])

    def loss(log_sigma, y):
        params = js.Params(log_sigma=log_sigma)
        return js.score(model, y, params) + js.smoothing_matrix(model, params)[0, 1]

    def total(log_sigma):
        return jax.vmap(loss, (None, 0))(log_sigma, YS).sum()

    expected = sum(slope(lambda s, y=y: loss(s, y), np.ones(1), 1.0) for y in double(YS))
    agree(jax.jit(jax.grad(total))(jnp.ones(1)), expected, 1e-5)


@pytest.mark.parametrize("unit", [1e20, 1e-25])
def test_numbers_beyond_float32_are_reported(unit):
    for solution in (line_fit(Y * np.float32(unit)), jax.jit(line_fit)(Y * np.float32(unit))):
        assert solution.status == js.Status.BEYOND_FLOAT32 and not solution.converged
        agree(solution.fitted, line_fit(double(Y) * unit).fitted)
    assert line_fit(Y * np.float32(unit**0.5)).status == js.Status.OK


def test_a_traced_integer_that_float32_would_round_is_bad_input():
    status = jax.jit(lambda y: line_fit(y).status)
    assert status(np.arange(40) ** 2) == js.Status.OK
    assert status(np.arange(40) ** 2 + 2**30) == js.Status.BAD_INPUT


def test_a_repeated_call_is_not_traced_again():
    calls = []

    def listen(event, *_, **__):
        calls.append(event)

    slopes = jax.grad(lambda y: line_fit(y).rss)
    slopes(Y)
    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        found = slopes(YS[1])
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
    assert not calls
    agree(found, 2 * (YS[1] - line_fit(double(YS[1])).fitted))


def test_it_lowers_for_cuda():
    def error(x, y):
        return js.solve(js.Model([js.cubic(x, k=20)]), y, js.Params([-5.0])).predict(0.5)

    traced = jax.jit(jax.vmap(jax.grad(error, 1))).trace(XS, YS)
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert "xf64>" in text and "cusolver" in text
    assert "lapack" not in text and "callback" not in text
    with pytest.raises(ValueError, match="one platform at a time"):
        traced.lower(lowering_platforms=("cpu", "cuda"))


def _kernel(a, b):
    return jnp.exp(-9 * (a - b) ** 2)


def _laplace(y, eta, log_scale):
    return -jnp.sqrt(1 + (y - eta) ** 2 * jnp.exp(-2 * log_scale)) - log_scale


COUNTS = np.random.default_rng(1).poisson(np.exp(1 + Y / 2))
FITS = {
    "product": lambda x, y: js.tune(
        js.Model([js.product(js.cubic(x, k=5), js.factor(CODES % 2, 2))], [GROUPS], 1 + x, x), y
    ),
    "bases": lambda x, y: js.solve(
        js.Model(
            [
                js.periodic(x, k=5, period=1.5),
                js.exponential(x, k=5, theta=0.5),
                js.thin_plate(x[:, None] ** np.float32([1, 0]) + XS[1:].T, knots=XS[1:, :6].T),
                js.kernel(x, _kernel, k=4),
            ]
        ),
        y,
        js.Params([-6.0] * 4),
    ),
    "curves": lambda x, y: js.solve(
        js.Model([js.linear(x)], [js.curves(CODES, js.cubic(x, k=4), 5)]),
        y,
        js.Params(log_sigma=[0.0, 0.0, -4.0], cholesky=[0.1]),
    ),
    "noise": lambda x, y: js.tune(js.Model([js.linear(x)], noise=[js.variance(x)]), y),
    "family": lambda x, y: js.tune(
        js.Model([js.linear(x)], [GROUPS], offset=y / 9, family=js.Poisson()), COUNTS
    ),
    "likelihood": lambda x, y: js.tune(
        js.Model([js.linear(x)], family=js.likelihood(_laplace, 0.0)), y
    ),
    "optimizer": lambda x, y: js.tune(
        js.Model([js.linear(x)], [GROUPS]), y, js.REML(), optimizer=optax.lbfgs()
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("fit", FITS.values(), ids=FITS)
def test_each_kind_of_model_matches_the_program_with_x64_on(fit):
    def loss(x, y):
        solution = fit(x, y)
        return solution.edf + (solution.fitted**2).mean()

    program = jax.jit(jax.value_and_grad(loss, (0, 1)))
    found = program(X, Y)
    with jax.enable_x64(True):
        expected = jax.device_get(program(*double((X, Y))))
    agree(found, expected, 1e-5)


@pytest.mark.slow
def test_training_steps_in_a_scan():
    def loss(shift):
        solution = js.tune(js.Model([js.cubic(X + shift * XS[1], k=6)]), Y)
        return solution.predict(XS[2]).std() + solution.standard_error(0.5)

    def train(shift):
        step = jax.checkpoint(lambda total, scale: (total + loss(scale * shift), None))
        return jax.lax.scan(step, 0 * shift, jnp.arange(1.0, 3.0))[0]

    found = jax.jit(jax.value_and_grad(train))(0.125)
    with jax.enable_x64(True):
        expected = jax.device_get(jax.jit(jax.value_and_grad(train))(0.125))
    agree(found, expected, 1e-5)


@pytest.mark.parametrize("name", ["noise", "likelihood"])
def test_a_solution_has_one_structure_however_it_was_made(name):
    def kinds(solution):
        leaves, structure = jax.tree.flatten(solution)
        return structure, [(leaf.shape, leaf.dtype) for leaf in leaves]

    assert kinds(FITS[name](X, Y)) == kinds(jax.eval_shape(lambda y: FITS[name](X, y), Y))


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_replacing_a_field_changes_neither_a_plain_nor_a_traced_prediction(dtype):
    def predict(solution):
        return solution.predict(effects=[js.intercepts([0, 1], 5)])

    solution = js.solve(js.Model(effects=[GROUPS]), Y.astype(dtype), js.Params(log_sigma=[0.0]))
    changed = dataclasses.replace(solution, effects=(solution.effects[0] + 100,))
    for found in (predict(changed), jax.jit(predict)(changed)):
        assert_allclose(found, solution.fitted[:9:8], 1e-6)


def test_wide_constants_of_a_sigma_keep_their_digits():
    """In 32 bits, both differences would be zero."""
    waves = np.array([1e9 + 2j, 1e9 + 1])
    counts = np.uint64([2**40, 2**41])

    def sigma(p):
        scale = jnp.diff(waves)[0].real * jnp.diff(counts)[0] / 2**40
        return jnp.exp(p[0]) * scale * jnp.eye(5)

    model = js.Model(effects=[js.random_columns(np.eye(5)[CODES], sigma, start=[0.0])])
    found = jax.jit(lambda y: js.solve(model, y, js.Params(custom=[1.0])).fitted)(Y)
    expected = js.solve(js.Model(effects=[GROUPS]), double(Y), js.Params(log_sigma=[1.0]))
    agree(found, expected.fitted)

"""Wrong shapes and types raise; wrong values give a status."""

import dense
import jax
import numpy as np
import pytest

import jaxsmooth as js

X, CODES, Y = dense.grouped_data(0)
MODEL = js.Model([js.cubic(X, k=12)], [js.intercepts(CODES, 7)])
PARAMS = js.Params([0.0], [0.0])


def spoilt(values, value):
    return np.r_[values[:-1], value]


@pytest.mark.parametrize(
    "change",
    [
        {"x": spoilt(X, np.nan)},
        {"y": spoilt(Y, np.inf)},
        {"codes": spoilt(CODES, 7)},
        {"codes": spoilt(CODES, -1)},
        {"weights": spoilt(np.ones(60), -1.0)},
        {"weights": spoilt(np.ones(60), np.nan)},
        {"offset": spoilt(X, np.nan)},
        {"alpha": -1.0},
    ],
)
def test_a_bad_value_is_a_status_with_nan_results(change):
    a = {"x": X, "y": Y, "codes": CODES, "weights": None, "offset": None, "alpha": 1.4} | change
    effects = [js.intercepts(a["codes"], 7)]
    model = js.Model([js.cubic(a["x"], k=12)], effects, a["weights"], a["offset"])
    solution = js.tune(model, a["y"], js.GCV(a["alpha"]))
    assert solution.status == js.Status.BAD_INPUT and not solution.converged
    assert np.isnan(solution.fitted).all() and np.isnan(solution.predict(2.0))


@pytest.mark.parametrize("rows", [0, 2])
def test_too_few_rows(rows):
    model = js.Model(MODEL.terms, MODEL.effects, weights=np.arange(60) < rows)
    assert js.tune(model, Y).status == js.Status.TOO_FEW_ROWS


def test_an_indefinite_penalty_fails():
    model = js.Model([js.penalized(np.c_[X, X**2], np.diag([1.0, -1.0]))])
    assert not js.solve(model, Y, js.Params([0.0])).converged


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.tune(MODEL, Y[:-1]), "y has 59"),
        (lambda: js.tune(MODEL, Y[:, None]), "y must be a vector"),
        (lambda: js.tune(MODEL, Y + 0j), "real numbers"),
        (lambda: js.kernel(X, "cubic"), "must be functions"),
        (lambda: js.tune(MODEL, Y, "gcv"), "criterion must be"),
        (lambda: js.tune(MODEL, Y, js.GCV), "criterion must be"),
        (lambda: js.tune(MODEL, Y, js.GCV([1.0, 1.4])), "single numbers"),
        (lambda: js.tune(MODEL, Y, lambda s: s.fitted), "must return one float64"),
        (lambda: js.tune(MODEL, Y, optimizer="adam"), "optimizer must be"),
        (lambda: js.tune(js.Model([X]), Y), "list of terms"),
        (lambda: js.solve(MODEL, Y, js.Params([0.0])), "log_sigma must be a vector of length 1"),
        (lambda: js.intercepts(CODES * 1.0, 7), "integer codes"),
        (lambda: js.cubic(X, k=1), "at least 2"),
        (lambda: js.solve(MODEL, Y, PARAMS).predict(X, X), "have 1 inputs"),
        (lambda: js.solve(MODEL, Y, PARAMS).predict(np.c_[X, X]), "must have shape"),
        (lambda: js.smoothing_matrix(js.Model([js.linear(np.ones(10**5))]), js.Params()), "GB"),
        (lambda: js.tune(js.Model([js.cubic(np.arange(1e6), k=10**6)]), np.ones(10**6)), "GB"),
    ],
)
def test_a_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_a_mask_is_not_dropped_in_silence():
    with pytest.raises(ValueError, match="mask"):
        js.tune(MODEL, np.ma.masked_array(Y, X > 3))


def test_strict_promotion_rules_change_nothing():
    expected = js.tune(MODEL, Y)
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        solution = js.tune(MODEL, Y)
        assert solution.standard_error(2.0) > 0
    assert solution.score == expected.score


@pytest.mark.slow
def test_strict_promotion_rules_under_transformations():
    def error(x, y):
        terms = [js.cubic(x, k=20), js.kernel(x, js.cubic_kernel, k=4)]
        model = js.Model(terms, [js.slopes(CODES, x, 7)], np.ones(60))
        return js.tune(model, y, lambda fit: fit.rss + fit.edf).standard_error(x, x)[0]

    batch = np.tile(X, (40, 1))
    with jax.numpy_rank_promotion("raise"), jax.numpy_dtype_promotion("strict"):
        for function in (jax.jit(error), jax.grad(jax.jit(error))):
            assert len(jax.eval_shape(jax.vmap(function), batch, batch)) == 40


def test_an_empty_batch_is_empty():
    edf = jax.eval_shape(jax.vmap(lambda y: js.tune(MODEL, y).edf), np.zeros((0, 60)))
    assert edf.shape == (0,)


def test_a_prediction_at_no_rows_is_empty():
    x = np.random.default_rng(0).random((20, 3))
    model = js.Model([js.cubic(x[:, 0], k=5), js.thin_plate(x[:, 1:], k=5)])
    solution = js.solve(model, x.sum(1), js.Params([0.0, 0.0]))
    for at in (solution.predict, solution.standard_error):
        assert at(x[:0, 0], x[:0, 1:]).shape == (0,)

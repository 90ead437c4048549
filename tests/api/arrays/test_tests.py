"""`Model.from_formula`, and a solution's tests and covariance, against those of `js.fit`."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

RNG = np.random.default_rng(0)
G = np.repeat(np.arange(10), 6)
DATA = {
    "x": RNG.uniform(size=60),
    "t": np.arange(60.0) % 6,
    "g": G,
    "arm": np.array([*"ab"])[G % 2],
}
DATA["w"] = RNG.uniform(0.5, 2, 60)
ETA = np.sin(5 * DATA["x"]) + RNG.normal(0, 0.6, (3, 10))[:, G]
Y = ETA + RNG.normal(0, 0.4, ETA.shape)
COUNTS = RNG.poisson(np.exp(ETA + 1)) * 1.0
CRITERIA = {"reml": js.REML(), "ml": js.ML()}
MODELS = {
    "a smooth": ("~ s(x, k=6) + (1 | g)", "reml", {}),
    "arms": ("~ s(x, k=6) * arm + (1 | g)", "reml", {"weights": "w"}),
    "ML": ("~ s(x, k=6) + arm + (1 | g)", "ml", {}),
    "no intercept": ("~ 0 + arm + log(x) + offset(w) + (t | g)", "reml", {}),
    "noise": ("~ x + (1 | g)", "reml", {"noise": "ar1(t | g) + variance(arm)"}),
    "counts": ("~ s(x, k=6) + (1 | g)", "reml", {"family": "poisson"}),
    "counts by ML": ("~ x + arm + (1 | g)", "ml", {"family": "poisson"}),
}


def table(tests):
    return np.stack([tests.statistic, tests.df, tests.df_residual, tests.p], axis=-2)


def case(name, data=DATA):
    formula, criterion, keywords = MODELS[name]
    responses = COUNTS if "family" in keywords else Y
    fits = [
        js.fit(f"y {formula}", data | {"y": y}, criterion=criterion, **keywords) for y in responses
    ]
    return js.Model.from_formula(formula, data, **keywords), CRITERIA[criterion], responses, fits


@pytest.mark.parametrize("name", MODELS)
def test_a_model_from_a_formula_gives_the_fit_and_its_tests(name):
    holed = DATA | {"x": np.r_[np.nan, DATA["x"][1:]]}
    model, criterion, responses, fits = case(name, holed)
    solution = js.tune(model, responses[0], criterion)
    assert solution.n == 59
    assert_allclose(solution.score, fits[0].score, rtol=1e-8)
    assert_allclose(solution.fitted[1:], fits[0].fitted[1:], atol=1e-5)
    assert_allclose(table(solution.tests()), table(fits[0].tests()), rtol=1e-3)


@pytest.mark.parametrize(
    "name", ["a smooth", *(pytest.param(name, marks=pytest.mark.slow) for name in [*MODELS][1:])]
)
def test_tests_under_jit_and_vmap_with_x64_off(name, x64_off):
    model, criterion, responses, fits = case(name)
    tests = jax.jit(jax.vmap(lambda y: js.tune(model, y, criterion).tests()))(responses)
    assert tests.p.dtype == np.float32
    assert_allclose(table(tests), [table(fit.tests()) for fit in fits], rtol=2e-3, atol=1e-12)


def test_a_model_built_by_hand_has_a_test_for_each_part():
    curves = js.product(js.cubic(DATA["x"], k=6), js.factor(G % 2, 2))
    model = js.Model([curves], [js.intercepts(G, 10)], DATA["w"])
    solution = js.tune(model, Y[0], js.REML())
    assert_allclose(table(solution.tests()), table(case("arms")[3][0].tests()), rtol=1e-3)


def test_a_solution_keeps_its_tests_when_it_is_passed_to_jit():
    model = js.Model.from_formula("~ x + arm + (1 | g)", DATA)
    compiled = jax.jit(lambda solution: solution.tests())
    for criterion in CRITERIA.values():
        solution = js.tune(model, Y[0], criterion)
        assert_allclose(table(compiled(solution)), table(solution.tests()), rtol=1e-5)
    assert np.isnan(compiled(js.tune(model, Y[0], js.GCV())).p).all()


def test_a_failed_member_has_nan():
    model = js.Model.from_formula("~ x", DATA)
    responses = np.stack([Y[0], np.inf + Y[0], 0 * Y[0]])
    p = jax.vmap(lambda y: js.tune(model, y, js.REML()).tests().p)(responses)
    assert_allclose(p[:, 0], [js.fit("y ~ x", DATA | {"y": Y[0]}).tests().p[0], np.nan, np.nan])


def test_tests_refuse_what_they_cannot_give():
    model = js.Model.from_formula("~ x", DATA)
    with pytest.raises(ValueError, match="need a likelihood"):
        js.tune(model, Y[0], js.GCV()).tests()
    with pytest.raises(ValueError, match="This solution is a batch"):
        jax.vmap(lambda y: js.tune(model, y, js.REML()))(Y).tests()

    def with_p(y):
        solution = js.tune(model, y, js.REML())
        return solution.score, solution.tests().p[0]

    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda y: with_p(y)[1])(Y[0])
    assert_allclose(jax.grad(with_p, has_aux=True)(Y[0])[1], with_p(Y[0])[1])


def test_the_covariance_is_that_of_the_mixed_model_equations():
    model = js.Model.from_formula("~ x + (1 | g)", DATA)
    x = np.array([0.1, 0.5, 0.9])
    groups = np.array([2, 2, 7])

    def covariances(y):
        solution = js.tune(model, y, js.REML())
        of_groups = solution.covariance(x, effects=[js.intercepts(groups, 10)])
        return solution.sigma2, solution.covariances[0].sum(), solution.covariance(x), of_groups

    def columns(x, g):
        return np.c_[np.ones(len(x)), x, np.eye(10)[g]]

    for sigma2, variance, plain, of_groups in zip(*jax.vmap(covariances)(Y), strict=True):
        whole = columns(DATA["x"], G)
        posterior = np.linalg.inv(whole.T @ whole / sigma2 + np.diag(np.arange(12) > 1) / variance)
        new = columns(x, groups)
        assert_allclose(of_groups, new @ posterior @ new.T, rtol=1e-7)
        assert_allclose(plain, new[:, :2] @ posterior[:2, :2] @ new[:, :2].T, rtol=1e-7)


@pytest.mark.parametrize("scale", ["link", "response"])
def test_the_diagonal_of_the_covariance_is_the_squared_standard_error(scale):
    model, criterion, responses, _ = case("counts")
    solution = js.tune(model, responses[0], criterion)
    x = np.linspace(0, 1, 4)
    for effects in (None, [js.intercepts([0, 0, 3, -1], 10)]):
        found = solution.covariance(x, effects=effects, scale=scale)
        assert_allclose(
            np.diag(found), solution.standard_error(x, effects=effects, scale=scale) ** 2
        )

"""Each cheaper form of the equations against the dense formulas, and against the plain system."""

import dense
import jax
import numpy as np
import pytest
from scipy.linalg import block_diag

import jaxsmooth as js
from jaxsmooth._backend.replay.replay import replay_of
from jaxsmooth._fit.objectives.gaussian import FixedSystem, GaussianObjective, Marginal
from jaxsmooth._model import design
from jaxsmooth._model.design import Rows
from jaxsmooth._solve.equations import reduce, sparse_rest
from jaxsmooth._solve.equations.posterior import Posterior
from jaxsmooth._solve.equations.system import build_system
from jaxsmooth._solve.products import chunks, collect
from jaxsmooth._solve.shortcuts.marginal import marginal_covariance

N = 90
RNG = np.random.default_rng(0)
X, Z, Y = RNG.random((3, N))
A = RNG.permutation(N) % 24
B = RNG.integers(7, size=N)
C = RNG.integers(4, size=N)
WEIGHTS = RNG.uniform(0.5, 2, N)
# The terms, the effects and the weights; then the lengths of log_lambda, log_sigma and cholesky.
MODELS = {
    "intercepts": ([js.linear(X)], [js.intercepts(A, 24), js.intercepts(B, 7)], None, (0, 2, 0)),
    "slopes": (
        [js.cubic(X, k=6)],
        [js.slopes(A, X, 24), js.slopes(B, Z, 7), js.intercepts(C, 4)],
        WEIGHTS,
        (1, 5, 2),
    ),
    "nested": (
        [js.cubic(X, k=5)],
        [
            js.slopes(A, X, 24, correlated=False),
            js.slopes(A // 2, Z, 12),
            js.intercepts(A // 8, 3),
            js.intercepts(B, 7, by=np.arange(7) % 2, n_classes=2),
        ],
        None,
        (1, 7, 1),
    ),
    "classes": (
        [],
        [js.intercepts(A, 24, by=np.arange(24) % 2, n_classes=2), js.slopes(B, Z, 7)],
        None,
        (0, 4, 1),
    ),
}


def solved(name):
    terms, effects, weights, counts = MODELS[name]
    rng = np.random.default_rng(1)
    lambdas, variances, below = (rng.normal(size=count) for count in counts)
    model = js.Model(terms, effects, weights)
    params = js.Params(lambdas - 8, variances, cholesky=below)
    return model, jax.tree.map(np.asarray, js.solve(model, Y, params))


def by_dense_formulas(model, solution):
    """The fit, and the degrees of freedom of each random effect."""
    columns = solution.design.columns([m.x for term in model.terms for m in term.margins], n=N)
    rough = np.arange(columns.shape[1]) < solution.design.n_penalized
    blocks = []
    sigmas = []
    for effect, covariances in zip(model.effects, solution.covariances, strict=True):
        members = effect.members
        grouping = effect.grouping
        within = (
            np.ones((N, 1)) if members.covariates is None else np.c_[np.ones(N), members.covariates]
        )
        blocks.append(dense.indicators(members.codes, grouping.n_groups, within))
        classes = np.zeros(grouping.n_groups, int) if grouping.classes is None else grouping.classes
        sigmas.append(block_diag(*np.linalg.inv(covariances / solution.sigma2)[classes]))
    penalty = np.diag(rough / solution.roots[0] ** 2)
    fit = dense.solve(Y, columns, penalty, np.hstack(blocks), block_diag(*sigmas), model.weights)
    gained = 1 - (fit.covariance @ block_diag(penalty, *sigmas)).diagonal()
    edges = np.cumsum([len(penalty), *map(len, sigmas)])
    return fit, columns, [share.sum() for share in np.split(gained, edges)[1:-1]]


def call(cov_params, objective):
    return objective(cov_params)


def check_against_the_plain_system(objective, solution):
    plain = build_system(solution.design, solution.moments.as_dense(solution.design))
    points = solution.roots * np.array([[1.0], [3.0], [0.01]])
    reference = jax.jit(jax.vmap(jax.value_and_grad(call), (0, None)))
    values, gradients = reference(
        points, GaussianObjective(objective.criterion, FixedSystem(plain))
    )
    axes = objective.axes()
    found = replay_of(call, (points[0], objective), axes and ("params", axes))(points, True)
    np.testing.assert_allclose(found[0], values, 1e-9)
    np.testing.assert_allclose(found[1], gradients, 1e-7, 1e-8)
    np.testing.assert_allclose(objective(points[0]), values[0], 1e-9)


@pytest.fixture(params=["pairs", "sparse", "full"])
def sparse_way(request, monkeypatch):
    """Sparse products for the smallest model, from several chunks, and each way to use them."""
    monkeypatch.setattr(design, "_LINKED_COLUMNS", 1)
    monkeypatch.setattr(design, "_LINKED", 0)
    monkeypatch.setattr(chunks, "CHUNK", 20)
    monkeypatch.setattr(collect, "_FEW_CELLS", 0)
    monkeypatch.setattr(sparse_rest, "_CELLS", 200)
    monkeypatch.setattr(sparse_rest, "_MOST_PAIRS", np.inf if request.param == "pairs" else 0)
    monkeypatch.setattr(sparse_rest, "_FULL", 0 if request.param == "full" else 1)
    return request.param


@pytest.mark.parametrize("name", MODELS)
def test_sparse_products_give_the_dense_fit_and_posterior(name, sparse_way):
    model, solution = solved(name)
    assert solution.moments.diagonal_blocks[0].sparse is not None
    fit, columns, freedom = by_dense_formulas(model, solution)
    np.testing.assert_allclose(solution.fitted, fit.fitted, atol=1e-9)
    np.testing.assert_allclose(solution.edf, fit.edf, 1e-9)
    posterior = Posterior.of(solution)
    np.testing.assert_allclose(posterior.edf()[1], freedom, atol=1e-8)
    covariance = posterior.loadings(columns, [e.members for e in model.effects]).covariance()
    weights = 1 if model.weights is None else model.weights
    np.testing.assert_allclose(covariance * weights / solution.sigma2, fit.matrix, atol=1e-9)


@pytest.mark.parametrize("criterion", [js.GCV(1.0), js.REML()], ids=["gcv", "reml"])
@pytest.mark.parametrize("name", MODELS)
def test_sparse_products_give_the_same_gradient(name, criterion, sparse_way):
    _, solution = solved(name)
    system = reduce.cheap_forms(solution.design, solution.moments, js.GCV()).cheapest
    assert (system.diagonal_blocks[0].sparse.pairs is not None) == (sparse_way == "pairs")
    check_against_the_plain_system(GaussianObjective(criterion, FixedSystem(system)), solution)


@pytest.mark.parametrize("criterion", [js.GCV(1.0), js.REML()], ids=["gcv", "reml"])
@pytest.mark.parametrize("name", MODELS)
def test_kernels_give_the_same_value_and_gradient(name, criterion):
    model, solution = solved(name)
    inputs = tuple(margin.x for term in model.terms for margin in term.margins)
    rows = Rows(inputs, tuple(effect.members for effect in model.effects), Y, model.weights)
    kernels = marginal_covariance(solution.design, solution.moments.pilot, rows)
    check_against_the_plain_system(GaussianObjective(criterion, Marginal(kernels, 0)), solution)


@pytest.mark.parametrize("criterion", [js.GCV(1.0), js.REML()], ids=["gcv", "reml"])
@pytest.mark.parametrize("name", ["intercepts", "classes"])
def test_pooled_groups_give_the_same_fit_and_gradient(name, criterion, monkeypatch):
    monkeypatch.setattr(reduce, "FEW_GROUPS", 0)
    model, solution = solved(name)
    np.testing.assert_allclose(
        solution.fitted, by_dense_formulas(model, solution)[0].fitted, 0, 1e-9
    )
    system = reduce.cheap_forms(solution.design, solution.moments, js.GCV()).cheapest
    assert system.diagonal_blocks[0].multiplicity.sum() == 24
    check_against_the_plain_system(GaussianObjective(criterion, FixedSystem(system)), solution)

"""A curve for each group, against the n x n covariance of y."""

import dense
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._fit import plan
from jaxsmooth._model import design

KNOTS = np.array([0.0, 2.0, 4.5, 7.0, 10.0])
CURVES = f"(s(t, knots={KNOTS.tolist()}) | g)"
DATA = dense.serial_data(0, 20, phi=0.0)


@pytest.fixture(scope="module")
def fit():
    return js.fit(f"y ~ s(t, knots={KNOTS.tolist()}) + {CURVES}", DATA, criterion="reml")


def curve_prior(fit, t):
    """The covariance of one group's curve."""
    line = np.c_[np.ones(len(t)), t]
    bends = fit.variances["g: s(t)"] * dense.spline_prior(t, KNOTS)
    return line @ fit.variances["g"] @ line.T + bends


def by_formulas(fit, data, noise=None, more=0.0):
    t = data["t"]
    g = data["g"]
    n = fit.n
    prior = (np.equal.outer(g, g) * curve_prior(fit, t) + more) / fit.sigma2
    prior += dense.spline_prior(t, KNOTS) / (n * np.exp(fit.params.log_lambda[0]))
    noise = np.eye(n) if noise is None else noise
    return dense.marginal(data["y"], np.c_[np.ones(n), t], prior, noise)


def agree(fit, data, expected):
    assert_allclose([fit.score, fit.edf], [expected.reml, expected.edf], rtol=1e-8)
    assert_allclose(fit.fitted, expected.fitted, atol=1e-7)
    assert_allclose(fit.predict(data).se ** 2, fit.sigma2 * expected.variances, rtol=1e-6)


def test_a_tuned_fit_is_the_dense_one_at_its_variances(fit):
    assert list(fit.variances) == ["g", "g: s(t)"] and fit.variances["g: s(t)"] > 0
    agree(fit, DATA, by_formulas(fit, DATA))
    assert_allclose(sum(fit.summary().edf.values()), fit.edf)


@pytest.mark.parametrize("criterion", ["gcv", "reml"])
def test_diagonal_blocks_lead_where_the_full_ones_do(criterion, monkeypatch):
    quick = js.fit(f"y ~ s(t, k=6) + {CURVES}", DATA, criterion=criterion)
    monkeypatch.setattr(plan, "with_diagonalized_block", lambda system: system)
    assert_allclose(quick.score, js.fit(quick.formula, DATA, criterion=criterion).score, rtol=1e-7)


def test_curves_go_with_short_groups_nesting_and_serial_noise():
    kept = DATA["t"] < np.where(DATA["g"] < 6, 2.5, 99)  # one to three rows in some
    data = {name: column[kept] for name, column in DATA.items()}
    params = js.Params(
        [-2.0], [-1.0, 2.0, -3.0, 0.5, 3.0], cholesky=[0.1, 0.0], correlation_length=[1.5]
    )
    formula = f"y ~ s(t, knots={KNOTS.tolist()}) + {CURVES} + (z | arm)"
    fit = js.fit(formula, data, noise="ar1(t | g)", params=params)
    line = np.c_[np.ones(fit.n), data["z"]]
    more = np.equal.outer(data["arm"], data["arm"]) * (line @ fit.variances["arm"] @ line.T)
    noise = dense.noise_covariance(data["t"], data["g"], fit.noise.phi)
    agree(fit, data, by_formulas(fit, data, noise, more))


def test_a_new_group_widens_by_the_variance_of_the_curves(fit):
    t = np.array([-1.0, 1.0, 5.0, 9.0, 12.0])
    population = fit.predict({"t": t}, random=False)
    new = fit.predict({"t": t, "g": -1})
    assert_allclose(new.fit, population.fit)
    assert_allclose(new.se**2 - population.se**2, curve_prior(fit, t).diagonal())
    observed = fit.predict({"t": t}, random=False, interval="prediction")
    assert_allclose(observed.se**2, new.se**2 + fit.sigma2)


def test_a_known_group_has_its_own_curve_and_derivatives(fit):
    t = np.array([1.0, 5.0, 9.0])
    step = 1e-3
    curves = [fit.curves({"t": t + s, "g": 3}, random="g").fit for s in (-step, 0, step)]
    assert_allclose(curves[1], fit.predict({"t": t, "g": 3}).fit)
    first, second = (fit.curves({"t": t, "g": 3}, random=True, derivative=d).fit for d in (1, 2))
    assert_allclose(first, (curves[2] - curves[0]) / (2 * step), atol=1e-6)
    assert_allclose(second, (curves[2] - 2 * curves[1] + curves[0]) / step**2, atol=1e-6)


def test_the_random_effects_add_up_to_the_curve_at_the_knots(fit):
    line, bend = (fit.random_effects[name] for name in ("g", "g: s(t)"))
    deviation = fit.predict({"t": KNOTS, "g": 3}).fit - fit.predict({"t": KNOTS}, random=False).fit
    assert_allclose(line.estimates[3] @ [1 + 0 * KNOTS, KNOTS] + bend.estimates[3], deviation)
    assert bend.names[2] == "t = 4.5" and bend.se.shape == (20, 5) and (bend.se > 0).all()


@pytest.mark.parametrize(("distinct", "knots"), [(5, 5), (12, 12), (40, 12)])
def test_the_default_is_every_value_up_to_twelve_knots(distinct, knots):
    data = DATA | {"t": np.arange(160) % distinct}
    params = js.Params(log_sigma=[0, 0, 0], cholesky=[0])
    fit = js.fit("y ~ (s(t) | g)", data, params=params, criterion="reml")
    assert len(fit.random_effects["g: s(t)"].names) == knots
    model = js.Model(effects=[js.curves(data["g"], js.cubic(data["t"]), 20)])
    assert_allclose(js.solve(model, data["y"], fit.params).fitted, fit.fitted, atol=1e-9)


def test_the_units_of_x_change_only_the_variances(fit):
    knots = (KNOTS * 1e4 + 3e6).tolist()
    data = DATA | {"t": DATA["t"] * 1e4 + 3e6}
    other = js.fit(f"y ~ s(t, knots={knots}) + (s(t, knots={knots}) | g)", data, criterion="reml")
    assert_allclose(other.fitted, fit.fitted, atol=1e-5)
    assert_allclose(other.variances["g: s(t)"] * 1e12, fit.variances["g: s(t)"], rtol=1e-4)


def test_batches_give_the_same_fit(fit):
    def batches():
        return ({k: v[start : start + 50] for k, v in DATA.items()} for start in range(0, 160, 50))

    other = js.fit(fit.formula, batches, criterion="reml")
    assert_allclose(other.predict(DATA).se, fit.predict(DATA).se, rtol=1e-5)
    assert_allclose(other.score, fit.score)


def test_the_array_api_agrees_traced_or_not(fit):
    t = DATA["t"]
    g = DATA["g"]

    def predicted(t, g):
        term = js.cubic(t, knots=KNOTS)
        solution = js.solve(js.Model([term], [js.curves(g, term, 20)]), DATA["y"], fit.params)
        assert solution.design.nested == (1, 0)
        new = [js.curves(np.array([3, -1]), js.cubic(t[:2]), 20)]
        return solution.predict(t[:2], effects=new), solution.standard_error(t[:2], effects=new)

    expected = fit.predict({"t": t[:2], "g": [3, -1]})
    for function in (predicted, jax.jit(predicted)):
        assert_allclose(function(t, g), [expected.fit, expected.se], rtol=1e-7)


@pytest.mark.filterwarnings("ignore:The random effects of g")
def test_each_class_of_groups_has_variances_of_its_own():
    params = js.Params(log_sigma=[0, 2] * 3 + [1, 2, 30], cholesky=[0] * 3)
    fit = js.fit("y ~ (s(t, k=5) | gr(g, by=arm))", DATA, params=params)
    assert_allclose(list(fit.variances["g: s(t)"].values()), fit.sigma2 * np.exp([-1, -2, -30]))
    sizes = np.abs(fit.random_effects["g: s(t)"].estimates).max(1)
    assert ((sizes < 1e-6) == (np.arange(20) % 3 == 2)).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: js.fit("y ~ (s(t) | g)", DATA | {"t": DATA["t"] > 5}), "three distinct.*of t"),
        (lambda: js.curves(DATA["g"], js.exponential(DATA["t"]), 20), "one cubic spline"),
        (lambda: js.curves(DATA["g"], DATA["t"], 20), "one cubic spline"),
        (lambda: js.curves(DATA["g"], js.cubic(DATA["t"], k=2), 20), "three knots"),
    ],
)
def test_what_cannot_be_a_curve_is_refused(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@pytest.mark.parametrize("layout", ["finer", "crossed", "crossed and sparse"])
def test_curves_go_with_a_finer_or_a_crossed_grouping(layout, monkeypatch):
    if "sparse" in layout:
        monkeypatch.setattr(design, "_LINKED", 0)
        monkeypatch.setattr(design, "_LINKED_COLUMNS", 1)
    rng = np.random.default_rng(3)
    h = 2 * DATA["g"] + (DATA["t"] > 5) if layout == "finer" else rng.integers(0, 9, len(DATA["g"]))
    data = DATA | {"h": h, "y": DATA["y"] + rng.normal(size=40)[h]}
    fit = js.fit(f"y ~ s(t, knots={KNOTS.tolist()}) + {CURVES} + (1 | h)", data, criterion="reml")
    assert fit.variances["h"] > 0.1
    agree(fit, data, by_formulas(fit, data, more=np.equal.outer(h, h) * fit.variances["h"]))

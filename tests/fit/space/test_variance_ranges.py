"""Variances far above the noise, heavy weights, and a Sigma near zero."""

import itertools
import warnings

import dense
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

pytestmark = pytest.mark.filterwarnings("error")


def precise(ratio, groups=20, size=10):
    """A balanced layout, with its variance and sigma2 by the analysis of variance."""
    rng = np.random.default_rng(1)
    y = ratio * rng.normal(size=(groups, 1)) + rng.normal(size=(groups, size))
    sigma2 = y.var(axis=1, ddof=1).mean()
    data = {"g": np.repeat(np.arange(groups), size), "y": y.ravel(), "x": rng.random(y.size)}
    return data, y.mean(1).var(ddof=1) - sigma2 / size, sigma2


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
@pytest.mark.parametrize("shape", [(20, 10), (100, 2), (5, 40)])
@pytest.mark.parametrize("ratio", [1e4, 1e5, 3e5])
def test_groups_that_vary_far_more_than_the_noise(ratio, shape, criterion):
    data, variance, sigma2 = precise(ratio, *shape)
    fit = js.fit("y ~ (1 | g)", data, criterion=criterion)
    se = fit.summary().coefficients["Intercept"].se
    assert_allclose([fit.variances["g"], se**2 * shape[0]], variance, rtol=0.03)
    assert_allclose(fit.sigma2, sigma2, rtol=1e-3)
    again = js.fit("y ~ (1 | g)", data, criterion=criterion, params=fit.params)
    assert_allclose(again.summary().coefficients["Intercept"].se, se, rtol=0.02)


@pytest.mark.parametrize(
    ("right", "criterion"),
    [
        *itertools.product(["s(x, k=25) + (1 | g)", "(1 | g) + (1 | h)"], ["reml", "gcv"]),
        ("x + (1 + x | g)", "reml"),
    ],
)
def test_other_terms_are_tuned_as_beside_a_fixed_factor(right, criterion):
    data, variance, _ = precise(1e4)
    rng = np.random.default_rng(2)
    h = np.arange(200) % 5
    extra = {"s": 3 * np.sin(6 * data["x"]), "x": 3 * rng.normal(size=20)[data["g"]] * data["x"]}
    data |= {"h": h, "y": data["y"] + extra.get(right[0], 2 * rng.normal(size=5)[h])}
    fixed = right.replace("(1 | g)", "C(g)").replace("(1 + x | g)", "C(g) + (0 + x | g)")
    fit, limit = (js.fit(f"y ~ {terms}", data, criterion=criterion) for terms in (right, fixed))
    assert_allclose(np.ravel(fit.variances["g"])[0], variance, rtol=0.1)
    assert_allclose(fit.sigma2, limit.sigma2, rtol=0.02)


@pytest.mark.parametrize("groups", [20, 400], ids=["plain", "pooled"])
@pytest.mark.parametrize("right", ["x + (x | g)", "x + (x || g)", "s(x, k=5) + (x | g) + (1 | a)"])
def test_large_slopes_with_groups_of_one_row(right, groups):
    """Once the effects are all but known, their covariance grows with the square of their size."""
    rng = np.random.default_rng(0)
    sizes = np.resize([6, 6, 6, 6, 1], groups)
    g = np.repeat(np.arange(groups), sizes)
    x = np.concatenate([*map(np.arange, sizes)]) * 1.0
    effects = rng.normal(size=(groups, 2))[g]
    noise = rng.normal(size=len(g))
    signal = effects[:, 0] + (effects[:, 0] + effects[:, 1]) * x + rng.normal(size=4)[g % 4]
    data = {"x": x, "g": g, "a": g % 4}
    mild, large = (
        js.fit(f"y ~ {right}", data | {"y": signal * size + noise}, criterion="reml")
        for size in (3e3, 3e4)
    )
    assert_allclose(large.variances["g"], 100 * mild.variances["g"], rtol=0.01)
    assert_allclose([large.sigma2, large.edf], [mild.sigma2, mild.edf], rtol=2e-3)


def test_gcv_leaves_the_flat_on_which_slopes_are_as_good_as_fixed():
    """The first descent can end anywhere on that flat, as the order of the rows decides.

    For about one order in 400, rounding error there is deeper than the true minimum. The fit must
    then warn.
    """
    data = precise(1e4)[0]
    rng = np.random.default_rng(2)
    data["y"] = data["y"] + 3 * rng.normal(size=20)[data["g"]] * data["x"]
    warned = 0
    for _ in range(20):
        order = rng.permutation(200)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            fit = js.fit("y ~ x + (x | g)", {name: column[order] for name, column in data.items()})
        is_sound = 3 < fit.variances["g"][1, 1] < 27  # 9 in truth
        assert is_sound == (not caught)
        warned += bool(caught)
    assert warned <= 2


def test_the_same_in_a_batch():
    draws = [precise(ratio) for ratio in (1.0, 1e4, 1e5, 1e8)]
    model = js.Model(effects=[js.intercepts(draws[0][0]["g"], 20)])
    found = jax.jit(jax.vmap(lambda y: js.tune(model, y)))(np.stack([d["y"] for d, *_ in draws]))
    assert found.status.tolist() == [js.Status.OK] * 3 + [js.Status.IMPRECISE]
    assert_allclose(found.covariances[0].ravel()[1:], [draw[1] for draw in draws[1:]], rtol=0.01)


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
def test_beyond_the_bound_both_variances_hold_with_a_warning(criterion, tmp_path):
    data, variance, sigma2 = precise(1e8)
    with pytest.warns(UserWarning, match="noise is so faint"):
        fit = js.fit("y ~ (1 | g)", data, criterion=criterion)
    assert_allclose([fit.variances["g"], fit.sigma2], [variance, sigma2], rtol=0.01)
    fit.save(tmp_path / "fit")
    se = js.load(tmp_path / "fit").summary().coefficients["Intercept"].se
    assert_allclose(se, (variance / 20) ** 0.5, rtol=0.1)


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
def test_a_response_that_is_constant_within_groups_gives_the_t_test(criterion):
    means = np.random.default_rng(0).normal(size=20)
    g = np.arange(200) // 10
    with pytest.warns(UserWarning, match="y is constant within the groups of g"):
        fit = js.fit(
            "y ~ arm + (1 | g)", {"y": means[g], "g": g, "arm": g >= 10}, criterion=criterion
        )
    expected = (means.reshape(2, 10).var(axis=1, ddof=1).sum() / 10) ** 0.5
    assert_allclose(fit.summary().coefficients["arm[True]"].se, expected, rtol=0.04)


def weighted(weight, count):
    rng = np.random.default_rng(1)
    g = np.arange(200) // 10
    w = np.ones(200)
    x = rng.random(200)
    w[: 30 * count : 30] = weight
    y = np.sin(6 * x) + rng.normal(0, 0.5, 20)[g] + rng.normal(0, 0.3, 200) / np.sqrt(w)
    return {"x": x, "g": g, "y": y, "w": w}


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
@pytest.mark.parametrize("count", [1, 3])
def test_heavy_weights_pin_their_rows_and_no_more(count, criterion):
    mild, heavy = (
        js.fit("y ~ s(x) + (1 | g)", weighted(weight, count), weights="w", criterion=criterion)
        for weight in (1e6, 1e11)
    )
    assert_allclose([heavy.variances["g"], heavy.edf], [mild.variances["g"], mild.edf], rtol=5e-3)


@pytest.mark.parametrize("right", ["s(x)", "x + (1 | g)", "s(x) + (1 | g)"])
@pytest.mark.parametrize("weight", [1e14, 1e16, 1e20])
def test_weights_beyond_the_arithmetic_are_never_silent(weight, right):
    with pytest.raises((UserWarning, ValueError), match="weights"):
        js.fit(f"y ~ {right}", weighted(weight, 1), weights="w")
    params = js.Params([-9.0] * right.count("s("), [-1.0] * right.count("|"))
    with pytest.raises((UserWarning, ValueError), match="weights"):
        js.fit(f"y ~ {right}", weighted(weight, 1), weights="w", params=params)


def test_a_variance_that_gcv_sends_to_infinity_is_named():
    codes = np.arange(80) % 2
    seen = 0
    for seed in range(25):
        rng = np.random.default_rng(seed)
        x = rng.random(80)
        y = np.sin(6 * x) + codes * rng.choice([0.3, 1, 3]) + 0.3 * rng.normal(size=80)
        found = js.tune(js.Model([js.cubic(x, k=3)], [js.intercepts(codes, 2)]), y)
        assert (found.limits.log_sigma == -1) == (found.covariances[0].item() > 1e3)
        if found.limits.log_sigma == -1:
            seen += 1
            with pytest.warns(UserWarning, match="vast variance for g"):
                js.fit("y ~ s(x, k=3) + (1 | g)", {"x": x, "y": y, "g": codes})
    assert seen


@pytest.mark.parametrize("log_sigma", [-25.0, -40.0, -200.0])
@pytest.mark.parametrize(
    ("correlated", "origin"), [(True, 0), (True, 2015), (False, 0), (False, 5)]
)
def test_slopes_with_a_vanishing_sigma_are_fixed_effects(correlated, origin, log_sigma):
    x, codes, y = dense.grouped_data(0, n=80)
    x = x + origin
    model = js.Model([js.linear(x)], [js.slopes(codes, x, 7, correlated=correlated)])
    found = js.solve(model, y, js.Params(log_sigma=[log_sigma] * 2, cholesky=[0.3] * correlated))
    columns = dense.indicators(codes, 7, np.c_[np.ones(80), x - origin])
    assert_allclose(found.edf, np.linalg.matrix_rank(columns), atol=2e-3)
    assert_allclose(found.fitted, columns @ np.linalg.lstsq(columns, y)[0], atol=2e-3)

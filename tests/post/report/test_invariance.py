"""The same data in another form give the same fit, tables and comparisons."""

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

SMOOTH = "s(x, knots=[0, 0.2, 0.4, 0.6, 0.8, 1])"
SMALL = f"{SMOOTH} + arm + z + (1 | g)"
LARGE = f"({SMOOTH} + z) * arm + (1 | g)"
SEEDS = [0, 1, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(2, 8))]
pytestmark = pytest.mark.filterwarnings("ignore:.*Laplace")


def sample(seed):
    data = pd.DataFrame(dense.family_data(seed, n=150, groups=15))
    return data.assign(y=np.log(data.amount), repeats=1 + data.trials % 3, visit=data.index // 15)


def report(response, data, criterion, terms=(SMALL, LARGE), **options):
    """Numbers that depend neither on the form of the rows nor on the coding of the columns."""
    small, large = (
        js.fit(f"{response} ~ {one}", data, criterion=criterion, **options) for one in terms
    )
    tests = large.tests()
    numbers = {
        "edf": [small.edf, large.edf],
        "variance": [large.variances["g"] / large.sigma2],
        "statistic": tests.statistic,
        "df": tests.df,
        "inverse df_residual": 1 / tests.df_residual,
    }
    if criterion == "ml":
        table = js.compare(small, large)
        numbers["comparison"] = [table.statistic[1], table.df[1], table.p[1]]
    return numbers


def assert_same(found, expected):
    for name, numbers in expected.items():
        assert np.isfinite(numbers).all(), name
        assert_allclose(found[name], numbers, rtol=2e-3, atol=2e-4, err_msg=name)


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("criterion", ["reml", "ml"])
@pytest.mark.parametrize(
    ("response", "family"),
    [("binary", "binomial"), ("count", "poisson"), ("clumped", "negative_binomial")],
)
def test_weights_are_repeated_rows(response, family, criterion, seed):
    data = sample(seed)
    repeated = data.loc[data.index.repeat(data.repeats)]
    weighted = report(response, data, criterion, family=family, weights="repeats")
    assert_same(weighted, report(response, repeated, criterion, family=family))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("criterion", ["gcv", "reml", "ml"])
def test_binomial_counts_are_their_rows(criterion, seed):
    data = sample(seed)
    rows = data.loc[data.index.repeat(data.trials)]
    rows = rows.assign(success=rows.groupby(level=0).cumcount() < rows.successes)
    counts = report("successes", data, criterion, family="binomial", trials="trials")
    assert_same(counts, report("success", rows, criterion, family="binomial"))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("criterion", ["gcv", "reml", "ml"])
def test_batches_are_the_frame(criterion, seed):
    data = sample(seed)
    batches = report("y", lambda: iter([data[:41], data[41:]]), criterion, weights="w")
    assert_same(batches, report("y", data, criterion, weights="w"))


@pytest.mark.parametrize("seed", SEEDS)
@pytest.mark.parametrize("criterion", ["reml", "ml"])
@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {}),
        ("y", {"noise": "variance(arm) + ar1(visit | g)"}),
        ("amount", {"family": "gamma"}),
        ("count", {"family": "poisson"}),
    ],
)
def test_units_origins_labels_and_order_change_nothing(response, options, criterion, seed):
    data = sample(seed)
    changed = data.assign(
        x=2000 + 10 * data.x,
        z=1e-3 * data.z - 5,
        y=1e4 * data.y + 1e6,
        amount=1e-3 * data.amount,
        visit=7 * data.visit + 100,
        g="id" + (99 - data.g).astype(str),
        arm=data.arm.map({"a": "r", "b": "p", "c": "q"}),
    ).sample(frac=1, random_state=seed)
    smooth = "s(x, knots=[2000, 2002, 2004, 2006, 2008, 2010])"
    terms = [one.replace(SMOOTH, smooth) for one in (SMALL, LARGE)]
    found = report(response, changed, criterion, terms, **options)
    expected = report(response, data, criterion, **options)
    del expected["inverse df_residual"]  # which, as in lmerTest, depend a little on the coding
    assert_same(found, expected)


@pytest.mark.parametrize("response", ["successes", "cbind(successes, trials - successes)"])
def test_rows_without_trials_are_left_out(response, tmp_path):
    data = sample(0)
    data.loc[(data.g == 3) | (data.x > 0.9), ["successes", "trials"]] = 0
    options = {"family": "binomial", "criterion": "ml"}
    options |= {"trials": "trials"} if response == "successes" else {}
    formula = f"{response} ~ s(x, k=6) + (1 | g)"
    js.fit(formula, data, **options).save(tmp_path / "fit.zip")
    fit = js.load(tmp_path / "fit.zip")
    without = js.fit(formula, data[data.trials > 0], **options)
    assert_allclose([fit.n, fit.bic, fit.edf], [without.n, without.bic, without.edf], rtol=1e-9)
    assert_allclose(fit.fitted, without.predict(data).fit, rtol=1e-9)
    empty = (data.trials == 0).to_numpy()
    assert (fit.simulate(2)[:, empty] == 0).all() and np.isinf(fit.noise.sd[empty]).all()
    assert "or without trials" in str(fit.summary())


def test_successes_without_trials_are_still_refused():
    data = sample(0)
    data.loc[5, ["successes", "trials"]] = 2, 0
    with pytest.raises(ValueError, match=r"in row 5 .* more successes"):
        js.fit("successes ~ x", data, family="binomial", trials="trials")


def test_a_column_called_intercept_is_like_any_other():
    data = sample(0).assign(Intercept=lambda frame: frame.z)
    named, plain = (js.fit(f"y ~ {z} + ({z} | g)", data) for z in ("Intercept", "z"))
    assert named.coefficients().names == ("Intercept", "Intercept_")
    assert list(named.summary().coefficients.values()) == list(
        plain.summary().coefficients.values()
    )
    assert len(set(named.variance_intervals().names)) == 4
    assert_allclose(named.tests().p, plain.tests().p)


@pytest.mark.parametrize("criterion", ["gcv", "reml", "ml"])
@pytest.mark.parametrize(("response", "family"), [("y", "gaussian"), ("count", "poisson")])
def test_each_row_of_the_summary_is_a_row_of_the_coefficients(response, family, criterion):
    fit = js.fit(f"{response} ~ z + (z | g)", sample(0), family=family, criterion=criterion)
    table = fit.coefficients()
    row = next(line for line in str(fit.summary()).splitlines() if line.startswith("z "))
    estimate, se, df = map(float, row.split()[1:4])
    assert_allclose([estimate, se, df], [table.estimate[1], table.se[1], table.df[1]], rtol=1e-3)

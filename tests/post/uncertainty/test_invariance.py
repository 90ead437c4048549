"""Intervals depend on the data, and not on the form in which they come."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.special import expit

import jaxsmooth as js

pytestmark = pytest.mark.filterwarnings("ignore:.*Laplace")
# These knots do not move with the weights or the order of the rows.
SMOOTH = "s(x, knots=[0, 0.3, 0.7, 1])"
AT = {"x": np.array([0.1, 0.5, 0.9]), "arm": "b"}
CLOSE = 5e-3  # of an interval's width


def trial(seed, groups=10, visits=6):
    rng = np.random.default_rng(seed)
    g, t = np.divmod(np.arange(groups * visits), visits)
    x = rng.permutation(np.linspace(0, 1, len(g)))
    level, slope = rng.normal(size=(2, groups))[:, g]
    eta = np.sin(5 * x) + 0.8 * level
    trials = rng.integers(3, 9, len(g))
    columns = {"g": g, "t": t, "x": x, "arm": rng.choice([*"abc"], len(g)), "trials": trials}
    return pd.DataFrame(columns).assign(
        y=eta + 2 * slope * (x - 0.5) + rng.normal(0, 0.3, len(g)),
        successes=rng.binomial(trials, expit(eta)),
        count=rng.poisson(4 * np.exp(eta) * rng.gamma(4, 1 / 4, len(g))),
        w=rng.integers(1, 4, len(g)),
    )


def limits(fit, at=AT):
    """Of the variances, and of the conditional and the full intervals of a curve."""
    options = ({"uncertainty": kind, "scale": "link"} for kind in ("conditional", "full"))
    variances = fit.variance_intervals()
    curves = [fit.curves(at, **kind) for kind in options]
    found = {"variances": np.array([variances.lower, variances.estimate, variances.upper])}
    for kind, curve in zip(("conditional", "full"), curves, strict=True):
        found[kind] = np.array([curve.lower, curve.fit, curve.upper])
    for numbers in found.values():
        assert np.isfinite(numbers).all() and (np.diff(numbers, axis=0) >= 0).all()
    return found


def assert_same(found, expected):
    for kind, numbers in expected.items():
        errors = (found[kind] - numbers) / (numbers[2] - numbers[0])
        assert_allclose(errors, 0, atol=CLOSE, err_msg=kind)


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("successes", {"family": "binomial", "trials": "trials", "criterion": "reml"}),
        ("count", {"family": "poisson", "criterion": "ml"}),
        ("count", {"family": "negative_binomial", "criterion": "reml"}),
    ],
)
@pytest.mark.parametrize("seed", [0])
def test_weights_are_repeated_rows(seed, response, options):
    data = trial(seed)
    formula = f"{response} ~ {SMOOTH} + arm + (1 | g)"
    weighted = js.fit(formula, data, weights="w", **options)
    repeated = js.fit(formula, data.loc[data.index.repeat(data.w)], **options)
    assert_same(limits(weighted), limits(repeated))


@pytest.mark.parametrize("criterion", ["reml", "ml"])
@pytest.mark.parametrize("seed", [0])
def test_binomial_counts_are_their_rows(seed, criterion):
    data = trial(seed)
    formula = f"successes ~ {SMOOTH} + arm + (1 | g)"
    rows = data.loc[data.index.repeat(data.trials)]
    rows = rows.assign(successes=1 * (rows.groupby(level=0).cumcount() < rows.successes))
    counts = js.fit(formula, data, family="binomial", trials="trials", criterion=criterion)
    assert_same(
        limits(counts), limits(js.fit(formula, rows, family="binomial", criterion=criterion))
    )


@pytest.mark.parametrize("criterion", ["gcv", "ml"])
@pytest.mark.parametrize("seed", [0])
def test_batches_are_the_frame(seed, criterion):
    data = trial(seed)
    formula = f"y ~ {SMOOTH} + arm + (x | g)"
    whole, parts = (
        js.fit(formula, source, weights="w", criterion=criterion)
        for source in (data, lambda: (data[start : start + 25] for start in (0, 25, 50)))
    )
    assert_same(limits(parts), limits(whole))


@pytest.mark.parametrize("noise", [None, "ar1(t | g) + variance(x)"])
@pytest.mark.parametrize("seed", [0])
def test_units_change_only_the_units(seed, noise):
    data = trial(seed, visits=8)
    formula = "y ~ s(x, k=5) + arm + (x | g)"
    expected = limits(js.fit(formula, data, noise=noise, criterion="reml"))
    scaled = data.assign(y=1e4 * data.y + 1e6, x=data.x / 50, t=data.t / 4 + 2000)
    found = limits(js.fit(formula, scaled, noise=noise, criterion="reml"), AT | {"x": AT["x"] / 50})
    for kind in ("conditional", "full"):
        found[kind] = (found[kind] - 1e6) / 1e4
    # The two sds, their correlation and sigma; then phi, and the slope of the log sd.
    variances = found["variances"]
    variances /= [1e4, 50e4, 1, 1e4, 1, 50][: variances.shape[1]]
    variances[:, 4:5] = np.sign(variances[:, 4:5]) * np.abs(variances[:, 4:5]) ** (1 / 4)
    assert_same(found, expected)


@pytest.mark.parametrize(
    ("response", "options"),
    [("y", {"criterion": "reml"}), ("count", {"family": "poisson", "criterion": "ml"})],
)
@pytest.mark.parametrize("seed", [0])
def test_origins_and_codings_change_nothing(seed, response, options):
    data = trial(seed)
    expected = limits(js.fit(f"{response} ~ x * arm + (x | g)", data, **options))
    moved = data.assign(x=data.x + 2000, g=[f"id {7 * g % 10}" for g in data.g])[::-1]
    recoded = js.fit(f"{response} ~ C(arm, ref='c') * x + (x | g)", moved, **options)
    found = limits(recoded, AT | {"x": AT["x"] + 2000})
    for each in (found, expected):  # the intercept's sd and correlation are those at x = 0
        each["variances"] = each["variances"][:, 1::2]
    assert_same(found, expected)

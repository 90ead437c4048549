"""Families in `js.fit`: reading the response, refusals, and separation."""

import re
import warnings

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

DATA = dense.family_data(3)
N = len(DATA["x"])
Y = DATA["binary"]
RIGHT = "s(x, k=6) + arm + (1 | g)"


def fit_to(y, right=RIGHT, family="binomial", data=DATA, **options):
    return js.fit(f"y ~ {right}", data | {"y": y}, family=family, **options)


def spoilt(column, row, value):
    return np.where(np.arange(N) == row, value, DATA[column])


@pytest.fixture(scope="module")
def binary():
    return fit_to(Y)


@pytest.mark.parametrize(
    ("y", "success", "flipped"),
    [
        (Y * 1.0, "'1'", False),
        (np.where(Y, "yes", "no"), "'yes'", False),
        (np.where(Y, "alive", "dead"), "'dead'", True),
        (pd.Categorical(np.where(Y, "alive", "dead"), ["dead", "lost", "alive"]), "'alive'", False),
        (np.where(Y, "Yes", "no"), "'Yes'", False),
        (pd.Categorical(Y + 1), "'2'", False),
        (pd.Categorical(Y * 1, [1, 0]), "'0'", True),
        (pd.array(Y, "boolean"), "'True'", False),
    ],
)
def test_every_spelling_of_a_binary_response(binary, y, success, flipped):
    fit = fit_to(y)
    assert f"binomial, logit link; success is {success}" in str(fit.summary())
    assert_allclose(fit.fitted, abs(flipped - binary.fitted), atol=1e-7)
    assert_allclose(fit.residuals, (1 - 2 * flipped) * (Y - binary.fitted), atol=1e-7)


@pytest.mark.parametrize(
    ("failure", "message"), [("", "empty text"), ("NA", "missing value"), ("Yes", "only by case")]
)
def test_doubtful_labels_of_a_response_warn(failure, message):
    with pytest.warns(UserWarning, match=f"Column 'y'.*{message}"):
        fit_to(np.where(Y, "yes", failure), "x")


def test_weights_that_add_up_to_one_warn():
    with pytest.warns(UserWarning, match="add up to only 1 for 180 rows"):
        fit_to(Y, "x", weights=np.full(N, 1 / N))


def test_any_frame_may_hold_text_with_gaps(frame):
    text = ["yes" if y else "no" for y in Y]
    text[4] = None
    with pytest.warns(UserWarning, match="Dropped 1 of"):
        fit = js.fit("y ~ x", frame({"x": DATA["x"], "y": text}), family="binomial")
    expected = fit_to(Y, "x", weights=1.0 * (np.arange(N) != 4))
    assert_allclose(np.delete(fit.fitted, 4), np.delete(expected.fitted, 4), rtol=1e-9)
    assert np.isnan(fit.fitted[4]) and 0 < expected.fitted[4] < 1


@pytest.mark.parametrize("criterion", ["reml", "ml", "gcv"])
def test_trials_and_weights_are_repeated_rows(criterion):
    trials = DATA["trials"]
    successes = DATA["successes"]
    right = f"s(x, knots={np.linspace(0, 1, 6).tolist()}) + (1 | g)"
    rows = np.repeat(np.arange(N), trials)
    within = np.arange(len(rows)) - (trials.cumsum() - trials)[rows]
    each = {name: DATA[name][rows] for name in "xg"}
    single = fit_to(within < successes[rows], right, data=each, criterion=criterion)
    counted = fit_to(successes, right, trials=trials, criterion=criterion)
    twice = {name: np.tile(DATA[name], 2) for name in "xg"}
    weights = np.r_[successes, trials - successes]
    weighted = fit_to(np.arange(2 * N) < N, right, data=twice, weights=weights, criterion=criterion)
    assert_allclose(counted.fitted[rows], single.fitted, rtol=1e-4)
    assert_allclose(weighted.fitted[:N], counted.fitted, rtol=1e-4)
    assert_allclose(counted.residuals, successes / trials - counted.fitted)


def test_the_doors_agree_and_the_order_of_the_rows_does_not_matter():
    order = np.random.default_rng(0).permutation(N)
    offset = np.log(DATA["time"])
    shuffled = {name: column[order] for name, column in DATA.items()}
    formula = "clumped ~ s(x, k=6) + offset(log(time)) + (1 | g)"
    fit = js.fit(formula, shuffled, family="negative_binomial")
    terms = [js.cubic(DATA["x"], k=6)]
    effects = [js.intercepts(DATA["g"], 18)]
    model = js.Model(terms, effects, offset=offset, family=js.NegativeBinomial())
    solution = js.tune(model, DATA["clumped"])
    assert_allclose(fit.fitted, solution.fitted[order], rtol=1e-5)
    assert_allclose([fit.score, fit.dispersion], [solution.score, solution.dispersion], rtol=1e-5)
    curve = fit.curves({"x": DATA["x"][:4]})
    assert_allclose(curve.fit, np.exp(solution.eta - offset)[:4], rtol=1e-5)
    assert_allclose(curve.se, solution.standard_error(DATA["x"][:4]), rtol=1e-5)


def test_a_gamma_fit_does_not_depend_on_the_units():
    usual, tiny = (fit_to(DATA["amount"] * unit, family="gamma") for unit in (1, 1e-30))
    assert_allclose(tiny.fitted * 1e30, usual.fitted, rtol=1e-6)
    assert_allclose(tiny.dispersion, usual.dispersion, rtol=1e-6)
    heavy = fit_to(DATA["amount"], family="gamma", weights=np.full(N, 1e7))
    assert_allclose(heavy.dispersion, 1e7 * usual.dispersion, rtol=1e-5)


def test_a_negative_binomial_without_clumps_is_poisson():
    y = np.round(np.exp(2 + np.sin(6 * DATA["x"])))
    fit, poisson = (fit_to(y, family=name) for name in ("negative_binomial", "poisson"))
    assert fit.converged and fit.dispersion < 1e-12
    assert_allclose(fit.log_likelihood, poisson.log_likelihood, rtol=1e-10)
    assert "no more than Poisson's" in str(fit.summary())


@pytest.mark.parametrize("criterion", ["reml", "ml"])
def test_vast_counts_have_the_variance_of_their_groups(criterion):
    effects = np.random.default_rng(0).normal(size=18)
    y = np.round(1e8 * np.exp(DATA["x"] + effects[DATA["g"]]))
    fit = fit_to(y, "x + (1 | g)", "poisson", criterion=criterion)
    assert fit.converged
    assert_allclose(fit.variances["g"], effects.var(ddof=int(criterion == "reml")), rtol=1e-4)


def test_a_table_with_a_row_for_each_arm():
    table = js.fit(
        "k ~ arm", {"arm": [*"ab"], "k": [10, 20]}, family="binomial", trials=50
    ).coefficients()
    assert_allclose(table.estimate[1], np.log(20 / 30 / (10 / 40)), rtol=1e-7)
    assert_allclose(table.se[1] ** 2, 1 / 10 + 1 / 40 + 1 / 20 + 1 / 30, rtol=1e-7)


def test_rows_without_trials_add_nothing():
    kept = np.arange(N) % 7 > 0
    y = DATA["successes"] * kept
    trials = DATA["trials"] * kept
    fit, expected = (fit_to(y, "x + (1 | g)", trials=trials, weights=w) for w in (None, 1.0 * kept))
    assert_allclose(fit.fitted, expected.fitted, rtol=1e-6)
    assert_allclose(fit.log_likelihood, expected.log_likelihood, rtol=1e-9)
    assert (fit.whitened_residuals[~kept] == 0).all()


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (spoilt("count", 7, -1), {"family": "poisson"}, "'y' is -1 in row 7 .* cannot be negative"),
        (spoilt("count", 9, 2.5), {"family": "negative_binomial"}, "'y' is 2.5 in row 9 .* whole"),
        (spoilt("amount", 3, 0), {"family": "gamma"}, "'y' is 0 in row 3 .* must be positive"),
        (spoilt("successes", 5, 9), {"trials": "trials"}, "'y' is 9 in row 5 .* more successes"),
        (spoilt("successes", 5, 0.5), {"trials": "trials"}, "row 5 .* not their share"),
        (Y, {"trials": spoilt("trials", 8, -2)}, "'trials=' is -2 in row 8"),
        (Y, {"trials": "w"}, "'w' is .* in row 0 .* whole number"),
        (0 * Y, {"trials": 0}, "zero in every row"),
        (Y, {"trials": "size"}, "no column 'size'"),
        (spoilt("binary", 6, 2), {}, "'y' is 2 in row 6 .* give trials="),
        (np.array(["no", "yes", "Yes"])[spoilt("binary", 11, 2)], {}, "'y' is 'Yes' in row 11"),
        (np.full(N, "yes"), {}, "only one level"),
        (np.where(Y, "yes", "no"), {"family": "poisson"}, "'y' must hold numbers"),
        (Y, {"noise": "ar1(x | g)"}, 'noise=.* cannot go with family="binomial"'),
        (Y, {"family": "beta"}, "family must be 'gaussian' or 'binomial'"),
        (Y, {"family": "poisson", "link": "logit"}, "link must be 'log'"),
        (Y, {"family": "gaussian", "link": "log"}, "link must be 'identity'"),
        (Y, {"family": "poisson", "trials": "trials"}, "trials= goes with"),
        (Y, {"alpha": 1.4}, "REML has none"),
        (Y, {"family": js.Binomial()}, "go with Model and tune"),
        (Y, {"criterion": "ubre", "sigma2": 1}, "for Gaussian noise"),
        (DATA["amount"], {"family": "gamma", "criterion": "gcv"}, 'not for family="gamma"'),
        (Y, {"right": "(1 | row)", "data": {"row": np.arange(N)}}, "single row"),
    ],
)
def test_bad_input_is_named(y, options, message):
    with pytest.raises(ValueError, match=message):
        fit_to(y, **options)


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_bad_row_is_counted_in_the_frame_as_it_was_given():
    with pytest.raises(ValueError, match="is -1 in row 7 "):
        fit_to(spoilt("count", 7, -1), family="poisson", data=DATA | {"x": spoilt("x", 2, np.nan)})


def test_batches_are_refused_by_name():
    with pytest.raises(ValueError, match=r'family="poisson" cannot be fitted from batches'):
        js.fit("count ~ x", lambda: iter([DATA]), family="poisson")


@pytest.mark.parametrize("criterion", ["reml", "ml"])
@pytest.mark.parametrize(
    ("y", "right", "family", "message"),
    [
        (Y & (DATA["arm"] != "b"), RIGHT, "binomial", "of arm cannot.*no events where arm is 'b'"),
        (
            Y | (DATA["arm"] == "a"),
            RIGHT,
            "binomial",
            "of arm cannot.*only events where arm is 'a'",
        ),
        (DATA["count"] * (DATA["arm"] != "c"), RIGHT, "poisson", "of arm cannot.* arm is 'c'"),
        (DATA["z"] > 0, "z", "binomial", "of z cannot"),
        (abs(DATA["x"] - 0.5) < 0.25, "s(x, k=8)", "binomial", r"of s\(x\) cannot"),
        (DATA["g"] % 2, "(1 | g)", "binomial", "of the random effect of g cannot"),
        (0 * Y, "1", "poisson", "of Intercept cannot"),
    ],
    ids=["level", "reference", "counts", "line", "curve", "groups", "nothing"],
)
def test_separation_is_a_warning_that_names_the_term(y, right, family, message, criterion):
    with warnings.catch_warnings(record=True) as given:
        warnings.simplefilter("always")
        fit = fit_to(y, right, family, criterion=criterion)
    assert re.search(f"Separation.*{message}", str(given[0].message))
    table = fit.coefficients()
    assert np.isfinite([*fit.fitted, fit.score, *table.se, *table.p]).all()
    assert "Separation" in str(fit.summary())


@pytest.mark.parametrize("criterion", ["reml", "ml"])
def test_a_level_without_events_leaves_the_other_estimates_sound(criterion):
    right = "z + arm + (1 | g)"
    others = DATA["arm"] != "c"
    with pytest.warns(UserWarning, match="Separation"):
        whole = fit_to(Y & others, right, criterion=criterion).coefficients()
    rest = fit_to(Y, right, weights=1.0 * others, criterion=criterion).coefficients()
    assert_allclose([whole.estimate[:3], whole.se[:3]], [rest.estimate, rest.se], rtol=1e-4)
    assert whole.p[3] > 0.9


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_a_steep_curve_is_not_separation(link):
    x = np.linspace(-30, 30, 1500)
    assert fit_to(
        x > np.random.default_rng(0).logistic(size=1500), "x", data={"x": x}, link=link
    ).converged

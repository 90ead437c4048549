"""The sign of phi follows the grid of the visits, in any unit of time."""

import dense
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js
from jaxsmooth._model.noise.series import link_rows

SUBJECT, VISIT = np.divmod(np.arange(160), 8)
MONTHS = (np.datetime64("2024-01") + VISIT).astype("M8[D]")
UNEVEN = np.random.default_rng(0).uniform(0.2, 2, (20, 8)).cumsum(1).ravel()
FORMULA = "y ~ 1 + (1 | g)"
SERIAL = "ar1(t | g)"


def response(phi, seed=0, visit=VISIT):
    """With the correlation phi from one visit to the next."""
    rng = np.random.default_rng(seed)
    noise = np.linalg.cholesky(dense.noise_covariance(visit, SUBJECT, phi)) @ rng.normal(size=160)
    return noise + 0.5 * rng.normal(size=20)[SUBJECT]


def fit_to(y, t, **options):
    return js.fit(FORMULA, {"y": y, "t": t, "g": SUBJECT}, noise=SERIAL, **options)


@pytest.mark.parametrize(
    ("gaps", "step"),
    [
        ([1] * 8 + [2, 3], 1),
        ([1, 2, 3] * 4, 1),
        ([2, 3] * 5, 1),
        ([2] * 18 + [3, 1], 2),
        ([28] * 16 + [29, 27, 56], 28),
        ([31, 29, 31, 30, 31, 30, 31, 61, 31], 31),
        ([3, 4, 4, 5, 4] * 2, 4),
        ([11, 17, 40, 23, 59, 7, 33], None),
    ],
)
def test_the_step_is_that_of_the_visits_in_any_unit(gaps, step):
    for unit, origin in [(1, 0), (2, 5), (0.1, 2000), (1 / 7, -3), (86400, 1.7e9)]:
        t = origin + unit * np.cumsum([0.0, *gaps])
        spacing = link_rows(t, None, np.ones(len(t), bool)).spacing
        assert spacing.signed == (step is not None)
        assert step is None or spacing.step / unit == pytest.approx(step)


@pytest.mark.parametrize("phi", [-0.6, 0.6])
@pytest.mark.parametrize("late", [0, 1 / 7])
def test_the_unit_and_origin_of_time_leave_the_likelihood(phi, late):
    y = response(phi)
    weeks = VISIT + late * (np.arange(160) == 3)
    expected = fit_to(y, weeks)
    assert np.sign(expected.noise.phi) == np.sign(phi)
    dates = np.datetime64("2024-03-01") + (7 * weeks).round().astype("m8[D]")
    for t, unit in [(7 * weeks, 7), (2 * weeks, 2), (weeks / 10 + 1990, 0.1), (dates, 7)]:
        found = fit_to(y, t)
        assert_allclose(found.log_likelihood, expected.log_likelihood, atol=1e-6)
        assert_allclose(
            found.params.correlation_length / unit, expected.params.correlation_length, 1e-3
        )
        assert_allclose(fit_to(y, t, params=found.params).score, found.score)


def test_a_missed_month_keeps_the_sign_of_the_dense_model():
    month = VISIT + (VISIT > 4) * (SUBJECT % 2)
    y = response(-0.6, visit=month)
    dates = (np.datetime64("2024-01") + month).astype("M8[D]")
    fit = fit_to(y, dates)
    sizes = dense.noise_covariance(dates.astype(float), SUBJECT, abs(fit.noise.phi))
    noise = sizes * (-1.0) ** np.subtract.outer(month, month)
    prior = np.equal.outer(SUBJECT, SUBJECT) * np.exp(-fit.params.log_sigma[0])
    assert_allclose(fit.score, dense.marginal(y, np.ones((160, 1)), prior, noise, 1.0).reml)
    assert_allclose(fit.log_likelihood, fit_to(y, month).log_likelihood, atol=0.5)
    assert "changes sign every" in str(fit.summary())


@pytest.mark.parametrize("gap", [2, 28])
def test_a_late_visit_never_decides_the_sign(gap):
    y = response(0.6)
    for row in range(7, 160, 32):
        table = fit_to(y, gap * VISIT + (np.arange(160) == row)).variance_intervals()
        assert 0.3 < table.lower[-1] ** gap < table.upper[-1] ** gap < 0.9 and table.lower[-1] > 0


def test_a_slight_negative_correlation_between_months_is_found():
    y = response(-0.1, seed=3)
    expected = fit_to(y, VISIT)
    assert -0.2 < expected.noise.phi < -0.02
    assert_allclose(fit_to(y, MONTHS).log_likelihood, expected.log_likelihood, atol=0.1)


def test_an_interval_holds_both_signs_if_few_gaps_tell_them_apart():
    """One gap in seven is one step, and the others are two."""
    t = (2 * VISIT - (VISIT == 7))[:24]
    data = {"y": response(0.6, seed=16)[:24], "t": t, "g": SUBJECT[:24]}
    fit = js.fit("y ~ 1", data, noise=SERIAL)
    mirror, white = (
        js.fit("y ~ 1", data, noise=SERIAL, params=js.Params(correlation_length=length)).score
        for length in (-fit.params.correlation_length, [0.0])
    )
    assert mirror < fit.score + 3.84 < white
    table = fit.variance_intervals()
    assert table.lower[-1] < -abs(fit.noise.phi) and table.upper[-1] > abs(fit.noise.phi)


def test_traced_times_give_the_dense_score_in_any_unit():
    y = response(-0.6)
    ones = np.ones((160, 1))

    @jax.jit
    def score(t, length):
        model = js.Model([], noise=[js.ar1(t, SUBJECT)])
        return js.score(model, y, js.Params(correlation_length=length))

    noise = dense.noise_covariance(VISIT, SUBJECT, -np.exp(-1 / 2))
    expected = dense.marginal(y, ones, 0 * noise, noise, 1.0).reml
    for unit in (2.0, 0.1):
        assert_allclose(score(unit * VISIT + 5, np.array([-2 * unit])), expected)


@pytest.mark.slow
def test_traced_times_give_the_plain_fit_in_any_unit():
    y = response(-0.6)

    def tuned(t):
        solution = js.tune(js.Model([js.linear(VISIT)], noise=[js.ar1(t, SUBJECT)]), y)
        return solution.score, solution.noise.phi

    score, phi = tuned(1.0 * VISIT)
    assert phi < 0
    traced = jax.jit(tuned)
    for unit in (2.0, 0.1):
        for found in (tuned(unit * VISIT + 5), traced(unit * VISIT + 5)):
            assert_allclose(found, (score, -((-phi) ** (1 / unit))), rtol=1e-4)


@pytest.mark.parametrize("criterion", ["reml", "gcv"])
def test_alternation_at_uneven_times_is_named_with_a_remedy_that_helps(criterion):
    y = response(-0.6)
    remedy = fit_to(y, VISIT, criterion=criterion)
    note = rf"correlation of {remedy.noise.phi:.2f}.*ar1\(visit \| g\)"
    with pytest.warns(UserWarning, match=note):
        fit = fit_to(y, UNEVEN, criterion=criterion)
    assert remedy.score < fit.score


@pytest.mark.filterwarnings("error")
def test_the_correlation_that_fitting_causes_is_not_called_alternation():
    for seed in range(5):
        assert fit_to(response(0.0, seed), UNEVEN).converged

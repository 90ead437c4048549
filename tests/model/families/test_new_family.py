"""A family that the package has never heard of is fitted, tested, simulated and plotted.

It is the log-normal, with a log link: `log y` is normal with the variance `dispersion / weight`,
and a mean that makes the mean of y `exp(eta)`. Without weights, that is the Gaussian model of
`log y` with its intercept raised by half the variance. Laplace's approximation is exact for it, so
the Gaussian fit, which shares none of the families' code, gives the numbers to expect.
"""

import math

import jax.numpy as jnp
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot
from numpy.testing import assert_allclose
from scipy import special, stats

import jaxsmooth as js
from jaxsmooth._backend.tree import pytree
from jaxsmooth._model.families.built_in import FAMILIES
from jaxsmooth._model.families.family import dispersion_of
from jaxsmooth._model.families.scale import ScaleFamily

matplotlib.use("agg")


@pytree
class LogNormal(ScaleFamily):
    name = "log_normal"
    link = "log"
    response_rule = "a log-normal response must be positive."

    def accepts(self, y):
        return y > 0

    def log_density(self, eta, outcomes, params):
        log_y = jnp.log(outcomes.y)
        variance = dispersion_of(params) / outcomes.weights
        square = (log_y - eta + variance / 2) ** 2 / variance
        return -(square + jnp.log(2 * math.pi * variance)) / 2 - log_y

    def variance(self, mean, outcomes, dispersion):
        return mean**2 * np.expm1(dispersion / outcomes.weights)

    def cdf(self, mean, outcomes, dispersion):
        sd = np.sqrt(dispersion / outcomes.weights)
        return special.ndtr(np.log(outcomes.y / mean) / sd + sd / 2)

    def draw(self, mean, outcomes, dispersion, rng):
        sd = np.sqrt(dispersion / outcomes.weights)
        return rng.lognormal(np.log(mean) - sd**2 / 2, sd)


@pytest.fixture(scope="module", autouse=True)
def registered():
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(FAMILIES, "log_normal", {"log": LogNormal()})
        yield
    pyplot.close("all")


def make_data():
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(12), 8)
    x, z = rng.random((2, len(g)))
    eta = 1 + np.sin(2 * np.pi * x) + 0.2 * z + 0.3 * (g % 2) + rng.normal(0, 0.4, 12)[g]
    return {"y": rng.lognormal(eta, 0.3), "x": x, "z": z, "g": g, "arm": np.array([*"ab"])[g % 2]}


DATA = make_data()
N = len(DATA["y"])
RIGHT = "s(x, k=8) + z + arm + (1 | g)"
NEW = {"x": [0.2, 0.7], "z": 0.5, "arm": "b", "g": [3, 99]}


def distribution(mean, variance_of_log):
    return stats.lognorm(np.sqrt(variance_of_log), scale=mean * np.exp(-variance_of_log / 2))


@pytest.fixture(scope="module")
def fit(registered):
    return js.fit(f"y ~ {RIGHT}", DATA, family="log_normal")


@pytest.fixture(scope="module")
def gaussian():
    return js.fit(f"log(y) ~ {RIGHT}", DATA, criterion="reml")


def test_the_fit_is_the_gaussian_one_of_log_y(fit, gaussian):
    assert fit.converged
    assert_allclose(fit.dispersion, gaussian.sigma2, rtol=1e-4)
    assert_allclose(fit.variances["g"], gaussian.variances["g"], rtol=1e-3)
    assert_allclose(fit.edf, gaussian.edf, rtol=1e-4)
    assert_allclose(np.log(fit.fitted), gaussian.fitted + gaussian.sigma2 / 2, atol=1e-4)
    jacobian = np.log(DATA["y"]).sum()
    assert_allclose(fit.log_likelihood, gaussian.log_likelihood - jacobian, atol=1e-5)


def test_its_tests_allow_for_the_estimated_scale(fit, gaussian):
    tests = fit.tests()
    expected = gaussian.tests()
    assert np.isfinite(tests.df_residual).all()
    assert_allclose(tests.df_residual[1:], expected.df_residual[1:], rtol=1e-3)
    # The smooth's df hold lambda fixed, which is relative to the scale only in the Gaussian fit.
    assert_allclose(tests.df_residual[0], expected.df_residual[0], rtol=0.1)
    assert_allclose(tests.statistic, expected.statistic, rtol=1e-3)
    assert_allclose(tests.p, stats.f.sf(tests.statistic, tests.df, tests.df_residual))
    assert_allclose(fit.coefficients().df, gaussian.coefficients().df, rtol=1e-3)


def test_the_summary_names_it_and_its_dispersion(fit):
    summary = str(fit.summary())
    assert "Family: log_normal, log link" in summary
    assert any(
        line.split() == ["dispersion", f"{fit.dispersion:.5g}"] for line in summary.split("\n")
    )
    assert "Overdispersion" not in summary


def test_it_is_compared_with_other_densities_and_not_with_probabilities():
    data = DATA | {"y": np.ceil(DATA["y"])}

    def by_ml(family):
        return js.fit("y ~ x", data, family=family, criterion="ml")

    log_normal = by_ml("log_normal")
    table = js.compare(by_ml("gamma"), log_normal)
    expected = distribution(log_normal.fitted, log_normal.dispersion).logpdf(data["y"]).sum()
    assert_allclose(table.log_likelihood[1], expected)
    assert table.remarks[1] == "not nested"
    with pytest.raises(ValueError, match="one has a density, and one probabilities"):
        js.compare(by_ml("poisson"), log_normal)


def test_weights_are_precisions_in_fits_residuals_and_draws():
    weights = np.linspace(0.1, 0.4, N)  # as repeats, these would draw a warning
    fit = js.fit("y ~ x", DATA, family="log_normal", criterion="ml", weights=weights)
    rows = distribution(fit.fitted, fit.dispersion / weights)
    assert_allclose(fit.log_likelihood, rows.logpdf(DATA["y"]).sum())
    assert_allclose(fit.whitened_residuals, (DATA["y"] - rows.mean()) / rows.std())
    assert stats.kstest(rows.cdf(fit.simulate(200)).ravel(), "uniform").pvalue > 0.01


def test_simulation_draws_new_effects_and_new_noise(fit, gaussian):
    logs = np.log(fit.simulate(4000))
    assert_allclose(logs.mean(0), gaussian.predict(DATA, random=False).fit, atol=0.04)
    covariance = np.cov(logs[:, [0, 1, -1]].T)  # of two rows of one group, and one of another
    same_group = np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
    expected = gaussian.variances["g"] * same_group + gaussian.sigma2 * np.eye(3)
    assert_allclose(covariance, expected, atol=0.02)


def test_a_prediction_interval_is_that_of_log_y(fit):
    eta = fit.predict(NEW, scale="link")
    new = distribution(np.exp(eta.fit + eta.se**2 / 2), eta.se**2 + fit.dispersion)
    prediction = fit.predict(NEW, interval="prediction", level=0.9)
    assert_allclose([prediction.lower, prediction.upper], new.interval(0.9), rtol=1e-4)
    assert_allclose(prediction.se, new.std(), rtol=1e-4)


def test_it_is_plotted(fit, gaussian):
    ax = fit.plot()
    assert ax.get_ylabel() == "mean y"
    expected = np.exp(gaussian.plot().lines[0].get_ydata() + gaussian.sigma2 / 2)
    assert_allclose(ax.lines[0].get_ydata(), expected, rtol=1e-3)
    assert len(fit.plot_terms().axes) == len(gaussian.plot_terms().axes)
    assert len(fit.plot_residuals().collections[0].get_offsets()) == N
    quantile_residuals = fit.plot_residuals(qq=True).lines[0].get_ydata()
    assert stats.kstest(quantile_residuals, "norm").pvalue > 0.01


def test_what_it_cannot_fit_is_refused():
    spoilt = DATA | {"y": np.where(np.arange(N) == 5, 0.0, DATA["y"]), "row": np.arange(N)}
    with pytest.raises(ValueError, match=r"'y' is 0 in row 5 .* log-normal response must be pos"):
        js.fit("y ~ x", spoilt, family="log_normal")
    with pytest.raises(ValueError, match="cannot be told from the noise"):
        js.fit("y ~ x + (1 | row)", spoilt | {"y": DATA["y"]}, family="log_normal")
    with pytest.raises(ValueError, match="GCV is defined for"):
        js.fit("y ~ x", DATA, family="log_normal", criterion="gcv")

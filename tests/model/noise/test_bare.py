"""Noise models without a fixed column, and the range of their sd in the summary."""

import re

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

DATA = dense.serial_data(0, 12, spacing="whole")


@pytest.mark.parametrize("noise", ["ar1(t | g)", "variance(C(arm))", "ar1(t | g) + variance(z)"])
def test_a_model_of_random_effects_alone_has_the_dense_likelihood(noise, tmp_path):
    js.fit("y ~ 0 + (1 | g)", DATA, noise=noise).save(tmp_path / "fit.zip")
    fit = js.load(tmp_path / "fit.zip")
    t = DATA["t"]
    g = DATA["g"]
    covariance = dense.noise_covariance(t, g, fit.noise.phi, fit.noise.sd)
    covariance = covariance + fit.variances["g"] * np.equal.outer(g, g)
    squares = DATA["y"] @ np.linalg.solve(covariance, DATA["y"])
    assert fit.converged
    assert_allclose(-2 * fit.log_likelihood, np.linalg.slogdet(2 * np.pi * covariance)[1] + squares)
    table = fit.variance_intervals()
    new = fit.predict(DATA, uncertainty="full")
    assert ((table.lower <= table.estimate) & (table.estimate < table.upper)).all()
    assert ((new.lower < fit.fitted) & (fit.fitted < new.upper)).all()
    assert "Noise model" in str(fit.summary()) and not fit.tests().terms


@pytest.mark.parametrize(
    ("noise", "weights"),
    [
        ("variance(t)", None),
        ("variance(t)", "w"),
        ("variance(t) + variance(I(t^2))", None),
        ("variance(t) + variance(C(arm))", None),
    ],
)
def test_the_summary_gives_the_range_of_the_rows_sds(noise, weights):
    fit = js.fit("y ~ t + (1 | g)", DATA, noise=noise, weights=weights)
    (ends,) = re.findall(r"runs from (\S+) to (\S+)", str(fit.summary()))
    assert_allclose(sorted(map(float, ends)), [fit.noise.sd.min(), fit.noise.sd.max()], rtol=1e-3)


@pytest.mark.filterwarnings("ignore:The random effects")
def test_curves_without_a_fixed_column_have_a_summary():
    data = dense.serial_data(0)
    fit = js.fit("y ~ 0 + (s(t) | g)", data, criterion="reml")
    assert sum(fit.summary().edf.values()) == pytest.approx(fit.edf)
    assert min(fit.summary().edf.values()) > 1

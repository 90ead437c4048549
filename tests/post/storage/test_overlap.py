"""ML fits with a smooth keep the likelihood that they were saved with."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js


def saved(version, name, suffix="zip"):
    return Path(__file__).parent / f"format_{version}" / f"ml_smooth_{name}.{suffix}"


@pytest.mark.parametrize("name", ["normal", "counts"])
@pytest.mark.parametrize("version", [3, 5])
def test_ml_fits_keep_their_numbers(version, name, tmp_path):
    """Never write these files or their numbers again. In format 3 the bend overlaps its line."""
    expected = json.loads(saved(version, name, "json").read_text())
    js.load(saved(version, name)).save(tmp_path / "again.zip")
    with np.load(tmp_path / "again.zip") as content:
        assert json.loads(content["fit.json"])["version"] == version
    for fit in map(js.load, [saved(version, name), tmp_path / "again.zip"]):
        table = fit.coefficients()
        assert_allclose([fit.log_likelihood, fit.edf], expected["likelihood"], rtol=1e-12)
        assert_allclose(fit.fitted[:8], expected["fitted"], rtol=1e-9)
        assert_allclose([*table.estimate, *table.se], expected["coefficients"], rtol=1e-6)
        if "limits" in expected:
            limits = fit.variance_intervals()
            assert_allclose([*limits.lower, *limits.upper], expected["limits"], rtol=1e-3)


def test_comparing_the_two_likelihoods_warns():
    with pytest.warns(UserWarning, match="Fit 2 was saved by a version"):
        js.compare(js.load(saved(5, "normal")), js.load(saved(3, "normal")))

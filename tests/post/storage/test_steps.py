"""A saved fit keeps the signs that its negative phi gave to each gap."""

import json
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

FOLDER = Path(__file__).parent
VISIT = np.arange(96) % 8
SUBJECT = np.arange(96) // 8
TIMES = {
    "daily": VISIT,
    "weekly": 7 * VISIT,
    "even": 2 * VISIT,
    "tenths": VISIT / 10,
    "months": (np.datetime64("2024-01") + VISIT).astype("M8[D]"),
    "late": 28 * VISIT + (np.arange(96) == 7),
    "uneven": np.array([0, 11, 28, 68, 91, 150, 157, 190])[VISIT],
}


def visits(times, phi):
    """AR(1) from visit to visit. The shocks are from arithmetic alone, so they never change."""
    noise = (np.arange(96.0) ** 2 * 2**0.5 % 1 - 0.5).reshape(12, 8)
    for visit in range(1, 8):
        noise[:, visit] += phi * noise[:, visit - 1]
    return {"y": noise.ravel() + np.cos(SUBJECT) / 2, "t": TIMES[times], "g": SUBJECT}


def fit_to(times, phi, **options):
    return js.fit("y ~ 1 + (1 | g)", visits(times, phi), noise="ar1(t | g)", **options)


def numbers(fit):
    found = fit.predict({"g": [0, 1, 99]}, interval="prediction")
    return {
        "scalars": [fit.noise.phi, fit.score, fit.log_likelihood, fit.edf],
        "fit": found.fit,
        "se": found.se,
        "whitened": fit.whitened_residuals[:16],
        "coefficient se": fit.coefficients().se,
    }


def version(path):
    with np.load(path) as content:
        return json.loads(content["fit.json"])["version"]


@pytest.mark.parametrize(
    ("times", "phi", "expected"),
    [
        ("daily", -0.6, 2),
        ("weekly", -0.6, 2),
        ("even", 0.6, 2),
        ("even", -0.6, 5),
        ("tenths", -0.6, 5),
        ("months", -0.6, 5),
    ],
)
def test_a_step_is_saved_only_where_it_is_needed(times, phi, expected, tmp_path):
    fit = fit_to(times, phi)
    assert np.sign(fit.noise.phi) == np.sign(phi)
    fit.save(tmp_path / "fit.zip")
    assert version(tmp_path / "fit.zip") == expected
    loaded = js.load(tmp_path / "fit.zip")
    np.testing.assert_equal(numbers(loaded), numbers(fit))
    assert str(loaded.summary()) == str(fit.summary())


@pytest.mark.parametrize(
    ("format_", "name"),
    [(2, "negative_late"), (2, "negative_even"), (2, "negative_uneven"), (5, "negative_months")],
)
def test_files_with_a_negative_phi_keep_their_numbers(format_, name, tmp_path):
    """Never write these files or their numbers again. In format 2 the step is one unit of time."""
    folder = FOLDER / f"format_{format_}"
    fit = js.load(folder / f"{name}.zip")
    fit.save(tmp_path / "again.zip")
    assert version(tmp_path / "again.zip") == format_
    for copy in (fit, js.load(tmp_path / "again.zip")):
        found = numbers(copy)
        assert copy.noise.phi < 0
        for key, values in json.loads((folder / f"{name}.json").read_text()).items():
            assert_allclose(found[key], values, rtol=1e-7, atol=1e-10)

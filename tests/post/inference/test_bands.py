from statistics import NormalDist

import numpy as np
import pytest


def multiplier(found):
    widths = (found.upper - found.fit)[found.se > 1e-9] / found.se[found.se > 1e-9]
    np.testing.assert_allclose(widths, widths[0])
    return widths[0]


def assert_covers(found, covariance):
    """The band holds its share of independent draws, to four standard errors."""
    rng = np.random.default_rng(5)
    draws = rng.multivariate_normal(np.zeros(len(covariance)), covariance, 10_000, method="eigh")
    inside = (abs(draws) <= found.upper - found.fit + 1e-6).all(1)
    assert inside.mean() == pytest.approx(found.level, abs=0.017)


@pytest.mark.parametrize("order", [0, 2])
def test_bands_cover_all_curves_at_once(fit, dense, order):
    at = {"x": np.linspace(0, 10, 21)}
    found = fit.curves(at, derivative=order, simultaneous=True, level=0.9)
    rows = dense.rows(found.at, order)
    assert_covers(found, rows @ dense.covariance @ rows.T)
    found = fit.difference("arm", at, derivative=order, simultaneous=True, level=0.9)
    rows = dense.rows(found.at, order) - dense.rows(found.at | {"arm": "a"}, order)
    assert_covers(found, rows @ dense.covariance @ rows.T)


def test_bands_for_new_observations_of_known_and_new_groups(fit, dense):
    x = np.tile(np.linspace(0, 10, 8), 3)
    groups = np.repeat([3, 98, 99], 8)
    new = {"x": x, "arm": "a", "z": 1.0, "g": groups, "w": 50.0}
    found = fit.predict(new, interval="prediction", simultaneous=True, level=0.9)
    rows = np.where(groups[:, None] == 3, dense.rows(new, 0, 3), dense.rows(new))
    within = np.c_[np.ones(24), x] * (groups > 3)[:, None]
    unseen = within @ fit.variances["g"] @ within.T * (groups[:, None] == groups)
    assert_covers(found, rows @ dense.covariance @ rows.T + unseen + np.eye(24) * dense.sigma2 / 50)


def test_bands_are_seeded(fit):
    first, again, other = (fit.term("s(x)", simultaneous=True, seed=seed) for seed in (1, 1, 2))
    np.testing.assert_array_equal(first.upper, again.upper)
    assert multiplier(first) != multiplier(other)
    assert multiplier(first) == pytest.approx(multiplier(other), rel=0.03)


def test_one_unknown_needs_no_wider_band(fit):
    pointwise = NormalDist().inv_cdf(0.975)
    assert multiplier(fit.curves({"x": 1, "arm": "a"}, simultaneous=True)) == pytest.approx(
        pointwise
    )
    assert multiplier(fit.term("z", simultaneous=True)) == pytest.approx(pointwise, rel=0.03)


def test_missing_and_weightless_rows_do_not_spoil_a_band(fit):
    new = {"x": [1, np.nan, 5, 9], "arm": "a", "z": 0, "w": [1, 1, 0, 1]}
    with pytest.warns(UserWarning, match="missing"):
        found = fit.predict(new, random=False, interval="prediction", simultaneous=True)
    assert np.isnan(found.upper[1])
    assert found.upper[2] == np.inf
    # Two rows, all but independent.
    assert 2.1 < (found.upper[0] - found.fit[0]) / found.se[0] < 2.3

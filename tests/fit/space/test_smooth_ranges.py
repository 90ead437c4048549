"""lambda goes as low as crowded knots need, and a floor that still binds is reported."""

import decimal

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxsmooth as js

pytestmark = pytest.mark.filterwarnings("error", "ignore:x runs from")
DOSES = np.r_[0, 10.0 ** np.arange(-3, 4.1, 0.5)]


def inverted(matrix):
    """Gauss-Jordan elimination of decimals: the inverse and the log determinant."""
    order = len(matrix)
    log_det = 0
    work = np.hstack([matrix, np.eye(order, dtype=int).astype(object)])
    for j in range(order):
        log_det += work[j, j].ln()
        row = work[j] / work[j, j]
        work -= np.outer(work[:, j], row)
        work[j] = row
    return work[:, order:], log_det


def exact(x, codes, y, params):
    """edf, rss and REML of the cubic smoothing spline (2.8), in 80 digits."""
    with decimal.localcontext(prec=80):
        x, y = (np.array([*map(decimal.Decimal, column.tolist())]) for column in (x, y))
        x = x - x.min()
        n = len(x)
        low = np.minimum.outer(x, x)
        high = np.maximum.outer(x, x)
        smooth, variance = (decimal.Decimal(-float(p[0])).exp() for p in params)
        covariance = low * low * (3 * high - low) * smooth / (6 * n) + np.eye(n, dtype=int)
        precision, log_det = inverted(covariance + (codes[:, None] == codes) * variance)
        line = np.c_[x - x + 1, x]
        inner, unpenalized_log_det = inverted(line.T @ precision @ line)
        rest = precision - precision @ line @ inner @ line.T @ precision
        log_det = log_det + unpenalized_log_det - inverted(line.T @ line)[1]
        errors = rest @ y
        reml = (n - 2) * (np.log(2 * np.pi * float(y @ errors) / (n - 2)) + 1) + float(log_det)
        return float(n - rest.trace()), float(errors @ errors), reml


def clusters(width):
    within = np.tile(np.linspace(0, 1, 8), 6)
    centre = np.repeat([0, 0.4, 1] * 2, 8)
    return centre + width * within, 30 * np.sin(6 * within + 5 * centre)


LOGS = np.tile(np.linspace(-2, 2, 12), 4)
LAYOUTS = {
    "doses": (np.tile(DOSES, 3), np.tile(1000 * DOSES / (DOSES + 0.01), 3)),
    "doses downwards": (np.tile(-DOSES, 3), np.tile(1000 * DOSES / (DOSES + 0.01), 3)),
    "seven orders": (np.exp(4 * LOGS), 3000 / (1 + np.exp(-4 * LOGS - 6))),
    "clusters": clusters(1e-3),
    "tight clusters": clusters(1e-6),
    "one close pair": (np.tile([0, 1e-3, 100, 200, 500, 1000], 8), np.tile([0, *[200] * 5], 8)),
}


def drawn(name, groups):
    x, curve = LAYOUTS[name]
    rng = np.random.default_rng(1)
    codes = rng.permutation(48) % groups
    return x, codes, curve + rng.normal(0, 5, groups)[codes] + rng.normal(0, 3, 48)


def tuned(x, codes, y, groups):
    return js.tune(js.Model([js.cubic(x, k=24)], [js.intercepts(codes, groups)]), y, js.REML())


@pytest.mark.parametrize("groups", [4, 24], ids=["spectral", "nested"])
@pytest.mark.parametrize("name", LAYOUTS)
def test_crowded_knots_give_the_exact_spline_at_its_optimum(name, groups):
    x, codes, y = drawn(name, groups)
    found = tuned(x, codes, y, groups)
    smooth = found.params.log_lambda
    log_sigma = found.params.log_sigma
    assert found.status == js.Status.OK and found.sigma2 < 30
    assert_allclose(
        [found.edf, found.rss, found.score], exact(x, codes, y, (smooth, log_sigma)), 1e-4
    )
    assert all(
        exact(x, codes, y, (smooth + step, log_sigma))[2] > found.score for step in (-0.1, 0.1)
    )


@pytest.mark.slow
def test_a_batch_mixes_crowded_and_even_knots():
    draws = [drawn(name, 4) for name in LAYOUTS]
    draws.append((np.tile(np.arange(24.0), 2), *draws[0][1:]))
    batch = jax.jit(jax.vmap(lambda *draw: tuned(*draw, 4).edf))(
        *map(np.stack, zip(*draws, strict=True))
    )
    assert_allclose(batch, [tuned(*draw, 4).edf for draw in draws], rtol=1e-4)


def dilution(doses):
    rng = np.random.default_rng(0)
    count = len(DOSES)
    x = np.tile(DOSES, 8)
    g = np.repeat(np.arange(8), count)
    y = 100 * x / (x + 0.01) + rng.normal(0, 5, 8)[g] + rng.normal(0, 3, 8 * count)
    kept = x <= DOSES[doses - 1]
    return {"x": x[kept], "g": g[kept], "y": y[kept]}


@pytest.mark.parametrize(("doses", "sigma2"), [(8, 8.380285), (9, 7.570511), (16, 8.715004)])
def test_a_dilution_series(doses, sigma2, tmp_path):
    """The first two are mgcv's. It drops penalties on more doses, so the last is in 70 digits."""
    data = dilution(doses)
    fit = js.fit("y ~ s(x) + (1 | g)", data, criterion="reml")
    assert_allclose(fit.sigma2, sigma2, rtol=1e-5)
    fit.save(tmp_path / "fit")
    again = js.load(tmp_path / "fit").predict(data)
    assert_allclose(again.fit, fit.fitted, atol=1e-6)
    assert_allclose((again.se**2).sum() / fit.sigma2, fit.edf, rtol=1e-6)


def test_a_criterion_that_is_lowest_without_noise_says_so():
    x = np.linspace(0, 6, 12)
    with pytest.warns(UserWarning, match="lowest where it does"):
        fit = js.fit("y ~ s(x)", {"x": x, "y": np.sin(x)}, criterion="reml")
    assert fit.edf == pytest.approx(12, abs=1e-3)


def test_crowded_knots_in_an_interaction_and_around_a_circle():
    x, curve = clusters(1e-5)
    rng = np.random.default_rng(2)
    arm = np.repeat([*"ab"], 96)
    x = np.tile(x, 4)
    curve = np.tile(curve, 4)
    data = {"x": x, "arm": arm, "y": curve * np.where(arm == "a", 1, -1) + rng.normal(size=192)}
    assert 0.6 < js.fit("y ~ s(x) * arm", data).sigma2 < 1.5
    data["y"] = curve + rng.normal(size=192)
    assert 0.6 < js.fit('y ~ s(x, bs="periodic", period=1.5)', data).sigma2 < 1.5


@pytest.mark.parametrize("right", ["s(x) + C(session)", 's(x, bs="exp")'])
def test_detail_that_rounding_hides_is_reported(right):
    x, curve = clusters(1e-7)
    y = curve + np.random.default_rng(0).normal(size=48)
    with pytest.warns(UserWarning) as caught:
        js.fit(f"y ~ {right}", {"x": x, "session": x.round(1), "y": y}, criterion="reml")
    assert any("bound of the search" in str(note.message) for note in caught)

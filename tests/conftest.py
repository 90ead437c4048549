import jax
import numpy as np
import pandas as pd
import perturb
import polars as pl
import pyarrow as pa
import pytest

import jaxsmooth as js
from jaxsmooth._api.many import screen
from jaxsmooth._fit.fitting import fit_design
from jaxsmooth._post.resampling import replicates

jax.config.update("jax_enable_x64", True)
# Compiling is most of the suite's time. Tests in a subprocess run with JAX's defaults.
jax.config.update("jax_disable_most_optimizations", True)


def pytest_addoption(parser):
    parser.addoption("--perturb", type=int, metavar="SEED", help=perturb.__doc__.splitlines()[0])


def pytest_configure(config):
    if config.getoption("perturb") is not None:  # before collecting, where some data are drawn
        patches = pytest.MonkeyPatch()
        config.add_cleanup(patches.undo)
        perturb.perturb(patches, config.getoption("perturb"))


@pytest.fixture
def x64_off():
    """JAX's default, under which most programs run."""
    jax.config.update("jax_enable_x64", False)
    yield
    jax.config.update("jax_enable_x64", True)


@pytest.fixture
def alone(monkeypatch):
    """Gains an entry for each response of `fit_many` or a bootstrap that is fitted alone."""
    calls = []

    def counted(design, rows, *arguments, **keywords):
        if isinstance(rows.y, np.ndarray):  # a batch has a traced one
            calls.append(1)
        return fit_design(design, rows, *arguments, **keywords)

    for module in (screen, replicates):
        monkeypatch.setattr(module, "fit_design", counted)
    return calls


@pytest.fixture(scope="session")
def base():
    """20 groups of 10 rows, with x on a grid so that some values tie. Tests must not change it."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(20), 10)
    x = rng.integers(0, 401, 200) / 400
    y = np.sin(2 * np.pi * x) + rng.normal(0, 0.5, 20)[g] + rng.normal(0, 0.3, 200)
    return {"y": y, "x": x, "g": g, "z": rng.normal(size=200), "arm": np.array([*"abc"])[g % 3]}


@pytest.fixture(scope="session")
def base_fit(base):
    return js.fit("y ~ s(x) + (1 | g)", base)


@pytest.fixture(
    params=[pd.DataFrame, pl.DataFrame, pa.table, dict], ids=["pandas", "polars", "pyarrow", "dict"]
)
def frame(request):
    """Makes a frame of each library in turn from a dict of columns."""
    return request.param


@pytest.fixture(scope="session")
def same():
    """Asserts that two fits agree, if y was scaled and shifted and `rows` match the other's."""

    def check(fit, other, rows=slice(None), scale=1.0, shift=0.0, tolerance=1e-5):
        assert fit.n == other.n
        np.testing.assert_allclose(fit.edf, other.edf, rtol=tolerance)
        np.testing.assert_allclose(fit.score / scale**2, other.score, rtol=tolerance)
        np.testing.assert_allclose((fit.fitted[rows] - shift) / scale, other.fitted, 0, tolerance)

    return check

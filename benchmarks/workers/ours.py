"""The timed calls of jaxsmooth. Each function loads a draw, and returns the call to time."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
from devices import describe, named
from numpy.typing import ArrayLike
from protocol import Call, Job, read_columns, read_job, read_replicates, record, serve

import jaxsmooth as js

STUDY_ALPHAS = (1.0, 1.2, 1.4, 1.6, 1.8)
STUDY_SIGMA2 = 0.25
PREDICTED_ROWS = 10_000


def _variance(job: Job, fitted: np.ndarray, sigma2: np.ndarray | float) -> np.ndarray | float:
    """The variance of a residual, for each fit."""
    return (fitted * (1 - fitted)).mean(-1) if job.family == "binomial" else sigma2


@cache
def _devices(job: Job, most: int | None = None) -> list[jax.Device] | None:
    """The devices that were asked for. The report names them beside each run that uses them."""
    if job.device == "default":
        return None
    devices = named(job.device)[:most]
    record("version", f"on {describe(devices)}")
    return devices


def _placed(job: Job, *arrays: np.ndarray) -> tuple[jax.Array, ...]:
    """The arrays, on the first of the devices."""
    devices = _devices(job, 1)
    return jax.device_put(arrays, devices and devices[0])


def frame(job: Job, draw: Path) -> Call:
    import pandas as pd

    data = pd.DataFrame(read_columns(draw), copy=False)
    noise = None if job.noise == "white" else job.noise
    options = {"family": job.family, "criterion": job.criterion, "noise": noise}

    def call() -> dict[str, np.ndarray]:
        fit = js.fit(job.formula, data, **options, device=_devices(job))
        return {"fitted": fit.fitted, "sigma2": _variance(job, fit.fitted, fit.sigma2)}

    return call


def parquet(job: Job, draw: Path) -> Call:
    """A value for every row would not be flat in memory, so predict only the first rows."""
    import pyarrow.dataset

    head = read_columns(draw, PREDICTED_ROWS)

    def call() -> dict[str, np.ndarray]:
        fit = js.fit(job.formula, pyarrow.dataset.dataset(draw / "parquet"), device=_devices(job))
        return {"fitted": fit.predict(head).fit}

    return call


def _tune(
    job: Job, criterion: str, x: ArrayLike, y: ArrayLike, g: ArrayLike, alpha: float = 1.4
) -> dict[str, jax.Array]:
    model = js.Model(
        terms=[js.cubic(x, k=job.k)],
        effects=[js.intercepts(g, n_groups=job.groups)],
        family=js.Binomial() if job.family == "binomial" else None,
    )
    scores = {"gcv": js.GCV(alpha), "ubre": js.UBRE(STUDY_SIGMA2, alpha), "reml": js.REML()}
    solution = js.tune(model, y, scores[criterion])
    return {"fitted": solution.fitted, "sigma2": _variance(job, solution.fitted, solution.sigma2)}


@cache
def _compiled_tune(job: Job, criterion: str, batched: bool) -> Callable[..., dict[str, jax.Array]]:
    jax.config.update("jax_enable_x64", True)
    tune = partial(_tune, job, criterion)
    return jax.jit(jax.vmap(tune, in_axes=(0, 0, None, None)) if batched else tune)


def plain(job: Job, draw: Path) -> Call:
    """`tune` on NumPy arrays, which is always on the host."""
    return partial(_tune, job, job.criterion, **read_columns(draw))


def traced(job: Job, draw: Path) -> Call:
    """`jit(tune)` on arrays that are already on the device."""
    tune = _compiled_tune(job, job.criterion, False)
    columns = read_columns(draw)
    arrays = jax.block_until_ready(_placed(job, *(columns[name] for name in "xyg")))
    return lambda: jax.device_get(tune(*arrays))


def batch(job: Job, draw: Path) -> Call:
    x, y, g = read_replicates(job, draw)
    tune = _compiled_tune(job, job.criterion, True)
    return lambda: jax.device_get(tune(*_placed(job, x, y, g[0]), 1.4))


def study(job: Job, draw: Path) -> Call:
    """The ten criteria of the study, in the order in which peers.R fits them."""
    x, y, g = read_replicates(job, draw)
    tuners = [_compiled_tune(job, criterion, True) for criterion in ("ubre", "gcv")]

    def call() -> dict[str, np.ndarray]:
        fits = [tune(x, y, g[0], alpha) for tune in tuners for alpha in STUDY_ALPHAS]
        return {name: np.concatenate([fit[name] for fit in fits]) for name in fits[0]}

    return call


def many(job: Job, draw: Path) -> Call:
    """Each response's edf stands for its fitted values."""
    data = read_columns(draw)
    responses = data.pop("y").reshape(job.replicates, job.rows).T

    def call() -> dict[str, np.ndarray]:
        fits = js.fit_many(job.formula, data, responses, family=job.family, device=_devices(job))
        assert np.isfinite(fits.tests().q).all()
        return {"fitted": fits.edf, "sigma2": np.ones(len(fits))}

    return call


def _variances(fit: js.Fit) -> list[float]:
    (intercept, covariance), (_, slope) = fit.variances["Subject"]
    return [intercept, covariance, slope, fit.sigma2]


def _estimates(fit: js.Fit) -> list[float]:
    return [*fit.coefficients().estimate, *_variances(fit)]


def bootstrap(statistic: Callable[[js.Fit], list[float]], job: Job, draw: Path) -> Call:
    """The quartiles of each statistic stand for fitted values, and its variance for sigma2."""
    fit = js.fit(job.formula, read_columns(draw), criterion=job.criterion)

    def call() -> dict[str, np.ndarray]:
        replicates = fit.bootstrap(statistic, job.resamples)
        return {
            "fitted": np.quantile(replicates, [0.25, 0.5, 0.75], axis=0).T,
            "sigma2": replicates.var(0),
        }

    return call


if __name__ == "__main__":
    job = read_job()
    methods = {"frame": frame, "parquet": parquet, "batch": batch, "study": study}
    methods |= {"plain": plain, "traced": traced, "many": many}
    methods["bootstrap"] = partial(bootstrap, _estimates)
    methods["bootstrap_variances"] = partial(bootstrap, _variances)
    serve(job, methods[job.method], compiles=True)

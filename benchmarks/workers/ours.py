"""The timed calls of jaxsmooth. Each function loads a draw, and returns the call to time."""

from collections.abc import Callable
from functools import cache, partial
from pathlib import Path

import jax
import numpy as np
from protocol import Call, Job, read_columns, read_job, read_replicates, serve

import jaxsmooth as js

STUDY_ALPHAS = (1.0, 1.2, 1.4, 1.6, 1.8)
STUDY_SIGMA2 = 0.25
PREDICTED_ROWS = 10_000


def _variance(job: Job, fitted: np.ndarray, sigma2: np.ndarray | float) -> np.ndarray | float:
    """That of a residual, for each fit."""
    return (fitted * (1 - fitted)).mean(-1) if job.family == "binomial" else sigma2


def frame(job: Job, draw: Path) -> Call:
    import pandas as pd

    data = pd.DataFrame(read_columns(draw), copy=False)
    noise = None if job.noise == "white" else job.noise

    def call() -> dict[str, np.ndarray]:
        fit = js.fit(job.formula, data, family=job.family, criterion=job.criterion, noise=noise)
        return {"fitted": fit.fitted, "sigma2": _variance(job, fit.fitted, fit.sigma2)}

    return call


def parquet(job: Job, draw: Path) -> Call:
    """A value for every row would not be flat in memory, so predict only the first rows."""
    import pyarrow.dataset

    head = read_columns(draw, PREDICTED_ROWS)

    def call() -> dict[str, np.ndarray]:
        fit = js.fit(job.formula, pyarrow.dataset.dataset(draw / "parquet"))
        return {"fitted": fit.predict(head).fit}

    return call


@cache
def _batched_tune(job: Job, criterion: str) -> Callable[..., tuple[jax.Array, jax.Array]]:
    jax.config.update("jax_enable_x64", True)

    def tune(x: jax.Array, y: jax.Array, g: jax.Array, alpha: float) -> tuple[jax.Array, jax.Array]:
        model = js.Model(
            terms=[js.cubic(x, k=job.k)],
            effects=[js.intercepts(g, n_groups=job.groups)],
            family=js.Binomial() if job.family == "binomial" else None,
        )
        scores = {"gcv": js.GCV(alpha), "ubre": js.UBRE(STUDY_SIGMA2, alpha), "reml": js.REML()}
        solution = js.tune(model, y, scores[criterion])
        return solution.fitted, _variance(job, solution.fitted, solution.sigma2)

    return jax.jit(jax.vmap(tune, in_axes=(0, 0, None, None)))


def batch(job: Job, draw: Path) -> Call:
    x, y, g = read_replicates(job, draw)
    tune = _batched_tune(job, job.criterion)

    def call() -> dict[str, np.ndarray]:
        fitted, sigma2 = jax.device_get(tune(x, y, g[0], 1.4))
        return {"fitted": fitted, "sigma2": sigma2}

    return call


def study(job: Job, draw: Path) -> Call:
    """The ten criteria of the study, in the order in which peers.R fits them."""
    x, y, g = read_replicates(job, draw)
    tuners = [_batched_tune(job, criterion) for criterion in ("ubre", "gcv")]

    def call() -> dict[str, np.ndarray]:
        fits = [tune(x, y, g[0], alpha) for tune in tuners for alpha in STUDY_ALPHAS]
        fitted, sigma2 = map(np.concatenate, zip(*fits, strict=True))
        return {"fitted": fitted, "sigma2": sigma2}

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
        found = fit.bootstrap(statistic, job.resamples)
        return {"fitted": np.quantile(found, [0.25, 0.5, 0.75], axis=0).T, "sigma2": found.var(0)}

    return call


if __name__ == "__main__":
    job = read_job()
    methods = {"frame": frame, "parquet": parquet, "batch": batch, "study": study}
    methods["bootstrap"] = partial(bootstrap, _estimates)
    methods["bootstrap_variances"] = partial(bootstrap, _variances)
    serve(job, methods[job.method], compiles=True)

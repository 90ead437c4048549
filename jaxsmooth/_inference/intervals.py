"""Pointwise intervals and simultaneous bands for linear functions of the coefficients."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from statistics import NormalDist
from typing import Annotated, NamedTuple

import jax
import numpy as np

from jaxsmooth._core.checks import choice, positive
from jaxsmooth._core.memory import check_bytes
from jaxsmooth._core.types import Array, Scalar
from jaxsmooth._core.warn import warn
from jaxsmooth._equations.posterior import Loadings
from jaxsmooth._moments.design import Design
from jaxsmooth._moments.estimable import undetermined
from jaxsmooth._record import FitRecord

_DRAWS = 10_000
_CELLS = 2**21  # entries of an array that is built a piece at a time


class Linear(NamedTuple):
    """One linear function for each row: its posterior, and the columns of eta behind it."""

    mean: Annotated[Array, "rows"]
    loadings: Loadings
    columns: Annotated[Array, "rows _"]


class Coverage(NamedTuple):
    """What an interval is to cover."""

    level: float
    simultaneous: bool
    seed: int
    full: bool = False  # whether it allows for the error of the tuned parameters


def read_coverage(
    level: float, simultaneous: bool, seed: int, uncertainty: str = "conditional"
) -> Coverage:
    full = choice(uncertainty, "uncertainty", ("conditional", "full")) == "full"
    level = positive(level, "level", below=1)
    if not isinstance(simultaneous, bool | np.bool_):
        raise ValueError(f"simultaneous must be True or False, not {simultaneous!r:.60}.")
    if isinstance(seed, bool) or not isinstance(seed, numbers.Integral) or int(seed) < 0:
        raise ValueError(f"seed must be a whole number, zero or more, not {seed!r:.60}.")
    if simultaneous and level > 0.999:
        raise ValueError(
            f"A simultaneous band rests on {_DRAWS:,} draws, so level can be at most 0.999."
        )
    return Coverage(level, bool(simultaneous), int(seed), full)


def chunks(design: Design, n: int) -> Iterator[slice]:
    """Slices of n rows, each small enough for its dense columns."""
    step = max(_CELLS // max(design.n_dense, 1), 64)
    return (slice(start, start + step) for start in range(0, n, step))


def _largest_error(
    loadings: Loadings, noise: np.ndarray, se: np.ndarray, coverage: Coverage
) -> float:
    """A quantile of the largest standardised error, among rows with a positive, finite se."""
    finite = np.isfinite(se)
    counted = finite & (se > 1e-12 * se[finite].max(initial=0))
    if counted.sum() < 2:
        return 0.0
    rng, step = np.random.default_rng(coverage.seed), max(_CELLS // len(se), 1)
    spread, scale = np.sqrt(noise[counted, None]), 1 / se[counted, None]
    largest = []
    for done in range(0, _DRAWS, step):
        errors = np.asarray(loadings.draws(rng, min(step, _DRAWS - done)))[counted]
        if spread.any():
            errors += spread * rng.standard_normal(errors.shape)
        errors *= scale
        largest.append(np.maximum(errors.max(0), -errors.min(0)))
    return float(np.quantile(np.concatenate(largest), coverage.level))


def intervals(
    record: FitRecord,
    target: Callable[[FitRecord, slice], Linear],
    n: int,
    coverage: Coverage,
    *,
    noise: Scalar = 0.0,
) -> Sequence[np.ndarray]:
    """Estimates, standard errors, lower and upper limits. `noise` adds to each variance."""
    estimates = record.estimates
    design, lost = estimates.design, 0
    mean, se, noise = np.zeros(n), np.zeros(n), np.broadcast_to(noise, n)
    multiplier = NormalDist().inv_cdf(0.5 + coverage.level / 2)
    if coverage.simultaneous:
        cells = n * (design.n_dense + 2 + sum(grouping.width for grouping in design.groupings))
        check_bytes(48.0 * cells, "Ask for it over fewer rows.", "The simultaneous band")
    with jax.enable_x64(True):
        for rows in [slice(n)] if coverage.simultaneous and n else chunks(design, n):
            own = target(record, rows)
            unknown = undetermined(design, estimates.moments.pilot, own.columns)
            found = own.mean, np.sqrt(own.loadings.variance() + noise[rows])
            mean[rows], se[rows] = np.where(unknown, np.nan, found)
            lost += int(unknown.sum())
            if coverage.simultaneous:
                multiplier = max(multiplier, _largest_error(own.loadings, noise, se, coverage))
    if lost:
        warn(
            f"{lost:,} of {n:,} rows cannot be estimated, and are NaN. The data lacks their "
            "combination of levels, or of values in collinear columns; the summary names the "
            "columns that were left out.",
        )
    return mean, se, mean - multiplier * se, mean + multiplier * se

"""Pointwise intervals and simultaneous bands for linear functions of the coefficients."""

import numbers
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from statistics import NormalDist
from typing import Annotated, NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.checks import choice, positive
from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._backend.warn import warn
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._model.design import Design
from jaxsmooth._post.uncertainty.full import Belief, full_source, widened
from jaxsmooth._solve.equations.posterior import Loadings
from jaxsmooth._solve.identification.estimable import undetermined

_DRAWS = 10_000
_CELLS = 2**21  # entries of an array that is built a piece at a time


class Linear(NamedTuple):
    """One linear function for each row: its posterior, and the columns of eta behind it."""

    mean: Annotated[Array, "rows"]
    loadings: Loadings
    columns: Annotated[Array, "rows _"]
    noise: Scalar = 0.0  # the variance that a new observation adds

    def belief(self) -> Belief:
        return Belief(self.mean, self.loadings.variance() + self.noise)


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


def _largest_error(own: Linear, unknown: Array, coverage: Coverage) -> float:
    """A quantile of the largest standardised error, among rows with a positive, finite se."""
    se = np.where(unknown, np.nan, np.sqrt(own.belief().variance))
    finite, noise = np.isfinite(se), np.broadcast_to(own.noise, len(se))
    counted = finite & (se > 1e-12 * se[finite].max(initial=0))
    if counted.sum() < 2:
        return 0.0
    rng, step = np.random.default_rng(coverage.seed), max(_CELLS // len(se), 1)
    spread, scale = np.sqrt(noise[counted, None]), 1 / se[counted, None]
    largest = []
    for done in range(0, _DRAWS, step):
        errors = np.asarray(own.loadings.draws(rng, min(step, _DRAWS - done)))[counted]
        if spread.any():
            errors += spread * rng.standard_normal(errors.shape)
        errors *= scale
        largest.append(np.maximum(errors.max(0), -errors.min(0)))
    return float(np.quantile(np.concatenate(largest), coverage.level))


def _belief_of(target: Callable[[FitRecord, slice], Linear], rows: slice, fit: FitRecord) -> Belief:
    return target(fit, rows).belief()


def _full(
    record: FitRecord, belief_at: Callable[[FitRecord], Belief], own: Belief, multiplier: float
) -> tuple[Array, Array, Array]:
    """The se and the limits: those of the `full_source`, stretched if they would miss the mean."""
    from scipy.special import ndtr, stdtrit

    source = full_source(record)
    center = own if source is record else belief_at(source)
    variance, df = widened(source, center, belief_at)
    half = -stdtrit(df, ndtr(-multiplier)) * np.sqrt(variance)
    lower, upper = (
        np.minimum(center.mean - half, own.mean),
        np.maximum(center.mean + half, own.mean),
    )
    return np.sqrt(variance + (own.mean - center.mean) ** 2), lower, upper


def intervals(
    record: FitRecord,
    target: Callable[[FitRecord, slice], Linear],
    n: int,
    coverage: Coverage,
) -> Sequence[np.ndarray]:
    """Estimates, standard errors, lower and upper limits. `target` reads some rows of any fit."""
    design, pilot = record.estimates.design, record.estimates.moments.pilot
    found, lost = np.zeros((4, n)), 0
    multiplier = NormalDist().inv_cdf(0.5 + coverage.level / 2)
    if coverage.simultaneous:
        cells = n * (design.n_dense + 2 + sum(grouping.width for grouping in design.groupings))
        check_bytes(48.0 * cells, "Ask for it over fewer rows.", "The simultaneous band")
    with jax.enable_x64(True):
        for rows in [slice(n)] if coverage.simultaneous and n else chunks(design, n):
            own = target(record, rows)
            unknown, belief = undetermined(design, pilot, own.columns), own.belief()
            if coverage.simultaneous:
                joint = target(full_source(record), rows) if coverage.full else own
                multiplier = max(multiplier, _largest_error(joint, unknown, coverage))
            if coverage.full:
                belief_at = partial(_belief_of, target, rows)
                se, lower, upper = _full(record, belief_at, belief, multiplier)
            else:
                se = np.sqrt(belief.variance)
                lower, upper = belief.mean - multiplier * se, belief.mean + multiplier * se
            found[:, rows] = np.where(unknown, np.nan, [belief.mean, se, lower, upper])
            lost += int(unknown.sum())
    if lost:
        warn(
            f"{lost:,} of {n:,} rows cannot be estimated, and are NaN. The data lacks their "
            "combination of levels, or of values in collinear columns; the summary names the "
            "columns that were left out.",
        )
    return tuple(found)

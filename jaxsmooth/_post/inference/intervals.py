"""Pointwise intervals and simultaneous bands for linear functions of the coefficients.

Given the tuned parameters, the coefficients have a normal posterior, and an interval is
`estimate +- z * se`. For a pointwise interval, z is a normal quantile. For a simultaneous band, it
is a quantile of the largest standardised error among all rows, found by drawing from the
posterior. With `uncertainty="full"`, the variance also allows for the error of the tuned
parameters, and z gives way to Student's t.
"""

import numbers
from collections.abc import Callable, Iterator, Sequence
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

_DRAWS = 10_000  # from the posterior, for a simultaneous band
_CELLS = 2**21  # the most entries in one chunk of an array that is built in chunks


class Linear(NamedTuple):
    """One linear function of the coefficients for each row.

    Its error is `loadings` times independent standard normal variables. `columns` holds its weights
    on the coefficients of eta, which tell whether the data determine it.
    """

    mean: Annotated[Array, "rows"]
    loadings: Loadings
    columns: Annotated[Array, "rows _"]
    noise: Scalar = 0.0  # the variance that a new observation adds

    def belief(self) -> Belief:
        """The posterior mean and variance."""
        return Belief(self.mean, self.loadings.variance() + self.noise)


# Evaluates some rows of the functions that are asked for. It takes the fit as an argument, because
# full intervals evaluate the same functions in fits at other parameters.
_Target = Callable[[FitRecord, slice], Linear]


class Coverage(NamedTuple):
    """What an interval is to cover."""

    level: float
    simultaneous: bool
    seed: int
    full: bool = False  # whether it allows for the error of the tuned parameters


def read_coverage(
    level: float, simultaneous: bool, seed: int, uncertainty: str = "conditional"
) -> Coverage:
    """Check the user's arguments, and gather them."""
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


def normal_multiplier(level: float) -> float:
    """The z for which a standard normal variable lies within `+- z` with this probability."""
    return NormalDist().inv_cdf(0.5 + level / 2)


def chunks(design: Design, n: int) -> Iterator[slice]:
    """Cut n rows into slices, each so short that its dense columns take little memory."""
    step = max(_CELLS // max(design.n_dense, 1), 64)
    return (slice(start, start + step) for start in range(0, n, step))


def _band_multiplier(linear: Linear, inestimable: Array, coverage: Coverage) -> float:
    """A quantile of the largest standardised error, among the rows with a positive, finite se."""
    se = np.where(inestimable, np.nan, np.sqrt(linear.belief().variance))
    finite = np.isfinite(se)
    counted = finite & (se > 1e-12 * se[finite].max(initial=0))
    if counted.sum() < 2:
        return 0.0
    noise_sd = np.sqrt(np.broadcast_to(linear.noise, len(se))[counted, None])
    inverse_se = 1 / se[counted, None]
    rng = np.random.default_rng(coverage.seed)
    draws_at_once = max(_CELLS // len(se), 1)
    largest = []
    for done in range(0, _DRAWS, draws_at_once):
        count = min(draws_at_once, _DRAWS - done)
        errors = np.asarray(linear.loadings.draws(rng, count))[counted]
        if noise_sd.any():
            errors += noise_sd * rng.standard_normal(errors.shape)
        errors *= inverse_se
        largest.append(np.maximum(errors.max(0), -errors.min(0)))
    return float(np.quantile(np.concatenate(largest), coverage.level))


def _full_limits(
    record: FitRecord, target: _Target, rows: slice, fitted: Belief, multiplier: float
) -> tuple[Array, Array, Array]:
    """The se and the limits, allowing for the error of the tuned parameters.

    They come from `full_source(record)`, which may be a refit by REML. The estimate stays that of
    the user's fit, so the limits are stretched to hold it, and its distance from the refit's
    estimate is added to the se.
    """
    from scipy.special import ndtr, stdtrit

    def belief_at(fit: FitRecord) -> Belief:
        return target(fit, rows).belief()

    source = full_source(record)
    center = fitted if source is record else belief_at(source)
    variance, df = widened(source, center, belief_at)
    half_width = -stdtrit(df, ndtr(-multiplier)) * np.sqrt(variance)
    se = np.sqrt(variance + (fitted.mean - center.mean) ** 2)
    lower = np.minimum(center.mean - half_width, fitted.mean)
    upper = np.maximum(center.mean + half_width, fitted.mean)
    return se, lower, upper


def intervals(
    record: FitRecord, target: _Target, n: int, coverage: Coverage
) -> Sequence[np.ndarray]:
    """The estimates, standard errors, lower limits and upper limits of n linear functions.

    All four are NaN, with a warning, where the data do not determine a function.
    """
    design = record.estimates.design
    pilot = record.estimates.moments.pilot
    slices = list(chunks(design, n))
    if coverage.simultaneous:
        cells = n * (design.n_dense + 2 + sum(grouping.width for grouping in design.groupings))
        check_bytes(48.0 * cells, "Ask for it over fewer rows.", "The simultaneous band")
        slices = [slice(n)] if n else []  # a band needs joint draws of all rows
    multiplier = normal_multiplier(coverage.level)
    results = np.zeros((4, n))
    n_inestimable = 0
    with jax.enable_x64(True):
        for rows in slices:
            linear = target(record, rows)
            inestimable = undetermined(design, pilot, linear.columns)
            belief = linear.belief()
            if coverage.simultaneous:
                joint = target(full_source(record), rows) if coverage.full else linear
                multiplier = max(multiplier, _band_multiplier(joint, inestimable, coverage))
            if coverage.full:
                se, lower, upper = _full_limits(record, target, rows, belief, multiplier)
            else:
                se = np.sqrt(belief.variance)
                lower = belief.mean - multiplier * se
                upper = belief.mean + multiplier * se
            results[:, rows] = np.where(inestimable, np.nan, [belief.mean, se, lower, upper])
            n_inestimable += int(inestimable.sum())
    if n_inestimable:
        warn(
            f"{n_inestimable:,} of {n:,} rows cannot be estimated, and are NaN. The data lacks "
            "their combination of levels, or of values in collinear columns; the summary names the "
            "columns that were left out.",
        )
    return tuple(results)

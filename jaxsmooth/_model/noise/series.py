"""Serial correlation of the noise. AR(1) needs only each row's predecessor, and the time since it.

Over a gap, the size of the correlation is `abs(phi)^gap`. A negative phi also changes its sign at
each *step* of the grid on which the visits lie. That step is read from the gaps, and never from the
unit of time, so days, weeks and dates give one likelihood.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, put, stop_gradient
from jaxsmooth._backend.types import Array, Scalar

_ROUNDING = 1e-14  # the rounding error of a gap, relative to the largest time
_FULL_DECAY = 800.0  # exp(-800) is exactly zero
# These are in steps. None is a round number, so that rounding error never decides a comparison.
_NEAR = 0.3001  # a gap this close to a whole number of steps keeps to a schedule
_EXACT = 1.001e-4  # and one this close is a multiple of the step
_HALF = 0.4999  # a gap halfway between two numbers of steps has the smaller one
_RARE = 10  # up to one gap in so many may break a schedule


class Series(NamedTuple):
    """Each row's predecessor in its series, and the time since it.

    The first row of a series, and any row that is not in use, follows itself after no time.
    """

    previous: Annotated[Array, "rows"]
    gaps: Annotated[Array, "rows"]


class Spacing(NamedTuple):
    """A summary of the gaps. Counts and flags are floats too, as a derivative rule needs those."""

    least: Array  # the shortest gap
    typical: Array  # the median gap
    duration: Array  # of a series, on average
    n_series: Array
    n_pairs: Array  # the rows that have a predecessor
    step: Array  # of the grid of the visits; one unit of time if they have none
    signed: Array  # 1 if they have one, so that the search may make phi negative
    whole: Array  # 1 if so, or if all gaps are whole numbers: a given phi may then be negative
    regular: Array  # 1 if there is a grid, and all gaps are multiples of the least


class Linked(NamedTuple):
    """Rows that have been linked into series."""

    series: Series
    spacing: Spacing
    tied: Annotated[Array, "rows"]  # whether a row is at the time of the one before


def _order(t: Array, codes: Array, used: Array) -> Array:
    """The order by series and then by time, with the rows that are not in use at the end."""
    xp = namespace(t, codes, used)
    if xp is np and used.all():  # most data come sorted, and checking is quicker than sorting
        same_series = codes[1:] == codes[:-1]
        if np.where(same_series, t[1:] >= t[:-1], codes[1:] > codes[:-1]).all():
            return np.arange(len(t))
    return xp.lexsort((stop_gradient(t), codes, ~used))


def _count_steps(gaps: Array, step: Scalar) -> Array:
    """The nearest whole number of steps in each gap, and at least one."""
    xp = namespace(gaps, step)
    return xp.maximum(xp.floor(gaps / step + _HALF), 1.0)


def step_signs(gaps: Array, step: Scalar) -> Array:
    """The sign that a negative phi gives to the correlation over each gap."""
    return 1 - 2 * (_count_steps(stop_gradient(gaps), step) % 2)


def _count_off_grid(gaps: Array, steps: Array, tolerances: Array) -> Annotated[Array, "steps"]:
    """For each step, how many gaps are further than its tolerance from a multiple of it."""
    steps = steps[:, None]
    repeats: Scalar = 1
    if namespace(gaps) is np:  # a schedule has few distinct gaps
        gaps, repeats = np.unique(gaps, return_counts=True)
    distances = namespace(gaps, steps).abs(gaps / steps - _count_steps(gaps, steps))
    return (repeats * ((gaps > 0) & (distances > tolerances[:, None]))).sum(1)


def _spacing(gaps: Array, n: Array, slack: Array) -> Spacing:
    """The summary of the gaps of n rows, whose rounding error is `slack`.

    The step of the grid is the first of four candidates that the gaps bear out.

    The median gap, or else the first decile, is the step of a schedule if nearly all gaps are near
    its multiples. That allows for late visits, missed ones and months of unequal length. A half or
    a third of the decile must divide all gaps exactly, as 1 does if they are 2 and 3.
    """
    xp = namespace(gaps)
    paired = gaps > 0
    n_pairs = paired.sum()
    ordered = xp.sort(xp.where(paired, gaps, np.inf))
    ranks = xp.stack([0 * n_pairs, n_pairs // _RARE, (n_pairs - 1) // 2])
    least, decile, typical = xp.where(n_pairs > 0, ordered[ranks], 1.0)

    candidates = xp.stack([typical, decile, decile / 2, decile / 3, least])
    tolerances = np.array([_NEAR, _NEAR, _EXACT, _EXACT, _EXACT])
    allowed = (tolerances == _NEAR) * (n_pairs // _RARE)
    fits = (_count_off_grid(gaps, candidates, tolerances) <= allowed) & (n_pairs > 0)
    # The least gap only decides whether they are regular, since one odd visit could set it.
    signed = fits[:-1].any()
    whole = (xp.abs(gaps - xp.round(gaps)) <= slack).all()
    n_series = n - n_pairs
    return Spacing(
        least=least,
        typical=typical,
        duration=xp.maximum(gaps.sum() / xp.maximum(n_series, 1), typical),
        n_series=xp.asarray(n_series, float),
        n_pairs=xp.asarray(n_pairs, float),
        step=xp.where(signed, candidates[xp.argmax(fits)], 1.0),
        signed=xp.asarray(signed, float),
        whole=xp.asarray(signed | whole, float),
        regular=xp.asarray(signed & fits[-1], float),
    )


def link_rows(t: Array, codes: Array | None, used: Array) -> Linked:
    """The series that the rows in use form, one for each code. All times are finite."""
    xp = namespace(t, codes, used)
    t = xp.asarray(t)
    used = xp.asarray(used)
    codes = xp.zeros(len(t), int) if codes is None else xp.asarray(codes)
    order = _order(t, codes, used)
    before = xp.concatenate([order[:1], order[:-1]])
    follows = used[order] & (codes[order] == codes[before])
    previous = put(xp.arange(len(t)), order, xp.where(follows, before, order))
    gaps = t - t[previous]
    slack = _ROUNDING * stop_gradient(xp.abs(t) * used).max()
    tied = (previous != xp.arange(len(t))) & (gaps <= slack)
    return Linked(Series(previous, gaps), _spacing(stop_gradient(gaps), used.sum(), slack), tied)


def in_visit_order(series: Series) -> tuple[Series, Spacing]:
    """The same series with a gap of one between neighbours. All rows are in use."""
    gaps = 1.0 * (series.gaps > 0)
    return series._replace(gaps=gaps), _spacing(gaps, np.array(len(gaps)), np.zeros(()))


def correlations(length: Scalar, gaps: Array, signs: Scalar = 1.0) -> tuple[Array, Array]:
    """The correlation rho over each gap, and `1 - rho^2`.

    Its size is `exp(-gap / abs(length))`. If the length is negative it has these `signs`, which
    come from `step_signs`. A gap of zero stands for no predecessor.
    """
    xp = namespace(length, gaps, signs)
    size = xp.abs(length)
    safe_size = xp.where(size > 1e-150, size, 1e-150)
    decay = xp.where((gaps > 0) & (size > 0), gaps / safe_size, _FULL_DECAY)
    rho = xp.where(length < 0, signs, 1.0) * xp.exp(-decay)
    return rho, -xp.expm1(-2 * decay)

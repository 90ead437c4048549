"""How far each parameter may go, and where scans look, from the moments.

A range ends where rounding error would reach the third digit of the equations.
"""

import math
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, segment_sum, stop_gradient
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.space.serial import length_marks, longest_length, serial_place
from jaxsmooth._fit.space.space import Space
from jaxsmooth._model.bases.crowding import share_finer
from jaxsmooth._model.design import Counts, Design
from jaxsmooth._model.noise.covariance import Noise
from jaxsmooth._model.noise.series import correlations
from jaxsmooth._model.params import neighbours, patterns, variance_numbers
from jaxsmooth._solve.equations.system import by_group
from jaxsmooth._solve.products.cross_products import SPANNED, CrossProducts
from jaxsmooth._solve.products.spectrum import Spectrum

_SMOOTH_BOUND = 1e13  # n lambda stays above the eigenvalues that are known, over this
_DEEPEST = 1e29  # and above the largest over this
_EFFECT_BOUNDS = 2e12, 5e13  # of a variance over a group's mean error; long sums round more
_EFFECT_TOP = 750.0  # scans end at this ratio
_THETA_BOUND = math.asinh(20**0.5)  # theta times the range of x stays below 20
_CUSTOM_BOUND = 50.0  # e^50 either way, for parameters on a log scale
_SD_BOUND = math.log(1e5)  # of the ratio of two noise sds, which weights the rows by its square


class _Range(NamedTuple):
    """Some coordinates of a `Space`."""

    unit: Array
    upper: Array
    top: Array


def smooth_range(spectrum: Spectrum, n: Array, shallow: bool) -> _Range:
    """The range of a piece. A `shallow` one ends where the largest eigenvalue's rounding begins.

    The scan ends where the piece is all but unpenalised, or has about n / 2 degrees of freedom.
    Beyond that lie the spurious minima of near-interpolation.
    """
    (values, errors, _), xp = spectrum, namespace(spectrum, n)
    known = values > 1000 * errors
    live = known.any() | (values[-1] > 100 * errors[-1])
    largest = xp.where(live, values[-1], positive_or(1e16 * errors[-1]))
    counted = known & (np.arange(len(values), 0, -1) <= n / 2)
    smallest = xp.where(counted, values, largest).min()
    least = xp.where(known, values, largest).min() / _SMOOTH_BOUND
    floor = xp.maximum(xp.where(known, least, 1000 * errors).max(), largest / _DEEPEST)
    depth = _SMOOTH_BOUND if shallow else largest / floor
    upper, top = xp.arcsinh(xp.sqrt(xp.asarray([depth, 3 * largest / smallest])))
    return _Range(largest**-0.5, upper * live, top)


def effect_sums(design: Design, index: int, values: Array) -> Array:
    """For each variance of the model, the sum of `groups x width x _` values of one effect."""
    owner = by_group(design, index, variance_numbers(design, patterns(design)[index]))
    values = values.sum(0, keepdims=True) if len(owner) == 1 else values
    return segment_sum(values.reshape(owner.size, -1), owner.ravel(), design.counts.log_sigma)


def _effect_ranges(design: Design, cross_products: CrossProducts) -> _Range:
    """The range of each variance. One that the data cannot see is held at zero.

    Its unit is the error of the most precise groups, and its scans go on to the typical ones.
    """
    xp = namespace(design, cross_products)
    sums, ends = xp.zeros((design.counts.log_sigma, 5)), []
    for i, grouping in enumerate(design.groupings):
        if grouping.penalty is None:
            # The finest detail of a group's curve needs a far larger variance than the coarsest.
            curved = grouping.structure == "shared" and grouping.n_groups > 1
            bends = grouping.width if curved else 1
            ends += [max(_EFFECT_TOP, 10.0 * bends**3)] * grouping.counts.log_sigma
            exposure = cross_products.column_norms(design, i)
            total, logs = exposure.total, xp.log(positive_or(exposure.total))
            values = xp.stack([total, total * total, logs, total > 0, exposure.room], axis=-1)
            sums = sums + effect_sums(design, i, values)
    total, squares, logs, groups, room = sums.T
    precise, typical = positive_or(squares) / positive_or(total), xp.exp(logs / positive_or(groups))
    spread = xp.maximum(precise / typical / 10, 1.0)
    bound = xp.clip(5e14 * groups / positive_or(cross_products.pilot.n), *_EFFECT_BOUNDS)
    upper = xp.arcsinh(xp.sqrt(bound)) * (room > SPANNED * groups)
    top = xp.minimum(xp.arcsinh(xp.sqrt(np.array(ends) * spread)), upper)
    return _Range(precise**-0.5, upper, top)


def log_sigma_floor(design: Design, cross_products: CrossProducts) -> Array:
    """Where each effect is a fixed one to about nine digits.

    Lower down the fit stays the same, but rounding error reaches the fourth decimal of tr A.
    """
    xp, floors = namespace(design, cross_products), [np.zeros(0)]
    for i, grouping in enumerate(design.groupings):
        if grouping.penalty is None:
            total = stop_gradient(cross_products.column_norms(design, i).total)
            total = total.reshape(-1, 1) if grouping.structure == "shared" else total
            logs, seen = xp.log(positive_or(total)), total > 0
            typical = logs.sum(0) / positive_or(seen.sum(0), 1)
            least = xp.where(seen, logs, typical).min(0) + math.log(1e-9)
            floor = xp.maximum(least, typical + math.log(1e-10 if grouping.width > 1 else 1e-12))
            floors.append(xp.tile(floor, grouping.n_classes))
    return xp.concatenate(floors)


def theta_units(design: Design) -> Array:
    """For each tuned theta, one over the range of its x."""
    return namespace(design).asarray(
        [1 / basis.span for basis in design.theta_bases.values()], float
    )


def _beyond_theta(design: Design) -> Flag:
    """Whether a spline that is not graded, as it tunes theta, has detail below lambda's floor."""
    bases = design.theta_bases.values()
    return sum(share_finer((b.knots - b.knots[0]) / b.span, 1e-14) > 0.2 for b in bases) > 0


def _noise_ranges(noise: Noise | None) -> dict[str, _Range]:
    none = _Range(*np.zeros((3, 0)))
    if noise is None:
        return {"correlation_length": none, "log_sd": none}
    xp, serial = namespace(noise), none
    if (spacing := noise.spacing) is not None:
        upper = serial_place(spacing, longest_length(spacing)) * (spacing.n_pairs > 0)
        top = serial_place(spacing, length_marks(spacing)[-1])
        serial = _Range(np.ones(1), upper[None], top[None])
    spans = xp.concatenate(
        [np.zeros(0), *(s.span + np.zeros(len(s.center)) for s in noise.variance_terms)]
    )
    spans = stop_gradient(spans)
    slopes = _Range(1 / positive_or(spans), _SD_BOUND * (spans > 0), np.zeros(len(spans)))
    return {"correlation_length": serial, "log_sd": slopes}


def make_space(
    design: Design,
    cross_products: CrossProducts,
    spectra: list[Spectrum],
    active: Array,
    effect_power: float,
    wide: bool,
) -> Space:
    """The space for pieces with these spectra. Unless `active`, it is the single point zero."""
    xp, counts = namespace(design, cross_products, active), design.counts
    shallow = wide or bool(design.theta_bases)
    pieces = [smooth_range(spectrum, cross_products.pilot.n, shallow) for spectrum in spectra]
    variances = _effect_ranges(design, cross_products)
    row, column = neighbours(design)
    custom, theta = np.ones(counts.custom), np.full(counts.theta, _THETA_BOUND)
    ranges = {  # in the order of the roots; a family's own are joined to these
        "log_lambda": _Range(*xp.asarray(pieces, float).reshape(-1, 3).T),
        "log_sigma": variances,
        "cholesky": _Range(variances.unit[row], variances.upper[row], np.zeros(len(row))),
        "custom": _Range(custom, _CUSTOM_BOUND * custom, 0 * custom),
        "theta": _Range(theta_units(design), theta, theta),
        **_noise_ranges(design.noise),
    }
    unit, upper, top = map(xp.concatenate, zip(*ranges.values(), strict=True))
    spacing = None if design.noise is None else design.noise.spacing
    if design.noise is not None and spacing is not None:  # the chart scales them back
        step = xp.sqrt(correlations(design.noise.length, spacing.typical)[1])
        unit = xp.where(np.arange(len(unit)) < counts.in_factor, unit / step, unit)
    held = np.flatnonzero(design.held) if design.hold is not None else np.zeros(0, int)
    if len(held):  # their ranges do not matter, even if cut
        top = top * ~np.isin(np.arange(len(top)), held)
    cut = (
        ((upper > 0) & (top > upper + 3)).any()
        | cross_products.drowned(design)
        | _beyond_theta(design)
    )
    upper, cut = active * upper, active * cut
    starts = [g.start for g in design.groupings if g.start is not None]
    origin = xp.concatenate(
        [
            np.zeros(counts.in_factor),
            *starts,
            np.zeros(sum(counts) - counts.in_factor - counts.custom),
        ]
    )
    power_of = {"log_lambda": 0.5, "log_sigma": effect_power, "theta": 0.5}
    powers = np.repeat([power_of.get(kind, 0.0) for kind in Counts._fields], counts)
    powers[counts.log_lambda + column] = 0.0  # the entries below it make the criterion uneven
    space = Space(
        unit,
        origin,
        upper,
        xp.minimum(top, upper),
        cut,
        0 * upper,
        counts,
        tuple(powers),
        tuple(row.tolist()),
        spacing,
        0 * cut,
    )
    return space if design.hold is None else space.holding(held, design.hold)

"""The blocks of the smooths and the random effects, and the space of a Gaussian model.

The cross products give each parameter a unit, a bound, and the range that scans cover. A bound
lies where rounding error would reach the third digit of the penalised normal equations.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, segment_sum, stop_gradient
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.space.block import Block, Traits
from jaxsmooth._fit.space.noise import noise_blocks
from jaxsmooth._fit.space.space import Space
from jaxsmooth._fit.space.transforms import Affine, Sinh, SquaredSinh
from jaxsmooth._model.bases.crowding import share_finer
from jaxsmooth._model.design import Design
from jaxsmooth._model.effects.grouping import Grouping
from jaxsmooth._model.params import neighbours, patterns, variance_numbers
from jaxsmooth._optimize.box import Role
from jaxsmooth._solve.equations.system import by_group
from jaxsmooth._solve.products.cross_products import SPANNED, CrossProducts
from jaxsmooth._solve.products.spectrum import Spectrum

_SMOOTH_BOUND = 1e13  # n lambda stays above the least accurately known eigenvalue, over this
_DEEPEST = 1e29  # and above the largest eigenvalue, over this
# The bound of a variance, over the error variance of a group's mean, lies between these. It is
# lower for groups of many rows, since long sums round more.
_EFFECT_BOUNDS = 2e12, 5e13
_EFFECT_TOP = 750.0  # scans end at this ratio
_THETA_BOUND = math.asinh(20**0.5)  # theta times the range of x stays below 20
_CUSTOM_BOUND = 50.0  # a factor of e^50 either way, for parameters on a log scale

_SMOOTHING = Traits("log_lambda", Role.SMOOTHING, Sinh, limit_at_zero=True, in_factor=True)
_VARIANCE = Traits("log_sigma", Role.VARIANCE, Sinh, limit_at_zero=True, in_factor=True)
_CHOLESKY = Traits("cholesky", Role.COVARIANCE, Sinh, in_factor=True)
_CUSTOM = Traits("custom", Role.UNKNOWN, Affine)
_THETA = Traits("theta", Role.RANGE, SquaredSinh, limit_at_zero=True)


class _Range(NamedTuple):
    """One parameter's entries in a `Block`."""

    unit: Array
    upper: Array
    top: Array


def smooth_range(spectrum: Spectrum, n: Array, shallow: bool) -> _Range:
    """The range of one lambda, from the eigenvalues of the columns that it penalises.

    A `shallow` range ends where the rounding error of the largest eigenvalue begins to count. The
    scan ends where the columns are all but unpenalised, or have about n / 2 degrees of freedom.
    Beyond that lie the spurious minima of near-interpolation.
    """
    xp = namespace(spectrum, n)
    values, errors, _ = spectrum
    accurate = values > 1000 * errors
    visible = accurate.any() | (values[-1] > 100 * errors[-1])
    largest = xp.where(visible, values[-1], positive_or(1e16 * errors[-1]))

    scanned = accurate & (np.arange(len(values), 0, -1) <= n / 2)
    last_scanned = xp.where(scanned, values, largest).min()

    accurate_floor = xp.where(accurate, values, largest).min() / _SMOOTH_BOUND
    floor = xp.where(accurate, accurate_floor, 1000 * errors).max()
    floor = xp.maximum(floor, largest / _DEEPEST)
    depth = _SMOOTH_BOUND if shallow else largest / floor
    upper, top = xp.arcsinh(xp.sqrt(xp.asarray([depth, 3 * largest / last_scanned])))
    return _Range(largest**-0.5, upper * visible, top)


def _smoothing_block(design: Design, spectra: Sequence[Spectrum], n: Array, wide: bool) -> Block:
    """The lambdas. A range is cut if its bound lies far short of where its scan should end."""
    shallow = wide or bool(design.theta_bases)
    ranges = [smooth_range(spectrum, n, shallow) for spectrum in spectra]
    unit, upper, top = namespace(ranges).asarray(ranges, float).T
    cut = (upper > 0) & (top > upper + 3)
    if design.hold is not None:  # the range of a lambda that is held does not matter
        cut = cut & ~design.held
    return Block(_SMOOTHING, unit, upper, top, powers=(0.5,) * len(ranges), cut=cut.any())


def theta_units(design: Design) -> Array:
    """For each tuned theta, one over the range of its x."""
    units = [1 / basis.span for basis in design.theta_bases.values()]
    return namespace(design).asarray(units, float)


def _theta_block(design: Design) -> Block:
    """The thetas of the exponential splines.

    Such a spline is not graded (see `crowding`). So if its knots are crowded, some of its detail
    lies below the least lambda that rounding allows, and the search is cut.
    """
    bases = design.theta_bases.values()
    n_crowded = sum(
        share_finer((basis.knots - basis.knots[0]) / basis.span, 1e-14) > 0.2 for basis in bases
    )
    bound = np.full(len(bases), _THETA_BOUND)
    return Block(
        _THETA, theta_units(design), bound, top=bound, powers=(0.5,) * len(bases), cut=n_crowded > 0
    )


def effect_sums(design: Design, index: int, values: Array) -> Array:
    """For each variance of the model, the sum of the `groups x width x _` values of one effect."""
    variances = by_group(design, index, variance_numbers(design, patterns(design)[index]))
    if len(variances) == 1:  # all groups have the same variances
        values = values.sum(0, keepdims=True)
    values = values.reshape(variances.size, -1)
    return segment_sum(values, variances.ravel(), design.counts.log_sigma)


def _scan_end(grouping: Grouping) -> float:
    """The ratio of a variance to the error variance of a typical group, at which scans end."""
    is_curve = grouping.structure == "shared" and grouping.n_groups > 1
    if not is_curve:
        return _EFFECT_TOP
    # The finest detail of a group's curve needs a far larger variance than the coarsest.
    return max(_EFFECT_TOP, 10.0 * grouping.width**3)


def _variance_block(design: Design, cross_products: CrossProducts, power: float) -> Block:
    """The diagonals of the effects' factors. One that the data cannot inform is held at zero.

    A column's squared norm is the precision of its effect. The unit is the standard error of the
    most precise groups, and the scans go on until they suit the typical ones.
    """
    xp = namespace(design, cross_products)
    sums = xp.zeros((design.counts.log_sigma, 5))
    scan_ends: list[float] = []
    for index, grouping in enumerate(design.groupings):
        if grouping.penalty is not None:
            continue
        scan_ends += [_scan_end(grouping)] * grouping.counts.log_sigma
        norms = cross_products.column_norms(design, index)
        total = norms.total
        terms = [total, total * total, xp.log(positive_or(total)), total > 0, norms.new_share]
        sums = sums + effect_sums(design, index, xp.stack(terms, axis=-1))
    norm_sums, square_sums, log_sums, n_columns, degrees_of_freedom = sums.T

    high_precision = positive_or(square_sums) / positive_or(norm_sums)
    typical_precision = xp.exp(log_sums / positive_or(n_columns))
    imbalance = xp.maximum(high_precision / typical_precision / 10, 1.0)
    bound = xp.clip(5e14 * n_columns / positive_or(cross_products.pilot.n), *_EFFECT_BOUNDS)
    upper = xp.arcsinh(xp.sqrt(bound)) * (degrees_of_freedom > SPANNED * n_columns)
    top = xp.arcsinh(xp.sqrt(np.array(scan_ends) * imbalance))
    return Block(_VARIANCE, high_precision**-0.5, upper, top, powers=(power,) * len(scan_ends))


def _factor_blocks(design: Design, cross_products: CrossProducts, power: float) -> list[Block]:
    """The effects' covariance factors. An entry below a diagonal has the range of its row."""
    variances = _variance_block(design, cross_products, power)
    if not design.counts.cholesky:
        return [variances]
    rows, columns = neighbours(design)
    # The criterion is not even in a diagonal entry that has others below it.
    powers = np.full(design.counts.log_sigma, power)
    powers[columns] = 0.0
    below = Block(_CHOLESKY, variances.unit[rows], variances.upper[rows], rows=tuple(rows.tolist()))
    return [variances._replace(powers=tuple(powers.tolist())), below]


def _custom_block(design: Design) -> Block:
    """The parameters of every Sigma that is a user's function."""
    starts = [grouping.start for grouping in design.groupings if grouping.start is not None]
    ones = np.ones(design.counts.custom)
    origin = namespace(starts).concatenate(starts)
    return Block(_CUSTOM, unit=ones, upper=_CUSTOM_BOUND * ones, origin=origin)


def log_sigma_floor(design: Design, cross_products: CrossProducts) -> Array:
    """The `log_sigma` at which each effect is a fixed one, to about nine digits.

    Lower down the fit stays the same, but rounding error reaches the fourth decimal of tr A.
    """
    xp = namespace(design, cross_products)
    floors = [np.zeros(0)]
    for index, grouping in enumerate(design.groupings):
        if grouping.penalty is not None:
            continue
        norms = stop_gradient(cross_products.column_norms(design, index).total)
        if grouping.structure == "shared":
            norms = norms.reshape(-1, 1)
        log_norms = xp.log(positive_or(norms))
        observed = norms > 0
        typical = log_norms.sum(0) / positive_or(observed.sum(0), 1)
        least = xp.where(observed, log_norms, typical).min(0)
        least_share = 1e-10 if grouping.width > 1 else 1e-12
        floor = xp.maximum(least + math.log(1e-9), typical + math.log(least_share))
        floors.append(xp.tile(floor, grouping.n_classes))
    return xp.concatenate(floors)


def make_space(
    design: Design,
    cross_products: CrossProducts,
    spectra: list[Spectrum],
    active: Array,
    effect_power: float,
    wide: bool,
) -> Space:
    """The space of the smooths, effects and noise. Unless `active`, it is the single point zero.

    `spectra` has the eigenvalues of each piece. The criterion gives the `effect_power` of the
    variances, and `wide` says that it is computed from n x n matrices, which round sooner.
    """
    counts = design.counts
    blocks = []
    if counts.log_lambda:
        blocks.append(_smoothing_block(design, spectra, cross_products.pilot.n, wide))
    if counts.log_sigma:
        blocks += _factor_blocks(design, cross_products, effect_power)
    if counts.custom:
        blocks.append(_custom_block(design))
    if counts.theta:
        blocks.append(_theta_block(design))
    if design.noise is not None:
        blocks += noise_blocks(design.noise)
    space = Space.of(blocks, active, cut=cross_products.drowned(design))
    if design.hold is None:
        return space
    return space.holding(np.flatnonzero(design.held), design.hold)

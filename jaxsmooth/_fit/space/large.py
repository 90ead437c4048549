"""Variances so far above that of the noise that the groups' effects are all but known.

The estimate of such a variance is the mean square of those effects. GCV and UBRE are flat long
before they get there, and for any criterion the search ends at a bound. In both cases the variance
is read off the fitted effects.
"""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._backend.loops import choose, loop, mended_if
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.space.ranges import effect_sums
from jaxsmooth._fit.space.space import Space
from jaxsmooth._model.design import Design
from jaxsmooth._model.params import factors, neighbours
from jaxsmooth._solve.criteria import GCV, UBRE, Criterion
from jaxsmooth._solve.equations.estimates import Estimates, centered_effects, covariances
from jaxsmooth._solve.equations.problem import Problem
from jaxsmooth._solve.equations.reduce import Forms
from jaxsmooth._solve.equations.system import System, build_system, by_group
from jaxsmooth._solve.products.cross_products import CrossProducts

_FLAT = 3.0  # this far above the top of the scans, a group's mean is shrunk by three millionths
_FLAT_END = 12.7  # and from this u on, by less than the rounding error of tr A
_AS_GOOD = 1e-4  # a point whose deviance is higher by less than this is as good
_FAR_ABOVE = 0.1  # a variance is far above its effects if their mean square is this share of it


def _whitened(factor: Array, effects: Array) -> Array:
    """`inverse(L) b` for each group, by forward substitution."""
    columns: list[Array] = []
    for j in range(effects.shape[1]):
        explained = sum(factor[:, j, i] * column for i, column in enumerate(columns))
        columns.append((effects[:, j] - explained) / factor[:, j, j])
    return namespace(columns).stack(columns, axis=1)


def _mean_squares(
    design: Design,
    cross_products: CrossProducts,
    cov_params: Array,
    effects: Sequence[Array],
    marginal: bool = False,
) -> Annotated[Array, "params"]:
    """For each entry of an effect's L, the mean square of the whitened effects of its column.

    That is sigma2 if L is right. With `marginal`, each effect is only divided by its standard
    deviation, and correlations are ignored.
    """
    xp = namespace(cross_products, cov_params, effects)
    sums = xp.zeros((design.counts.log_sigma, 2))
    class_factors = factors(design, cov_params)
    for index, grouping in enumerate(design.groupings):
        if grouping.penalty is not None:
            continue
        factor = by_group(design, index, class_factors[index])
        if grouping.correlated and not marginal:
            whitened = _whitened(factor, effects[index])
        else:
            whitened = effects[index] / (factor * factor).sum(2) ** 0.5
        degrees_of_freedom = cross_products.column_norms(design, index).new_share
        terms = xp.stack([whitened**2, degrees_of_freedom], axis=-1)
        sums = sums + effect_sums(design, index, terms)
    return _by_column(design, sums[:, 0] / positive_or(sums[:, 1]))


def _by_column(design: Design, by_variance: Array) -> Annotated[Array, "params"]:
    """A variance's value for each entry in its column of L, and zero for all other parameters."""
    xp = namespace(by_variance)
    counts = design.counts
    _, columns = neighbours(design)
    by_entry = xp.concatenate([by_variance, by_variance[columns]])
    return xp.pad(by_entry, (counts.log_lambda, sum(counts) - counts.in_factor))


def reads_variances_off(design: Design, criterion: Criterion) -> bool:
    """Whether the criterion becomes flat as a variance grows."""
    return isinstance(criterion, GCV | UBRE) and design.counts.log_sigma > 0


def short_of_rounding(space: Space) -> Space:
    """The space without the largest variances, where GCV's only slope is rounding error."""
    xp = namespace(space)
    end = xp.where(space.kind("log_sigma"), xp.maximum(space.top + 4, _FLAT_END), np.inf)
    return dataclasses.replace(space, upper=xp.minimum(space.upper, end))


def is_flat(space: Space, u: Array) -> Annotated[Array, "params"]:
    """Which variances are so large that GCV and UBRE no longer depend on them."""
    return space.kind("log_sigma") & (namespace(u).abs(u) > space.top + _FLAT)


class _Trial(NamedTuple):
    """The fit at one point."""

    u: Annotated[Array, "params"]
    deviance: Array
    ratio: Annotated[Array, "params"]  # the mean square of the effects, over their variance
    marginal_ratio: Annotated[Array, "params"]  # the same, ignoring correlations
    rounding: Array  # the rounding error of the deviance


def _tried(
    problem: Problem, criterion: Criterion, forms: Forms | None, space: Space, u: Array
) -> _Trial:
    xp = namespace(problem, space, u)
    design = problem.design
    cov_params = space.cov_params(u)
    moved = problem.at_cov_params(cov_params)
    cross_products = moved.cross_products
    forms = forms or Forms(build_system(moved.design, cross_products))
    fit, effects = centered_effects(design, forms, cov_params)
    sigma2 = fit.rss / positive_or(fit.n - fit.edf)
    # Digits are lost both to a large variance and to a close fit.
    largest_variance = (xp.cosh(u) ** 2 * space.kind("log_sigma")).max()
    cancellation = xp.maximum(largest_variance, cross_products.yy / fit.rss)
    squares = _mean_squares(design, cross_products, cov_params, effects)
    marginal_squares = _mean_squares(design, cross_products, cov_params, effects, marginal=True)
    return _Trial(
        u,
        deviance=criterion.deviance(criterion.score(fit), fit.n),
        ratio=squares / sigma2,
        marginal_ratio=marginal_squares / sigma2,
        rounding=1e-14 * fit.n * cancellation,
    )


def read_off(
    problem: Problem, criterion: Criterion, forms: Forms | None, space: Space, u: Array
) -> tuple[Array, Space]:
    """u, with each flat variance moved to the mean square of its effects if that is as good.

    One that stays far above that mean square is marked as `endless` in the space, since the
    criterion would have it infinite.
    """
    xp = namespace(problem, space, u)
    flat = is_flat(space, u)
    movable = _by_column(problem.design, flat[space.kind("log_sigma")])

    def step(_: Array | int, trials: tuple[_Trial, _Trial]) -> tuple[_Trial, _Trial]:
        last = trials[1]
        matched = xp.arcsinh(xp.sinh(last.u) * xp.sqrt(last.ratio))
        matched = xp.clip(matched, -space.upper, space.upper)
        return last, _tried(problem, criterion, forms, space, xp.where(movable, matched, last.u))

    def move(u: Array) -> tuple[Array, Array]:
        # With ratios of 1 the first step tries u itself, so the equations are traced only once.
        start = _Trial(u, xp.zeros(()), xp.ones(len(u)), xp.ones(len(u)), xp.zeros(()))
        before, after = loop(2, step, (start, start))
        as_good = after.deviance < before.deviance + _AS_GOOD + before.rounding + after.rounding
        kept = choose(as_good, after, before)
        return kept.u, (flat & (kept.marginal_ratio < _FAR_ABOVE)) * 1.0

    u, endless = mended_if(flat.any(), move, u, (u, space.endless))
    return u, dataclasses.replace(space, endless=endless)


def beyond_bounds(estimates: Estimates, system: System) -> Estimates:
    """The fit, with each variance at its bound reported as the mean square of its effects."""
    xp = namespace(estimates)
    design = estimates.design
    cov_params = estimates.roots
    at_bound = estimates.limits.log_sigma < 0
    if xp is np and not at_bound.any():
        return estimates
    # The uncentering is I - N with N^2 = 0, so its inverse is I + N.
    centered = [
        effects @ (2 * np.eye(grouping.width) - grouping.uncentering()).T
        for grouping, effects in zip(
            design.groupings, stop_gradient(estimates.effects), strict=True
        )
    ]
    constants = stop_gradient((design, estimates.moments, cov_params))
    squares = stop_gradient(_mean_squares(*constants, centered))
    moved = _by_column(design, at_bound) & (squares > estimates.sigma2)

    # A covariance is a sum over the columns of L. The moved ones have `squares` for sigma2.
    ordinary = covariances(design, system, cov_params * ~moved, estimates.sigma2)
    rescaled = xp.where(moved, cov_params * xp.sqrt(xp.where(moved, squares, 0.0)), 0.0)
    large = covariances(design, system, rescaled, xp.ones(()))
    totals = list(ordinary)
    for index, grouping in enumerate(design.groupings):
        if grouping.penalty is None:
            totals[index] = ordinary[index] + large[index]
    return dataclasses.replace(estimates, covariances=tuple(totals))

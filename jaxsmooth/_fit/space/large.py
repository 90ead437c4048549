"""Variances so far above the noise that the groups' effects are all but known.

Such a variance is the mean square of those effects. GCV and UBRE are flat long before they get
there, and the equations end at a bound, so in both cases it is read off the effects.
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
_AS_GOOD = 1e-4  # in deviance
_FAR_ABOVE = 0.1


def _whitened(factor: Array, effects: Array) -> Array:
    """`inverse(L) b` for each group."""
    found: list[Array] = []
    for j in range(effects.shape[1]):
        known = sum(factor[:, j, i] * own for i, own in enumerate(found))
        found.append((effects[:, j] - known) / factor[:, j, j])
    return namespace(found).stack(found, axis=1)


def _mean_squares(
    design: Design,
    cross_products: CrossProducts,
    cov_params: Array,
    effects: Sequence[Array],
    alone: bool = False,
) -> Annotated[Array, "params"]:
    """For each root of a Sigma, that of the whitened effects of its column: ideally, sigma2.

    With `alone`, each effect is only divided by its own standard deviation.
    """
    xp, counts = namespace(cross_products, cov_params, effects), design.counts
    sums = xp.zeros((counts.log_sigma, 2))
    for i, (grouping, own) in enumerate(
        zip(design.groupings, factors(design, cov_params), strict=True)
    ):
        if grouping.penalty is None:
            factor = by_group(design, i, own)
            if grouping.correlated and not alone:
                whitened = _whitened(factor, effects[i])
            else:
                whitened = effects[i] / (factor * factor).sum(2) ** 0.5
            values = xp.stack([whitened**2, cross_products.column_norms(design, i).room], axis=-1)
            sums = sums + effect_sums(design, i, values)
    return _by_column(design, sums[:, 0] / positive_or(sums[:, 1]))


def _by_column(design: Design, by_variance: Array) -> Annotated[Array, "params"]:
    """A variance's value for each root in its column of L, and zero for all other parameters."""
    xp, counts = namespace(by_variance), design.counts
    own = xp.concatenate([by_variance, by_variance[neighbours(design)[1]]])
    return xp.pad(own, (counts.log_lambda, sum(counts) - counts.in_factor))


def reads_variances_off(design: Design, criterion: Criterion) -> bool:
    return isinstance(criterion, GCV | UBRE) and design.counts.log_sigma > 0


def short_of_rounding(space: Space) -> Space:
    """The space without the far end of the flat, where GCV's only slope is rounding error."""
    xp = namespace(space)
    end = xp.where(space.kind("log_sigma"), xp.maximum(space.top + 4, _FLAT_END), np.inf)
    return dataclasses.replace(space, upper=xp.minimum(space.upper, end))


def is_flat(space: Space, u: Array) -> Annotated[Array, "params"]:
    return space.kind("log_sigma") & (namespace(u).abs(u) > space.top + _FLAT)


class _Trial(NamedTuple):
    u: Annotated[Array, "params"]
    deviance: Array
    growth: Annotated[Array, "params"]  # the mean square of the effects, over their variance
    share: Annotated[Array, "params"]  # the same for each effect alone
    rounding: Array  # of the deviance


def _tried(
    problem: Problem, criterion: Criterion, forms: Forms | None, space: Space, u: Array
) -> _Trial:
    design, cov_params, xp = problem.design, space.cov_params(u), namespace(problem, space, u)
    own = problem.at_cov_params(cov_params)
    fit, effects = centered_effects(
        design, forms or Forms(build_system(own.design, own.cross_products)), cov_params
    )
    sigma2 = fit.rss / positive_or(fit.n - fit.edf)
    lost = xp.maximum(
        (xp.cosh(u) ** 2 * space.kind("log_sigma")).max(), own.cross_products.yy / fit.rss
    )
    growth, share = (
        _mean_squares(design, own.cross_products, cov_params, effects, alone) / sigma2
        for alone in (False, True)
    )
    deviance = criterion.deviance(criterion.score(fit), fit.n)
    return _Trial(u, deviance, growth, share, 1e-14 * fit.n * lost)


def read_off(
    problem: Problem, criterion: Criterion, forms: Forms | None, space: Space, u: Array
) -> tuple[Array, Space]:
    """u, with each variance on the flat moved to the mean square of its effects if that is as good.

    One that stays far above that mean square is `endless`: the criterion wants it infinite.
    """
    flat, xp = is_flat(space, u), namespace(problem, space, u)
    columns = _by_column(problem.design, flat[space.kind("log_sigma")])

    def step(_: Array | int, trials: tuple[_Trial, _Trial]) -> tuple[_Trial, _Trial]:
        last = trials[1]
        wanted = xp.clip(
            xp.arcsinh(xp.sinh(last.u) * xp.sqrt(last.growth)), -space.upper, space.upper
        )
        return last, _tried(problem, criterion, forms, space, xp.where(columns, wanted, last.u))

    def move(u: Array) -> tuple[Array, Array]:
        start = _Trial(u, xp.zeros(()), xp.ones(len(u)), xp.ones(len(u)), xp.zeros(()))
        here, there = loop(2, step, (start, start))  # so that the equations are traced once
        as_good = there.deviance < here.deviance + _AS_GOOD + here.rounding + there.rounding
        kept = choose(as_good, there, here)
        return kept.u, (flat & (kept.share < _FAR_ABOVE)) * 1.0

    u, endless = mended_if(flat.any(), move, u, (u, space.endless))
    return u, dataclasses.replace(space, endless=endless)


def beyond_bounds(estimates: Estimates, system: System) -> Estimates:
    """The fit, with each variance at its bound reported as the mean square of its effects."""
    design, bound = estimates.design, estimates.limits.log_sigma < 0
    xp, cov_params = namespace(estimates), estimates.roots
    if xp is np and not bound.any():
        return estimates
    pairs = zip(design.groupings, stop_gradient(estimates.effects), strict=True)
    effects = [own @ (2 * np.eye(g.width) - g.uncentering()).T for g, own in pairs]
    held = stop_gradient((design, estimates.moments, cov_params))
    squares = stop_gradient(_mean_squares(*held, effects))
    moved = _by_column(design, bound) & (squares > estimates.sigma2)
    ordinary = covariances(design, system, cov_params * ~moved, estimates.sigma2)
    large = covariances(
        design,
        system,
        xp.where(moved, cov_params * xp.sqrt(xp.where(moved, squares, 0.0)), 0.0),
        xp.ones(()),
    )
    total = [
        a + b if g.penalty is None else a
        for g, a, b in zip(design.groupings, ordinary, large, strict=True)
    ]
    return dataclasses.replace(estimates, covariances=tuple(total))

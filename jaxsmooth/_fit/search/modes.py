"""The objective of a family, which finds a mode at each point."""

import dataclasses
from typing import Annotated

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._solve.criteria import GCV, Criterion, SolutionCriterion
from jaxsmooth._solve.equations.estimates import shifted
from jaxsmooth._solve.laplace.inner import Inner
from jaxsmooth._solve.laplace.mode import Mode, find_mode, moving_point
from jaxsmooth._solve.laplace.nearby import Nearby
from jaxsmooth._solve.laplace.scores import laplace_deviance, laplace_score
from jaxsmooth._solve.laplace.solution import laplace_estimates


@pytree
class ModeObjective:
    """Any criterion on an inner problem. Unless it is `settled` there, it searches from `mode`."""

    criterion: Criterion
    inner: Inner
    mode: Mode
    settled: bool = static(default=False)

    @property
    def n(self) -> Array:
        return positive_or(self.inner.pilot.n)

    @property
    def size(self) -> int:
        return self.inner.design.n_dense

    @property
    def rows(self) -> int:
        return len(self.inner.base)

    @property
    def cells(self) -> int:
        sums = sum(leaf.size for leaf in jax.tree.leaves(self.mode.sums))
        return sums + self.rows * min(self.size, 30)

    def axes(self) -> Tree:
        return None

    def cancellation(self, value: Array) -> Array:
        """Large counts can give a kernel far larger than its changes."""
        xp = namespace(self, value)
        size = xp.abs(self.inner.constant) + xp.where(xp.abs(value) < np.inf, xp.abs(value), 0.0)
        return 10 * (1 + size / self.n)

    def at_mode(self, cov_params: Array) -> "ModeObjective":
        inner, cov_params, start = stop_gradient(
            (self.inner, self.inner.whole(cov_params), self.mode)
        )
        mode = find_mode(inner.at(cov_params), cov_params, start)
        return dataclasses.replace(self, mode=mode, settled=True)

    def __call__(self, cov_params: Array) -> Array:
        mode = self.mode if self.settled else self.at_mode(cov_params).mode
        cov_params, criterion = self.inner.whole(cov_params), self.criterion
        inner = self.inner.at(cov_params)
        eta, found = moving_point(inner, cov_params, mode)
        if isinstance(criterion, SolutionCriterion):
            estimates, _ = laplace_estimates(inner, criterion, cov_params, found)
            value = criterion(shifted(estimates, inner.rows.offset))
        else:
            terms = inner.terms(eta, cov_params, isinstance(criterion, GCV))
            host = namespace(terms) is np
            system = inner.system_of(mode.sums) if host else inner.system(terms.weight)
            score = laplace_score(inner, criterion, cov_params, found, terms, system)
            value = laplace_deviance(criterion, score, inner.size)
        return namespace(value, mode).where(mode.converged > 0, value, np.inf)


@pytree
class NearbyObjective:
    """A built-in criterion around one mode: the quick way to its gradient, for NumPy arrays."""

    criterion: Criterion
    nearby: Nearby
    given: Annotated[Array, "_"] | None

    def axes(self) -> Tree:
        nearby = None if self.given is not None else self.nearby.axes()
        return nearby and ([""] * len(jax.tree.leaves(self.criterion)), nearby)

    def __call__(self, cov_params: Array) -> Array:
        if self.given is not None:
            cov_params = jax.numpy.concatenate([self.given, cov_params])
        return self.nearby.deviance(self.criterion, cov_params)

"""The objective of a family: the deviance of a criterion at the mode of the coefficients.

Each evaluation first finds that mode, by penalised iteratively reweighted least squares.
"""

import dataclasses
from typing import Annotated

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or, stop_gradient
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._fit.objectives.objective import Cancellation, Cost
from jaxsmooth._solve.criteria import Criterion, SolutionCriterion
from jaxsmooth._solve.equations.estimates import shifted
from jaxsmooth._solve.laplace.inner import Inner
from jaxsmooth._solve.laplace.mode import EXACT, Mode, find_mode, moving_point
from jaxsmooth._solve.laplace.nearby import Nearby
from jaxsmooth._solve.laplace.scores import mode_deviance
from jaxsmooth._solve.laplace.solution import laplace_estimates


@pytree
class LaplaceObjective:
    """The search for the mode begins at `mode`. If that is `settled`, it is the mode itself."""

    criterion: Criterion
    inner: Inner
    mode: Mode
    settled: bool = static(default=False)

    @property
    def n(self) -> Array:
        return positive_or(self.inner.pilot.n)

    @property
    def cost(self) -> Cost:
        columns = self.inner.design.n_dense
        rows = len(self.inner.base)
        of_sums = sum(leaf.size for leaf in jax.tree.leaves(self.mode.sums))
        return Cost(columns, of_sums + rows * min(columns, 30), rows, finds_modes=True)

    def axes(self) -> Tree:
        return None

    def cancellation(self) -> Cancellation:
        """Large counts can give a log density far larger than its changes."""
        constant = abs(self.inner.constant)
        n = self.n

        def at(value: Array) -> Array:
            xp = namespace(value)
            size = constant + xp.where(xp.isfinite(value), xp.abs(value), 0.0)
            return 10 * (1 + size / n)

        return at

    def at_mode(self, cov_params: Array) -> "LaplaceObjective":
        inner = stop_gradient(self.inner)
        cov_params = stop_gradient(self.inner.whole(cov_params))
        start = stop_gradient(self.mode)
        mode = find_mode(inner.at(cov_params), cov_params, start, EXACT)
        return dataclasses.replace(self, mode=mode, settled=True)

    def __call__(self, cov_params: Array) -> Array:
        mode = self.mode if self.settled else self.at_mode(cov_params).mode
        cov_params = self.inner.whole(cov_params)
        criterion = self.criterion
        inner = self.inner.at(cov_params)
        if isinstance(criterion, SolutionCriterion):
            coefficients = moving_point(inner, cov_params, mode).coefficients
            estimates, _ = laplace_estimates(inner, criterion, cov_params, coefficients)
            value = criterion(shifted(estimates, inner.rows.offset))
        else:
            value = mode_deviance(inner, criterion, cov_params, mode)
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

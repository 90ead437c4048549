"""The objective of a Gaussian response: the deviance of a criterion such as (5.3).

A criterion needs only a few statistics of the fit, such as tr A and the residual sum of squares.
An *evaluator* is one way to compute them. All give the same numbers, and `Plan` picks the cheapest.
"""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._fit.objectives.objective import Cancellation, Cost
from jaxsmooth._solve.criteria import Criterion, KnownNoise, SolutionCriterion, Statistics
from jaxsmooth._solve.equations.elimination import statistics_for
from jaxsmooth._solve.equations.problem import Problem
from jaxsmooth._solve.equations.reduce import Forms
from jaxsmooth._solve.equations.system import (
    DiagonalBlock,
    System,
    base_statistics,
    build_system,
    find_turns,
)
from jaxsmooth._solve.shortcuts.layered import LayeredSystem
from jaxsmooth._solve.shortcuts.marginal import MarginalCovariance, marginal_statistics

_T = TypeVar("_T")


def _cells(block: DiagonalBlock) -> int:
    if block.sparse is not None:
        return block.sparse.others.size
    if block.rest is None or block.outer is not None:
        return block.gram.size
    return block.rest.size


def _cost(system: System) -> Cost:
    cells = system.dense_block.size + sum(map(_cells, system.diagonal_blocks))
    return Cost(len(system.dense_block), cells)


def _unfitted(base: Statistics, yy: Array) -> Statistics:
    """The statistics of the fit that has only the unpenalised terms."""
    return base._replace(edf=base.rank, rss=yy, penalized_rss=yy)


@pytree
class FixedSystem:
    """The normal equations (2.3), ready but for the penalties. No rows are needed."""

    system: System

    @property
    def unfitted(self) -> Statistics:
        return _unfitted(self.system.base, self.system.scale)

    @property
    def cost(self) -> Cost:
        return _cost(self.system)

    def axes(self) -> Tree:
        return self.system.axes()

    def score(self, criterion: Criterion, cov_params: Array) -> Array:
        return criterion.score(statistics_for(criterion, self.system, cov_params))


@pytree
class Layered:
    """Normal equations that are a weighted sum of a few layers, whatever the noise parameters."""

    layered: LayeredSystem

    @property
    def unfitted(self) -> Statistics:
        return FixedSystem(self.layered.like).unfitted

    @property
    def cost(self) -> Cost:
        return _cost(self.layered.like)

    def axes(self) -> Tree:
        return self.layered.axes()

    def score(self, criterion: Criterion, cov_params: Array) -> Array:
        return FixedSystem(self.layered.at(cov_params)).score(criterion, cov_params)


@pytree
class Marginal:
    """The covariance matrix of y, which is the smaller one if there are more columns than rows."""

    covariance: MarginalCovariance
    columns: int = static()  # of the normal equations that it stands for

    @property
    def unfitted(self) -> Statistics:
        y = self.covariance.y
        return _unfitted(self.covariance.base, y @ y)

    @property
    def cost(self) -> Cost:
        return Cost(self.columns, len(self.covariance.y) ** 2)

    def axes(self) -> Tree:
        return self.covariance.axes()

    def score(self, criterion: Criterion, cov_params: Array) -> Array:
        return criterion.score(marginal_statistics(self.covariance, cov_params))


@jax.custom_jvp
def _with_slope(value: Array, slope: Array, parameter: Array) -> Array:
    """`value`, which has this derivative in the parameter."""
    return value


@_with_slope.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return primals[0], primals[1] * tangents[2]


def _in_forward_mode(function: Callable[[Array], _T], parameters: Array) -> _T:
    """`function(parameters)`. A replay differentiates one number forwards, which traces sooner."""
    if not is_recording() or len(parameters) != 1:
        return function(parameters)
    values, slopes = jax.jvp(function, (jax.lax.stop_gradient(parameters),), (np.ones(1),))
    parameter = parameters.sum()

    def attach_slope(value: Array, slope: Array) -> Array:
        if isinstance(value, jax.Array) and value.dtype == float:
            return _with_slope(value, slope, parameter)
        return value

    return jax.tree.map(attach_slope, values, slopes)


@pytree
class FromRows:
    """No shortcuts. This serves a user's criterion too, which sees the whole solution.

    Without ready `forms`, each evaluation builds the equations anew. They then follow the noise
    parameters and theta, unless that is held, and can be differentiated in the data.
    """

    problem: Problem
    forms: Forms | None = None
    theta_held: bool = static(default=False)

    @property
    def unfitted(self) -> Statistics:
        sums = self.problem.cross_products
        base = base_statistics(self.problem.design, sums.pilot, 0.0, sums.noise_log_det)
        return _unfitted(base, sums.yy)

    @property
    def cost(self) -> Cost:
        rows = 0 if self.problem.rows is None else len(self.problem.rows.y)
        columns = self.problem.design.n_dense
        cells = columns**2
        if self.forms is not None:
            columns, cells, *_ = _cost(self.forms.cheapest)
        return Cost(columns, cells + rows * max(columns, 1), rows)

    def axes(self) -> Tree:
        return None

    def score(self, criterion: Criterion, cov_params: Array) -> Array:
        counts = self.problem.design.counts
        n_theta = 0 if self.theta_held else counts.theta
        varying = cov_params[counts.before_noise - n_theta :]

        def problem_at(varying: Array) -> Problem:
            return self.problem.at(varying[:n_theta] if n_theta else None, varying[n_theta:])

        def system_at(varying: Array) -> System:
            problem = problem_at(varying)
            turns = find_turns(self.problem.design, self.problem.cross_products)
            return build_system(problem.design, problem.cross_products, turns)

        if self.forms is not None:
            return self.problem.solve(self.forms, cov_params, criterion).score
        if not isinstance(criterion, SolutionCriterion):
            return FixedSystem(_in_forward_mode(system_at, varying)).score(criterion, cov_params)
        problem = problem_at(varying)
        forms = Forms(build_system(problem.design, problem.cross_products))
        return problem.solve(forms, cov_params, criterion).score


Evaluator: TypeAlias = FixedSystem | Layered | Marginal | FromRows


def cancellation(criterion: Criterion, unfitted: Statistics) -> Cancellation:
    """About y'y over the sum of squares of the noise."""
    if isinstance(criterion, SolutionCriterion):
        return lambda value: 1.0
    n = unfitted.n
    highest = criterion.deviance(criterion.score(unfitted), n)
    if isinstance(criterion, KnownNoise):
        return lambda value: highest / n
    return lambda value: namespace(value).exp((highest - value) / n)


@pytree
class GaussianObjective:
    criterion: Criterion
    evaluator: Evaluator

    @property
    def n(self) -> Array:
        return positive_or(self.evaluator.unfitted.n)

    @property
    def cost(self) -> Cost:
        return self.evaluator.cost

    def axes(self) -> Tree:
        named = self.evaluator.axes()
        return named and ([""] * len(jax.tree.leaves(self.criterion)), named)

    def cancellation(self) -> Cancellation:
        return cancellation(self.criterion, self.evaluator.unfitted)

    def __call__(self, cov_params: Array) -> Array:
        return self.criterion.deviance(self.evaluator.score(self.criterion, cov_params), self.n)

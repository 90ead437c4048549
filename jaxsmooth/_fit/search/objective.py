"""What the search minimises: a criterion's deviance, as a function of the roots."""

from collections.abc import Callable
from typing import TypeAlias, TypeVar

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._fit.search.modes import ModeObjective
from jaxsmooth._solve.criteria import (
    Criterion,
    KnownNoise,
    SolutionCriterion,
    Statistics,
)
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


def _cells(system: System) -> int:
    def own(diagonal_block: DiagonalBlock) -> int:
        if diagonal_block.sparse is not None:
            return diagonal_block.sparse.others.size
        return (
            diagonal_block.gram.size
            if diagonal_block.rest is None or diagonal_block.outer is not None
            else diagonal_block.rest.size
        )

    return system.dense_block.size + sum(map(own, system.diagonal_blocks))


def _cancellation(criterion: Criterion, base: Statistics, yy: Array, value: Array) -> Array:
    """About y'y over the sum of squares of the noise, where the deviance is `value`."""
    xp = namespace(criterion, base, yy, value)
    if isinstance(criterion, SolutionCriterion):
        return xp.ones(())
    unfitted = base._replace(edf=base.rank, rss=yy, penalized_rss=yy)
    highest = criterion.deviance(criterion.score(unfitted), base.n)
    return (
        highest / base.n
        if isinstance(criterion, KnownNoise)
        else xp.exp((highest - value) / base.n)
    )


@jax.custom_jvp
def _moving(value: Array, slope: Array, theta: Array) -> Array:
    """`value`, which has this derivative in theta."""
    return value


@_moving.defjvp
def _(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return primals[0], primals[1] * tangents[2]


def _forwards(function: Callable[[Array], _T], theta: Array) -> _T:
    """`function(theta)`. A replay differentiates one number forwards, which traces sooner."""
    if not is_recording() or len(theta) != 1:
        return function(theta)
    values, slopes = jax.jvp(function, (jax.lax.stop_gradient(theta),), (np.ones(1),))
    scalar = theta.sum()

    def moving(value: Array, slope: Array) -> Array:
        traced = isinstance(value, jax.Array) and value.dtype == float
        return _moving(value, slope, scalar) if traced else value

    return jax.tree.map(moving, values, slopes)


@pytree
class SystemObjective:
    """A built-in criterion on a ready system: the quick way, which needs no rows."""

    criterion: Criterion
    system: System

    @property
    def n(self) -> Array:
        return self.system.base.n

    @property
    def size(self) -> int:
        """Columns in the matrix that each evaluation inverts."""
        return len(self.system.dense_block)

    @property
    def cells(self) -> int:
        """Roughly the entries in the largest arrays that one evaluation forms."""
        return _cells(self.system)

    @property
    def rows(self) -> int:
        """How many rows an evaluation reads."""
        return 0

    def axes(self) -> Tree:
        """The names of the leaves' axes, if one trace can serve all sizes."""
        system = self.system.axes()
        return system and ([""] * len(jax.tree.leaves(self.criterion)), system)

    def cancellation(self, value: Array) -> Array:
        return _cancellation(self.criterion, self.system.base, self.system.scale, value)

    def __call__(self, cov_params: Array) -> Array:
        statistics = statistics_for(self.criterion, self.system, cov_params)
        return self.criterion.deviance(self.criterion.score(statistics), self.n)


@pytree
class LayeredObjective:
    """A built-in criterion on layers: the quick way when the noise has parameters."""

    criterion: Criterion
    layered: LayeredSystem

    @property
    def n(self) -> Array:
        return self.layered.like.base.n

    @property
    def size(self) -> int:
        return len(self.layered.like.dense_block)

    @property
    def cells(self) -> int:
        return _cells(self.layered.like)

    @property
    def rows(self) -> int:
        return 0

    def axes(self) -> Tree:
        layered = self.layered.axes()
        return layered and ([""] * len(jax.tree.leaves(self.criterion)), layered)

    def cancellation(self, value: Array) -> Array:
        return SystemObjective(self.criterion, self.layered.like).cancellation(value)

    def __call__(self, cov_params: Array) -> Array:
        return SystemObjective(self.criterion, self.layered.at(cov_params))(cov_params)


@pytree
class KernelObjective:
    """A built-in criterion on kernels: the quick way when there are more columns than rows."""

    criterion: Criterion
    kernels: MarginalCovariance
    size: int = static()  # of the system that they stand for

    @property
    def n(self) -> Array:
        return self.kernels.base.n

    @property
    def cells(self) -> int:
        return len(self.kernels.y) ** 2

    @property
    def rows(self) -> int:
        return 0

    def axes(self) -> Tree:
        return [""] * len(jax.tree.leaves(self.criterion)), self.kernels.axes()

    def cancellation(self, value: Array) -> Array:
        y = self.kernels.y
        return _cancellation(self.criterion, self.kernels.base, y @ y, value)

    def __call__(self, cov_params: Array) -> Array:
        statistics = marginal_statistics(self.kernels, cov_params)
        return self.criterion.deviance(self.criterion.score(statistics), self.n)


@pytree
class ProblemObjective:
    """Any criterion on a problem.

    Without ready `forms`, each evaluation builds the system anew. It then follows the noise
    parameters and theta, unless that is held, and can be differentiated in the data.
    """

    criterion: Criterion
    problem: Problem
    forms: Forms | None = None
    theta_held: bool = static(default=False)

    @property
    def n(self) -> Array:
        return positive_or(self.problem.cross_products.pilot.n)

    @property
    def size(self) -> int:
        return len(self.forms.cheapest.dense_block) if self.forms else self.problem.design.n_dense

    @property
    def rows(self) -> int:
        return 0 if self.problem.rows is None else len(self.problem.rows.y)

    @property
    def cells(self) -> int:
        of_rows = self.rows * max(self.size, 1)  # a model may have no dense column
        return of_rows + (_cells(self.forms.cheapest) if self.forms else self.size**2)

    def axes(self) -> Tree:
        return None

    def cancellation(self, value: Array) -> Array:
        design, cross_products = self.problem.design, self.problem.cross_products
        base = base_statistics(design, cross_products.pilot, 0.0, cross_products.noise_log_det)
        return _cancellation(self.criterion, base, cross_products.yy, value)

    def __call__(self, cov_params: Array) -> Array:
        problem, forms, criterion = self.problem, self.forms, self.criterion
        counts = problem.design.counts
        moving = cov_params[counts.before_noise - (not self.theta_held) * counts.theta :]
        if not isinstance(criterion, SolutionCriterion):
            system = forms.cheapest if forms else _forwards(self._system_at, moving)
            return SystemObjective(criterion, system)(cov_params)
        if forms is None:
            problem = self._problem_at(moving)
            forms = Forms(build_system(problem.design, problem.cross_products))
        return criterion.deviance(problem.solve(forms, cov_params, criterion).score, self.n)

    def _problem_at(self, moving: Array) -> Problem:
        count = 0 if self.theta_held else self.problem.design.counts.theta
        return self.problem.at(moving[:count] if count else None, moving[count:])

    def _system_at(self, moving: Array) -> System:
        problem = self._problem_at(moving)
        turns = find_turns(self.problem.design, self.problem.cross_products)
        return build_system(problem.design, problem.cross_products, turns)


Objective: TypeAlias = (
    SystemObjective | LayeredObjective | KernelObjective | ProblemObjective | ModeObjective
)

"""What the search minimises: a criterion's deviance, as a function of the roots."""

from typing import TypeAlias

from jaxsmooth._core.arrays import positive_or
from jaxsmooth._core.tree import pytree
from jaxsmooth._core.types import Array
from jaxsmooth._equations.criteria import Criterion, SolutionCriterion
from jaxsmooth._equations.elimination import evaluate_system
from jaxsmooth._equations.params import split
from jaxsmooth._equations.problem import Problem
from jaxsmooth._equations.reduce import Forms
from jaxsmooth._equations.system import System, build_system


def _cells(system: System) -> int:
    return system.corner.size + sum(tier.rest.size for tier in system.tiers if tier.outer is None)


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
        return len(self.system.corner)

    @property
    def cells(self) -> int:
        """Roughly the entries in the largest arrays that one evaluation forms."""
        return _cells(self.system)

    def __call__(self, roots: Array) -> Array:
        score = self.criterion.score(evaluate_system(self.system, roots).statistics)
        return self.criterion.deviance(score, self.n)


@pytree
class ProblemObjective:
    """Any criterion on a problem.

    Without ready `forms`, each evaluation builds the system anew. It then follows theta, and can
    be differentiated in the data.
    """

    criterion: Criterion
    problem: Problem
    forms: Forms | None = None

    @property
    def n(self) -> Array:
        return positive_or(self.problem.moments.pilot.n)

    @property
    def size(self) -> int:
        return len(self.forms.cheapest.corner) if self.forms else self.problem.design.n_dense

    @property
    def cells(self) -> int:
        rows = 0 if self.problem.rows is None else len(self.problem.rows.y)
        return rows * self.size + (_cells(self.forms.cheapest) if self.forms else self.size**2)

    def __call__(self, roots: Array) -> Array:
        problem, forms = self.problem, self.forms
        if forms is None:
            problem = problem.at(split(problem.design.counts, roots).theta)
            forms = Forms(build_system(problem.design, problem.moments))
        if not isinstance(self.criterion, SolutionCriterion):
            return SystemObjective(self.criterion, forms.cheapest)(roots)
        return self.criterion.deviance(problem.solve(forms, roots, self.criterion).score, self.n)


Objective: TypeAlias = SystemObjective | ProblemObjective

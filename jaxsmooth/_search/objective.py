"""What the search minimises, as a function of the roots."""

from typing import Any

from jaxsmooth._core.arrays import Array
from jaxsmooth._core.tree import pytree
from jaxsmooth._equations.criteria import SolutionCriterion
from jaxsmooth._equations.elimination import evaluate_system
from jaxsmooth._equations.params import split
from jaxsmooth._equations.problem import Problem
from jaxsmooth._equations.reduce import Reduced, Rotation
from jaxsmooth._equations.system import System, build_system


@pytree
class Objective:
    """A criterion on a ready `system`, or on a `problem` from which the system is built anew.

    The second way follows theta, and can be differentiated in the data. A user's criterion
    always needs the problem.
    """

    criterion: Any
    problem: Problem | None = None
    system: System | None = None
    rotation: Rotation | None = None

    @property
    def size(self) -> int:
        """Columns in the matrix that each evaluation inverts."""
        if self.system is not None:
            return len(self.system.corner)
        assert self.problem is not None
        return self.problem.design.n_dense

    @property
    def cells(self) -> int:
        """Roughly the entries in the largest arrays that one evaluation forms."""
        cells = self.size**2
        if self.system is not None:
            tiers = [tier for tier in self.system.tiers if tier.outer is None]
            cells += sum(tier.rest.size for tier in tiers if tier.rest is not None)
        if self.problem is not None and self.problem.rows is not None:
            cells += len(self.problem.rows.y) * self.size
        return cells

    @property
    def n(self) -> Array:
        if self.system is not None:
            return self.system.base.n
        assert self.problem is not None
        return self.problem.moments.pilot.n

    def __call__(self, roots: Array) -> Array:
        problem, system = self.problem, self.system
        if system is None:
            assert problem is not None
            problem = problem.at(split(problem.design.counts, roots)[-1])
            system = build_system(problem.design, problem.moments)
        if isinstance(self.criterion, SolutionCriterion):
            assert problem is not None
            reduced = Reduced(system, self.rotation)
            score = problem.solve(system, roots, self.criterion, reduced).score
        else:
            score = self.criterion.score(evaluate_system(system, roots).statistics)
        return self.criterion.deviance(score, system.base.n)

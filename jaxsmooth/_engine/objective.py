"""What the search minimises, as a function of the roots."""

import dataclasses
from typing import Any

from jaxsmooth._arrays import Array
from jaxsmooth._engine.criteria import SolutionCriterion
from jaxsmooth._engine.design import Design, Rows
from jaxsmooth._engine.moments import Moments, collect
from jaxsmooth._engine.params import split
from jaxsmooth._engine.reduce import Reduced, Rotation
from jaxsmooth._engine.solution import Solution, solve_system
from jaxsmooth._engine.system import System, build_system, evaluate
from jaxsmooth._tree import pytree


@pytree
class Problem:
    """A model with its data. `rows` is None for batches; `offset` is already off y."""

    design: Design
    moments: Moments
    rows: Rows | None
    offset: Array | None = None

    def at(self, theta: Array) -> "Problem":
        """The problem at other values of the tuned thetas, which takes a pass over the rows."""
        if not self.design.tuned:
            return self
        assert self.rows is not None
        design = self.design.at(theta)
        moments = collect(design, self.rows, self.moments.pilot)
        return dataclasses.replace(self, design=design, moments=moments)

    def solve(
        self, system: System, roots: Array, criterion: Any, reduced: Reduced | None = None
    ) -> Solution:
        """The solution, whose score is a user's criterion if that is given."""
        solution = solve_system(
            self.design, self.moments, system, roots, criterion, self.rows, reduced
        )
        if self.offset is not None:
            eta, fitted = solution.eta + self.offset, solution.fitted + self.offset
            solution = dataclasses.replace(solution, eta=eta, fitted=fitted)
        if isinstance(criterion, SolutionCriterion):
            return dataclasses.replace(solution, score=criterion(solution))
        return solution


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
            levels = [level for level in self.system.levels if level.outer is None]
            cells += sum(level.rest.size for level in levels if level.rest is not None)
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
            score = self.criterion.score(evaluate(system, roots).summary)
        return self.criterion.deviance(score, system.base.n)

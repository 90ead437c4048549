"""A model with the sums of its data: all that a search or a solve starts from."""

import dataclasses
from typing import Annotated

from jaxsmooth._core.tree import pytree
from jaxsmooth._core.types import Array
from jaxsmooth._equations.criteria import Criterion, SolutionCriterion
from jaxsmooth._equations.estimates import Estimates, solve_system
from jaxsmooth._equations.reduce import Forms
from jaxsmooth._moments.chunks import Source
from jaxsmooth._moments.collect import collect
from jaxsmooth._moments.design import Design, Rows
from jaxsmooth._moments.moments import Moments
from jaxsmooth._moments.pilot import run_pilot


@pytree
class Problem:
    """A model with its data. `rows` is None for batches; `offset` is already off y."""

    design: Design
    moments: Moments
    rows: Rows | None
    offset: Annotated[Array, "rows"] | None = None

    def at(self, theta: Array) -> "Problem":
        """The problem at other values of the tuned thetas, which takes a pass over the rows."""
        if not self.design.theta_bases:
            return self
        assert self.rows is not None
        design = self.design.at(theta)
        moments = collect(design, self.rows, self.moments.pilot)
        if all(tier.links is None for tier in self.moments.tiers):  # dense moments stay dense
            moments = moments.without_links(design)
        return dataclasses.replace(self, design=design, moments=moments)

    def solve(self, forms: Forms, roots: Array, criterion: Criterion) -> Estimates:
        """The solution, whose score is a user's criterion if that is given."""
        estimates = solve_system(self.design, self.moments, forms, roots, criterion, self.rows)
        if self.offset is not None:
            eta, fitted = estimates.eta + self.offset, estimates.fitted + self.offset
            estimates = dataclasses.replace(estimates, eta=eta, fitted=fitted)
        if isinstance(criterion, SolutionCriterion):
            return dataclasses.replace(estimates, score=criterion(estimates))
        return estimates


def make_problem(design: Design, source: Source, offset: Array | None = None) -> Problem:
    design, pilot = run_pilot(design, source)
    rows = source if isinstance(source, Rows) else None
    return Problem(design, collect(design, source, pilot), rows, offset)

"""The tuned parameters of any problem, and their derivative in the data."""

import dataclasses
import functools
from typing import Annotated, NamedTuple, TypeAlias

import jax
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from jaxsmooth._backend.arrays import numpy_rules
from jaxsmooth._backend.optimizers import Optimizer
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.objectives.laplace import LaplaceObjective
from jaxsmooth._fit.objectives.objective import Objective
from jaxsmooth._fit.plan import Plan, Varying
from jaxsmooth._fit.space.large import is_flat, read_off, reads_variances_off
from jaxsmooth._fit.space.space import Space
from jaxsmooth._fit.tuning.family import Anchor, search_at_given, search_with_family
from jaxsmooth._fit.tuning.noise import search_with_noise
from jaxsmooth._fit.tuning.penalties import search_penalties
from jaxsmooth._fit.tuning.theta import search_with_theta
from jaxsmooth._optimize.implicit import change_of_minimum
from jaxsmooth._solve.criteria import Criterion, SolutionCriterion
from jaxsmooth._solve.equations.problem import Problem
from jaxsmooth._solve.laplace.inner import Inner

KEPT = "jaxsmooth_minimum"  # names what a derivative stores, since finding it again takes a search


class Optimum(NamedTuple):
    u: Annotated[Array, "params"]
    space: Space
    converged: Array  # 1.0 or 0.0, since a derivative rule needs floats
    anchor: Anchor | None = None  # with a family


def _tune_working_model(
    problem: Problem, criterion: Criterion, active: Array
) -> tuple[Array, Space]:
    return find_optimum(None, problem, criterion, active)[:2]


def find_optimum(
    optimizer: Optimizer | None,
    problem: Problem | Inner,
    criterion: Criterion,
    active: Array,
    plan: Plan | None = None,
) -> Optimum:
    """The minimum of the criterion. A ready `plan` for the penalties saves making one."""
    if isinstance(problem, Inner):
        if problem.given is None:
            outcome = search_with_family(problem, criterion, active, optimizer, _tune_working_model)
        else:
            outcome = search_at_given(problem, criterion, active)
        found, space, anchor = outcome
        return Optimum(found.u, space, found.converged * 1.0, anchor)
    if problem.design.theta_bases:
        found, space, _ = search_with_theta(problem, criterion, active, optimizer)
    elif problem.design.noise is not None:
        found, space, _ = search_with_noise(problem, criterion, active, optimizer)
    else:
        for_search = plan or Plan(problem, criterion, optimizer=optimizer)
        found, space, _ = search_penalties(for_search, active)
    u = space.snapped(found.u)
    if reads_variances_off(problem.design, criterion):
        forms = None if plan is None else plan.forms
        u, space = read_off(problem, criterion, forms, space, u)
    return Optimum(u, space, found.converged * 1.0)


@jax.custom_jvp
def differentiable_optimum(
    optimizer: Optimizer | None, problem: Problem | Inner, criterion: Criterion, active: Array
) -> Optimum:
    """`find_optimum`, with the derivative that keeps the gradient zero as the data move."""
    return find_optimum(optimizer, problem, criterion, active)


def _objective(problem: Problem | Inner, criterion: Criterion, anchor: Anchor | None) -> Objective:
    if isinstance(problem, Problem):
        return Plan(problem, criterion, Varying.EVERYTHING).objective()
    assert anchor is not None
    inner = dataclasses.replace(problem, lean=anchor.lean)
    return LaplaceObjective(criterion, inner, anchor.mode, settled=True)


_Arguments: TypeAlias = tuple[Optimizer | None, Problem | Inner, Criterion, Array]


@functools.partial(differentiable_optimum.defjvp, symbolic_zeros=True)
@numpy_rules()
def _(primals: _Arguments, tangents: _Arguments) -> tuple[Optimum, Optimum]:
    _, problem, criterion, _ = primals
    optimum = differentiable_optimum(*primals)
    optimum = jax.tree.map(lambda leaf: checkpoint_name(leaf, KEPT), optimum)
    u, space, _, anchor = optimum
    unmoved = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), optimum)
    if not len(u):
        return optimum, unmoved

    def deviance(u: Array, data: tuple[Problem | Inner, Criterion]) -> Array:
        return _objective(*data, anchor)(space.cov_params(u))

    is_read_off = is_flat(space, u) & reads_variances_off(problem.design, criterion)
    movable = space.interior(u) & ~is_read_off
    unscaled = isinstance(criterion, SolutionCriterion)
    change = change_of_minimum(deviance, u, (problem, criterion), tangents[1:3], movable, unscaled)
    return optimum, unmoved._replace(u=change)

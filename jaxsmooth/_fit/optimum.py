"""The tuned parameters, and their derivative in the data by the implicit function theorem."""

import dataclasses
import functools
from typing import Annotated, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name
from jax.custom_derivatives import SymbolicZero

from jaxsmooth._backend.arrays import numpy_rules
from jaxsmooth._backend.linalg import eigh, inverse
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._fit.family import Anchor, search_at_given, search_with_family
from jaxsmooth._fit.noise import search_with_noise
from jaxsmooth._fit.penalties import search_penalties
from jaxsmooth._fit.search.follow import Optimizer
from jaxsmooth._fit.search.modes import ModeObjective
from jaxsmooth._fit.search.objective import Objective, ProblemObjective
from jaxsmooth._fit.space.large import is_flat, read_off, reads_variances_off
from jaxsmooth._fit.space.space import Space
from jaxsmooth._fit.theta import search_with_theta
from jaxsmooth._solve.criteria import Criterion, SolutionCriterion
from jaxsmooth._solve.equations.problem import Problem
from jaxsmooth._solve.equations.reduce import Forms
from jaxsmooth._solve.laplace.inner import Inner

KEPT = "jaxsmooth_minimum"  # names what a derivative stores, since finding it again takes a search
_RIDGE = 1e-5  # a direction in which the deviance has less curvature than this is flat
_RIDGE_SHARE = 1e-7  # the same for a criterion in unknown units, over its largest curvature


class Optimum(NamedTuple):
    u: Annotated[Array, "params"]
    space: Space
    converged: Array  # 1.0 or 0.0, since a derivative rule needs floats
    anchor: Anchor | None = None  # with a family


def _tuned_working(problem: Problem, criterion: Criterion, active: Array) -> tuple[Array, Space]:
    return search(None, problem, criterion, active)[:2]


def search(
    optimizer: Optimizer | None,
    problem: Problem | Inner,
    criterion: Criterion,
    active: Array,
    forms: Forms | None = None,
) -> Optimum:
    """The minimum of the criterion. Ready `forms` save building them."""
    if isinstance(problem, Inner):
        if problem.given is None:
            found, space, anchor = search_with_family(
                problem, criterion, active, optimizer, _tuned_working
            )
        else:
            found, space, anchor = search_at_given(problem, criterion, active)
        return Optimum(found.u, space, found.converged * 1.0, anchor)
    if problem.design.theta_bases:
        found, space = search_with_theta(problem, criterion, active, optimizer)
    elif problem.design.noise is not None:
        found, space = search_with_noise(problem, criterion, active, optimizer)
    else:
        found, space = search_penalties(problem, criterion, active, optimizer, forms)
    u = space.snapped(found.u)
    if reads_variances_off(problem.design, criterion):
        u, space = read_off(problem, criterion, forms, space, u)
    return Optimum(u, space, found.converged * 1.0)


@jax.custom_jvp
def argmin(
    optimizer: Optimizer | None, problem: Problem | Inner, criterion: Criterion, active: Array
) -> Optimum:
    """`search`, with the derivative that keeps the gradient zero as the data move."""
    return search(optimizer, problem, criterion, active)


def _response(hessian: Array, pull: Array, interior: Array, unscaled: bool) -> Array:
    """The change in u that cancels this change in the gradient.

    Parameters at a limit, and directions along a flat ridge, stay where they are.
    """
    movable = interior & jnp.isfinite(hessian.diagonal())
    hessian = jnp.where(movable & movable[:, None], (hessian + hessian.T) / 2, 0.0)
    curvature, vectors = eigh(hessian)
    curved = curvature > (_RIDGE_SHARE * jnp.abs(curvature).max() if unscaled else _RIDGE)
    vectors = vectors * curved
    inverted, _ = inverse(vectors.T @ hessian @ vectors + jnp.diag(1.0 - curved))
    pseudo_inverse = vectors @ inverted @ vectors.T * movable * movable[:, None]
    return -pseudo_inverse @ jnp.where(movable, pull, 0.0)


def _objective(problem: Problem | Inner, criterion: Criterion, anchor: Anchor | None) -> Objective:
    if isinstance(problem, Problem):
        return ProblemObjective(criterion, problem)
    assert anchor is not None
    return ModeObjective(
        criterion, dataclasses.replace(problem, lean=anchor.lean), anchor.mode, True
    )


def _curvatures(
    optimum: Optimum, data: tuple[Problem | Inner, Criterion], changes: Tree
) -> tuple[Array, Array]:
    """The Hessian in u, and the gradient's change with the data. One program serves for both."""
    leaves, structure = jax.tree.flatten(data)
    moving = {
        i: change
        for i, change in enumerate(jax.tree.leaves(changes))
        if not isinstance(change, SymbolicZero)
    }

    def deviance(u: Array, moved: dict[int, Array]) -> Array:
        own = [moved.get(i, leaf) for i, leaf in enumerate(leaves)]
        problem, criterion = jax.tree.unflatten(structure, own)
        return _objective(problem, criterion, optimum.anchor)(optimum.space.cov_params(u))

    hessian, mixed = jax.jacrev(jax.grad(deviance), (0, 1))(
        optimum.u, {i: leaves[i] for i in moving}
    )
    pulls = (jnp.tensordot(mixed[i], change, change.ndim) for i, change in moving.items())
    return hessian, sum(pulls, jnp.zeros(len(optimum.u)))


_Arguments: TypeAlias = tuple[Optimizer | None, Problem | Inner, Criterion, Array]


@functools.partial(argmin.defjvp, symbolic_zeros=True)
@numpy_rules()
def _(primals: _Arguments, tangents: _Arguments) -> tuple[Optimum, Optimum]:
    (_, problem, criterion, _), changes = primals, tangents[1:3]
    optimum = jax.tree.map(lambda leaf: checkpoint_name(leaf, KEPT), argmin(*primals))
    u, space, *_ = optimum
    still = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), optimum)
    if not len(u):
        return optimum, still
    hessian, pull = _curvatures(optimum, (problem, criterion), changes)
    movable = space.interior(u) & ~(
        is_flat(space, u) & reads_variances_off(problem.design, criterion)
    )
    change = _response(hessian, pull, movable, isinstance(criterion, SolutionCriterion))
    return optimum, still._replace(u=change)

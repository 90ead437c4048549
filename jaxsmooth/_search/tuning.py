"""The tuned parameters, and their derivative in the data by the implicit function theorem."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsmooth._core.arrays import Array, namespace, numpy_rules
from jaxsmooth._core.linalg import eigh, inverse
from jaxsmooth._core.loops import choose, loop, stacked
from jaxsmooth._equations.criteria import SolutionCriterion
from jaxsmooth._equations.padding import with_round_shapes
from jaxsmooth._equations.problem import Problem
from jaxsmooth._equations.reduce import Reduced, cheapest
from jaxsmooth._equations.system import build_system, piece_grams
from jaxsmooth._search.minimize import Found, minimize
from jaxsmooth._search.objective import Objective
from jaxsmooth._search.space import Space, make_space

_THETA_SCAN = np.array([0.01, 0.3, 0.7, 1.2, 2.0, 3.2, 5.0, 8.0, 13.0, 19.0])  # times x's range
_CLEARLY = 6.0  # a difference in deviance
_RIDGE = 1e-7  # a direction with less than this share of the largest curvature is flat


class Optimum(NamedTuple):
    u: Array
    space: Space
    converged: Array  # 1.0 or 0.0


def _search_at_theta(
    problem: Problem, criterion: Any, active: Array, optimizer: Any, reduced: Reduced | None = None
) -> tuple[Found, Space]:
    """The search over all but theta, on the cheapest form of the system."""
    design, moments = problem.design, problem.moments
    xp, own = namespace(problem, criterion), isinstance(criterion, SolutionCriterion)
    system, rotation = reduced or cheapest(design, moments, build_system(design, moments))
    if design.spectral:
        spectra = [system.tiers[0].own.ravel()]
    else:
        spectra = [eigh(gram)[0] for gram in piece_grams(design, moments)]
        system = build_system(design, moments) if own else system
    space = make_space(design, moments, spectra, active, criterion.effect_power)
    if own:
        objective = Objective(criterion, problem, system, rotation)
    else:
        objective = Objective(criterion, None, with_round_shapes(system) if xp is np else system)
    fixed = space.kind("theta")
    held = dataclasses.replace(space, upper=space.upper * ~fixed, top=space.top * ~fixed)
    return minimize(objective, held, None, optimizer), space


def _search_theta(
    problem: Problem, criterion: Any, active: Array, optimizer: Any
) -> tuple[Found, Space]:
    """A profile over theta, then a descent in all parameters at once.

    A theta that makes the curve all but unpenalised has a narrow minimum at an infinite lambda,
    which a profile can step over. So one descent is made with the lambdas held there.

    A steep theta with a lambda on its floor is no minimum, and the curve swings wildly between the
    first knots. A true minimum at a gentle theta is preferred, unless it is clearly worse.
    """
    xp, design = namespace(problem, criterion), problem.design
    rates = xp.asarray([1 / design.bases[i].span for i in design.tuned])

    def profile(extent: Array) -> tuple[Found, Space]:
        found, space = _search_at_theta(problem.at(extent * rates), criterion, active, None)
        u = xp.where(space.kind("theta"), xp.arcsinh(xp.sqrt(extent)) * active, found.u)
        return found._replace(u=u), space

    profiles = stacked(profile, xp.asarray(_THETA_SCAN))
    lowest = xp.argmin(profiles[0].value)
    first, space = jax.tree.map(lambda leaf: leaf[lowest], profiles)
    gentle = profiles[0].u[xp.argmin(profiles[0].value[_THETA_SCAN < 4])]
    slack = 0.0 if isinstance(criterion, SolutionCriterion) else _CLEARLY
    objective = Objective(criterion, problem)

    def floored(found: Found) -> Array:
        return (space.limits(found.u).log_lambda < 0).any()

    def descend(stage: Array, best: Found) -> Found:
        loose = ~(space.kind("log_lambda") & (stage == 1)) & ((stage < 3) | floored(best))
        box = dataclasses.replace(space, upper=space.upper * loose, top=space.top * loose)
        found = minimize(objective, box, xp.where(stage < 3, best.u, gentle) * loose, optimizer)
        safer = (
            floored(best) & found.converged & ~floored(found) & (found.value < best.value + slack)
        )
        taken = xp.where(stage < 3, (stage != 1) | (found.value < best.value), safer)
        return choose(taken, found, best)

    return loop(4, descend, first), space


def search(
    optimizer: Any, problem: Problem, criterion: Any, active: Array, reduced: Reduced | None = None
) -> Optimum:
    """The minimum of the criterion. A ready `reduced` system saves building it."""
    if problem.design.tuned:
        found, space = _search_theta(problem, criterion, active, optimizer)
    else:
        found, space = _search_at_theta(problem, criterion, active, optimizer, reduced)
    return Optimum(space.snapped(found.u), space, found.converged * 1.0)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def argmin(optimizer: Any, problem: Problem, criterion: Any, active: Array) -> Optimum:
    """`search`, with the derivative that keeps the gradient zero as the data move."""
    return search(optimizer, problem, criterion, active)


@argmin.defjvp
@numpy_rules()
def _(optimizer: Any, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
    optimum = argmin(optimizer, *primals)
    u, space, _ = optimum

    def gradient(u: Array, problem: Problem, criterion: Any) -> Array:
        return jax.grad(lambda u: Objective(criterion, problem)(space.roots(u)))(u)

    hessian = jax.jacfwd(gradient)(u, *primals[:2])
    pull = jax.jvp(functools.partial(gradient, u), primals[:2], tangents[:2])[1]
    # Parameters at a limit, and directions along a flat ridge, stay where they are.
    free = space.interior(u) & jnp.isfinite(hessian.diagonal())
    hessian = jnp.where(free & free[:, None], (hessian + hessian.T) / 2, 0.0)
    curvature, vectors = eigh(hessian)
    unscaled = isinstance(primals[1], SolutionCriterion)
    curved = curvature > (_RIDGE * abs(curvature).max() if unscaled else 100 * _RIDGE)
    vectors = vectors * curved
    inverted = inverse(vectors.T @ hessian @ vectors + jnp.diag(1.0 - curved))[0]
    change = -(vectors @ inverted @ vectors.T * free * free[:, None]) @ jnp.where(free, pull, 0.0)
    return optimum, jax.tree.map(jnp.zeros_like, optimum)._replace(u=change)

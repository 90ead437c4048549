"""The search when theta is tuned too: a profile over theta, then the descents of `_STAGES`."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.loops import choose, loop, pick, stacked
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.noise import search_with_noise
from jaxsmooth._fit.penalties import search_penalties
from jaxsmooth._fit.search.descent import Found
from jaxsmooth._fit.search.follow import Optimizer
from jaxsmooth._fit.search.minimize import minimize
from jaxsmooth._fit.search.objective import ProblemObjective
from jaxsmooth._fit.space.large import reads_variances_off, short_of_rounding
from jaxsmooth._fit.space.ranges import theta_units
from jaxsmooth._fit.space.space import Space
from jaxsmooth._solve.criteria import Criterion, SolutionCriterion
from jaxsmooth._solve.equations.problem import Problem

_EXTENTS = np.array([0.01, 0.3, 0.7, 1.2, 2.0, 3.2, 5.0, 8.0, 13.0, 19.0])  # theta times x's range
_GENTLE = _EXTENTS < 4  # these leave the later knots well apart
_CLEARLY = 6.0  # a difference in deviance that chance seldom makes


class _Profile(NamedTuple):
    """What the profile found."""

    space: Space
    lowest: Found
    gentle: Array  # its lowest point at a gentle theta
    slack: float  # by how much a safer minimum may be worse


class _Plan(NamedTuple):
    """One descent. Coordinates that are not `movable` are held at zero."""

    start: Array
    movable: Array
    accepts: Callable[[Found], Flag]  # whether its end replaces the best point so far


def _joint(profile: _Profile, best: Found) -> _Plan:
    """All parameters move at once."""
    return _Plan(best.u, np.ones(len(best.u), bool), lambda found: True)


def _straight(profile: _Profile, best: Found) -> _Plan:
    """The lambdas are held at infinity.

    A theta that makes the curve all but unpenalised has a narrow minimum there, which the profile
    can step over.
    """
    return _Plan(best.u, ~profile.space.kind("log_lambda"), lambda found: found.value < best.value)


def _rescue(profile: _Profile, best: Found) -> _Plan:
    """With a lambda on its floor, a true minimum at a gentle theta wins unless clearly worse.

    A steep theta with such a lambda is no minimum: the curve swings wildly between the first knots.
    """

    def floored(found: Found) -> Array:
        return (profile.space.limits(found.u).log_lambda < 0).any()

    def safer(found: Found) -> Array:
        close = found.value < best.value + profile.slack
        return floored(best) & found.converged & ~floored(found) & close

    return _Plan(profile.gentle, floored(best) & np.ones(len(best.u), bool), safer)


_STAGES = (_joint, _straight, _joint, _rescue)


def _profile(problem: Problem, criterion: Criterion, active: Array) -> _Profile:
    """The other parameters, tuned at each of `_EXTENTS`."""
    xp = namespace(problem, criterion)
    units = theta_units(problem.design)
    search = search_penalties if problem.design.noise is None else search_with_noise

    def at(extent: Array) -> tuple[Found, Space]:
        found, space = search(problem.at(extent * units), criterion, active, None)
        u = xp.where(space.kind("theta"), xp.arcsinh(xp.sqrt(extent)) * active, found.u)
        return found._replace(u=u), space

    found, spaces = stacked(at, xp.asarray(_EXTENTS))
    position = xp.argmin(found.value)
    space, lowest = jax.tree.map(lambda leaf: leaf[position], (spaces, found))
    slack = 0.0 if isinstance(criterion, SolutionCriterion) else _CLEARLY  # its units are unknown
    return _Profile(space, lowest, found.u[xp.argmin(found.value[_GENTLE])], slack)


def search_with_theta(
    problem: Problem, criterion: Criterion, active: Array, optimizer: Optimizer | None
) -> tuple[Found, Space]:
    """The minimum, and the space that it lies in."""
    profile, objective = _profile(problem, criterion, active), ProblemObjective(criterion, problem)
    flat = reads_variances_off(problem.design, criterion)
    space = short_of_rounding(profile.space) if flat else profile.space

    # The stages share one loop, so that under `jit` their descent is compiled once.
    def run_stage(number: Array | int, best: Found) -> Found:
        plans = [stage(profile, best) for stage in _STAGES]
        start, movable = pick(number, [(plan.start, plan.movable) for plan in plans])
        found = minimize(objective, space.only(movable), start * movable, optimizer)
        return choose(pick(number, [plan.accepts(found) for plan in plans]), found, best)

    return loop(len(_STAGES), run_stage, profile.lowest), profile.space

"""The search when the rate theta of an exponential spline is tuned too.

The other parameters are first tuned at each of several thetas. From the lowest point of that
profile come the descents of `_STAGES`.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.loops import pick, stacked
from jaxsmooth._backend.optimizers import Optimizer
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.plan import Plan, Varying
from jaxsmooth._fit.space.ranges import theta_units
from jaxsmooth._fit.space.space import Space
from jaxsmooth._fit.tuning.lowest import lowest
from jaxsmooth._fit.tuning.noise import search_with_noise
from jaxsmooth._fit.tuning.penalties import search_penalties
from jaxsmooth._fit.tuning.stages import Outcome, Stage, in_stages
from jaxsmooth._optimize.starts import Found, Starts
from jaxsmooth._solve.criteria import Criterion, SolutionCriterion
from jaxsmooth._solve.equations.problem import Problem

_EXTENTS = np.array([0.01, 0.3, 0.7, 1.2, 2.0, 3.2, 5.0, 8.0, 13.0, 19.0])  # theta times x's range
_GENTLE = _EXTENTS < 4  # these leave the later knots well apart
_CLEARLY = 6.0  # a difference in deviance that chance seldom makes


class _Profile(NamedTuple):
    space: Space
    lowest: Found
    gentle: Array  # its lowest point at a gentle theta
    slack: float  # by how much a safer minimum may be worse


class _Descent(NamedTuple):
    """Coordinates that are not `movable` are held at zero."""

    start: Array
    movable: Array
    accepts: Callable[[Found], Flag]  # whether its end replaces the best point so far


def _joint(profile: _Profile, best: Found) -> _Descent:
    """All parameters move at once."""
    return _Descent(best.u, np.ones(len(best.u), bool), lambda found: True)


def _unpenalized(profile: _Profile, best: Found) -> _Descent:
    """The lambdas are held at infinity.

    A theta that makes the curve all but unpenalised has a narrow minimum there, which the profile
    can step over.
    """
    movable = ~profile.space.kind("log_lambda")
    return _Descent(best.u, movable, lambda found: found.value < best.value)


def _rescue(profile: _Profile, best: Found) -> _Descent:
    """With a lambda on its floor, a true minimum at a gentle theta wins unless clearly worse.

    A steep theta with such a lambda is no minimum: the curve swings wildly between the first knots.
    """

    def is_on_floor(found: Found) -> Array:
        return (profile.space.limits(found.u).log_lambda < 0).any()

    def is_safer(found: Found) -> Array:
        is_close = found.value < best.value + profile.slack
        return is_on_floor(best) & found.converged & ~is_on_floor(found) & is_close

    return _Descent(profile.gentle, is_on_floor(best) & np.ones(len(best.u), bool), is_safer)


_STAGES = (_joint, _unpenalized, _joint, _rescue)


def _profile(problem: Problem, criterion: Criterion, active: Array) -> _Profile:
    xp = namespace(problem, criterion)
    units = theta_units(problem.design)

    def tuned_at(extent: Array) -> Outcome:
        at_theta = problem.at(extent * units)
        if problem.design.noise is None:
            found, space, _ = search_penalties(Plan(at_theta, criterion), active)
        else:
            found, space, _ = search_with_noise(at_theta, criterion, active, None)
        u = xp.where(space.kind("theta"), xp.arcsinh(xp.sqrt(extent)) * active, found.u)
        return Outcome(found._replace(u=u), space)

    outcomes = stacked(tuned_at, xp.asarray(_EXTENTS))
    points, values, _ = outcomes.found
    best = jax.tree.map(lambda leaf: leaf[xp.argmin(values)], outcomes)
    slack = 0.0 if isinstance(criterion, SolutionCriterion) else _CLEARLY  # its units are unknown
    return _Profile(best.space, best.found, points[xp.argmin(values[_GENTLE])], slack)


def search_with_theta(
    problem: Problem, criterion: Criterion, active: Array, optimizer: Optimizer | None
) -> Outcome:
    profile = _profile(problem, criterion, active)
    plan = Plan(problem, criterion, Varying.EVERYTHING)
    objective = plan.objective()
    searched = plan.searched_part(profile.space)

    def run(number: Array | int, last: Outcome) -> Stage:
        descents = [stage(profile, last.found) for stage in _STAGES]
        start, movable = pick(number, [(descent.start, descent.movable) for descent in descents])
        found = lowest(objective, searched.only(movable), Starts.only(start * movable), optimizer)
        accepted = pick(number, [descent.accepts(found) for descent in descents])
        return Stage(last._replace(found=found), accepted, True)

    return in_stages(run, Outcome(profile.lowest, profile.space), len(_STAGES))

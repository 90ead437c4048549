"""The search when the response has a family.

Each value of the criterion takes several passes over the rows, while one of the working model takes
none. So the working model is the surrogate, and gets the wide search. The criterion itself then
descends from there.

ML also maximises over the unpenalised coefficients. Their coordinates, the *tilts*, come last.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.optimizers import Optimizer
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.objectives.laplace import LaplaceObjective
from jaxsmooth._fit.objectives.mode_surface import settled_at, surface_of
from jaxsmooth._fit.plan import Plan
from jaxsmooth._fit.space.family import family_space, joined_spaces, tilt_space
from jaxsmooth._fit.space.large import short_of_rounding
from jaxsmooth._fit.space.space import Space
from jaxsmooth._fit.tuning.lowest import (
    hessian_guess,
    is_searched_on_host,
    lowest,
    lowest_on,
    off_zero,
)
from jaxsmooth._fit.tuning.stages import Outcome, Stage, in_stages
from jaxsmooth._fit.tuning.working import (
    GaussianSearch,
    Round,
    first_round,
    settled_round,
    weight_sums,
    working_problem,
)
from jaxsmooth._optimize.search import CLEARLY_LOWER
from jaxsmooth._optimize.starts import Found, Starts
from jaxsmooth._optimize.surface import Reach
from jaxsmooth._solve.criteria import GCV, Criterion, LikelihoodCriterion, SolutionCriterion
from jaxsmooth._solve.laplace.inner import Inner
from jaxsmooth._solve.laplace.mode import EXACT, Mode, at_base, find_mode, reweighed
from jaxsmooth._solve.laplace.scores import working_criterion
from jaxsmooth._solve.laplace.tilts import lean_at, tilt_count, tilt_stride

_MOST_STAGES = 3
_STALE = np.log(5.0)  # the ranges are set anew if the descent has moved the weights by more
_SLIGHT = 120_000  # up to so many cells times parameters, GCV itself gets a look along each axis


class Anchor(NamedTuple):
    """The mode at a minimum, and the directions of the tilts: all that finds the fit again."""

    mode: Mode
    lean: Array | None


def _start_and_hessian(
    objective: LaplaceObjective, start: Array, last: Round | None
) -> tuple[Array, Array]:
    """What BFGS begins with. The working model gives the Hessian in the penalties alone."""
    xp = namespace(objective, start)
    inner = objective.inner
    is_tilt = np.arange(len(start)) >= (0 if last is None else len(last.cov_params))
    hessian = np.diag(np.where(is_tilt, 2 * tilt_stride(inner) ** 2, np.nan))
    if last is None or not len(last.u):
        return start, hessian
    count = len(last.u)
    criterion = working_criterion(objective.criterion)
    plan = Plan(working_problem(inner.at(last.cov_params), last.mode), criterion)
    surrogate = surface_of(plan.objective(), last.space)
    is_theta = last.space.kind("theta")
    u = start[:count]
    if isinstance(criterion, LikelihoodCriterion):  # UBRE would run along its flat
        nearer = lowest_on(surrogate, Starts.only(u), Reach.LOCAL).u
        u = off_zero(last.space, xp.where(is_theta, u, nearer))
    of_penalties = hessian_guess(surrogate, u) + np.diag(np.where(is_theta, np.nan, 0))
    hessian[:count, :count] = 0.0
    hessian = hessian + xp.pad(of_penalties, (0, len(start) - count))
    return xp.concatenate([u, start[count:]]), hessian


def _minimum_near(
    objective: LaplaceObjective,
    space: Space,
    start: Array,
    optimizer: Optimizer | None,
    last: Round | None,
) -> tuple[Found, Mode]:
    """The minimum from a start near it, and the mode there. `last` led to that start."""
    criterion = objective.criterion
    is_users = optimizer is not None or isinstance(criterion, SolutionCriterion)
    is_slight = isinstance(criterion, GCV) and objective.cost.cells * len(start) <= _SLIGHT
    reach = Reach.LINES if is_users or is_slight else Reach.LOCAL
    if optimizer is not None or not is_searched_on_host(objective, space):
        found = lowest(objective, space, Starts.only(start), optimizer, reach)
        found = found._replace(u=space.snapped(found.u))
        return found, objective.at_mode(space.cov_params(found.u)).mode
    guess = None
    if reach is Reach.LOCAL:
        start, guess = _start_and_hessian(objective, start, last)
    surface = surface_of(objective, space)
    found = lowest_on(surface, Starts.only(start), reach, guess)
    found = found._replace(u=space.snapped(found.u))
    return found, settled_at(surface, found.u).mode


def search_at_given(inner: Inner, criterion: Criterion, active: Array) -> Outcome:
    """At the `given` parameters, only ML has anything to search for. It carries an `Anchor`."""
    assert inner.given is not None
    xp = namespace(inner, criterion, active)
    at_given = inner.at(inner.given)
    mode = find_mode(at_given, inner.given, at_base(at_given), EXACT)
    n_tilts = tilt_count(inner.design, criterion)
    space = tilt_space(n_tilts, active)
    lean = lean_at(at_given, n_tilts, inner.given, mode)
    found = Found(xp.zeros(n_tilts), xp.zeros(()), mode.converged > 0)
    if n_tilts:
        objective = LaplaceObjective(criterion, dataclasses.replace(inner, lean=lean), mode)
        found, mode = _minimum_near(objective, space, found.u, None, None)
    return Outcome(found, space, Anchor(mode, lean))


def search_with_family(
    inner: Inner,
    criterion: Criterion,
    active: Array,
    optimizer: Optimizer | None,
    search: GaussianSearch,
) -> Outcome:
    """The minimum, which carries an `Anchor`. `search` tunes a working model."""
    xp = namespace(inner, criterion, active)
    n_tilts = tilt_count(inner.design, criterion)
    of_family = family_space(inner.family, inner.outcomes, inner.first_family_params, active)
    # A user's parameters have no first guess, so the working model's weights may be far off.
    most_stages = _MOST_STAGES if inner.design.counts.likelihood else 1

    def whole_space(penalties: Space) -> Space:
        if isinstance(criterion, GCV):
            penalties = short_of_rounding(penalties)
        penalties = dataclasses.replace(penalties, endless=0 * penalties.endless)
        return joined_spaces(joined_spaces(penalties, of_family), tilt_space(n_tilts, active))

    def run(number: Array | int, old: Outcome) -> Stage:
        last = settled_round(inner, criterion, active, search, old.carried[1])
        space = whole_space(last.space)
        lean = lean_at(inner.at(last.cov_params), n_tilts, last.cov_params, last.mode)
        objective = LaplaceObjective(criterion, dataclasses.replace(inner, lean=lean), last.mode)
        family_start = of_family.place(inner.family_params(last.cov_params)[None])[0]
        start = xp.concatenate([off_zero(last.space, last.u), family_start, np.zeros(n_tilts)])
        found, mode = _minimum_near(objective, space, start, optimizer, last)
        if most_stages > 1:
            cov_params = inner.penalties(space.cov_params(found.u))
            reweighted = reweighed(inner.at(cov_params), cov_params, mode.point)
            weights = weight_sums(inner, last.mode, reweighted)
            stale = abs(xp.log(weights.new / weights.old)) > _STALE
            last = last._replace(number=0, cov_params=cov_params, mode=reweighted, unsettled=stale)
        is_worse = ~found.converged | (found.value > old.found.value + CLEARLY_LOWER)
        accepted = ~(old.found.converged & is_worse)
        outcome = Outcome(found, space, (Anchor(mode, lean), last))
        return Stage(outcome, accepted, accepted & last.unsettled)

    first = first_round(inner, criterion, active)
    nothing = Found.nothing(xp.zeros(inner.design.n_params + n_tilts))
    space = whole_space(first.space)
    if not len(nothing.u):
        mode = find_mode(inner, first.cov_params, first.mode, EXACT)
        return Outcome(nothing._replace(converged=mode.converged > 0), space, Anchor(mode, None))
    lean = xp.zeros((inner.design.n_dense + 1, n_tilts)) if n_tilts else None
    before = Outcome(nothing, space, (Anchor(first.mode, lean), first))
    found, space, (anchor, _) = in_stages(run, before, most_stages)
    return Outcome(found, space, anchor)

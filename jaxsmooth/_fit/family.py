"""The search when the response has a family.

Each value of the criterion takes several passes over the rows, while one of the working model takes
none. So the working model gets the wide search, a few times over as its weights settle. The
criterion itself then descends from there.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.loops import choose, loop_while
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.search.curvature import completed_hessian, measured
from jaxsmooth._fit.search.descent import Found, descend
from jaxsmooth._fit.search.follow import Optimizer
from jaxsmooth._fit.search.minimize import WORSE, is_sound, minimize, off_zero
from jaxsmooth._fit.search.mode_surface import ModeSurface, surface_of
from jaxsmooth._fit.search.modes import ModeObjective
from jaxsmooth._fit.search.objective import SystemObjective
from jaxsmooth._fit.search.surface import Surface
from jaxsmooth._fit.space.family import family_space, joined_spaces, tilt_space
from jaxsmooth._fit.space.large import short_of_rounding
from jaxsmooth._fit.space.space import Space
from jaxsmooth._fit.working import (
    GaussianSearch,
    Round,
    first_round,
    settled_rounds,
    working_problem,
)
from jaxsmooth._solve.criteria import GCV, Criterion, LikelihoodCriterion
from jaxsmooth._solve.equations.reduce import cheap_forms
from jaxsmooth._solve.laplace.inner import Inner
from jaxsmooth._solve.laplace.mode import Mode, at_base, find_mode, reweighed
from jaxsmooth._solve.laplace.scores import working_criterion
from jaxsmooth._solve.laplace.tilts import lean_at, tilt_count, tilt_stride

_MOST_STAGES = 3
_STALE = np.log(5.0)  # the ranges are set anew if the descent has moved the weights by more
_SLIGHT = 120_000  # up to so many cells times parameters, GCV's own lines are scanned too


class Anchor(NamedTuple):
    """What gives the objective its meaning at a minimum, and finds it again."""

    mode: Mode
    lean: Array | None


class _Stage(NamedTuple):
    number: Array | int
    last: Round  # from which the next stage would start
    found: Found
    space: Space
    anchor: Anchor


def _by_secants(surface: ModeSurface, space: Space, start: Array, last: Round | None) -> Found:
    """The working model gives the start and the Hessian of the penalties. For NumPy arrays only."""
    objective, count = surface.objective, 0 if last is None else len(last.u)
    inner, first_tilt = objective.inner, 0 if last is None else len(last.cov_params)
    tilts = np.arange(len(start)) >= first_tilt
    known = np.diag(2 * tilt_stride(inner) ** 2 * tilts)
    if last is not None and count:
        problem = working_problem(inner.at(last.cov_params), last.mode)
        criterion, theta = working_criterion(objective.criterion), last.space.kind("theta")
        system = cheap_forms(problem.design, problem.cross_products, criterion).cheapest
        guide = Surface(SystemObjective(criterion, system), last.space)
        u = start[:count]
        if isinstance(criterion, LikelihoodCriterion):  # UBRE would run along its flat
            u = off_zero(last.space, np.where(theta, u, descend(guide, last.space, u, True).u))
        known[:count, :count] = measured(guide, last.space, u).hessian
        start = np.r_[u, start[count:]]
    unknown = space.kind("theta", "log_dispersion", "likelihood") & ~tilts
    surface.first_hessian = lambda u, slope: completed_hessian(
        surface, space, u, slope, known, unknown
    )
    surface.secants = True
    found = descend(surface, space, start, True)
    surface.secants, surface.first_hessian = False, None  # or the two would keep the rows alive
    return found if is_sound(found, space) else descend(surface, space, found.u, True)


def _lowest(
    objective: ModeObjective,
    space: Space,
    start: Array,
    optimizer: Optimizer | None,
    last: Round | None,
) -> tuple[Found, Mode]:
    """The minimum from a start near it, and the mode there. `last` led to that start."""
    criterion, surface = objective.criterion, surface_of(objective, space)
    plain = last is None or (optimizer is None and isinstance(criterion, LikelihoodCriterion | GCV))
    if not plain or (isinstance(criterion, GCV) and objective.cells * len(start) <= _SLIGHT):
        found = minimize(objective, space, start, optimizer)
    elif isinstance(surface, ModeSurface):
        found = _by_secants(surface, space, start, last)
    else:
        found = descend(surface, space, start, True)
    found = found._replace(u=space.snapped(found.u))
    if isinstance(surface, ModeSurface):
        return found, surface.settled(found.u).mode
    return found, objective.at_mode(space.cov_params(found.u)).mode


def search_at_given(
    inner: Inner, criterion: Criterion, active: Array
) -> tuple[Found, Space, Anchor]:
    """At the `given` roots, only ML has anything left to search for."""
    assert inner.given is not None
    xp, at = namespace(inner, criterion, active), inner.at(inner.given)
    mode = find_mode(at, inner.given, at_base(at))
    count = tilt_count(inner.design, criterion)
    space, lean = tilt_space(count, active), lean_at(at, count, inner.given, mode)
    found = Found(xp.zeros(count), xp.zeros(()), mode.converged > 0)
    if count:
        objective = ModeObjective(criterion, dataclasses.replace(inner, lean=lean), mode)
        found, mode = _lowest(objective, space, found.u, None, None)
    return found, space, Anchor(mode, lean)


def search_with_family(
    inner: Inner,
    criterion: Criterion,
    active: Array,
    optimizer: Optimizer | None,
    search: GaussianSearch,
) -> tuple[Found, Space, Anchor]:
    """The minimum, its space, and the mode there. `search` tunes a working model."""
    xp, count = namespace(inner, criterion, active), tilt_count(inner.design, criterion)
    own = family_space(inner.family, inner.outcomes, inner.first_family_params, active)
    guessed = not inner.design.counts.likelihood  # or else the weights may be far off

    def whole_space(penalties: Space) -> Space:
        penalties = short_of_rounding(penalties) if isinstance(criterion, GCV) else penalties
        penalties = dataclasses.replace(penalties, endless=0 * penalties.endless)
        return joined_spaces(joined_spaces(penalties, own), tilt_space(count, active))

    def unfinished(state: _Stage) -> Flag:
        return state.last.unsettled & (state.number < _MOST_STAGES)

    def stage(old: _Stage) -> _Stage:
        last = settled_rounds(inner, criterion, active, search, old.last)
        space = whole_space(last.space)
        lean = lean_at(inner.at(last.cov_params), count, last.cov_params, last.mode)
        parts = [
            off_zero(last.space, last.u),
            own.place(inner.family_params(last.cov_params)[None])[0],
        ]
        objective = ModeObjective(criterion, dataclasses.replace(inner, lean=lean), last.mode)
        start = xp.concatenate([*parts, np.zeros(count)])
        found, mode = _lowest(objective, space, start, optimizer, last)
        if not guessed:
            cov_params = inner.penalties(space.cov_params(found.u))
            again = reweighed(inner.at(cov_params), cov_params, mode.point)
            stale = xp.abs(xp.log(again.weights.sum() / last.mode.weights.sum())) > _STALE
            last = last._replace(number=0, cov_params=cov_params, mode=again, unsettled=stale)
        new = _Stage(old.number + 1, last, found, space, Anchor(mode, lean))
        worse = old.found.converged & (~found.converged | (found.value > old.found.value + WORSE))
        return new if guessed else choose(worse, old._replace(number=_MOST_STAGES), new)

    first, size = first_round(inner, criterion, active), inner.design.n_params + count
    nothing = Found(xp.zeros(size), xp.asarray(np.inf, float), xp.zeros((), bool))
    lean = xp.zeros((inner.design.n_dense + 1, count)) if count else None
    state = _Stage(0, first, nothing, whole_space(first.space), Anchor(first.mode, lean))
    if not size:
        mode = find_mode(inner, first.cov_params, first.mode)
        return nothing._replace(converged=mode.converged > 0), state.space, Anchor(mode, None)
    state = stage(state) if guessed else loop_while(unfinished, stage, state)
    return state.found, state.space, state.anchor

"""The search when the response has a family.

Each value of the criterion takes several passes over the rows, while one of the working model takes
none. So the working model gets the wide search, a few times over as its weights settle. The
criterion itself then descends from there.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth._core.arrays import namespace, positive_or
from jaxsmooth._core.linalg import inverse_cholesky
from jaxsmooth._core.loops import choose, loop_while
from jaxsmooth._core.types import Array, Flag
from jaxsmooth._equations.criteria import GCV, ML, Criterion, LikelihoodCriterion
from jaxsmooth._equations.elimination import eliminated
from jaxsmooth._equations.problem import Problem
from jaxsmooth._equations.reduce import cheap_forms
from jaxsmooth._laplace.inner import Inner
from jaxsmooth._laplace.mode import Mode, at_base, find_mode, safe_weights
from jaxsmooth._laplace.penalized import trace_with
from jaxsmooth._laplace.scores import working_criterion
from jaxsmooth._laplace.solution import working_model
from jaxsmooth._search.curvature import completed, measured
from jaxsmooth._search.descent import Found, descend
from jaxsmooth._search.follow import Optimizer
from jaxsmooth._search.minimize import is_sound, minimize
from jaxsmooth._search.mode_surface import ModeSurface, surface_of
from jaxsmooth._search.modes import ModeObjective
from jaxsmooth._search.objective import SystemObjective
from jaxsmooth._search.surface import Surface
from jaxsmooth._space.family import family_space, joined_spaces, tilt_space
from jaxsmooth._space.large import short_of_rounding
from jaxsmooth._space.space import Space
from jaxsmooth._tuning.penalties import space_of

GaussianSearch = Callable[[Problem, Criterion, Array], tuple[Array, Space]]

_ROUGH = 0.1  # in eta: the tolerance of the modes that only give a working model its weights
_SETTLED = 0.25  # the share by which its weights may still move
_MOST_ROUNDS, _MOST_STAGES = 8, 3
_STALE = np.log(5.0)  # the ranges are set anew if the descent has moved the weights by more
_OFF_ZERO = 0.2  # the least u of a variance at the start: at zero its gradient may vanish
_SLIGHT = 60_000  # an objective of up to this many cells is cheap
_FEW = 8  # parameters, for which a cheap one gets a new Hessian at each step
_WORSE = 1e-3  # in deviance


class Anchor(NamedTuple):
    """What gives the objective its meaning at a minimum, and finds it again."""

    mode: Mode
    lean: Array | None


class _Round(NamedTuple):
    number: Array | int
    roots: Array
    mode: Mode
    weights: Array
    change: Array  # in those
    u: Array  # of the penalties, in this space
    space: Space


class _Stage(NamedTuple):
    number: Array | int
    last: _Round  # with the roots, the mode and the weights of the minimum
    found: Found
    space: Space
    anchor: Anchor


def _working(inner: Inner, roots: Array, mode: Mode) -> tuple[Problem, Mode]:
    """The working problem at the family's roots among these, and the mode with its sums."""
    eta, sums = mode.point.eta, mode.sums
    terms = inner.terms(eta, roots)
    if not inner.family.concave:
        terms = terms._replace(weight=safe_weights(terms))
    if len(inner.first_own) or not inner.family.concave:
        sums = inner.columns.sums(terms.weight, terms.weight * eta + terms.slope)
    y, weights, moments = working_model(inner, eta, terms, sums)
    moments = dataclasses.replace(moments, pilot=inner.pilot._replace(shift=0 * inner.pilot.shift))
    design = dataclasses.replace(inner.design, family=None)
    rows = inner.rows._replace(y=y, weights=weights, offset=None)
    return Problem(design, moments, rows), mode._replace(sums=sums)


def _first_round(inner: Inner, criterion: Criterion, active: Array) -> _Round:
    xp, count = namespace(inner, criterion, active), inner.design.counts.before_family
    roots, mode, space = xp.pad(inner.first_own, (count, 0)), at_base(inner), tilt_space(0, active)
    if xp is not np and count:  # a loop needs the shapes from the start
        space = space_of(_working(inner, roots, mode)[0], working_criterion(criterion), active)
        space = jax.tree.map(xp.zeros_like, space)
    weights = abs(inner.terms(mode.point.eta, roots).weight)
    return _Round(0, roots, mode, weights, xp.asarray(np.inf, float), xp.zeros(count), space)


def _rounds(
    inner: Inner, criterion: Criterion, active: Array, search: GaussianSearch, first: _Round
) -> _Round:
    """Tune the working model and find the mode in turn, until the weights have settled."""
    xp, guide = namespace(inner, criterion, active), working_criterion(criterion)

    def unfinished(state: _Round) -> Flag:
        return (state.change > _SETTLED) & (state.number < _MOST_ROUNDS)

    def play(old: _Round) -> _Round:
        problem, start = _working(inner.at(old.roots), old.roots, old.mode)
        u, space = search(problem, guide, active) if len(old.u) else (old.u, old.space)
        roots = xp.concatenate([space.roots(u), inner.own(old.roots)])
        at = inner.at(roots)
        mode = find_mode(at, roots, start, _ROUGH)
        if inner.design.counts.log_dispersion:
            system = at.system_of(mode.sums)
            spent = trace_with(system, system, roots, at.ridge) / positive_or(inner.pilot.n)
            eta, spent = inner.base + mode.point.eta, xp.clip(xp.nan_to_num(spent), 0.0, 0.9)
            own = inner.family.guess(inner.outcomes, eta, spent, inner.own(roots))
            roots = xp.concatenate([space.roots(u), own])
        weights = abs(inner.terms(mode.point.eta, roots).weight)
        change = abs(weights - old.weights).sum() / xp.minimum(weights.sum(), old.weights.sum())
        return _Round(old.number + 1, roots, mode, weights, change * active, u, space)

    return loop_while(unfinished, play, first)


def tilt_count(inner: Inner, criterion: Criterion) -> int:
    """Without penalised columns there is no approximation for the others to be outside of."""
    design = inner.design
    return len(design.free_parts) * (isinstance(criterion, ML) and design.counts.before_family > 0)


def leaning(inner: Inner, count: int, roots: Array, mode: Mode) -> Inner:
    """The problem with `count` tilts, each of which moves the free coefficients by a few of their
    standard errors. The more effects there are, the further ML's lie from those of the joint mode.
    """
    if not count:
        return inner
    design, xp = inner.design, namespace(inner, roots, mode)
    _, matrix = eliminated(inner.system_of(mode.sums), inner.penalties(roots))
    matrix = matrix + inner.ridge[:-1] * np.eye(len(matrix))
    lower = xp.nan_to_num(matrix @ inverse_cholesky(matrix).T)
    lean = lower[:, design.first_free :] * (np.arange(len(matrix)) >= design.first_free)[:, None]
    return dataclasses.replace(inner, lean=_stride(inner) * xp.pad(lean, ((0, 1), (0, 0))))


def _stride(inner: Inner) -> float:
    """The standard errors in one unit of a tilt."""
    design = inner.design
    effects = design.n_penalized + sum(grouping.size for grouping in design.groupings)
    return (1 + min(effects, len(inner.base)) / 20) ** 0.5


def _guess_of_hessian(
    surface: ModeSurface, objective: ModeObjective, space: Space, last: _Round | None
) -> Callable[[Array, Array], Array]:
    """The working model's for the penalties. Only theta and the family's own are measured."""
    inner, count = objective.inner, 0 if last is None else len(last.u)
    tilts = np.arange(len(space.unit)) >= (0 if last is None else len(last.roots))

    def hessian(u: Array, gradient: Array) -> Array:
        known = np.diag(2 * _stride(inner) ** 2 * tilts)
        if last is not None and count:
            problem, _ = _working(inner.at(last.roots), last.roots, last.mode)
            criterion = working_criterion(objective.criterion)
            system = cheap_forms(problem.design, problem.moments, criterion).cheapest
            guide = Surface(SystemObjective(criterion, system), last.space)
            known[:count, :count] = measured(guide, last.space, u[:count]).hessian
        unknown = space.kind("theta", "log_dispersion", "likelihood") & ~tilts
        return completed(surface, space, u, gradient, known, unknown)

    return hessian


def _lowest(
    objective: ModeObjective,
    space: Space,
    start: Array,
    optimizer: Optimizer | None,
    last: _Round | None,
) -> tuple[Found, Mode]:
    """The minimum from a start near it, and the mode there. `last` led to that start."""
    criterion, cheap = objective.criterion, objective.cells <= _SLIGHT
    plain = optimizer is None and isinstance(criterion, LikelihoodCriterion | GCV)
    surface, found = surface_of(objective, space), None
    if plain and isinstance(surface, ModeSurface) and not (cheap and len(start) <= _FEW):
        surface.secants = True
        surface.first_hessian = _guess_of_hessian(surface, objective, space, last)
        found = descend(surface, space, start, True)
        surface.secants = False
        start, found = found.u, found if is_sound(found, space) else None
    if last is not None and (not plain or (cheap and isinstance(criterion, GCV))):
        found = minimize(objective, space, start, optimizer)
    elif found is None:
        found = descend(surface, space, start, True)
    u = space.snapped(found.u)
    host = isinstance(surface, ModeSurface)
    settled = surface.settled(u) if host else objective.at_mode(space.roots(u))  # type: ignore[attr-defined]
    return found._replace(u=u), settled.mode


def search_at_given(
    inner: Inner, criterion: Criterion, active: Array
) -> tuple[Found, Space, Anchor]:
    """At the `given` roots, only ML has anything left to search for."""
    assert inner.given is not None
    xp, at, count = (
        namespace(inner, criterion, active),
        inner.at(inner.given),
        tilt_count(inner, criterion),
    )
    mode, space = find_mode(at, inner.given, at_base(at)), tilt_space(count, active)
    found, lean = Found(xp.zeros(count), xp.zeros(()), mode.converged > 0), None
    if count:
        lean = leaning(at, count, inner.given, mode).lean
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
    """The minimum, the space that it lies in, and the mode there. `search` tunes a working model."""
    xp, count = namespace(inner, criterion, active), tilt_count(inner, criterion)
    own = family_space(inner.family, inner.outcomes, inner.first_own, active)

    def whole_space(penalties: Space) -> Space:
        penalties = short_of_rounding(penalties) if isinstance(criterion, GCV) else penalties
        penalties = dataclasses.replace(penalties, endless=0 * penalties.endless)
        return joined_spaces(joined_spaces(penalties, own), tilt_space(count, active))

    def unfinished(state: _Stage) -> Flag:
        return (state.last.change > _SETTLED) & (state.number < _MOST_STAGES)

    def stage(old: _Stage) -> _Stage:
        last = _rounds(inner, criterion, active, search, old.last)
        space, lean = (
            whole_space(last.space),
            leaning(inner.at(last.roots), count, last.roots, last.mode).lean,
        )
        low = last.space.kind("log_sigma") & (abs(last.u) < _OFF_ZERO)
        parts = [xp.where(low, _OFF_ZERO, last.u), own.place(inner.own(last.roots)[None])[0]]
        start = xp.concatenate([*parts, np.zeros(count)])
        objective = ModeObjective(criterion, dataclasses.replace(inner, lean=lean), last.mode)
        found, mode = _lowest(objective, space, start, optimizer, last)
        roots = inner.penalties(space.roots(found.u))
        weights, stale = last.weights, xp.zeros((), bool)
        if inner.design.counts.likelihood:  # which no guess has kept up to date
            weights = abs(inner.terms(mode.point.eta, roots).weight)
            stale = abs(xp.log(weights.sum() / last.weights.sum())) > _STALE
        last = last._replace(number=0, roots=roots, mode=mode, weights=weights, change=1.0 * stale)
        new = _Stage(old.number + 1, last, found, space, Anchor(mode, lean))
        worse = old.found.converged & (~found.converged | (found.value > old.found.value + _WORSE))
        return choose(worse, old._replace(number=_MOST_STAGES), new)

    first = _first_round(inner, criterion, active)
    size = inner.design.n_params + count
    nothing = Found(xp.zeros(size), xp.asarray(np.inf, float), xp.zeros((), bool))
    lean = xp.zeros((inner.design.n_dense + 1, count)) if count else None
    state = _Stage(0, first, nothing, whole_space(first.space), Anchor(first.mode, lean))
    if not size:
        mode = find_mode(inner, first.roots, first.mode)
        return nothing._replace(converged=mode.converged > 0), state.space, Anchor(mode, None)
    state = loop_while(unfinished, stage, state) if inner.design.counts.likelihood else stage(state)
    return state.found, state.space, state.anchor

"""The one call of the search: from an objective and its space to the lowest minimum found."""

import dataclasses
from typing import Any

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.compile import bounded_jit, quick_jit
from jaxsmooth._backend.loops import choose, only_if
from jaxsmooth._backend.optimizers import Optimizer
from jaxsmooth._backend.primitive.calls import BLOCK
from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._fit.objectives.batch_surface import BatchSurface, RecordedSurface
from jaxsmooth._fit.objectives.mode_surface import surface_of
from jaxsmooth._fit.objectives.objective import Objective
from jaxsmooth._fit.objectives.surface import ObjectiveSurface, TracedSurface
from jaxsmooth._fit.space.space import Space
from jaxsmooth._optimize.box import Box
from jaxsmooth._optimize.descent import hessian_at
from jaxsmooth._optimize.minimize import minimize
from jaxsmooth._optimize.search import CLEARLY_LOWER
from jaxsmooth._optimize.starts import Found, Starts
from jaxsmooth._optimize.surface import Hessian, Reach, Rules
from jaxsmooth._solve.criteria import GCV, Criterion, SolutionCriterion, is_likelihood
from jaxsmooth._solve.equations.estimates import Estimates

_CHEAP = 40_000  # an objective of up to this many cells is searched thoroughly
_SLIGHT = 5_000  # with more cells than this, a point costs more than a call
_OFF_ZERO = 0.2  # the least u of a variance at which a descent starts from a surrogate's minimum


def box_of(space: Space, criterion: Criterion) -> Box:
    """The space, as the search sees it."""
    upper = namespace(space).asarray(space.upper)
    rows = tuple(space.counts.log_lambda + row for row in space.rows)
    wary = criterion.alpha < 1.1 if isinstance(criterion, GCV) else False
    return Box.of(upper, space.top, space.roles, space.powers, rows, space.signed, wary)


def rules_for(surface: ObjectiveSurface, reach: Reach) -> Rules:
    """The effort that the cost of a point allows, up to this reach."""
    cost = surface.cost
    counts = surface.space.counts
    criterion = surface.objective.criterion
    n_params = len(surface.space.unit)
    is_users = isinstance(criterion, SolutionCriterion) or counts.custom
    is_dear = cost.finds_modes or counts.theta or cost.is_large or cost.cells > _CHEAP
    if reach is Reach.THOROUGH and (is_users or is_dear):
        reach = Reach.LINES
    hessian = Hessian.AT_ONCE
    is_batch = isinstance(surface, RecordedSurface)  # then a needless point costs more than a call
    if is_batch or (surface.pays_by_the_point and cost.cells > _SLIGHT and n_params > 2):
        hessian = Hessian.AS_NEEDED
    # Many columns make a gradient dear too, but without a first Hessian BFGS can then mislead.
    suits_bfgs = not (isinstance(surface, TracedSurface) or cost.is_large or cost.finds_modes)
    if suits_bfgs and cost.has_dear_hessian(n_params):
        hessian = Hessian.BFGS
    return Rules(reach, hessian, cost.is_large, cost.cells > _SLIGHT, not is_likelihood(criterion))


def _search_together(
    surface: RecordedSurface, box: Box, rules: Rules, starts: Starts | None, guess: Array | None
) -> Found:
    """The one step of a recorded trace in which the host searches for all its members."""

    def search(batch: BatchSurface, ranges: dict[str, Any], *first: Any) -> Array:
        boxes = box._replace(**ranges | {"wary": ranges["wary"][0]})
        return np.column_stack(minimize(batch, boxes, rules, batch.count, *first))

    count = len(box.roles)
    ranges = {name: getattr(box, name) for name in ("lower", "upper", "top", "signed", "wary")}
    found = surface.on_host(search, (count + 2,), ranges, starts, guess)
    return Found(found[:count], found[count], found[count + 1] > 0)


def _search(
    surface: ObjectiveSurface,
    rules: Rules,
    starts: Starts | None,
    guess: Array | None = None,
    optimizer: Optimizer | None = None,
) -> Found:
    """The search for a batch of one."""
    criterion = surface.objective.criterion
    unscaled = criterion.unscaled() if isinstance(criterion, SolutionCriterion) else None
    box = box_of(surface.space, criterion)
    if isinstance(surface, RecordedSurface):
        return _search_together(surface, box, rules, starts, guess)
    starts, guess = jax.tree.map(lambda leaf: leaf[None], (starts, guess))
    found = minimize(surface, box, rules, 1, starts, guess, optimizer, unscaled)
    return Found(*(part[0] for part in found))


def _in_trace(
    reach: Reach, objective: Objective, space: Space, starts: Starts | None, optimizer: Tree
) -> Found:
    surface = TracedSurface(objective, space)
    if optimizer is not None and reach is Reach.THOROUGH:  # its descents take too long for that
        reach = Reach.LINES
    return _search(surface, rules_for(surface, reach), starts, None, optimizer)


def block_size(fit: Estimates) -> int:
    """How many such fits of a batch go together on a CPU.

    With over two parameters, Gaussian searches differ so much in length that they would mostly
    wait for one another. With a family most of the work is in the modes, which take equally long.
    """
    return 1 if fit.roots.size > 2 and fit.design.family is None else BLOCK


_traced = bounded_jit(_in_trace, (0,))  # so that a fit and its derivative share one trace
_compiled = quick_jit(_in_trace, (0,))


def _is_sound(found: Found, space: Space) -> Array:
    """BFGS can fail, or run on to a bound where the objective is flat."""
    limits = namespace(found, space).concatenate(jax.tree.leaves(space.limits(found.u)))
    return found.converged & (limits >= 0).all()


def is_searched_on_host(objective: Objective, space: Space) -> bool:
    return is_recording() or namespace(objective, space) is np


def lowest_on(
    surface: ObjectiveSurface,
    starts: Starts | None = None,
    reach: Reach = Reach.THOROUGH,
    guess: Array | None = None,
) -> Found:
    """As `lowest`, on a surface that the host searches.

    A `guess` of the Hessian at the start, from a surrogate, lets BFGS take Newton's place.
    """
    rules = rules_for(surface, reach)
    newton = rules
    if rules.hessian is Hessian.BFGS:
        newton = dataclasses.replace(rules, hessian=Hessian.AS_NEEDED)
    if guess is not None:
        rules = dataclasses.replace(rules, hessian=Hessian.BFGS)
    found = _search(surface, rules, starts, guess)
    if rules.hessian is not Hessian.BFGS:
        return found

    def by_newton() -> Found:
        again = _search(surface, newton, Starts.only(found.u) if reach is Reach.LOCAL else starts)
        return choose(found.value < again.value - CLEARLY_LOWER, found, again)

    return only_if(~_is_sound(found, surface.space), by_newton, found)


def lowest(
    objective: Objective,
    space: Space,
    starts: Starts | None = None,
    optimizer: Optimizer | None = None,
    reach: Reach = Reach.THOROUGH,
) -> Found:
    """The lowest minimum found, from `starts` or else from a scan."""
    if not is_searched_on_host(objective, space):
        return _traced(reach, objective, space, starts, optimizer)
    if optimizer is not None:
        return jax.tree.map(np.asarray, _compiled(reach, objective, space, starts, optimizer))
    return lowest_on(surface_of(objective, space), starts, reach)


def hessian_guess(surrogate: ObjectiveSurface, u: Array) -> Array:
    """A surrogate's Hessian at u, as `lowest_on` takes it."""
    return hessian_at(surrogate, box_of(surrogate.space, surrogate.objective.criterion), u)


def off_zero(space: Space, u: Array) -> Array:
    """A start off zero: where a variance of correlated effects is zero, so is the gradient."""
    xp = namespace(u)
    return xp.where(space.kind("log_sigma") & (xp.abs(u) < _OFF_ZERO), _OFF_ZERO, u)

"""The search when the noise has parameters too.

A smooth and serial correlation compete for the same wiggles. So the penalties get a coarse scan at
each of several correlations, and descents start from the best points of those scans.
"""

import dataclasses
from functools import partial
from typing import Annotated

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.linalg import diagonal_of, eigh
from jaxsmooth._backend.loops import any_in_batch, only_if, stacked
from jaxsmooth._backend.optimizers import Optimizer
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.objectives.mode_surface import surface_of
from jaxsmooth._fit.objectives.surface import ObjectiveSurface, host_surface
from jaxsmooth._fit.plan import Plan, Varying
from jaxsmooth._fit.space.serial import is_walk, length_marks, serial_place
from jaxsmooth._fit.space.space import Space
from jaxsmooth._fit.tuning.lowest import box_of, hessian_guess, lowest, lowest_on
from jaxsmooth._fit.tuning.stages import Outcome, Stage, in_stages
from jaxsmooth._optimize.hessian import displaced, hessian_by_differences
from jaxsmooth._optimize.starts import SHALLOW, Found, Starts, coarse_points, ranking
from jaxsmooth._optimize.surface import Reach
from jaxsmooth._solve.criteria import Criterion, SolutionCriterion
from jaxsmooth._solve.equations.problem import Problem

_MARGIN = 8.0  # in deviance, that a descent from a coarse scan may gain over its rivals
_STALE = np.log(10.0)  # ranges are set anew if a unit has moved by more
_MOST_STAGES = 3
_STEP = 1e-4  # of central differences
_FLAT = 0.01  # the most curvature of a flat ridge
_PART = 0.1  # the least share that the noise has in a ridge that moves it


def _scan_at(
    problem: Problem, criterion: Criterion, active: Array, length: Array
) -> tuple[Array, Array, Space]:
    """The lowest point of a coarse scan at this correlation length, its value, and the space."""
    xp = namespace(problem, criterion)
    noise = problem.design.noise
    assert noise is not None
    noise_params = length * (np.arange(len(noise.values)) < noise.n_serial)
    # A trace with layers makes no cheaper form anywhere else, and one would take time to compile.
    is_traced_with_layers = xp is not np and problem.layers is not None
    varying = Varying.FEW_PENALTIES if is_traced_with_layers else Varying.PENALTIES
    plan = Plan(problem.at(None, noise_params), criterion, varying)
    space = plan.space(active)
    searched = plan.searched_part(space)
    surface = surface_of(plan.objective(), searched)
    points = coarse_points(box_of(searched, criterion), surface.cost.is_large)
    if noise.spacing is not None:
        place = xp.clip(serial_place(noise.spacing, length), -searched.upper, searched.upper)
        points = xp.where(space.kind("correlation_length"), place, points)
    values = surface.values(points)
    return space.cov_params(points[xp.argmin(values)]), values.min(), space


def _hopes(values: Annotated[Array, "marks"]) -> Annotated[Array, "marks"]:
    """A mark may lead to its own minimum if it is below its neighbours, or the last on its side."""
    xp = namespace(values)
    places = np.arange(len(values))
    padded = xp.pad(values, 1, constant_values=np.inf)
    is_minimum = (values <= padded[:-2]) & (values <= padded[2:])
    is_last = (places == 1) | (places == len(values) - 2)
    hopes = xp.where(is_minimum | is_last, values - _MARGIN, np.inf)
    return xp.where(places == xp.argmin(values), -np.inf, hopes)


def _is_on_a_ridge(surface: ObjectiveSurface, u: Array) -> Array:
    """Whether at a minimum the objective is flat in a direction that moves a noise parameter.

    A correlation that is flat by itself has reached one of its limits, and does not count.
    """
    xp = namespace(u)
    space = surface.space
    points = xp.concatenate([displaced(u, _STEP), displaced(u, -_STEP)])
    ahead, behind = xp.split(surface.values_and_gradients(points)[1], 2)
    hessian = hessian_by_differences(ahead, behind, 2 * _STEP)
    serial = space.kind("correlation_length")
    at_limit = diagonal_of(hessian) < 10 * _FLAT
    if space.spacing is not None:
        at_limit = at_limit | is_walk(space.spacing, u)
    movable = space.interior(u) & ~(serial & at_limit)
    of_noise = movable & (serial | space.kind("log_sd"))
    curvature, vectors = eigh(xp.where(movable & movable[:, None], hessian, np.eye(len(u))))
    shares_in_ridges = (vectors**2 * (xp.abs(curvature) < _FLAT)).sum(1)
    # A ridge ends where a variance is zero. The slope in that variance then vanishes too, unless
    # the noise moves.
    is_zero = space.at_zero(u) & space.kind("log_sigma") & (space.upper > 0)
    is_level = xp.abs(diagonal_of(ahead + behind)) < _FLAT / 10 * xp.abs(u)
    is_coupled = (xp.abs(hessian * of_noise) > _PART * xp.abs(u)[:, None]).any(1)
    return ((of_noise & (shares_in_ridges > _PART**2)) | (is_zero & is_level & is_coupled)).any()


def _descended(
    plan: Plan, space: Space, starts: Starts, correlation_is_idle: Flag, optimizer: Optimizer | None
) -> Outcome:
    """The lowest minimum from these starts. It is the one start that it carries to a next stage."""
    xp = namespace(space, starts)
    points, hopes = starts
    objective = plan.objective()
    searched = plan.searched_part(space)
    found = lowest(objective, searched, Starts(searched.place(points), hopes), optimizer)
    if not isinstance(plan.criterion, SolutionCriterion):
        on_ridge = _is_on_a_ridge(surface_of(objective, searched), found.u)
        space = dataclasses.replace(space, unseen=1.0 * (correlation_is_idle | on_ridge))
    only_the_first = xp.where(hopes > -np.inf, np.inf, hopes)
    return Outcome(found, space, Starts(0 * points + space.cov_params(found.u), only_the_first))


def _from_scans(
    problem: Problem, criterion: Criterion, active: Array, optimizer: Optimizer | None
) -> Outcome:
    """Each stage carries its starts as covariance parameters, since the space may change."""
    xp = namespace(problem, criterion)
    design = problem.design
    assert design.noise is not None
    spacing = design.noise.spacing
    lengths = xp.asarray(np.zeros(1) if spacing is None else length_marks(spacing))
    points, values, spaces = stacked(partial(_scan_at, problem, criterion, active), lengths)
    correlation_is_idle = (len(lengths) > 1) & (values.max() < values.min() + SHALLOW)

    def run(number: Array | int, last: Outcome) -> Stage:
        points, hopes = last.carried
        whitened = problem.at(None, points[0, design.counts.before_noise :])
        plan = Plan(whitened, criterion, Varying.NOISE)
        space = plan.space(active)
        has_moved = (abs(xp.log(space.unit / last.space.unit)) > _STALE).any()
        wanted = (number == 0) | has_moved | last.space.binds(last.found.u, design.rank)
        starts = Starts(points, xp.where(wanted, hopes, np.inf))
        descend = partial(_descended, plan, space, starts, correlation_is_idle, optimizer)
        return Stage(only_if(any_in_batch(wanted), descend, last), wanted, wanted)

    order = ranking(values)
    space = jax.tree.map(lambda leaf: xp.zeros_like(leaf[0]), spaces)  # only its shapes count
    first = Outcome(
        Found.nothing(0 * space.unit), space, Starts(points[order], _hopes(values)[order])
    )
    return in_stages(run, first, _MOST_STAGES)._replace(carried=None)


def _from_surrogate(binned: Problem, criterion: Criterion, active: Array) -> Outcome | None:
    """Only the last descent reads the rows. None if it does not end at an ordinary minimum."""
    design = binned.design
    (start, _, _), space, _ = _from_scans(binned, criterion, active, None)
    binned = binned.at(None, space.cov_params(start)[design.counts.before_noise :])
    plan = Plan(dataclasses.replace(binned, layers=None), criterion, Varying.NOISE)
    searched = plan.searched_part(space)
    surrogate = host_surface(Plan(binned, criterion, Varying.NOISE).objective(), searched)
    surface = host_surface(plan.objective(), searched, one_by_one=True)
    found = lowest_on(surface, Starts.only(start), Reach.LOCAL, hessian_guess(surrogate, start))
    if found.converged and not (space.unseen or space.binds(found.u, design.rank)):
        return Outcome(found, space)
    return None


def search_with_noise(
    problem: Problem, criterion: Criterion, active: Array, optimizer: Optimizer | None
) -> Outcome:
    """The minimum at the theta that the problem has."""
    binned = Plan(problem, criterion, Varying.NOISE, optimizer).with_binned_gaps()
    outcome = None
    if binned is not None and active:
        outcome = _from_surrogate(binned, criterion, active)
    return outcome or _from_scans(problem, criterion, active, optimizer)

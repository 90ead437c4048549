"""Short descents from many starts, for a model whose minima differ in several coordinates at once.

All the *runners* take a few quasi-Newton steps together, which costs one call for each step. After
each *heat* of steps the worse half retires, and so does a runner that is on its way back to the
best minimum. Among the starts is every model with one penalised term fewer.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array
from jaxsmooth._optimize.box import NEAR, Box, Role, marks_up_to, moved_in_turn
from jaxsmooth._optimize.members import entries_at, select, update
from jaxsmooth._optimize.starts import Found, Starts, ranking
from jaxsmooth._optimize.surface import Answer, Rules

_HEAT_ENDS = np.array([3, 6, 11])  # in steps
STEPS = _HEAT_ENDS[-1]
_SHARES = np.array([0.0, 0.25, 0.5, 0.8])  # of its range, to which each coordinate is moved in turn
_SCATTERED = 16  # starts that move all coordinates
_HOME = 0.3  # a runner this close to the best minimum ends there
_MARGIN = 1.0  # a finisher may hope for this much more
_LOWER = 1e-3  # a runner that is below the best minimum by this much has found another


class Runners(NamedTuple):
    """Each field has the axes (members, runners) in front."""

    running: Array
    u: Annotated[Array, "... params"]
    value: Array
    gradient: Annotated[Array, "... params"]
    inverse: Annotated[Array, "... params params"]  # of the Hessian, by BFGS
    radius: Array  # the longest step that it may take; zero before its start is evaluated
    trial: Annotated[Array, "... params"]  # where its next step ends


def _within(box: Box, points: Annotated[Array, "members points params"]) -> Array:
    upper = box.upper[..., None, :]
    return namespace(points).clip(points, -upper, upper)


def _starting_points(box: Box, rules: Rules, u: Array, turn: Array) -> Array:
    xp = namespace(u)
    count = u.shape[1]
    axes = np.flatnonzero(box.has(Role.SMOOTHING, Role.VARIANCE, Role.RANGE))
    shares = _SHARES[::2] if rules.few_runners else _SHARES
    on_lines = moved_in_turn(u, axes, marks_up_to(box.top[:, axes, None], shares))

    # A Latin hypercube, which is shifted from one turn to the next.
    size = _SCATTERED // 4 if rules.few_runners else _SCATTERED
    cells = np.random.default_rng(0).permuted(np.tile(np.arange(size), (count, 1)), axis=1).T
    shift = turn[:, None, None] * 0.618 * np.arange(1, count + 1)
    shares = ((cells + 0.5) / size + shift) % 1
    scattered = marks_up_to(box.top[:, None], xp.maximum(shares - 0.15, 0.0))
    either_sign = _within(box, 7 * shares - 3.5)
    scattered = xp.where(box.has(Role.COVARIANCE), either_sign, scattered)
    scattered = xp.where(box.has(Role.REGULAR), u[:, None], scattered)
    return xp.concatenate([on_lines, scattered], axis=1)


def first_runners(box: Box, rules: Rules, u: Array, turn: Array) -> Runners:
    """The runners around the minimum at u. Each `turn` has other starts."""
    xp = namespace(u)
    points = _starting_points(box, rules, u, turn)
    shape = points.shape[:2]
    return Runners(
        running=xp.ones(shape, bool),
        u=points,
        value=xp.full(shape, np.inf, float),
        gradient=xp.zeros(points.shape),
        inverse=xp.zeros((*points.shape, u.shape[1])),
        radius=xp.zeros(shape),
        trial=points,
    )


def _updated_inverse(inverse: Array, step: Array, change: Array) -> tuple[Array, Array]:
    """The BFGS update for this change in the gradient, and whether the step met any curvature."""
    xp = namespace(step)
    bend = (step * change).sum(-1)
    convex = bend > 1e-10
    ratio = step / xp.where(convex, bend, np.inf)[..., None]
    expected = (inverse * change[..., None, :]).sum(-1)  # the step that would make this change
    miss = (step + (change * expected).sum(-1, keepdims=True) * ratio) / 2 - expected
    half = ratio[..., None] * miss[..., None, :]
    return inverse + half + half.swapaxes(-1, -2), convex


def _stepped(old: Runners, value: Array, gradient: Array) -> Runners:
    xp = namespace(value)
    is_first = old.radius == 0
    finite = xp.isfinite(value + gradient.sum(-1))
    change = xp.where(finite[..., None], gradient - old.gradient, 0.0)
    inverse, convex = _updated_inverse(old.inverse, old.trial - old.u, change)
    # Where the slope only steepens, longer steps are due. The first is about as long in each axis.
    inverse = inverse * xp.where(finite & ~convex, 3.0, 1.0)[..., None, None]
    first_inverse = np.eye(gradient.shape[-1]) / xp.maximum(abs(gradient), 1.0)[..., None, :]
    inverse = select(is_first & finite, first_inverse, inverse)

    better = finite & (value < old.value)
    u, value, gradient = select(better, (old.trial, value, gradient), old[1:4])
    last_length = xp.abs(old.trial - old.u).max(-1)
    radius = xp.where(better, 1.5, xp.maximum(last_length, 1e-12) / 3)
    radius = xp.where(is_first, 1.0 * finite, radius)

    step = -(inverse * gradient[..., None, :]).sum(-1)
    length = xp.maximum(abs(step).max(-1), 1e-12)
    step = step * xp.minimum(radius / length, 1.0)[..., None]
    return Runners(old.running, u, value, gradient, inverse, radius, u + step)


def _better_half(runners: Runners, is_novel: Array, heats: Array) -> Runners:
    """The runners after so many heats, with those that go on in front."""
    xp = namespace(heats)
    size = is_novel.shape[1]
    runners = runners._replace(running=runners.running & is_novel)
    runners = entries_at(runners, ranking(xp.where(runners.running, runners.value, np.inf)))
    going_on = np.arange(size) < xp.ceil(size / 2**heats)[:, None]
    return runners._replace(running=runners.running & going_on)


def advance_runners(
    box: Box, best: Found, runners: Runners, answer: Answer, steps: Array
) -> Runners:
    """The runners once their trials are evaluated, which makes so many steps."""
    runners = update(runners.running, _stepped, runners, *answer)
    runners = runners._replace(trial=_within(box, runners.trial))
    is_lower = runners.value < best.value[:, None] - _LOWER
    distance = box.distance(runners.u, best.u)
    runners = runners._replace(running=runners.running & (is_lower | (distance > _HOME)))
    heats = (steps[:, None] >= _HEAT_ENDS).sum(1)
    heat_ends = (steps[:, None] == _HEAT_ENDS).any(1)
    is_novel = is_lower | (distance > NEAR) | ~heat_ends[:, None]
    # A trace evaluates all runners up to the last that goes on, so it closes the ranks every time.
    return update(heat_ends | (namespace(steps) is not np), _better_half, runners, is_novel, heats)


def finishers(runners: Runners) -> Starts:
    xp = namespace(runners.value)
    return Starts(runners.u, xp.where(runners.running, runners.value - _MARGIN, np.inf))

"""The search for a minimum: a coarse scan, a descent, and scans along each axis for a better one.

On NumPy arrays the loops run in Python, and only the objective and its gradient are compiled.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax

from jaxsmooth._core.arrays import Array, namespace, positive_or
from jaxsmooth._core.compile import quick_jit
from jaxsmooth._core.loops import choose, loop_while
from jaxsmooth._equations.criteria import SolutionCriterion
from jaxsmooth._search.newton import LAST_STEP, NEAR_ZERO, TOLERANCE, newton
from jaxsmooth._search.objective import Objective
from jaxsmooth._search.space import Space
from jaxsmooth._search.surface import Surface

_LOWEST = 0.05  # scans begin here: at zero itself the gradient vanishes, minimum or not
_DIFFERENCE = 1e-5  # the step of the Hessian's finite differences of gradients
_LOOSE = 1e-2  # enough for a search that rounding error has stopped
_MARGIN = 0.1  # another dip is explored if its deviance may come within this of the best
_SPREAD = 30.0  # a criterion in unknown units is scaled to vary this much over the first scan
_NEWTON_STEPS, _OPTAX_STEPS, _ROUNDS = 200, 5000, 6
_RESTARTS, _MANY = 4, range(5, 25)  # with this many penalties; with more they cost too much


class Found(NamedTuple):
    u: Array
    value: Array
    converged: Array


def _movable(u: Array, gradient: Array, lower: Array, upper: Array) -> Array:
    """Coordinates that are not pressed against a bound."""
    room = namespace(u).where(gradient > 0, u - lower, upper - u)
    return room > 1e-8


def _descend(surface: Surface, space: Space, start: Array, go: Array) -> Found:
    xp, identity = surface.xp, np.eye(len(start))
    power, upper = np.array(space.powers), space.upper
    lower = xp.where(power > 0, xp.minimum(upper, NEAR_ZERO), -upper)
    start = xp.clip(start, lower, upper)
    optimizer: Any = newton(power, 1e-9 + 1e-12 * surface.n)
    stencil = _DIFFERENCE * np.eye(len(start) + 1, len(start), -1)

    def unfinished(carry: Any) -> Array:
        count, _, state = carry
        return go & (count < _NEWTON_STEPS) & (state.error > TOLERANCE) & ~state.stalled

    def step(carry: Any) -> Any:
        count, u, state = carry
        values, gradients = surface.slopes(u + stencil)
        free = _movable(u, gradients[0], lower, upper)
        hessian = (gradients[1:] - gradients[0]) / _DIFFERENCE
        hessian = xp.where(free & free[:, None], (hessian + hessian.T) / 2, identity)
        gradient = xp.where(free, gradients[0], 0.0)
        change, state = optimizer.update(gradient, state, u, value=values[0], hessian=hessian)
        return count + 1, xp.clip(u + change, lower, upper), state

    _, u, state = loop_while(unfinished, step, (0, start, optimizer.init(start)))
    polish = (state.error <= TOLERANCE) & (abs(u - state.point).max() < LAST_STEP)
    return Found(xp.where(polish, u, state.point), state.value, state.error <= _LOOSE)


def _follow(optimizer: Any, surface: Surface, space: Space, start: Array, go: Array) -> Found:
    """A descent by a user's optax optimiser. Steps are capped, and the best point is kept."""
    optimizer = optax.with_extra_args_support(optimizer)
    scale, upper = jnp.sqrt(surface.n), space.upper

    def value_fn(u: Array) -> Array:
        return surface.values(u[None])[0]

    def unfinished(carry: Any) -> Array:
        return go & (carry[0] < _OPTAX_STEPS) & (carry[-1] > 1e-6 * scale)

    def step(carry: Any) -> Any:
        count, u, state, best, lowest, error = carry
        (value,), (gradient,) = surface.slopes(u[None])
        gradient = jnp.where(_movable(u, gradient, -upper, upper), gradient, 0.0)
        size = abs(gradient).max()
        finite = jnp.isfinite(value + size)
        better = finite & (
            (value < lowest) | ((value < lowest + 1e-12 * surface.n) & (size < error))
        )
        best, lowest, error = choose(better, (u, value, size), (best, lowest, error))
        change, moved = optimizer.update(
            gradient, state, u, value=value, grad=gradient, value_fn=value_fn
        )
        finite &= jnp.isfinite(change).all()
        change /= jnp.maximum(abs(change).max(), 1.0)
        u = jnp.where(finite, jnp.clip(u + change, -upper, upper), (u + best) / 2)
        return count + 1, u, choose(finite, moved, state), best, lowest, error

    carry = (0, start, optimizer.init(start), start, jnp.inf, jnp.inf)
    *_, best, lowest, error = jax.lax.while_loop(unfinished, step, carry)
    return Found(best, lowest, error <= 1e-3 * scale)


def _along(top: Array, shares: Array) -> Array:
    low = namespace(top).minimum(top, _LOWEST)
    return low + (top - low) * shares


def _grid(space: Space, large: bool) -> Array:
    """All lambdas move together along one axis, and all variances along the other."""
    smooth = np.linspace(0, 1, 5 if large else 8) if space.counts.log_lambda else np.zeros(1)
    effect = np.array([0.1, 0.4] if large else [0.15, 0.45])
    effect = effect if space.counts.log_sigma else np.zeros(1)
    shares = smooth[:, None, None] * space.kind("log_lambda")
    shares = (shares + effect[:, None] * space.kind("log_sigma")).reshape(-1, len(space.top))
    points = _along(space.top, shares)
    if space.counts.custom:
        offsets = np.array([0.0, -6.0, -3.0, 3.0, 6.0])[:, None, None] * space.kind("custom")
        points = (points + offsets * (space.upper > 0)).reshape(-1, len(space.top))
    return points


def _restarts(space: Space) -> Array:
    """Scattered starts. With many penalties, minima differ in several of them at once."""
    penalties = space.kind("log_lambda", "log_sigma")
    shares = np.random.default_rng(0).uniform(0.1, 0.8, (_RESTARTS, len(penalties)))
    return _along(space.top, shares * penalties)


def _other_dip(surface: Surface, space: Space, found: Found) -> tuple[Array, Array]:
    """The most promising start on the lines through `found`, and whether it is worth a descent."""
    xp = surface.xp
    # A second minimum in a variance is a matter of small samples.
    axes = np.flatnonzero(space.kind("log_lambda", "theta", *["log_sigma"] * (not surface.large)))
    if not len(axes):
        return found.u, xp.zeros((), bool)
    count = 4 if surface.large else 10
    places = _along(space.top[axes, None], np.linspace(0, 1, count))
    moved = np.eye(len(found.u), dtype=bool)[axes, None]
    points = xp.where(moved, places[:, :, None], found.u).reshape(-1, len(found.u))
    values = surface.values(points).reshape(places.shape)
    # The criterion is even at the low end. At the high end a dip must be seen to count.
    before = xp.concatenate([values[:, 1:2], values[:, :-1]], axis=1)
    after = xp.concatenate([values[:, 1:], xp.full((len(axes), 1), -np.inf)], axis=1)
    far = abs(places - abs(found.u[axes, None])) > places[:, 1:2] - places[:, :1]
    dip = (values < before) & (values <= after) & far & xp.isfinite(before + after)
    depth = xp.where(dip, (after - before) ** 2 / (8 * (after + before - 2 * values)), 0.0)
    hopes = xp.where(dip, values - depth - _MARGIN, values + 1e-6).ravel()
    return points[xp.argmin(hopes)], hopes.min() < found.value


def _minimize(objective: Objective, space: Space, start: Array | None, optimizer: Any) -> Found:
    surface = Surface(objective, space)
    xp = surface.xp
    own = isinstance(objective.criterion, SolutionCriterion)
    many = space.counts.log_lambda + space.counts.log_sigma in _MANY
    spare = _RESTARTS if many and start is None and optimizer is None and not surface.large else 0
    if start is None or own:
        points = _grid(space, surface.large)
        values = surface.values(points)
        if start is None:  # with few rows to spare, the whole scan can lie beyond the pole
            simplest = xp.minimum(space.top, NEAR_ZERO)
            start = xp.where(values.min() < np.inf, points[xp.argmin(values)], simplest)
        if own:
            excess = xp.sort(values - values.min())
            middle = excess[xp.isfinite(excess).sum() // 2]
            gain = _SPREAD / positive_or(middle, positive_or(abs(values.min())))
            surface.gain = xp.where(objective.criterion.unscaled(), gain, 1.0)
    descend = _descend if optimizer is None else functools.partial(_follow, optimizer)

    def round_(carry: Any) -> Any:
        count, start, go, left, best = carry
        found = descend(surface, space, start, go)
        go = found.value < best.value - 1e-7
        best = choose(go, found, best)
        if xp is not np or go:
            start, hopeful = _other_dip(surface, space, best)
            go = go & hopeful & (best.converged | (optimizer is None))
        if spare:
            start = xp.where(go, start, _restarts(space)[left - 1])
            go, left = go | (left > 0), left - ~go
        return count + 1, start, go, left, best

    nothing = Found(start, xp.asarray(np.inf, float), xp.zeros((), bool))
    carry = (0, start, xp.ones((), bool), spare, nothing)
    best = loop_while(lambda carry: carry[2] & (carry[0] < _ROUNDS + 2 * spare), round_, carry)[-1]
    return best._replace(value=best.value / surface.gain)


_compiled_minimize = quick_jit(_minimize, static_argnums=3)


def minimize(objective: Objective, space: Space, start: Array | None, optimizer: Any) -> Found:
    """The lowest point found, from `start` or else from a scan."""
    if optimizer is not None and namespace(objective, space) is np:
        return jax.tree.map(np.asarray, _compiled_minimize(objective, space, start, optimizer))
    return _minimize(objective, space, start, optimizer)

"""A race among many starts, for a model whose minima differ in several parameters at once.

All runners take a few quasi-Newton steps together, which costs one call for each step. After each
heat the worse half retires. Among the starts is every model with one penalty fewer.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.loops import loop, mended_if
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.search.descent import Found
from jaxsmooth._fit.search.scans import Starts, along, apart, ranking
from jaxsmooth._fit.search.surface import Surface
from jaxsmooth._fit.space.space import Space

_SHARES = np.array([0.0, 0.25, 0.5, 0.8])  # of its range, to which each parameter is moved in turn
_SCATTERED = 16  # starts that move all of them
HEATS = (3, 3, 5)  # steps
_MARGIN = 1.0  # a finisher may hope for this much more


class Runners(NamedTuple):
    u: Annotated[Array, "runners params"]
    value: Annotated[Array, "runners"]
    gradient: Annotated[Array, "runners params"]
    inverse: Annotated[Array, "runners params params"]  # of the Hessian, by BFGS
    reach: Annotated[Array, "runners"]  # the longest step that each may take


def race_starts(
    space: Space, u: Array, number: Array | int, few: bool
) -> Annotated[Array, "runners params"]:
    xp, count = namespace(space, u), len(u)
    penalties = space.kind("log_lambda", "log_sigma", "correlation_length")
    below = space.kind("cholesky")
    axes = np.flatnonzero(penalties)
    moved = np.eye(count, dtype=bool)[axes, None]
    lines = xp.where(moved, along(space.top[axes, None], _SHARES[:: 1 + few])[:, :, None], u)
    # Shares that fill the box evenly, and differ from one race to the next.
    size = _SCATTERED // (4 if few else 1)
    turns = np.random.default_rng(0).permuted(np.tile(np.arange(size), (count, 1)), axis=1)
    shares = ((turns.T + 0.5) / size + number * 0.618 * np.arange(1, count + 1)) % 1
    scattered = xp.where(
        below,
        xp.clip(7 * shares - 3.5, -space.upper, space.upper),
        along(space.top, xp.maximum(shares - 0.15, 0.0)),
    )
    scattered = xp.where(space.kind("log_sd"), u, scattered)
    return xp.concatenate([lines.reshape(-1, count), scattered])


def race_step(surface: Surface, space: Space, old: Runners) -> Runners:
    xp, first = surface.xp, old.reach == 0
    step = -(old.inverse * old.gradient[:, None]).sum(2)
    length = xp.maximum(abs(step).max(1), 1e-12)
    step = step * xp.minimum(old.reach / length, 1.0)[:, None]
    u = xp.clip(old.u + step, -space.upper, space.upper)
    value, gradient = surface.slopes(u)
    finite = xp.isfinite(value + gradient.sum(1))
    step, change = u - old.u, xp.where(finite[:, None], gradient - old.gradient, 0.0)
    bend = (step * change).sum(1)
    convex = bend > 1e-10
    ratio = step / xp.where(convex, bend, np.inf)[:, None]
    left = np.eye(u.shape[1]) - ratio[:, :, None] * change[:, None]
    inverse = left @ old.inverse @ left.swapaxes(1, 2) + ratio[:, :, None] * step[:, None]
    # Where the slope only steepens, longer steps are due. The first is about as long in each axis.
    inverse = inverse * xp.where(finite & ~convex, 3.0, 1.0)[:, None, None]
    fresh = np.eye(u.shape[1]) / xp.maximum(abs(gradient), 1.0)[:, None]
    better = finite & (value < old.value)
    reach = xp.where(better, 1.5, xp.minimum(old.reach, length) / 3)
    return Runners(
        xp.where(better[:, None], u, old.u),
        xp.where(better, value, old.value),
        xp.where(better[:, None], gradient, old.gradient),
        xp.where((first & finite)[:, None, None], fresh, inverse),
        xp.where(first, 1.0 * finite, reach),
    )


def race(surface: Surface, space: Space, found: Found, number: Array | int, wanted: Flag) -> Starts:
    """The finishers of the race of this number. Those on their way back to `found` retire first."""
    xp = surface.xp

    def run(best: Array) -> Starts:
        u = race_starts(space, best, number, surface.costly)
        size, count = u.shape
        nowhere = xp.full(size, np.inf, float), xp.zeros(u.shape), xp.zeros((size, count, count))
        runners = Runners(u, *nowhere, xp.zeros(size))
        for steps in HEATS:
            runners = loop(steps, lambda _, own: race_step(surface, space, own), runners)
            novel = apart(space, runners.u, best) | (runners.value < found.value - 1e-3)
            rank, size = xp.where(novel, runners.value, np.inf), (size + 1) // 2
            kept = ranking(rank)[:size]
            runners, rank = Runners(*(own[kept] for own in runners)), rank[kept]
        return Starts.none(best).joined(Starts(runners.u, rank - _MARGIN)).best()

    return mended_if(wanted, run, found.u, Starts.none(found.u))

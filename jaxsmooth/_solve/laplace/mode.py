"""The mode of the penalised likelihood, by Newton's method, and its derivative.

A step that fails is retried shorter at the next turn, so there is no line search for the members
of a batch to wait on.
"""

from typing import Annotated, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace, numpy_rules
from jaxsmooth._backend.compile import quick_jit
from jaxsmooth._backend.host.devices import Devices, fetched
from jaxsmooth._backend.loops import choose, loop_while
from jaxsmooth._backend.progress import tick
from jaxsmooth._backend.types import Array, Flag, Scalar
from jaxsmooth._model.families.terms import RowTerms
from jaxsmooth._solve.equations.system import System
from jaxsmooth._solve.laplace.columns import Sums
from jaxsmooth._solve.laplace.inner import Equations, Inner
from jaxsmooth._solve.laplace.penalized import Solved, solve_penalized

_EXACT = 1e-9  # the mode is reached once no eta would move further
_EXACT_BY_ROW = 1e-13  # or this, as the rounding error of a deviance grows with the rows
_SHORT = 1e-3  # a shorter step is taken unjudged, since the value may not show its gain
_MOST_STEPS = 150  # separation takes about thirty
_LEAST_SHARE = 1e-13


class Point(NamedTuple):
    eta: Annotated[Array, "rows"]  # less the problem's `base`
    coefficients: Solved


class Mode(NamedTuple):
    """Where the iteration ended, and what the Newton step from there is made of."""

    point: Point
    slopes: Annotated[Array, "rows"]
    weights: Annotated[Array, "rows"]
    sums: Sums
    converged: Array  # 1.0 or 0.0, since a derivative rule needs floats

    def on_devices(self, devices: Devices) -> "Mode":
        if namespace(self.weights) is not np:
            return self
        point = self.point._replace(eta=devices.shard(self.point.eta))
        slopes, weights = devices.shard((self.slopes, self.weights), zeros=True)
        return self._replace(point=point, slopes=slopes, weights=weights)

    def on_host(self, n: int) -> "Mode":
        """The way back, to the n rows that there were."""
        tick()
        found = fetched(self)
        point = found.point._replace(eta=found.point.eta[:n])
        return found._replace(point=point, slopes=found.slopes[:n], weights=found.weights[:n])


class _Climb(NamedTuple):
    steps: Array | int
    best: Mode
    value: Array  # minus twice the penalised log likelihood there
    target: Point  # where the whole step ends
    share: Scalar  # of it that is under trial
    length: Array  # of the whole step, in eta
    exact: Flag  # whether it is Newton's own
    careful: Flag  # whether the next one must do without negative weights


def step_from(equations: Equations, system: System, cov_params: Array) -> tuple[Point, Array]:
    """The end of the Newton step that has this system, and whether its matrix is definite."""
    found, log_det = solve_penalized(
        system, equations.penalties(cov_params), equations.ridge, equations.tilt(cov_params)
    )
    point = Point(equations.eta(found.dense, found.diagonal_blocks), found)
    return point, namespace(log_det).isfinite(log_det)


def newton_point(equations: Equations, cov_params: Array, eta: Array, weights: Array) -> Point:
    """One step from eta. At the mode it has the mode's derivative, with eta and weights held."""
    pulls = weights * eta + equations.terms(eta, cov_params).slope
    return step_from(equations, equations.system(weights, pulls), cov_params)[0]


def safe_weights(terms: RowTerms) -> Array:
    """Positive weights, which still give an ascent where the density is not concave."""
    xp, weights = namespace(terms), terms.weight
    return xp.where(weights > 0, weights, xp.maximum(-weights, terms.slope**2 / 4))


def reweighed(inner: Inner, cov_params: Array, point: Point) -> Mode:
    """A start at this point, with positive weights for the family's roots among these."""
    if inner.devices is not None:
        point = point._replace(eta=inner.devices.shard(point.eta))
        return _compiled_start(inner, cov_params, point).on_host(len(inner.base))
    terms = inner.terms(point.eta, cov_params)
    weights = terms.weight if inner.family.concave else safe_weights(terms)
    sums = inner.columns.sums(weights, weights * point.eta + terms.slope)
    return Mode(point, terms.slope, weights, sums, namespace(weights).zeros(()))


def at_base(inner: Inner) -> Mode:
    """The start of a first iteration: no coefficient but the constant."""
    xp, design = namespace(inner), inner.design
    chain = (design.groupings[i] for i in design.nested)
    diagonal_blocks = tuple(xp.zeros((grouping.n_groups, grouping.width)) for grouping in chain)
    dense = xp.zeros(design.n_dense + 1)
    point = Point(0 * inner.base, Solved(dense, diagonal_blocks, (dense, *diagonal_blocks)))
    return reweighed(
        inner, xp.pad(inner.first_family_params, (design.counts.before_family, 0)), point
    )


def _length(inner: Inner, start: Scalar, end: Array, weights: Scalar) -> Array:
    """The largest change in eta. If that has units, then in those of a typical row's error."""
    xp, outcomes = namespace(start, end, weights), inner.outcomes
    change = xp.abs(end - start)
    length = (change if inner.rows.weights is None else change * (outcomes.weights > 0)).max()
    return length if inner.family.unitless else length * xp.abs(weights).mean() ** 0.5


def find_mode(inner: Inner, cov_params: Array, start: Mode, tolerance: Scalar = _EXACT) -> Mode:
    """The mode. The first step is that of `start`, and is judged against the constant fit."""
    if inner.devices is not None:
        return _compiled_mode(inner, cov_params, start, tolerance).on_host(len(inner.base))
    xp, ridge, tilt = namespace(inner, cov_params, start), inner.ridge, inner.tilt(cov_params)
    no, far = xp.zeros((), bool), xp.asarray(np.inf, float)
    tolerance = namespace(tolerance).maximum(tolerance, _EXACT_BY_ROW * len(inner.base))
    squared = namespace(tolerance).minimum(tolerance**0.5, _SHORT)

    def unfinished(climb: _Climb) -> Flag:
        going = (climb.steps < _MOST_STEPS) & (climb.share > _LEAST_SHARE)
        return going & (climb.best.converged == 0) & (climb.length < np.inf)

    def turn(old: _Climb) -> _Climb:
        point = old.target
        if xp is not np or old.share < 1:
            point = jax.tree.map(lambda a, b: a + old.share * (b - a), old.best.point, point)
        terms, found = inner.terms(point.eta, cov_params), point.coefficients
        value = found.penalty(ridge) + 2 * (tilt * found.dense).sum() - 2 * terms.log_density.sum()
        better = xp.isfinite(value) & ((value <= old.value) | (old.length < _SHORT))
        shorter = old._replace(steps=old.steps + 1, share=old.share / 4)
        if xp is np and not better:
            return shorter
        weights = terms.weight
        if not inner.family.concave:
            weights = xp.where(old.careful, safe_weights(terms), weights)
        sums = inner.columns.sums(weights, weights * point.eta + terms.slope)
        target, definite = step_from(inner, inner.system_of(sums), cov_params)
        length, exact = _length(inner, point.eta, target.eta, weights), definite & ~old.careful
        last = xp.where(old.exact & (old.share == 1), old.length, np.inf)
        stalled = (length < _SHORT) & (length > last / 2)  # on rounding error
        # A Newton step leaves an error of about its square.
        done = exact & ((length < tolerance) | (last < squared) | stalled)
        again = ~definite & ~old.careful & (not inner.family.concave)
        length = xp.where(definite, length, xp.where(again, 0.0, np.inf))
        best = Mode(point, terms.slope, weights, sums, 1.0 * done)
        target = choose(definite, target, point)
        new = _Climb(old.steps + 1, best, value, target, 1.0, length, exact, again)
        return choose(better, new, shorter)

    origin = start._replace(point=jax.tree.map(xp.zeros_like, start.point), converged=xp.zeros(()))
    target, definite = step_from(inner, inner.system_of(start.sums), cov_params)
    target, value = choose(definite, target, origin.point), -2 * inner.base_log_density(cov_params)
    length = xp.where(definite, _length(inner, 0.0, target.eta, inner.typical), 0.0)
    first = _Climb(0, origin, xp.where(value < far, value, far), target, 1.0, length, no, no)
    return loop_while(unfinished, turn, first).best


_compiled_start, _compiled_mode = quick_jit(reweighed), quick_jit(find_mode)


@jax.custom_jvp
def _moving(inner: Inner, cov_params: Array, point: Point) -> Point:
    return point


_Arguments: TypeAlias = tuple[Inner, Array, Point]


@_moving.defjvp
@numpy_rules()
def _(primals: _Arguments, tangents: _Arguments) -> tuple[Point, Point]:
    (inner, cov_params, _), point = primals, _moving(*primals)
    weights = inner.terms(point.eta, cov_params).weight

    def step(inner: Inner, cov_params: Array) -> Point:
        return newton_point(inner, cov_params, point.eta, weights)

    return point, jax.jvp(step, primals[:2], tangents[:2])[1]


def moving_point(inner: Inner, cov_params: Array, mode: Mode) -> Point:
    """The mode's point, with the derivatives of every order that keep it the mode."""
    if namespace(inner, cov_params, mode) is np:
        return mode.point
    return _moving(inner, cov_params, mode.point)

"""The mode of the penalised likelihood, by Newton's method, and its derivative.

The mode minimises `-2 log p(y | b) + v'v` over the coefficients `b = L v`. A step solves the normal
equations with W minus the second derivative of each row's log density, and with the right-hand side
`X'(W eta + slope)`. A step that fails is retried shorter at the next turn, so there is no line
search for the members of a batch to wait on.
"""

import functools
from typing import Annotated, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsmooth._backend.arrays import jvp_of_moving, namespace, numpy_rules
from jaxsmooth._backend.host.transfers import Resident, fetched
from jaxsmooth._backend.loops import choose, least_in_batch, loop_while, only_if
from jaxsmooth._backend.types import Array, Flag, Scalar
from jaxsmooth._model.families.terms import RowTerms
from jaxsmooth._solve.equations.system import System
from jaxsmooth._solve.laplace.inner import Equations, Inner, beside_the_rows
from jaxsmooth._solve.laplace.penalized import Solved, solve_penalized
from jaxsmooth._solve.products.accumulate import Sums

EXACT = 1e-9  # the mode is reached once no eta would move further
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

    def left_on_devices(self) -> "Mode":
        """As the host holds a mode that devices have found."""
        return jax.tree.map(Resident, self)._replace(converged=fetched(self.converged))


class _Climb(NamedTuple):
    """The state of the iteration."""

    steps: Array | int
    best: Mode
    value: Array  # minus twice the penalised log likelihood there
    target: Point  # where the whole step ends
    share: Scalar  # of it that is under trial
    length: Array  # of the whole step, in eta
    exact: Flag  # whether it is a true Newton step
    careful: Flag  # whether the next one must do without negative weights


def step_from(equations: Equations, system: System, cov_params: Array) -> tuple[Point, Array]:
    """The end of the Newton step that has this system, and whether its matrix is definite."""
    coefficients, log_det = solve_penalized(
        system, equations.penalties(cov_params), equations.ridge, equations.tilt(cov_params)
    )
    eta = equations.eta(coefficients.dense, coefficients.diagonal_blocks)
    return Point(eta, coefficients), namespace(log_det).isfinite(log_det)


def newton_point(equations: Equations, cov_params: Array, eta: Array, weights: Array) -> Point:
    """One step from eta. At the mode it has the mode's derivative, with eta and weights held."""
    side = weights * eta + equations.terms(eta, cov_params).slope
    return step_from(equations, equations.system(weights, side), cov_params)[0]


def safe_weights(terms: RowTerms) -> Array:
    """Positive weights, which still give an ascent where the density is not concave."""
    xp = namespace(terms)
    return xp.where(terms.weight > 0, terms.weight, xp.maximum(-terms.weight, terms.slope**2 / 4))


@beside_the_rows(Mode.left_on_devices)
def reweighed(inner: Inner, cov_params: Array, point: Point) -> Mode:
    """A start at this point, with positive weights for the family's parameters among these."""
    terms = inner.terms(point.eta, cov_params)
    weights = terms.weight if inner.family.concave else safe_weights(terms)
    sums = inner.columns.sums(weights, weights * point.eta + terms.slope)
    return Mode(point, terms.slope, weights, sums, namespace(weights).zeros(()))


@beside_the_rows(Mode.left_on_devices)
def at_base(inner: Inner) -> Mode:
    """The start of a first iteration: no coefficient but the constant."""
    xp = namespace(inner)
    design = inner.design
    nested = (design.groupings[i] for i in design.nested)
    effects = tuple(xp.zeros((grouping.n_groups, grouping.width)) for grouping in nested)
    dense = xp.zeros(design.n_dense + 1)
    point = Point(0 * inner.base, Solved(dense, effects, (dense, *effects)))
    cov_params = xp.pad(inner.first_family_params, (design.counts.before_family, 0))
    return reweighed(inner, cov_params, point)


def _length(inner: Inner, start: Array, end: Array, weights: Scalar) -> Array:
    """The largest change in eta. If that has units, then in those of a typical row's error."""
    xp = namespace(start, end, weights)
    change = xp.abs(end - start)
    if inner.rows.weights is not None:
        change = change * (inner.rows.weights > 0)
    if inner.family.unitless:
        return change.max()
    return change.max() * xp.abs(weights).mean() ** 0.5


def _first_climb(inner: Inner, cov_params: Array, start: Mode) -> _Climb:
    """The constant fit with the sums of `start`. Their step is to be judged against that fit."""
    xp = namespace(inner, cov_params, start)
    origin = start._replace(point=jax.tree.map(xp.zeros_like, start.point), converged=xp.zeros(()))
    value = -2 * inner.base_log_density(cov_params)
    value = xp.where(value < np.inf, value, np.inf)
    no = xp.zeros((), bool)
    return _Climb(0, origin, value, origin.point, 1.0, xp.zeros(()), exact=no, careful=no)


def _tried(inner: Inner, cov_params: Array, climb: _Climb) -> tuple[Mode, Array, Flag]:
    """The point under trial, its value, and whether that is better."""
    xp = namespace(inner, cov_params, climb)
    point = climb.target
    if xp is not np or climb.share < 1:
        point = jax.tree.map(lambda a, b: a + climb.share * (b - a), climb.best.point, point)
    terms = inner.terms(point.eta, cov_params)
    coefficients = point.coefficients
    tilted = (inner.tilt(cov_params) * coefficients.dense).sum()
    value = coefficients.penalty(inner.ridge) + 2 * tilted - 2 * terms.log_density.sum()
    better = xp.isfinite(value) & ((value <= climb.value) | (climb.length < _SHORT))
    if xp is np and not better:
        return climb.best, value, better
    weights = terms.weight
    if not inner.family.concave:
        weights = xp.where(climb.careful, safe_weights(terms), weights)
    sums = inner.columns.sums(weights, weights * point.eta + terms.slope)
    return Mode(point, terms.slope, weights, sums, climb.best.converged), value, better


def _unfinished(climb: _Climb) -> Flag:
    going = (climb.steps < _MOST_STEPS) & (climb.share > _LEAST_SHARE)
    return going & (climb.best.converged == 0) & (climb.length < np.inf)


@beside_the_rows(Mode.left_on_devices)
def find_mode(inner: Inner, cov_params: Array, start: Mode, tolerance: Scalar) -> Mode:
    """The mode at these parameters, to a tolerance in eta. The first step is that of `start`."""
    xp = namespace(inner, cov_params, start)
    tolerance = namespace(tolerance).maximum(tolerance, _EXACT_BY_ROW * len(inner.base))
    # A Newton step leaves an error of about its square, so one of this length is the last.
    last_length = namespace(tolerance).minimum(tolerance**0.5, _SHORT)

    def turn(old: _Climb) -> _Climb:
        # The first turn has nothing to try. It is a turn so that a trace holds the solver once.
        is_later = least_in_batch(xp.asarray(old.steps)) > 0
        untried = old.best, old.value, xp.ones((), bool)
        mode, value, better = only_if(is_later, lambda: _tried(inner, cov_params, old), untried)
        shorter = old._replace(steps=old.steps + 1, share=old.share / 4)
        if xp is np and not better:
            return shorter

        target, definite = step_from(inner, inner.system_of(mode.sums), cov_params)
        weights = choose(is_later, mode.weights, inner.typical)
        length = _length(inner, mode.point.eta, target.eta, weights)

        exact = definite & ~old.careful & is_later
        previous = xp.where(old.exact & (old.share == 1), old.length, np.inf)
        stalled = (length < _SHORT) & (length > previous / 2)  # on rounding error
        done = exact & ((length < tolerance) | (previous < last_length) | stalled)
        # If negative weights made the matrix indefinite, the step is tried again without them.
        again = ~definite & ~old.careful & is_later & (not inner.family.concave)
        length = xp.where(definite, length, xp.where(again | ~is_later, 0.0, np.inf))
        best = mode._replace(converged=1.0 * done)
        target = choose(definite, target, mode.point)
        new = _Climb(old.steps + 1, best, value, target, 1.0, length, exact, again)
        return choose(better, new, shorter)

    return loop_while(_unfinished, turn, _first_climb(inner, cov_params, start)).best


@jax.custom_jvp
def _moving(inner: Inner, cov_params: Array, point: Point) -> Point:
    return point


_Arguments: TypeAlias = tuple[Inner, Array, Point]


@functools.partial(_moving.defjvp, symbolic_zeros=True)
@numpy_rules()
def _(primals: _Arguments, tangents: _Arguments) -> tuple[Point, Point]:
    inner, cov_params, _ = primals
    point = _moving(*primals)
    weights = inner.terms(point.eta, cov_params).weight

    def step(inner: Inner, cov_params: Array) -> Point:
        return newton_point(inner, cov_params, point.eta, weights)

    return point, jvp_of_moving(step, primals[:2], tangents[:2])[1]


def moving_point(inner: Inner, cov_params: Array, mode: Mode) -> Point:
    """The mode's point, with the derivatives of every order that keep it the mode."""
    if namespace(inner, cov_params, mode) is np:
        return mode.point
    return _moving(inner, cov_params, mode.point)

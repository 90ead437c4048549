"""Tuning a family's working model: the Gaussian one that agrees with it to second order.

This is Gu's performance iteration, or penalised quasi-likelihood. Here it only gives a start.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.host.transfers import Resident, at_hand, fetched
from jaxsmooth._backend.loops import loop_while
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.plan import Plan, Varying
from jaxsmooth._fit.space.family import tilt_space
from jaxsmooth._fit.space.space import Space
from jaxsmooth._solve.criteria import Criterion
from jaxsmooth._solve.equations.problem import Problem
from jaxsmooth._solve.laplace.inner import Inner, beside_the_rows
from jaxsmooth._solve.laplace.mode import Mode, at_base, find_mode, reweighed
from jaxsmooth._solve.laplace.penalized import trace_with
from jaxsmooth._solve.laplace.scores import working_criterion
from jaxsmooth._solve.laplace.solution import Working, working_model
from jaxsmooth._solve.products.equal_groups import with_equal_groups
from jaxsmooth._solve.shortcuts.marginal import is_wide

GaussianSearch: TypeAlias = Callable[[Problem, Criterion, Array], tuple[Array, Space]]

_ROUGH = 0.1  # in eta: the tolerance of the modes that only give a working model its weights
_SETTLED = 0.25  # the share by which those weights may still move
_MOST_ROUNDS = 8


class Round(NamedTuple):
    """A minimum of a working model, and the mode there."""

    number: Array | int
    cov_params: Array
    mode: Mode  # with positive weights
    unsettled: Flag
    u: Array  # of the penalties, in this space
    space: Space


def _leaving_rows(working: Working) -> Working:
    return jax.tree.map(Resident, working)._replace(yy=fetched(working.yy))


@beside_the_rows(_leaving_rows)
def _working_at(inner: Inner, mode: Mode) -> Working:
    return working_model(mode.point.eta, mode.slopes, mode.weights)


def working_problem(inner: Inner, mode: Mode) -> Problem:
    """It has rows only if its search will read them."""
    working = _working_at(inner, mode)
    sums = at_hand(mode.sums)
    sums = sums._replace(diagonal_blocks=with_equal_groups(sums.diagonal_blocks, inner.pilot.n))
    unshifted = inner.pilot._replace(shift=0 * inner.pilot.shift)
    cross_products = dataclasses.replace(inner.cross_products(sums, working.yy), pilot=unshifted)
    design = dataclasses.replace(inner.design, family=None, overlap=None)
    rows = None
    if design.theta_bases or is_wide(design, inner.rows):
        y, weights = (column[: len(inner.base)] for column in at_hand(working[:2]))
        rows = inner.rows._replace(y=y, weights=weights, offset=None)
    return Problem(design, cross_products, rows)


class WeightSums(NamedTuple):
    """Over the rows, of two modes' weights and of the sizes of their differences."""

    old: Array
    new: Array
    change: Array


@beside_the_rows()
def weight_sums(inner: Inner, old: Mode, new: Mode) -> WeightSums:
    changes = namespace(old.weights, new.weights).abs(new.weights - old.weights)
    return WeightSums(old.weights.sum(), new.weights.sum(), changes.sum())


def first_round(inner: Inner, criterion: Criterion, active: Array) -> Round:
    xp = namespace(inner, criterion, active)
    count = inner.design.counts.before_family
    cov_params = xp.pad(inner.first_family_params, (count, 0))
    mode = at_base(inner)
    space = tilt_space(0, active)
    if xp is not np and count:  # a traced loop needs the shapes from the start
        plan = Plan(working_problem(inner, mode), working_criterion(criterion), Varying.EVERYTHING)
        space = jax.tree.map(xp.zeros_like, plan.space(active))
    return Round(0, cov_params, mode, xp.ones((), bool), xp.zeros(count), space)


@beside_the_rows()
def _with_guessed_dispersion(inner: Inner, cov_params: Array, mode: Mode) -> Array:
    xp = namespace(inner, cov_params, mode)
    system = inner.system_of(mode.sums)
    edf = trace_with(system, system, cov_params, inner.ridge)
    share_spent = xp.clip(xp.nan_to_num(edf / positive_or(inner.pilot.n)), 0.0, 0.9)
    eta = inner.base + mode.point.eta
    guess = inner.family.guess(inner.outcomes, eta, share_spent, inner.family_params(cov_params))
    return xp.concatenate([cov_params[: -len(guess)], guess])


def settled_round(
    inner: Inner, criterion: Criterion, active: Array, search: GaussianSearch, first: Round
) -> Round:
    """Tune the working model and find the mode in turn, until the weights have settled."""
    xp = namespace(inner, criterion, active)
    has_dispersion = inner.design.counts.log_dispersion

    def unfinished(last: Round) -> Flag:
        return last.unsettled & (last.number < _MOST_ROUNDS)

    def next_round(last: Round) -> Round:
        u = last.u
        space = last.space
        if len(u):
            problem = working_problem(inner.at(last.cov_params), last.mode)
            u, space = search(problem, working_criterion(criterion), active)
        cov_params = xp.concatenate([space.cov_params(u), inner.family_params(last.cov_params)])
        at_params = inner.at(cov_params)
        mode = find_mode(at_params, cov_params, last.mode, _ROUGH)
        if has_dispersion:
            cov_params = _with_guessed_dispersion(at_params, cov_params, mode)
        if has_dispersion or not inner.family.concave:
            mode = reweighed(at_params, cov_params, mode.point)
        weights = weight_sums(inner, last.mode, mode)
        unsettled = weights.change > _SETTLED * xp.minimum(weights.old, weights.new)
        return Round(last.number + 1, cov_params, mode, unsettled & (active > 0), u, space)

    return loop_while(unfinished, next_round, first)

"""Tuning a family's working model: the Gaussian one that agrees with it to second order."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.loops import loop_while
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.penalties import space_of
from jaxsmooth._fit.space.family import tilt_space
from jaxsmooth._fit.space.space import Space
from jaxsmooth._solve.criteria import Criterion
from jaxsmooth._solve.equations.problem import Problem
from jaxsmooth._solve.laplace.inner import Inner
from jaxsmooth._solve.laplace.mode import Mode, at_base, find_mode, reweighed
from jaxsmooth._solve.laplace.penalized import trace_with
from jaxsmooth._solve.laplace.scores import working_criterion
from jaxsmooth._solve.laplace.solution import working_model

GaussianSearch = Callable[[Problem, Criterion, Array], tuple[Array, Space]]

_ROUGH = 0.1  # in eta: the tolerance of the modes that only give a working model its weights
_SETTLED = 0.25  # the share by which those may still move
_MOST_ROUNDS = 8


class Round(NamedTuple):
    """A minimum of a working model, and the mode there."""

    number: Array | int
    cov_params: Array
    mode: Mode  # with positive weights
    unsettled: Flag
    u: Array  # of the penalties, in this space
    space: Space


def working_problem(inner: Inner, mode: Mode) -> Problem:
    y, weights, cross_products = working_model(
        inner, mode.point.eta, mode.slopes, mode.weights, mode.sums
    )
    cross_products = dataclasses.replace(
        cross_products, pilot=inner.pilot._replace(shift=0 * inner.pilot.shift)
    )
    design = dataclasses.replace(inner.design, family=None, overlap=None)
    return Problem(design, cross_products, inner.rows._replace(y=y, weights=weights, offset=None))


def first_round(inner: Inner, criterion: Criterion, active: Array) -> Round:
    xp, count = namespace(inner, criterion, active), inner.design.counts.before_family
    cov_params, mode, space = (
        xp.pad(inner.first_family_params, (count, 0)),
        at_base(inner),
        tilt_space(0, active),
    )
    if xp is not np and count:  # a loop needs the shapes from the start
        space = space_of(working_problem(inner, mode), working_criterion(criterion), active)
        space = jax.tree.map(xp.zeros_like, space)
    return Round(0, cov_params, mode, xp.ones((), bool), xp.zeros(count), space)


def _guessed(inner: Inner, cov_params: Array, mode: Mode) -> Array:
    """The roots with a new guess at the dispersion."""
    xp, system = namespace(inner, cov_params, mode), inner.system_of(mode.sums)
    spent = trace_with(system, system, cov_params, inner.ridge) / positive_or(inner.pilot.n)
    eta, spent = inner.base + mode.point.eta, xp.clip(xp.nan_to_num(spent), 0.0, 0.9)
    own = inner.family.guess(inner.outcomes, eta, spent, inner.family_params(cov_params))
    return xp.concatenate([cov_params[: -len(own)], own])


def settled_rounds(
    inner: Inner, criterion: Criterion, active: Array, search: GaussianSearch, first: Round
) -> Round:
    """Tune the working model and find the mode in turn, until the weights have settled."""
    xp, guide = namespace(inner, criterion, active), working_criterion(criterion)

    def unfinished(state: Round) -> Flag:
        return state.unsettled & (state.number < _MOST_ROUNDS)

    def play(old: Round) -> Round:
        u, space = old.u, old.space
        if len(u):
            u, space = search(working_problem(inner.at(old.cov_params), old.mode), guide, active)
        cov_params = xp.concatenate([space.cov_params(u), inner.family_params(old.cov_params)])
        at = inner.at(cov_params)
        mode = find_mode(at, cov_params, old.mode, _ROUGH)
        if inner.design.counts.log_dispersion:
            cov_params = _guessed(at, cov_params, mode)
        if inner.design.counts.log_dispersion or not inner.family.concave:
            mode = reweighed(at, cov_params, mode.point)
        new, known = mode.weights, old.mode.weights
        unsettled = xp.abs(new - known).sum() > _SETTLED * xp.minimum(new.sum(), known.sum())
        return Round(old.number + 1, cov_params, mode, unsettled & (active > 0), u, space)

    return loop_while(unfinished, play, first)

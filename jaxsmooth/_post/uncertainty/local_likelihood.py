"""A likelihood near its maximum, in the coordinates of the search. NumPy only."""

import dataclasses
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.linalg import eigh
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.around import objective_at_mode
from jaxsmooth._fit.penalties import space_of
from jaxsmooth._fit.search.mode_surface import ModeSurface
from jaxsmooth._fit.search.objective import (
    LayeredObjective,
    Objective,
    ProblemObjective,
    SystemObjective,
)
from jaxsmooth._fit.search.surface import Surface
from jaxsmooth._fit.space.family import family_space, joined_spaces, straight_space
from jaxsmooth._fit.space.space import Space
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._model.design import Counts, Design, Rows
from jaxsmooth._solve.criteria import ML, Criterion, LikelihoodCriterion, Statistics
from jaxsmooth._solve.equations.elimination import likelihood_statistics
from jaxsmooth._solve.equations.estimates import Estimates, model_coefficients, solve_system
from jaxsmooth._solve.equations.problem import Problem
from jaxsmooth._solve.equations.reduce import Forms, cheap_forms
from jaxsmooth._solve.equations.system import System, build_system
from jaxsmooth._solve.laplace.inner import outcomes_of
from jaxsmooth._solve.products.layers import make_layers
from jaxsmooth._solve.shortcuts.diagonal import with_diagonalized_block
from jaxsmooth._solve.shortcuts.layered import layered_system

STEP = 1e-3  # of central differences in u
LEAST_CURVATURE = 1e-5  # a direction in which the deviance has less curvature than this is a ridge
_RIM_STEPS, _RIM_ERROR = 12, 0.03  # a rise is sought in so many steps, to this share of its root


def spare_rows(record: FitRecord) -> float:
    """The degrees of freedom of sigma2, whose error is independent of all the others'."""
    estimates, restricted = record.estimates, not isinstance(record.criterion, ML)
    if estimates.design.family is not None:
        return np.inf
    return float(estimates.n - restricted * estimates.design.rank)


def _placed(space: Space, cov_params: Array) -> Array:
    """The u of these roots, wherever they lie."""
    u = dataclasses.replace(space, upper=space.upper + np.inf).place(cov_params[None])[0]
    return np.where(space.kind("theta"), np.arcsinh(np.sqrt(abs(u))), u)


@pytree
class _LogResidual(LikelihoodCriterion):
    """The log of sigma2's best value, but for a constant."""

    def score(self, fit: Statistics) -> Array:
        return namespace(fit).log(fit.penalized_rss)


class Axes(NamedTuple):
    """Directions in u, and the second derivative of the deviance along each."""

    curvature: Annotated[Array, "axes"]
    directions: Annotated[Array, "axes params"]


class LocalLikelihood:
    """The deviance, and the posterior, at points around the fit's own, which is `center`.

    `movable` are the coordinates that the data decide, and `inside` those of them that did not end
    at a limit. After the roots may come ML's `tilts`.
    """

    surface: Surface

    def __init__(
        self, record: FitRecord, space: Space, cov_params: Array, rows: Rows | None
    ) -> None:
        estimates, design = record.estimates, record.estimates.design
        if space.spacing is not None and estimates.params.correlation_length < 0:
            # A phi that was given may be negative where the search would not go.
            space = dataclasses.replace(space, spacing=space.spacing._replace(signed=np.ones(())))
        self.estimates, self.space, self.center = estimates, space, _placed(space, cov_params)
        self.upper = np.maximum(space.upper, np.abs(self.center))
        self.spare, count = spare_rows(record), len(estimates.roots)
        limits = np.concatenate([getattr(estimates.limits, name) for name in Counts._fields])
        limits = np.pad(limits, (0, len(cov_params) - count))
        self.tilts = np.arange(len(cov_params)) >= count
        lost = space.kind("theta", "correlation_length", "log_sd") & (rows is None)
        held = np.pad(design.held, (0, len(cov_params) - len(design.held))) | lost
        bound = (limits < 0) & ~space.kind("correlation_length")  # a random walk is no bound
        self.movable = (record.tuned | self.tilts) & ~held & ~bound & (space.upper > 0)
        walks = (limits < 0) & (np.abs(self.center) < space.upper - STEP)
        self.inside = self.movable & ((limits == 0) | walks)

    def at(self, u: Array) -> Estimates:
        """The estimates, with all that a posterior is made from moved to u."""
        raise NotImplementedError

    def system(self, u: Array) -> tuple[Design, System]:
        """The equations at u, with every dense column."""
        moved = self.at(u)
        return moved.design, build_system(moved.design, moved.moments)

    def log_variance(self, u: Array) -> tuple[Array, Array]:
        """The log of the best sigma2 at u, but for a constant; and its gradient."""
        return np.zeros(()), np.zeros(len(u))

    @cached_property
    def lowest(self) -> float:
        return float(self.surface.values(self.center[None])[0])

    def rise(self, points: Annotated[Array, "points params"]) -> Annotated[Array, "points"]:
        return self.surface.values(points) - self.lowest

    def clipped(self, u: Array) -> Array:
        return np.clip(u, -self.upper, self.upper)

    @cached_property
    def hessian(self) -> Annotated[Array, "movable movable"]:
        """That of the deviance."""
        moves = np.eye(len(self.center))[self.movable]
        if not len(moves):
            return np.zeros((0, 0))
        _, slopes = self.surface.slopes(self.center + STEP * np.r_[moves, -moves])
        hessian = np.subtract(*np.split(slopes, 2)) @ moves.T / (2 * STEP)
        return np.nan_to_num(hessian + hessian.T) / 2

    def principal_axes(self, basis: Annotated[Array, "axes movable"]) -> Axes:
        """Those of the deviance within the span of these directions."""
        moves = basis @ np.eye(len(self.center))[self.movable]
        if not len(moves):
            return Axes(np.zeros(0), moves)
        curvature, vectors = eigh(basis @ self.hessian @ basis.T)
        return Axes(curvature, vectors.T @ moves)

    @cached_property
    def axes(self) -> Axes:
        """The principal axes of all the movable coordinates."""
        return self.principal_axes(np.eye(len(self.hessian)))

    def rim(self, axes: Axes, rise: float, farthest: float) -> Annotated[Array, "2*axes params"]:
        """Where the deviance has risen so far along each axis, one way and then the other.

        No point lies beyond the search's bounds, or further from the centre than `farthest`.
        """
        ways = np.r_[axes.directions, -axes.directions]
        guess = np.sqrt(2 * rise / np.maximum(axes.curvature, LEAST_CURVATURE))
        lengths = np.minimum(np.tile(guess, 2), farthest)
        short, long, open_ = 0 * lengths, lengths + np.inf, np.ones(len(ways), bool)
        for _ in range(_RIM_STEPS):
            if not open_.any():
                break
            here = lengths[open_]
            found = self.rise(self.clipped(self.center + here[:, None] * ways[open_]))
            share = np.sqrt(np.maximum(found / rise, 1e-4))
            short[open_] = np.where(share < 1, here, short[open_])
            long[open_] = np.where(share < 1, long[open_], here)
            new, low, high = np.minimum(here / share, farthest), short[open_], long[open_]
            new = np.where((low < new) & (new < high), new, (low + high) / 2)
            done = (abs(share - 1) < _RIM_ERROR) | (low == farthest)
            lengths[open_] = np.where(done, here, new)
            open_[open_] = ~done
        return self.clipped(self.center + np.where(open_, short, lengths)[:, None] * ways)


class LocalGaussianLikelihood(LocalLikelihood):
    def __init__(self, record: FitRecord) -> None:
        estimates, design = record.estimates, record.estimates.design
        rows = record.engine_rows() if design.moves and record.training else None
        layers = None
        if rows is not None and not design.theta_bases:
            white = design.at(None, np.zeros(len(estimates.roots) - design.counts.before_noise))
            layers = make_layers(white, rows, estimates.moments.pilot)
        self._criterion, self._problem = record.criterion, Problem(design, estimates.moments, rows)
        self._problem = dataclasses.replace(self._problem, layers=layers)
        self._forms = None if rows else cheap_forms(design, estimates.moments, record.criterion)
        space = space_of(self._problem, record.criterion, np.ones(()), self._forms)
        super().__init__(record, space, estimates.roots, rows)
        self.surface = Surface(self._objective(record.criterion), self.space)

    def _objective(self, criterion: Criterion) -> Objective:
        design, cross_products, layers = (
            self._problem.design,
            self._problem.cross_products,
            self._problem.layers,
        )
        if self._forms is not None:
            return SystemObjective(criterion, with_diagonalized_block(self._forms.cheapest))
        if layers is not None:
            return LayeredObjective(criterion, layered_system(design, cross_products, layers))
        return ProblemObjective(criterion, self._problem)

    @cached_property
    def _residuals(self) -> Surface:
        return Surface(self._objective(_LogResidual()), self.space)

    def log_variance(self, u: Array) -> tuple[Array, Array]:
        values, slopes = self._residuals.slopes(u[None])
        return values[0], slopes[0]

    def _equations(self, cov_params: Array) -> tuple[Problem, Forms]:
        if self._forms is not None:
            return self._problem, self._forms
        own = self._problem.at_cov_params(cov_params)
        return own, Forms(build_system(own.design, own.cross_products))

    def system(self, u: Array) -> tuple[Design, System]:
        own, forms = self._equations(self.space.cov_params(u))
        return own.design, forms.cheapest if forms.rotation is None else forms.whole

    @cached_property
    def _scale(self) -> Array:
        cov_params = self.estimates.roots
        squares = likelihood_statistics(
            self._equations(cov_params)[1].cheapest, cov_params
        ).penalized_rss
        return self.estimates.sigma2 / squares

    def at(self, u: Array) -> Estimates:
        cov_params = self.space.cov_params(u)
        own, forms = self._equations(cov_params)
        found = solve_system(
            own.design, own.cross_products, forms, cov_params, self._criterion, None
        )
        return dataclasses.replace(
            self.estimates,
            design=own.design,
            moments=own.cross_products,
            roots=cov_params,
            sigma2=likelihood_statistics(forms.cheapest, cov_params).penalized_rss * self._scale,
            coefficients=found.coefficients,
            effects=found.effects,
        )


class LocalFamilyLikelihood(LocalLikelihood):
    surface: ModeSurface

    def __init__(self, record: FitRecord) -> None:
        estimates, design, one = record.estimates, record.estimates.design, np.ones(())
        assert design.family is not None
        rows = record.engine_rows()
        objective, cov_params = objective_at_mode(estimates, record.criterion, rows)
        working = Problem(dataclasses.replace(design, family=None), estimates.moments, None)
        own = family_space(design.family, outcomes_of(rows), np.zeros(0), one)
        tilts, lean = cov_params[len(estimates.roots) :], objective.inner.lean
        steering = straight_space(tilts, 1 + 0 * tilts, 1.0 if lean is None else 1.0 * lean.any(0))
        space = joined_spaces(space_of(working, record.criterion, one), own)
        super().__init__(record, joined_spaces(space, steering), cov_params, rows)
        self.surface = ModeSurface(objective, self.space)

    def at(self, u: Array) -> Estimates:
        cov_params, mode = self.space.cov_params(u), self.surface.settled(u).mode
        inner, (dense, diagonal_blocks, _) = (
            self.surface.objective.inner.at(cov_params),
            mode.point.coefficients,
        )
        coefficients, effects = model_coefficients(
            inner.design, inner.pilot, dense[:-1], [*diagonal_blocks]
        )
        return dataclasses.replace(
            self.estimates,
            design=inner.design,
            moments=inner.cross_products(mode.sums, self.estimates.moments.yy),
            roots=inner.penalties(cov_params),
            coefficients=coefficients,
            effects=effects,
        )


def local_likelihood_of(record: FitRecord) -> LocalLikelihood:
    return (LocalGaussianLikelihood if record.spec.family is None else LocalFamilyLikelihood)(
        record
    )

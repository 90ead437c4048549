"""A likelihood near its maximum, in the coordinates of the search.

What the tests need of it can be traced. Its Hessian, axes and rim are for NumPy only.
"""

import copy
import dataclasses
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.linalg import eigh
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._fit.around import objective_at_mode
from jaxsmooth._fit.bare import BareFit
from jaxsmooth._fit.objectives.mode_surface import ModeSurface, settled_at, surface_of
from jaxsmooth._fit.objectives.surface import ObjectiveSurface, host_surface
from jaxsmooth._fit.plan import Plan, Varying, with_layers
from jaxsmooth._fit.space.family import family_space, joined_spaces, straight_space
from jaxsmooth._fit.space.space import Space
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._model.kinds import Counts
from jaxsmooth._optimize.hessian import displaced, hessian_by_differences
from jaxsmooth._solve.criteria import ML, LikelihoodCriterion, Statistics
from jaxsmooth._solve.equations.elimination import likelihood_statistics
from jaxsmooth._solve.equations.estimates import Estimates, model_coefficients, solve_system
from jaxsmooth._solve.equations.problem import Problem
from jaxsmooth._solve.equations.system import System, build_system
from jaxsmooth._solve.laplace.inner import outcomes_of

STEP = 1e-3  # of central differences in u
LEAST_CURVATURE = 1e-5  # a direction in which the deviance has less curvature than this is flat
_RIM_STEPS = 12  # a rise is sought in so many steps,
_RIM_ERROR = 0.03  # to this share of its square root


def spare_rows(fit: BareFit) -> Scalar:
    """The degrees of freedom of sigma2, whose error is independent of all the others'."""
    estimates = fit.estimates
    restricted = not isinstance(fit.criterion, ML)
    if estimates.design.family is not None:
        return np.inf
    return estimates.n - restricted * estimates.design.rank


def _placed(space: Space, cov_params: Array) -> Array:
    """The u of these covariance parameters, wherever they lie."""
    u = dataclasses.replace(space, upper=space.upper + np.inf).place(cov_params[None])[0]
    xp = namespace(u)
    return xp.where(space.kind("theta"), xp.arcsinh(xp.sqrt(abs(u))), u)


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
    """The deviance, and the posterior, at points around that of the fit, which is `center`.

    `movable` are the coordinates that the data decide, and `inside` those of them that did not end
    at a limit. After the covariance parameters may come ML's `tilts`, which move the unpenalised
    coefficients.
    """

    surface: ObjectiveSurface

    def __init__(self, fit: BareFit, space: Space, cov_params: Array, rows: Rows | None) -> None:
        estimates = fit.estimates
        xp = namespace(estimates)
        design = estimates.design
        if space.spacing is not None:
            # A phi that was given may be negative where the search would not go.
            is_negative = (estimates.params.correlation_length < 0).any()
            signed = xp.maximum(space.spacing.signed, 1.0 * is_negative)
            space = dataclasses.replace(space, spacing=space.spacing._replace(signed=signed))
        self.estimates = estimates
        self.space = space
        self.center = _placed(space, cov_params)
        self.upper = xp.maximum(space.upper, abs(self.center))
        self.spare = spare_rows(fit)
        self.tilts = np.arange(len(cov_params)) >= len(estimates.roots)
        limits = xp.concatenate([getattr(estimates.limits, name) for name in Counts._fields])
        limits = xp.pad(limits, (0, int(self.tilts.sum())))
        lacks_rows = space.kind("theta", "correlation_length", "log_sd") & (rows is None)
        held = np.pad(design.held, (0, len(cov_params) - len(design.held))) | lacks_rows
        at_bound = (limits < 0) & ~space.kind("correlation_length")  # a random walk is no bound
        self.movable = (fit.tuned | self.tilts) & ~held & ~at_bound & (space.upper > 0)
        is_walk = (limits < 0) & (xp.abs(self.center) < space.upper - STEP)
        self.inside = self.movable & ((limits == 0) | is_walk)

    def only_at(self, u: Array) -> "LocalLikelihood":
        """The same, for several questions about this one point."""
        return self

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
        movable = self.movable
        if not movable.any():
            return np.zeros((0, 0))
        points = [displaced(self.center, step)[movable] for step in (STEP, -STEP)]
        _, gradients = self.surface.values_and_gradients(np.concatenate(points))
        ahead, behind = np.split(gradients[:, movable], 2)
        return np.nan_to_num(hessian_by_differences(ahead, behind, 2 * STEP))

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
        short = 0 * lengths  # each way's rim lies between these two
        long = lengths + np.inf
        sought = np.ones(len(ways), bool)
        for _ in range(_RIM_STEPS):
            if not sought.any():
                break
            here = lengths[sought]
            rises = self.rise(self.clipped(self.center + here[:, None] * ways[sought]))
            share = np.sqrt(np.maximum(rises / rise, 1e-4))
            low = np.where(share < 1, here, short[sought])
            high = np.where(share < 1, long[sought], here)
            short[sought] = low
            long[sought] = high
            new = np.minimum(here / share, farthest)
            new = np.where((low < new) & (new < high), new, (low + high) / 2)
            done = (abs(share - 1) < _RIM_ERROR) | (low == farthest)
            lengths[sought] = np.where(done, here, new)
            sought[sought] = ~done
        return self.clipped(self.center + np.where(sought, short, lengths)[:, None] * ways)


class LocalGaussianLikelihood(LocalLikelihood):
    """Without the rows, theta and the noise stay as they are."""

    def __init__(self, fit: BareFit) -> None:
        estimates = fit.estimates
        design = estimates.design
        rows = fit.read_rows() if design.products_vary else None
        problem = Problem(design, estimates.moments, rows)
        varying = Varying.PENALTIES if rows is None else Varying.EVERYTHING
        self._plan = Plan(with_layers(problem), fit.criterion, varying)
        super().__init__(fit, self._plan.space(np.ones(())), estimates.roots, rows)
        self._objective = self._plan.objective()
        self.surface = surface_of(self._objective, self.space)

    @cached_property
    def _residuals(self) -> ObjectiveSurface:
        objective = dataclasses.replace(self._objective, criterion=_LogResidual())
        return host_surface(objective, self.space)

    def log_variance(self, u: Array) -> tuple[Array, Array]:
        values, gradients = self._residuals.values_and_gradients(u[None])
        return values[0], gradients[0]

    def system(self, u: Array) -> tuple[Design, System]:
        problem, forms = self._plan.equations_at(self.space.cov_params(u))
        return problem.design, forms.cheapest if forms.rotation is None else forms.whole

    @cached_property
    def _sigma2_per_square(self) -> Array:
        cov_params = self.estimates.roots
        _, forms = self._plan.equations_at(cov_params)
        squares = likelihood_statistics(forms.cheapest, cov_params).penalized_rss
        return self.estimates.sigma2 / squares

    def at(self, u: Array) -> Estimates:
        cov_params = self.space.cov_params(u)
        problem, forms = self._plan.equations_at(cov_params)
        design = problem.design
        sums = problem.cross_products
        solution = solve_system(design, sums, forms, cov_params, self._plan.criterion, None)
        squares = likelihood_statistics(forms.cheapest, cov_params).penalized_rss
        return dataclasses.replace(
            self.estimates,
            design=design,
            moments=sums,
            roots=cov_params,
            sigma2=squares * self._sigma2_per_square,
            coefficients=solution.coefficients,
            effects=solution.effects,
        )


class LocalFamilyLikelihood(LocalLikelihood):
    def __init__(self, fit: BareFit) -> None:
        estimates = fit.estimates
        design = estimates.design
        assert design.family is not None
        active = np.ones(())
        rows = fit.read_rows()
        assert rows is not None
        objective, cov_params = objective_at_mode(estimates, fit.criterion, rows)
        working = Problem(dataclasses.replace(design, family=None), estimates.moments, None)
        of_penalties = Plan(working, fit.criterion, Varying.EVERYTHING).space(active)
        of_family = family_space(design.family, outcomes_of(rows), np.zeros(0), active)
        tilts = cov_params[len(estimates.roots) :]
        lean = objective.inner.lean
        can_tilt = 1.0 if lean is None else 1.0 * (lean != 0).any(0)
        of_tilts = straight_space(tilts, np.ones(len(tilts)), can_tilt)
        space = joined_spaces(joined_spaces(of_penalties, of_family), of_tilts)
        super().__init__(fit, space, cov_params, rows)
        self.objective = objective
        self.surface = surface_of(objective, self.space)

    def only_at(self, u: Array) -> LocalLikelihood:
        """The host's surface remembers its last mode. A trace must be told that it has found it."""
        if isinstance(self.surface, ModeSurface):
            return self
        settled = copy.copy(self)
        settled.surface = surface_of(settled_at(self.surface, u), self.space)
        return settled

    def at(self, u: Array) -> Estimates:
        cov_params = self.space.cov_params(u)
        mode = settled_at(self.surface, u).mode
        inner = self.objective.inner.at(cov_params)
        dense, by_group, _ = mode.point.coefficients
        coefficients, effects = model_coefficients(
            inner.design, inner.pilot, dense[:-1], [*by_group]
        )
        return dataclasses.replace(
            self.estimates,
            design=inner.design,
            moments=inner.cross_products(mode.sums, self.estimates.moments.yy),
            roots=inner.penalties(cov_params),
            coefficients=coefficients,
            effects=effects,
        )


def local_likelihood_of(fit: BareFit) -> LocalLikelihood:
    if fit.estimates.design.family is None:
        return LocalGaussianLikelihood(fit)
    return LocalFamilyLikelihood(fit)

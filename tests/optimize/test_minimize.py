"""The search by itself, on functions with known minima and no model."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

from jaxsmooth._optimize.box import Box, Role
from jaxsmooth._optimize.hessian import displaced, hessian_by_differences
from jaxsmooth._optimize.lots import in_lots
from jaxsmooth._optimize.minimize import minimize
from jaxsmooth._optimize.starts import Starts
from jaxsmooth._optimize.surface import Answer, Hessian, Reach, Rules

RULES = Rules(Reach.THOROUGH, Hessian.AT_ONCE, False, False, True)
WIDTHS = np.array([3.0, 0.5])
GRIDDED = (Role.SMOOTHING, Role.VARIANCE)
THREE = (Role.SMOOTHING, Role.VARIANCE, Role.VARIANCE)


def box_for(roles, xp=np):
    count = len(roles)
    return Box.of(xp.full(count, 8.0), xp.full(count, 4.0), roles, [0.0] * count)


def wells(seed, members, count):
    """For each member, the centres of a wide well and of a narrow one, which is the deeper."""
    rng = np.random.default_rng(seed)
    wide = rng.uniform(2.6, 3.2, (members, count))
    narrow = rng.uniform(0.7, 1.1, (members, count))
    return np.stack([wide, narrow], axis=1)


def depths(u, centres, xp=np):
    return 4 * xp.exp(-((u[..., None, :] - centres) ** 2).sum(-1) / (2 * WIDTHS**2))


class Wells:
    """On NumPy arrays, with the gradient in closed form. It counts the points that it is asked."""

    n = 100.0

    def __init__(self, centres):
        self.centres = centres
        self.gradients = 0

    def rounding(self, members, u, value):
        return 1e-15 + 0 * u[:, 0]

    def evaluate(self, members, request, with_gradients):
        points, wanted = request
        centres = self.centres[members, None]
        each = depths(points, centres)
        gradients = (each[..., None] * (points[..., None, :] - centres) / WIDTHS[:, None] ** 2).sum(
            2
        )
        if wanted is not None:  # the search must not read these
            gradients[~wanted] = np.nan
        self.gradients += with_gradients * np.isfinite(gradients[..., 0]).sum()
        return Answer(-each.sum(-1), gradients)


class TracedWells(Wells):
    calls = 0

    def evaluate(self, members, request, with_gradients):
        def function(u):
            return -depths(u, self.centres, jnp).sum()

        self.calls += 1
        points = request.points[0]
        values, *gradients = in_lots(function, points, with_gradients, request.wanted[0], 4)
        return Answer(values[None], (gradients[0] if with_gradients else 0 * points)[None])


def by_scipy(centres, well):
    return optimize.minimize(lambda u: -depths(u, centres).sum(), centres[well], tol=1e-10).x


@pytest.mark.parametrize("roles", [GRIDDED, THREE], ids=["grid", "multistart"])
def test_each_member_finds_the_deeper_well_as_it_would_alone(roles):
    centres = wells(0, 12, len(roles))
    box = box_for(roles)
    starts = Starts.only(centres[:, 0])
    together = minimize(Wells(centres), box, RULES, 12, starts)
    assert together.converged.all()
    assert_allclose(together.u, [by_scipy(pair, 1) for pair in centres], atol=1e-5)
    for member, pair in enumerate(centres):
        alone = minimize(Wells(pair[None]), box, RULES, 1, Starts.only(pair[None, 0]))
        assert_allclose(alone.u[0], together.u[member], atol=1e-12)
    # The lines alone pass it by.
    along_lines = dataclasses.replace(RULES, reach=Reach.LINES)
    missed = minimize(Wells(centres), box, along_lines, 12, starts)
    assert_allclose(missed.u, [by_scipy(pair, 0) for pair in centres], atol=1e-4)


def test_a_trace_calls_the_function_in_one_place_and_follows_the_same_path():
    centres = wells(1, 5, 3)
    surfaces = []

    def traced(pair):
        surfaces.append(TracedWells(pair))
        return minimize(surfaces[-1], box_for(THREE, jnp), RULES).u[0]

    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(traced))(centres)
    assert surfaces[0].calls == 2  # for values alone, and with gradients
    assert_allclose(found, minimize(Wells(centres), box_for(THREE), RULES, 5).u, atol=1e-9)


def test_the_three_hessians_lead_to_one_minimum_and_bfgs_takes_the_fewest_gradients():
    centres = wells(2, 6, 5)
    box = box_for((Role.REGULAR,) * 5)
    starts = Starts.only(centres[:, 0] + np.linspace(-1, 2, 5))
    costs = {}
    for hessian in Hessian:
        surface = Wells(centres)
        found = minimize(surface, box, dataclasses.replace(RULES, hessian=hessian), 6, starts)
        assert found.converged.all()
        assert_allclose(found.u, [by_scipy(pair, 0) for pair in centres], atol=1e-4)
        costs[hessian] = surface.gradients
    assert costs[Hessian.BFGS] < costs[Hessian.AS_NEEDED] <= costs[Hessian.AT_ONCE]


def test_a_member_that_is_nowhere_finite_fails_alone():
    centres = wells(3, 4, 2)
    sound = minimize(Wells(centres), box_for(GRIDDED), RULES, 4)
    centres[2] = np.nan
    found = minimize(Wells(centres), box_for(GRIDDED), RULES, 4)
    assert found.converged.tolist() == [True, True, False, True]
    assert_allclose(found.u[[0, 1, 3]], sound.u[[0, 1, 3]], atol=1e-12)


def test_measured_rows_give_their_columns_too():
    u = np.array([0.3, -1.2, 0.8])
    exact = optimize.rosen_hess(u)
    ahead = np.array([*map(optimize.rosen_der, displaced(u, 1e-5))])
    behind = np.array([*map(optimize.rosen_der, displaced(u, -1e-5))])
    assert_allclose(hessian_by_differences(ahead, behind, 2e-5), exact, atol=1e-6)
    measured = np.array([False, True, False])
    some = hessian_by_differences(ahead, behind, 2e-5, measured)
    assert_allclose(some, exact * (measured | measured[:, None]), atol=1e-6)

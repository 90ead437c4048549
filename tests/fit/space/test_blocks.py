"""A space is the concatenation of its blocks, whatever their kinds."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxsmooth as js
from jaxsmooth._backend.arrays import namespace
from jaxsmooth._fit.space.block import Block, Traits
from jaxsmooth._fit.space.family import joined_spaces, tilt_space
from jaxsmooth._fit.space.serial import serial_block
from jaxsmooth._fit.space.space import Space
from jaxsmooth._fit.space.transforms import Affine, Sinh, SquaredSinh, Transform
from jaxsmooth._model.design import Hold
from jaxsmooth._model.kinds import Counts
from jaxsmooth._model.noise.series import link_rows
from jaxsmooth._optimize.box import Role

SMOOTHING = Traits("log_lambda", Role.SMOOTHING, Sinh, limit_at_zero=True, in_factor=True)
CUSTOM = Traits("custom", Role.UNKNOWN, Affine)
THETA = Traits("theta", Role.RANGE, SquaredSinh, limit_at_zero=True)


def block(traits, units, **options):
    return Block(traits, np.array(units), np.full(len(units), 5.0), **options)


def serial(times):
    spacing = link_rows(times, None, np.ones(len(times), bool)).spacing
    return serial_block(spacing, np.zeros(()))


def test_the_kinds_are_the_fields_of_params():
    assert set(Counts._fields) == {field.name for field in dataclasses.fields(js.Params)}


def test_each_block_keeps_its_transform_and_limits():
    custom = block(CUSTOM, [0.5], origin=np.array([7.0]))
    space = Space.of([block(SMOOTHING, [2.0, 3.0]), custom, block(THETA, [4.0])], 1.0)
    assert space.counts == Counts(log_lambda=2, custom=1, theta=1)
    assert space.roles == (Role.SMOOTHING, Role.SMOOTHING, Role.UNKNOWN, Role.RANGE)
    u = np.array([1e-4, -5.0, -1e-4, -1.0])
    expected = [2 * np.sinh(1e-4), 3 * np.sinh(-5.0), 7 - 0.5e-4, 4 * np.sinh(1.0) ** 2]
    assert_allclose(space.cov_params(u), expected)
    assert_array_equal(space.signed, [False, False, True, False])
    limits = space.limits(u)
    assert_array_equal(np.r_[limits.log_lambda, limits.custom, limits.theta], [1, -1, 0, 0])
    assert space.binds(u, 1.0)


@pytest.mark.parametrize(("times", "power"), [(np.arange(9.0), 1), (np.arange(1.0, 9) ** 1.7, 2)])
def test_serial_correlation_is_a_power_of_tanh_and_rescales_the_factor(times, power):
    space = Space.of([block(SMOOTHING, [2.0]), serial(times)], 1.0)
    u = np.array([1.5, 0.8])
    entry, length = space.cov_params(u)
    gaps = np.diff(times)
    assert_allclose(np.exp(-gaps.min() / length), np.tanh(0.8) ** power)
    rho = np.exp(-np.median(gaps) / length)
    assert_allclose(entry, 2 * np.sinh(1.5) * np.sqrt(1 - rho**2))
    assert_allclose(space.place(np.array([[entry, length]])), [u])
    assert space.signed.tolist() == [False, power == 1]
    assert space.cov_params(np.array([1.5, 0.0]))[1] == 0


@pytest.mark.parametrize("stepwise", [False, True])
def test_a_held_lambda_moves_with_the_correlation_only_if_stepwise(stepwise):
    space = Space.of([block(SMOOTHING, [2.0, 3.0]), serial(np.arange(9.0))], 1.0)
    held = space.holding(np.array([1]), Hold(np.array([0.0, 6.0, 0.0]), stepwise))
    u = np.array([1.0, 0.0, 0.8])
    assert_allclose(held.cov_params(u)[1], 6 / np.cosh(0.8) if stepwise else 6)
    assert held.upper[1] == 0 and not held.at_zero(u).any()


def test_models_with_the_same_transforms_share_one_trace():
    small = Space.of([block(SMOOTHING, [1.0]), block(CUSTOM, [1.0]), block(THETA, [1.0])], 1.0)
    large = joined_spaces(Space.of([block(THETA, [1.0] * 3)], 1.0), tilt_space(2, 1.0))
    assert jax.tree.structure(small.chart) == jax.tree.structure(large.chart)
    assert {leaf.shape for leaf in jax.tree.leaves(large.chart)} == {(5,)}


class TanhStep(NamedTuple):
    covers: np.ndarray

    def applied(self, u, values):
        xp = namespace(self, u)
        return xp.where(self.covers, xp.tanh(u), values)


class Tanh(Transform):
    """A correlation between -1 and 1, both of which are limits of the model."""

    def step(self):
        return TanhStep(self.covers)

    def inverted(self, cov_params, values):
        xp = namespace(values)
        return xp.where(self.covers, xp.arctanh(values * self.covers), values)

    def signed(self, flags):
        return flags | self.covers

    def binds(self, rank, flags):
        return flags & ~self.covers


def test_a_new_transform_needs_no_change_to_the_space():
    correlations = block(Traits("likelihood", Role.REGULAR, Tanh), [1.0, 1.0])
    space = Space.of([block(SMOOTHING, [2.0]), correlations], 1.0)
    u = np.array([1.0, -0.5, 5.0])
    expected = np.r_[2 * np.sinh(1.0), np.tanh(u[1:])]
    assert_allclose(jax.jit(Space.cov_params)(space, u), expected)
    assert_allclose(space.place(expected[None]), [u])
    assert_array_equal(space.signed, [False, True, True])
    assert space.limits(u).likelihood.tolist() == [0, -1] and not space.binds(u, 1.0)

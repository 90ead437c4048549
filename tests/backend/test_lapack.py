import numpy as np
import pytest

from jaxsmooth._backend.lapack import inverse_from_factor, invert_factor, lower_factor


@pytest.mark.parametrize(
    "shape", [(3, 1), (3, 2), (2, 40, 2), (70, 4), (3, 9), (200, 11), (2, 64), (2, 300)]
)
def test_each_route_factorises_and_keeps_a_failure_to_its_own_matrix(shape):
    *lead, order = shape
    roots = np.random.default_rng(0).normal(size=(*lead, order, order + 3))
    stack = roots @ roots.mT + np.eye(order)
    spoilt = stack.copy()
    spoilt[0, ..., -1, -1] = -1
    with np.errstate(invalid="ignore"):
        lower = lower_factor(spoilt)
    whitener = invert_factor(lower)
    inverted = inverse_from_factor(lower)
    assert all(np.isnan(matrix[0, ..., -1, -1]).all() for matrix in (lower, whitener, inverted))
    np.testing.assert_allclose(lower[1:] @ lower[1:].mT, stack[1:], atol=1e-11)
    np.testing.assert_allclose(whitener[1:], np.linalg.inv(lower[1:]), atol=1e-12)
    np.testing.assert_allclose(inverted[1:], np.linalg.inv(stack[1:]), atol=1e-12)
    assert not np.triu(lower[1:], 1).any()

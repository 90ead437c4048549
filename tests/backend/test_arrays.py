import jax
import numpy as np
import pytest

from jaxsmooth._backend.arrays import all_true, count_at_most


@pytest.mark.parametrize("shape", [(), (0,), (1,), (40,), (7, 5)])
def test_all_true_sees_one_false_flag_in_any_place(shape):
    size = int(np.prod(shape))
    # The last case has no false flag.
    cases = ~np.eye(size + 1, size, dtype=bool).reshape(size + 1, *shape)
    assert jax.vmap(all_true)(cases).tolist() == [False] * size + [True]


@pytest.mark.parametrize("seed", range(6))
def test_the_table_of_bins_agrees_with_a_binary_search(seed):
    rng = np.random.default_rng(seed)
    knots = np.sort(rng.standard_cauchy(40) ** (1 + seed % 3)).round(seed) + 1e6 * (seed % 2)
    beside = [np.nextafter(knots, side) for side in (-np.inf, np.inf)]
    values = np.concatenate([knots, *beside, rng.choice(knots, 5000) + rng.normal(size=5000)])
    ordered = np.r_[knots, np.inf]
    values = np.r_[values, -1e200, 1e200]
    assert np.array_equal(count_at_most(ordered, values), np.searchsorted(ordered, values, "right"))


@pytest.mark.parametrize("length", [1, 2, 7, 8, 50])
def test_halving_agrees_with_a_binary_search(length):
    ordered = np.r_[np.arange(length - 1) // 2, np.inf]
    values = np.resize(np.arange(-2, length + 2) / 2, 20_000)
    found = jax.jit(count_at_most)(ordered, values)
    assert np.array_equal(found, np.searchsorted(ordered, values, "right"))

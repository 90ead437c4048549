import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jaxsmooth._frames.data.hashing import without_most_repeats
from jaxsmooth._frames.data.labels import factorize


@pytest.mark.parametrize("count", [3, 3000, 10**6])
@pytest.mark.parametrize("dtype", ["i8", "f8", "U13", "S13", "M8[ns]", "bool"])
def test_levels_are_those_that_a_sort_finds(count, dtype):
    values = (1_000_003 * np.random.default_rng(count).integers(0, count, 20_000)).astype(dtype)
    found = factorize(values[::2])
    for ours, theirs in zip(found, np.unique(values[::2], return_inverse=True), strict=True):
        assert_array_equal(ours, theirs)


@pytest.mark.parametrize("count", [1, 3000, 10**6])
def test_dropping_repeats_keeps_every_value(count):
    rng = np.random.default_rng(count)
    values = rng.normal(size=count)[rng.integers(0, count, 100_000)]
    values[rng.integers(0, 100_000, 50)] = rng.normal(size=50)
    kept = without_most_repeats(values)
    assert_array_equal(np.unique(kept), np.unique(values))
    assert len(kept) < 20_000 or count == 10**6

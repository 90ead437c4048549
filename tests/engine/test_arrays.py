import numpy as np
import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from jaxsmooth._arrays import count_at_most
from jaxsmooth._threads import one_blas_thread


@pytest.mark.parametrize("seed", range(6))
def test_the_table_of_bins_agrees_with_a_binary_search(seed):
    rng = np.random.default_rng(seed)
    knots = np.sort(rng.standard_cauchy(40) ** (1 + seed % 3)).round(seed) + 1e6 * (seed % 2)
    beside = [np.nextafter(knots, side) for side in (-np.inf, np.inf)]
    values = np.concatenate([knots, *beside, rng.choice(knots, 5000) + rng.normal(size=5000)])
    ordered, values = np.r_[knots, np.inf], np.r_[values, -1e200, 1e200]
    assert np.array_equal(count_at_most(ordered, values), np.searchsorted(ordered, values, "right"))


def test_the_last_caller_to_leave_restores_the_blas_threads():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first, second = one_blas_thread(), one_blas_thread()
    with one_blas_thread():
        pass  # loads the libraries
    with threadpool_limits(2):
        before = threads()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before

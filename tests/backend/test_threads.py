import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

import jaxsmooth as js
from jaxsmooth._backend import threads as blas
from jaxsmooth._backend.threads import one_blas_thread, scipy_lapack


def threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


def test_the_last_caller_to_leave_restores_the_blas_threads():
    first = one_blas_thread()
    second = one_blas_thread()
    scipy_lapack()
    with threadpool_limits(2):
        before = threads()
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() <= {1}
        second.__exit__(None, None, None)
        assert threads() == before


def test_a_blas_that_is_loaded_under_the_limit_keeps_to_it():
    code = """if True:
        import os
        os.environ["OPENBLAS_NUM_THREADS"] = "2"
        from threadpoolctl import threadpool_info
        from jaxsmooth._backend.threads import one_blas_thread, scipy_lapack
        def threads():
            return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
        before = threads()
        with one_blas_thread():
            scipy_lapack()
            assert threads() <= {1}
        assert threads() == before
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)


@pytest.mark.parametrize("order", ["abab", "abba", "baba", "baab"])
def test_whichever_thread_leaves_last_within_a_users_own_limit(order):
    """This thread is a, and holds the user's limit. Each letter is an entry, and then an exit."""
    scipy_lapack()
    holds = {name: one_blas_thread() for name in "ab"}
    with threadpool_limits(3), ThreadPoolExecutor(1) as other:
        before = threads()
        for step, name in enumerate(order):
            call = [holds[name].__exit__, None, None, None] if step > 1 else [holds[name].__enter__]
            other.submit(*call).result() if name == "b" else call[0](*call[1:])
            assert threads() <= {1} if step < 3 else threads() == before


def test_a_limit_that_the_user_sets_meanwhile_stays():
    scipy_lapack()
    with threadpool_limits(3):
        with one_blas_thread():
            threadpool_limits(2)
            chosen = threads()
        assert threads() == chosen


def test_a_count_of_each_threads_own_is_restored_in_that_thread(monkeypatch):
    local = threading.local()
    library = blas._Library(lambda: getattr(local, "n", 4), lambda n: setattr(local, "n", n), False)
    monkeypatch.setattr(blas, "_libraries", lambda with_scipy: [library])
    hold = one_blas_thread()
    with ThreadPoolExecutor(1) as other:
        with one_blas_thread():
            other.submit(hold.__enter__).result()
            assert other.submit(library.get_count).result() == library.get_count() == 1
        assert library.get_count() == 4
        other.submit(hold.__exit__, None, None, None).result()
        assert other.submit(library.get_count).result() == 4


def test_fits_and_failures_in_a_pool_are_right_and_restore_the_threads(base):
    def work(task):
        y = base["y"] + task * base["z"]
        if task % 3 == 0:
            return js.fit("y ~ s(x) + (1 | g)", base | {"y": y}).score
        model = js.Model([js.cubic(base["x"])], [js.intercepts(base["g"], 20)])
        if task % 3 == 1:
            return float(js.tune(model, y).score)
        with pytest.raises(ValueError, match="one entry a row"):
            js.tune(js.Model([js.cubic(y.reshape(-1, 1))]), y)

    scipy_lapack()
    before = threads()
    expected = list(map(work, range(24)))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(work, range(24))) == expected
        assert threads() == before

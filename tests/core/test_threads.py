import subprocess
import sys

from threadpoolctl import threadpool_info, threadpool_limits

from jaxsmooth._core.threads import one_blas_thread, scipy_lapack


def test_the_last_caller_to_leave_restores_the_blas_threads():
    def threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    first, second = one_blas_thread(), one_blas_thread()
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
        from jaxsmooth._core.threads import one_blas_thread, scipy_lapack
        def threads():
            return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}
        before = threads()
        with one_blas_thread():
            scipy_lapack()
            assert threads() <= {1}
        assert threads() == before
    """
    subprocess.run([sys.executable, "-c", code], check=True, timeout=120)

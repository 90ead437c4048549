"""One BLAS thread for small matrices.

OpenBLAS splits even a 50 x 50 factorisation, and its idle threads then spin on the cores that XLA
needs. That doubles the time of a small fit.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@functools.cache
def _libraries() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  JAX's factorisations use SciPy's BLAS, so load it first

    return ThreadpoolController().select(user_api="blas")


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting belongs to the process, so the last caller to leave restores it."""
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_libraries().limit(limits=1))
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()

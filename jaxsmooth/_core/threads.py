"""One BLAS thread for all but very large matrices.

OpenBLAS splits even a 50 x 50 factorisation, and its threads then spin while they wait for one
another. That doubles the time of a small fit, and stalls a wide one when the cores are busy.
"""

import functools
import importlib
import sys
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from threadpoolctl import ThreadpoolController

_lock = threading.Lock()
_limit = ExitStack()
_users = 0


@functools.cache
def _libraries(with_scipy: bool) -> ThreadpoolController:
    """SciPy brings a BLAS of its own, so they are looked for again once it is loaded."""
    return ThreadpoolController().select(user_api="blas")


def _hold() -> None:
    _limit.enter_context(_libraries("scipy.linalg._flapack" in sys.modules).limit(limits=1))


@functools.cache
def scipy_lapack() -> Any:
    """SciPy's LAPACK, which XLA calls too. It is loaded late, so a limit in force is renewed."""
    lapack = importlib.import_module("scipy.linalg.cython_lapack")
    with _lock:
        if _users:
            _hold()
    return lapack


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting belongs to the process, so the last caller to leave restores it."""
    global _users
    with _lock:
        if not _users:
            _hold()
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()

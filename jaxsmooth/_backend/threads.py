"""One BLAS thread for all but very large matrices.

OpenBLAS splits even a 50 x 50 factorisation, and its threads then spin while they wait for one
another. That doubles the time of a small fit, and stalls a wide one when the cores are busy.
"""

import functools
import importlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from threadpoolctl import ThreadpoolController


class _Library(NamedTuple):
    get_count: Callable[[], int | None]
    set_count: Callable[[int], object]
    shared: bool  # whether the count is known to be the process's, and not each thread's own


_lock = threading.RLock()
_users: list[int] = []  # a thread for each caller that is inside
_lowered: list[tuple[_Library, int]] = []  # the shared libraries, with their former counts


def _library(controller: Any) -> _Library:
    """OpenBLAS is set directly: threadpoolctl 3.8 obeys only the first thread that sets it."""
    if controller.internal_api != "openblas" or controller.threading_layer != "pthreads":
        return _Library(controller.get_num_threads, controller.set_num_threads, False)
    getter = next(name for name in controller.check_symbols if hasattr(controller.dynlib, name))
    setter = getattr(controller.dynlib, getter.replace("_get_", "_set_"))
    return _Library(controller.get_num_threads, setter, True)


@functools.cache
def _libraries(with_scipy: bool) -> list[_Library]:
    """SciPy brings a BLAS of its own, so they are looked for again once it is loaded."""
    return list(map(_library, ThreadpoolController().select(user_api="blas").lib_controllers))


def _lower(lowered: list[tuple[_Library, int]], shared: bool) -> None:
    """Set the shared or the per-thread counts to one, and note in `lowered` what they were."""
    for library in _libraries("scipy.linalg._flapack" in sys.modules):
        if library.shared != shared:
            continue
        count = library.get_count() or 1
        if count > 1:
            lowered.append((library, count))
            library.set_count(1)


def _restore(lowered: list[tuple[_Library, int]]) -> None:
    """Set the former counts again, unless the host program has set another in the meantime."""
    for library, count in reversed(lowered):
        if library.get_count() == 1:
            library.set_count(count)
    lowered.clear()


def _forget_other_threads() -> None:
    """After a fork, only the thread that forked is left to restore the counts."""
    global _lock
    _lock = threading.RLock()
    _users[:] = [thread for thread in _users if thread == threading.get_ident()]
    if not _users:
        _restore(_lowered)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_other_threads)


@functools.cache
def scipy_lapack() -> Any:
    """SciPy's LAPACK, which XLA calls too. It is loaded late, so a limit in force is renewed."""
    lapack = importlib.import_module("scipy.linalg.cython_lapack")
    with _lock:
        if _users:
            _lower(_lowered, shared=True)
    return lapack


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """One BLAS thread inside.

    A count that the process shares is restored by the last caller to leave. A thread's own count
    is restored by that thread.
    """
    thread = threading.get_ident()
    per_thread: list[tuple[_Library, int]] = []
    _users.append(thread)
    try:
        with _lock:
            _lower(_lowered, shared=True)
            _lower(per_thread, shared=False)
        yield
    finally:
        with _lock:
            _users.remove(thread)
            _restore(per_thread)
            if not _users:
                _restore(_lowered)

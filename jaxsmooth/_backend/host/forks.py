"""A forked process finishes its work or refuses it, and never waits for threads that it lacks.

A fork copies one thread. XLA's threads are lost, so the child can run traces in NumPy but cannot
compile. A call in another thread may hold locks of Python or JAX, so a fork first gives such calls
a moment to end.
"""

import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import jax

# Loaded first, its lock is taken after our wait at a fork. It cannot be loaded once the main thread
# has ended, and pandas and polars, which `to_frame` may import later still, need it.
with suppress(RuntimeError):
    import concurrent.futures.thread  # noqa: F401

_GRACE = 1.0  # seconds that a fork waits
_NEVER_EXECUTED = 0x40  # Linux's flag on a process that is a bare fork


def _xla_started() -> bool:
    """JAX has no public way to ask without starting it. If this one goes, the answer is yes."""
    bridge = sys.modules.get("jax._src.xla_bridge")
    lock = getattr(bridge, "_backend_lock", None)
    return bool(getattr(bridge, "_backends", True)) or (lock is not None and lock.locked())


def _forked_before_import() -> bool:
    """Whether XLA's threads were lost to a fork that came before this package was imported."""
    try:
        flags = int(Path("/proc/self/stat").read_bytes().rpartition(b")")[2].split()[6])
        names = Path("/proc/self/task").glob("*/comm") if flags & _NEVER_EXECUTED else None
        return names is not None and not any(b"XLA" in name.read_bytes() for name in names)
    except OSError:
        return False


_gate = threading.RLock()  # no call begins while a fork is waiting
_busy: set[int] = set()  # the threads that are in a call
_xla_lost = _xla_started() and _forked_before_import()
_locks_lost = False


def _others() -> set[int]:
    return _busy - {threading.get_ident()}


def _before() -> None:
    _gate.acquire()
    deadline = time.monotonic() + _GRACE
    while _others() and time.monotonic() < deadline:
        time.sleep(0.002)


def _in_child() -> None:
    global _xla_lost, _locks_lost
    _xla_lost = _xla_started()
    _locks_lost = _locks_lost or bool(_others())
    _busy.difference_update(_others())
    _gate.release()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before, after_in_parent=_gate.release, after_in_child=_in_child)


def xla_is_lost() -> bool:
    return _xla_lost


def fork_error(when: str = "after JAX had started, and this call needs JAX's threads") -> Exception:
    return RuntimeError(
        f'This process was forked {when}, so it would hang. Start workers with "spawn", as in '
        'multiprocessing.get_context("spawn").Pool().'
    )


@contextmanager
def _without_xla() -> Iterator[None]:
    """Together these two settings stop every program, compiled already or not, before it runs."""
    try:
        with jax.no_tracing(True), jax.no_execution(True):
            yield
    except RuntimeError as error:
        if "no_tracing" in str(error) or "no_execution" in str(error):
            raise fork_error() from None
        raise


@contextmanager
def fork_safe() -> Iterator[None]:
    """Work that a fork should wait for, and that raises in a child where it would hang."""
    if _locks_lost:
        raise fork_error("while another thread was in a call to jaxsmooth")
    thread = threading.get_ident()
    outermost = thread not in _busy
    try:
        if outermost:
            with _gate:
                _busy.add(thread)
        if _xla_lost:
            with _without_xla():
                yield
        else:
            yield
    finally:
        if outermost:
            _busy.discard(thread)

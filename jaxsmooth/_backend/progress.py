"""Long work shows a progress bar, and stops at Ctrl-C.

The bar is text in a terminal, and a widget in a notebook that has them.
"""

import functools
import sys
import threading
import time
import warnings
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import wait
from contextlib import contextmanager, suppress
from contextvars import ContextVar, copy_context
from typing import TYPE_CHECKING, Any, Generic, TypeVar

import jax

from jaxsmooth._backend.host.calls import hosted
from jaxsmooth._backend.host.workers import start_worker

if TYPE_CHECKING:
    from tqdm import tqdm

_R = TypeVar("_R")

_PATIENCE = 2.0  # seconds before an automatic bar appears
_GLANCE = 0.1  # seconds between looks at work in another thread
# What a stream raises if it is closed or broken, or is a host's stand-in that lacks a method.
_STREAM_ERRORS = (AttributeError, OSError, ValueError)
_listener: ContextVar[Callable[[], None] | None] = ContextVar("listener", default=None)


@functools.cache
def _bar_class() -> "type[tqdm]":
    with warnings.catch_warnings():  # a notebook without widgets gets text, which is no fault
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm import auto

    # tqdm's defaults would start a thread, and fix the host's way of starting processes.
    class Bar(auto.tqdm):
        monitor_interval = 0

        def display(self, *arguments: Any, **keywords: Any) -> None:
            with suppress(*_STREAM_ERRORS):  # tqdm would keep its lock, which all bars share
                super().display(*arguments, **keywords)

    Bar.set_lock(threading.RLock())
    return Bar


def _watched() -> bool:
    """Whether a person may be looking: in a notebook or a terminal."""
    with suppress(*_STREAM_ERRORS):
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    return False


@contextmanager
def progress_bar(
    label: str, total: int | None, show: bool | None = None, unit: str = ""
) -> Iterator[Callable[[int], None]]:
    """Yield `advance(count)`. Work that ends before its bar is due never imports tqdm.

    With `show=None` the bar appears only in a terminal or a notebook, and only on long work.
    If the bar cannot be drawn, the work goes on without it.
    """
    wanted = sys.stderr is not None and (_watched() if show is None else show)
    due = time.monotonic() + (0.0 if show else _PATIENCE)
    done = 0
    bar = None

    def advance(count: int) -> None:
        nonlocal done, bar, wanted
        done += count
        if bar is not None:
            bar.update(count)
        elif wanted and time.monotonic() >= due:
            try:
                bar = _bar_class()(desc=label, total=total, initial=done, unit=unit, miniters=0)
            except _STREAM_ERRORS:
                wanted = False

    try:
        advance(0)
        yield advance
    finally:
        if bar is not None:
            with suppress(*_STREAM_ERRORS):
                bar.close()


def tick() -> None:
    """Count one step of the work that is being `attended`, if there is any."""
    listener = _listener.get()
    if listener is not None:
        listener()


def _listened_to(listener: Callable[[], None], work: Callable[[], _R]) -> _R:
    _listener.set(listener)
    return work()


class _Job(Generic[_R]):
    """`work()` in a thread, under the engine's settings. If `abandoned`, it ends at a tick."""

    def __init__(self, work: Callable[[], _R]) -> None:
        self.steps = 0
        self.abandoned = False
        device = jax.config.jax_default_device  # type: ignore[attr-defined]

        def run() -> _R:
            with jax.enable_x64(True), jax.default_device(device):
                return hosted(_listened_to)(self._count, work)

        self.outcome = start_worker(copy_context().run, run)

    def _count(self) -> None:
        if self.abandoned:
            raise KeyboardInterrupt
        self.steps += 1

    def result(self, advance: Callable[[int], None] = lambda _: None) -> _R:
        """It waits in a way that Ctrl-C can interrupt, and passes the ticks on meanwhile."""
        shown = 0
        while not self.outcome.done():
            wait([self.outcome], _GLANCE)
            new = self.steps - shown
            shown += new
            advance(new)
        return self.outcome.result()


def in_workers(
    works: Iterable[Callable[[], _R]], abreast: int, advance: Callable[[int], None] = lambda _: None
) -> Iterator[_R]:
    """The results in order, from so many threads at a time. An interruption stops them all."""
    jobs: deque[_Job[_R]] = deque()
    try:
        for work in works:
            finished = [jobs[0].result(advance)] if len(jobs) == abreast else []
            jobs.append(_Job(work))
            for result in finished:
                jobs.popleft()
                yield result
        while jobs:
            result = jobs[0].result(advance)
            jobs.popleft()
            yield result
    finally:
        for job in jobs:
            job.abandoned = True


def attended(label: str, work: Callable[[], _R], show: bool | None, heavy: bool) -> _R:
    """`work()`, under a bar that counts its ticks.

    Python cannot interrupt a call to LAPACK or XLA. So `heavy` work, in which one call may take
    seconds, runs in a thread, while this one keeps the bar moving and waits for Ctrl-C.
    """
    with progress_bar(label, None, show, " steps") as advance:
        if heavy:
            (result,) = in_workers([work], 1, advance)
            return result
        return copy_context().run(_listened_to, lambda: advance(1), work)

"""A progress bar for long work: text in a terminal, and a widget in a notebook that has them."""

import functools
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from tqdm import tqdm

_PATIENCE = 2.0  # seconds before an automatic bar appears


@functools.cache
def _bar_class() -> "type[tqdm]":
    with warnings.catch_warnings():  # a notebook without widgets gets text, which is no fault
        warnings.filterwarnings("ignore", "IProgress not found")
        from tqdm import auto

    # tqdm's defaults would start a thread, and fix the host's way of starting processes.
    class Bar(auto.tqdm):
        monitor_interval = 0

    Bar.set_lock(threading.RLock())
    return Bar


def _watched() -> bool:
    return "ipykernel" in sys.modules or sys.stderr.isatty()


@contextmanager
def progress_bar(
    label: str, total: int | None, show: bool | None = None
) -> Iterator[Callable[[int], None]]:
    """Yield `advance(count)`. Work that ends before its bar is due never imports tqdm.

    With `show=None` the bar appears only in a terminal or a notebook, and only on long work.
    """
    wanted = sys.stderr is not None and (_watched() if show is None else show)
    due = time.monotonic() + (0.0 if show else _PATIENCE)
    done, bar = 0, None

    def advance(count: int) -> None:
        nonlocal done, bar
        done += count
        if bar is not None:
            bar.update(count)
        elif wanted and time.monotonic() >= due:
            opened = _bar_class()(desc=label, total=total, initial=done, unit="", miniters=1)
            bar = stack.enter_context(opened)

    with ExitStack() as stack:
        advance(0)
        yield advance

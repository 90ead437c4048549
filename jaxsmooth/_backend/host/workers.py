"""Work in a thread of its own, at any moment in the life of the host program.

A `ThreadPoolExecutor` will not do: it refuses all work once the main thread has ended.
"""

import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any, TypeVar

_R = TypeVar("_R")


def start_worker(work: Callable[..., _R], *arguments: Any) -> "Future[_R]":
    """The coming result of `work(*arguments)`. If no thread can start, this one does it."""
    outcome: Future[_R] = Future()

    def run() -> None:
        try:
            outcome.set_result(work(*arguments))
        except BaseException as error:
            outcome.set_exception(error)

    try:
        threading.Thread(target=run, name="jaxsmooth").start()
    except RuntimeError:  # Python 3.12 starts none as it exits, and a host may cap their number
        run()
    return outcome

"""A one-line progress bar for long work."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_WIDTH = 30
_PATIENCE = 2.0  # seconds before an automatic bar appears


@contextmanager
def progress_bar(
    label: str, total: int | None, show: bool | None = None
) -> Iterator[Callable[[int], None]]:
    """Yield `advance(count)`, which draws on stderr.

    With `show=None` the bar appears only in a terminal or a notebook, and only on long work.
    """
    watched = sys.stderr is not None and (sys.stderr.isatty() or "ipykernel" in sys.modules)
    due = time.monotonic() + (0.0 if show else _PATIENCE)
    done, drawn = 0, False

    def draw() -> None:
        if total:
            filled = min(_WIDTH * done // total, _WIDTH)
            text = f"[{'#' * filled:<{_WIDTH}}] {done:,}/{total:,}"
        else:
            text = f"{done:,}"
        print(f"\r{label} {text}", end="", file=sys.stderr, flush=True)

    def advance(count: int) -> None:
        nonlocal done, drawn, due
        done += count
        if (show or (show is None and watched)) and time.monotonic() >= due:
            drawn, due = True, time.monotonic() + 0.1
            draw()

    try:
        yield advance
    finally:
        if drawn:
            draw()
            print(file=sys.stderr)

"""Refusing, before any allocation, a model that cannot fit in memory."""

import os
from collections.abc import Mapping
from functools import cache
from pathlib import Path

_MATRICES = 16  # of the order of the model, alive at once while it is tuned


@cache
def memory() -> int:
    """Bytes that this process may use: the machine's memory, or its container's limit."""
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):
        total = 16 * 10**9
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):
        return total


def check_bytes(needed: float, cause: str) -> None:
    if needed > memory():
        raise ValueError(
            f"The model is too large: it needs about {needed / 1e9:,.0f} GB of memory, and there "
            f"are {memory() / 1e9:,.0f} GB. {cause}"
        )


def check_columns(widths: Mapping[str, int]) -> None:
    """Refuse terms with these numbers of columns if their normal equations are too large."""
    if widths:
        widest = max(widths, key=widths.__getitem__)
        check_bytes(
            8.0 * _MATRICES * float(sum(widths.values())) ** 2,
            f"{widest} has {widths[widest]:,} columns. Give a smooth fewer knots, as in "
            "s(x, k=50), and make a factor with many levels a random effect, (1 | g).",
        )

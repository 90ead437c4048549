"""Refusing, before any allocation, work that cannot fit in memory."""

import math
from collections.abc import Iterable, Mapping

from jaxsmooth._backend.host.caps import spare_memory

_MATRICES = 20  # of the order of the model, alive at once while it is tuned
_CROSS = 6  # likewise, the products of each group with the dense columns
_SLIGHT = 2**24  # bytes that are not worth reading the caps for


class TooLargeError(ValueError):
    """Sound work, for which this process lacks the memory."""


def amount(size: float) -> str:
    """A number of bytes, for a message."""
    if size < 1e9:
        return f"{size / 1e6:.0f} MB"
    decimals = 1 if size < 1e10 else 0
    return f"{size / 1e9:,.{decimals}f} GB"


def check_bytes(
    needed: float, cause: str, subject: str = "The model", most: float = math.inf
) -> None:
    """Refuse more than is left under the caps on this process, or more than `most`."""
    if needed > _SLIGHT:
        spare, cap = spare_memory()
        if needed > min(spare, most):
            limit = f"{amount(spare)} are left {cap}"
            if most < spare:
                limit = f"the limit is {most / 2**30:.0f} GB"
            raise TooLargeError(
                f"{subject} is too large: it needs about {amount(needed)} of memory, and {limit}. "
                f"{cause}"
            )


def least_bytes(columns: int, effects: Iterable[tuple[int, int]] = ()) -> float:
    """What a fit takes at the least, with these dense columns and effects of (groups, width)."""
    cells = sum(groups * width * (columns + width) for groups, width in effects)
    return 8.0 * min(_MATRICES * columns**2 + _CROSS * cells, 10**30)


def check_columns(widths: Mapping[str, int]) -> None:
    """Refuse terms with these numbers of columns if their normal equations are too large."""
    if widths:
        widest = max(widths, key=widths.__getitem__)
        check_bytes(
            least_bytes(sum(widths.values())),
            f"{widest} has {widths[widest]:,} columns. Give a smooth fewer knots, as in "
            "s(x, k=50), and make a factor with many levels a random effect, (1 | g).",
        )


def check_parameters(count: int, owner: str = "It") -> None:
    """Refuse so many parameters that the search's Hessians, of this order, are too large."""
    check_bytes(
        least_bytes(count),
        f"{owner} has {count:,} parameters. Use fewer random slopes, or fewer classes of groups.",
    )

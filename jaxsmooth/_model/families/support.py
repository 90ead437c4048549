"""The values that a response can take, and the reasons for which others are refused."""

from collections.abc import Iterator
from typing import Annotated, Literal, NamedTuple, TypeAlias

import numpy as np

from jaxsmooth._backend.arrays import namespace, stop_gradient
from jaxsmooth._backend.types import Array, Scalar

ResponsePart: TypeAlias = Literal["response", "trials", "failures"]


class GivenResponse(NamedTuple):
    """The finite columns of a frame's response. Only `cbind(successes, failures)` has all three."""

    y: np.ndarray
    trials: np.ndarray | None = None
    failures: np.ndarray | None = None


class Requirement(NamedTuple):
    """A rule for one column of the response, with the rows that break it, if any do.

    `reason` completes the message "Column 'y' is -1 in row 3, but ...".
    """

    part: ResponsePart
    broken: Annotated[np.ndarray, "rows"]
    reason: str


def whole_counts(counts: Array, trials: Scalar = 0.0) -> Array:
    """Round the counts that are whole but for rounding error. Other values stay as they are.

    The tolerance grows with the trials, since a share in float32 times its trials is off by some
    1e-7 of them.
    """
    xp = namespace(counts, trials)
    error = stop_gradient(xp.round(counts) - counts)
    tolerance = xp.clip(1e-6 * xp.maximum(counts, trials), 1e-12, 0.1)
    return counts + xp.where(abs(error) <= tolerance, error, 0.0)


def is_count(y: Array) -> Array:
    return (y >= 0) & (y < 2**53) & (y == namespace(y).floor(y))


def count_requirements(
    part: ResponsePart, counts: np.ndarray, if_fractional: str = ""
) -> Iterator[Requirement]:
    """The rules of `is_count`, one at a time. `if_fractional` is advice on such a value."""
    yield Requirement(part, counts < 0, "a count cannot be negative.")
    whole = f"a count must be a whole number. {if_fractional}".rstrip()
    yield Requirement(part, counts != np.floor(counts), whole)
    yield Requirement(part, counts >= 2**53, "a count must be below 2^53.")

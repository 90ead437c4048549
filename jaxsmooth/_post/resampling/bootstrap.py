"""Collect the user's statistic from each replicate of a bootstrap.

A replicate that could not be fitted keeps its row, as NaN. One warning at the end counts all the
replicates that had any trouble.
"""

from collections.abc import Callable, Iterable
from typing import Any

import numpy as np

from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.progress import progress_bar
from jaxsmooth._backend.warn import warn
from jaxsmooth._fit.status import FAILURES, TROUBLES, Status
from jaxsmooth._frames.record import FitRecord


def _as_numbers(value: Any) -> np.ndarray:
    try:
        numbers = np.asarray(value)
    except ValueError:  # sequences of different lengths
        numbers = None
    if numbers is None or numbers.dtype.kind not in "biuf":
        raise ValueError(
            f"statistic must return a number or an array of numbers, not {value!r:.60}. "
            "numpy.hstack joins several."
        )
    return numbers


def _trouble(record: FitRecord) -> str | None:
    """What went wrong with a replicate, in the words of the warning; or None."""
    status = Status(int(record.estimates.status))
    if status not in FAILURES and not record.estimates.converged:
        status = Status.NOT_CONVERGED  # this counts first if the response is also separated
    return TROUBLES.get(status)


def statistics_of(
    records: Iterable[FitRecord],
    statistic: Callable[[FitRecord], Any],
    n: int,
    progress: bool | None,
) -> np.ndarray:
    """The statistic of each of the n records, as the rows of one array."""
    results = None  # its shape is known from the first replicate that can be fitted
    troubled: dict[str, list[int]] = {}
    with progress_bar("Bootstrap", n, progress, " fits") as advance:
        for i, record in enumerate(records):
            if int(record.estimates.status) not in FAILURES:
                try:
                    value = _as_numbers(statistic(record))
                except Exception as error:
                    error.add_note(f"In replicate {i} of the bootstrap (counting from 0).")
                    raise
                if results is None:
                    check_bytes(8.0 * n * value.size, "Return fewer numbers.", "The bootstrap")
                    results = np.full((n, *value.shape), np.nan)
                if value.shape != results.shape[1:]:
                    raise ValueError(
                        f"statistic must return one shape, but gave {results.shape[1:]} at first, "
                        f"and {value.shape} in replicate {i} (counting from 0)."
                    )
                results[i] = value
            trouble = _trouble(record)
            if trouble is not None:
                troubled.setdefault(trouble, []).append(i)
            advance(1)
    if results is None:
        message = Status(int(record.estimates.status)).message
        raise ValueError(f"No replicate of the bootstrap could be fitted. {message}")
    if troubled:
        counts = [
            f"{len(rows):,} {trouble} (first in row {rows[0]})"
            for trouble, rows in troubled.items()
        ]
        warn(
            f"Of {n:,} bootstrap replicates, {'; '.join(counts)}. All keep their rows. To look at "
            "one, fit the same row of simulate, with the same seed."
        )
    return results

"""Evaluated curves as plain data, from which frames and plots are made."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Versus(NamedTuple):
    """For a difference between levels, the names of the two columns that hold those levels."""

    factor: str
    reference: str


class Caption(NamedTuple):
    """What a plot of curves needs to know besides their values."""

    quantity: str  # the name of what the curves show
    along: Sequence[str]  # the columns that they run along: two for a surface
    order: Sequence[np.ndarray]  # for each column of the points, numbers that sort its values
    zones: dict[str, str]  # the time zone of each column that has one
    zero: bool  # whether to draw a line at zero, as for a term, a derivative or a difference
    simultaneous: bool
    versus: Versus | None
    has_holes: bool = False  # whether the grid lacks steps at which a variable is not finite
    near_data: np.ndarray | None = None  # for a surface, if the fit kept its rows: see `near_rows`


def unused_name(name: str, taken: Sequence[str]) -> str:
    """The name, with as many underscores after it as set it apart from those that are taken."""
    while name in taken:
        name += "_"
    return name


class CurveSet(NamedTuple):
    """Estimates with standard errors and intervals, at the points whose columns are in `at`."""

    at: dict[str, np.ndarray]
    fit: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    caption: Caption

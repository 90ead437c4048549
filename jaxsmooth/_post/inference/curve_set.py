"""Curves as plain data, for frames and pictures to be made from."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np


class Versus(NamedTuple):
    """The columns that hold the two levels of a difference."""

    factor: str
    reference: str


class Caption(NamedTuple):
    """What a picture of curves needs to know."""

    quantity: str
    along: Sequence[str]
    order: Sequence[np.ndarray]  # for each column of the points, numbers that sort its values
    zones: dict[str, str]
    zero: bool  # whether zero is worth a line
    simultaneous: bool
    versus: Versus | None
    holed: bool = False  # whether its grid lacks the steps at which a variable is not finite
    near: np.ndarray | None = None  # of a surface whose rows are known: the points near one


def unused_name(name: str, taken: Sequence[str]) -> str:
    return unused_name(name + "_", taken) if name in taken else name


class CurveSet(NamedTuple):
    """Estimates with standard errors and intervals, at the points whose columns are in `at`."""

    at: dict[str, np.ndarray]
    fit: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    caption: Caption

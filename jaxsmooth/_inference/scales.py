"""Between a column as the user gave it and the variable that the model sees."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsmooth._spec.spec import Number

Function = Callable[[np.ndarray], np.ndarray]


class Call(NamedTuple):
    """A call of the formula, its inverse, and its first two derivatives."""

    apply: Function
    undo: Function
    slope: Function
    bend: Function


def _logarithm(apply: Function, undo: Function, base: float, shift: float = 0.0) -> Call:
    unit = 1 / math.log(base)
    return Call(apply, undo, lambda x: unit / (x + shift), lambda x: -unit / (x + shift) ** 2)


CALLS = {
    None: Call(np.asarray, np.asarray, np.ones_like, np.zeros_like),
    "log": _logarithm(np.log, np.exp, math.e),
    "log2": _logarithm(np.log2, np.exp2, 2),
    "log10": _logarithm(np.log10, lambda u: 10.0**u, 10),
    "log1p": _logarithm(np.log1p, np.expm1, math.e, 1.0),
    "sqrt": Call(np.sqrt, np.square, lambda x: 0.5 * x**-0.5, lambda x: -0.25 * x**-1.5),
}


def as_given(number: Number, plain: np.ndarray) -> np.ndarray:
    """Values before any call, with days turned back into times (UTC if zoned) or durations."""
    if number.kind == "number":
        return plain
    ticks = np.rint(plain * 86_400e6).astype(np.int64) + number.origin // 1000
    return ticks.astype("M8[us]" if number.kind == "time" else "m8[us]")

"""Between a column as the user gave it and the variable that the model sees."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from jaxsmooth._frames.formula.steps import evaluate
from jaxsmooth._frames.spec.spec import Number

Function = Callable[[np.ndarray], np.ndarray]


class Call(NamedTuple):
    """A call on one column, and its inverse."""

    apply: Function
    undo: Function


CALLS = {
    None: Call(lambda x: x, np.asarray),
    "log": Call(np.log, np.exp),
    "log2": Call(np.log2, np.exp2),
    "log10": Call(np.log10, lambda u: 10.0**u),
    "log1p": Call(np.log1p, np.expm1),
    "sqrt": Call(np.sqrt, np.square),
}


def _of_log(x: Any, base: float = math.e) -> tuple[Any, Any]:
    return 1 / (x * math.log(base)), -1 / (x * x * math.log(base))


def _monomial(factor: Any, x: Any, power: Any) -> Any:
    return np.where(factor == 0, 0.0, factor * np.power(x, power))


# The first two derivatives of each function, in each of its operands.
_PARTIALS: dict[np.ufunc, tuple[Callable[..., tuple[Any, Any]], ...]] = {
    np.log: (_of_log,),
    np.log2: (lambda x: _of_log(x, 2),),
    np.log10: (lambda x: _of_log(x, 10),),
    np.log1p: (lambda x: _of_log(x + 1),),
    np.sqrt: (lambda x: (0.5 * x**-0.5, -0.25 * x**-1.5),),
    np.exp: (lambda x: (np.exp(x), np.exp(x)),),
    np.sin: (lambda x: (np.cos(x), -np.sin(x)),),
    np.cos: (lambda x: (-np.sin(x), -np.cos(x)),),
    np.abs: (lambda x: (x / abs(x), 0.0),),
    np.negative: (lambda x: (-1.0, 0.0),),
    np.add: (lambda a, b: (1.0, 0.0), lambda a, b: (1.0, 0.0)),
    np.subtract: (lambda a, b: (1.0, 0.0), lambda a, b: (-1.0, 0.0)),
    np.multiply: (lambda a, b: (b, 0.0), lambda a, b: (a, 0.0)),
    np.divide: (lambda a, b: (1 / b, 0.0), lambda a, b: (-a / b**2, 2 * a / b**3)),
    np.power: (
        lambda a, b: (_monomial(b, a, b - 1), _monomial(b * (b - 1), a, b - 2)),
        lambda a, b: (a**b * np.log(a), a**b * np.log(a) ** 2),
    ),
}
_MIXED: dict[np.ufunc, Callable[[Any, Any], Any]] = {
    np.multiply: lambda a, b: 1.0,
    np.divide: lambda a, b: -1 / b**2,
    np.power: lambda a, b: a ** (b - 1) * (1 + b * np.log(a)),
}


@dataclass(frozen=True, eq=False)
class _Jet(NDArrayOperatorsMixin):
    """Values with their first two derivatives. NumPy's functions of them follow the chain rule."""

    value: Any
    slope: Any
    bend: Any

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any) -> "_Jet":
        values = [own.value if isinstance(own, _Jet) else np.asarray(own) for own in operands]
        slope = bend = 0.0
        for own, partials in zip(operands, _PARTIALS[function], strict=True):
            if isinstance(own, _Jet):
                first, second = partials(*values)
                slope = slope + first * own.slope
                bend = bend + first * own.bend + second * own.slope**2
        if function in _MIXED and all(isinstance(own, _Jet) for own in operands):
            bend = bend + 2 * _MIXED[function](*values) * operands[0].slope * operands[1].slope
        return _Jet(function(*values), slope, bend)


def variable_at(
    number: Number, plain: Mapping[str, np.ndarray], along: str = "", order: int = 0
) -> np.ndarray:
    """A variable from its columns, or a derivative in one of them. It may not be finite."""
    columns: dict[str, Any] = {name: plain[name] for name in number.columns}
    zeros = np.zeros(len(plain[number.columns[0]]))
    if order and along not in columns:
        return zeros
    if order:
        columns[along] = _Jet(plain[along], zeros + 1, zeros)
    with np.errstate(all="ignore"):
        if number.steps:
            found = evaluate(number.steps, columns.__getitem__)
        else:
            found = CALLS[number.call].apply(columns[number.column])
    return found if not order else found.slope if order == 1 else found.bend


def as_given(number: Number, plain: np.ndarray) -> np.ndarray:
    """Values before any call, with days turned back into times (UTC if zoned) or durations."""
    if number.kind == "number":
        return plain
    ticks = np.rint(plain * 86_400e6).astype(np.int64) + number.origin // 1000
    return ticks.astype("M8[us]" if number.kind == "time" else "m8[us]")

"""Conversions between a column of the data and the variable that the model computes from it.

The formula `y ~ s(log(dose))` has the column `dose` and the variable `log(dose)`. A column's *raw*
values are those before any such call, as floats, with times and durations in days. Curves are
reported and differentiated in the raw columns, so this module also has the chain rule for every
function that a formula may call.
"""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from jaxsmooth._frames.formula.steps import evaluate
from jaxsmooth._frames.spec.spec import Number, Spec, Values

_Function = Callable[[np.ndarray], np.ndarray]


class _Call(NamedTuple):
    """A function of one column, and its inverse."""

    apply: _Function
    undo: _Function


_CALLS = {
    None: _Call(lambda x: x, np.asarray),
    "log": _Call(np.log, np.exp),
    "log2": _Call(np.log2, np.exp2),
    "log10": _Call(np.log10, lambda u: 10.0**u),
    "log1p": _Call(np.log1p, np.expm1),
    "sqrt": _Call(np.sqrt, np.square),
}


def _log_derivatives(x: Any, base: float = math.e) -> tuple[Any, Any]:
    return 1 / (x * math.log(base)), -1 / (x * x * math.log(base))


def _monomial(factor: Any, x: Any, power: Any) -> Any:
    """`factor * x**power`, which is zero for a zero factor even where the power is infinite."""
    return np.where(factor == 0, 0.0, factor * np.power(x, power))


# For each function and each of its operands, the first and the second derivative in that operand.
_PARTIALS: dict[np.ufunc, tuple[Callable[..., tuple[Any, Any]], ...]] = {
    np.log: (_log_derivatives,),
    np.log2: (lambda x: _log_derivatives(x, 2),),
    np.log10: (lambda x: _log_derivatives(x, 10),),
    np.log1p: (lambda x: _log_derivatives(x + 1),),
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
# The mixed second derivative in both operands, for the functions where it is not zero.
_MIXED: dict[np.ufunc, Callable[[Any, Any], Any]] = {
    np.multiply: lambda a, b: 1.0,
    np.divide: lambda a, b: -1 / b**2,
    np.power: lambda a, b: a ** (b - 1) * (1 + b * np.log(a)),
}


@dataclass(frozen=True, eq=False)
class _Jet(NDArrayOperatorsMixin):
    """Values with their first two derivatives. NumPy's functions of them follow the chain rule."""

    value: Any
    first: Any
    second: Any

    def __array_ufunc__(self, function: np.ufunc, method: str, *operands: Any) -> "_Jet":
        values = [x.value if isinstance(x, _Jet) else np.asarray(x) for x in operands]
        first = second = 0.0
        for operand, partials in zip(operands, _PARTIALS[function], strict=True):
            if isinstance(operand, _Jet):
                slope, curvature = partials(*values)
                first = first + slope * operand.first
                second = second + slope * operand.second + curvature * operand.first**2
        if function in _MIXED and all(isinstance(operand, _Jet) for operand in operands):
            left, right = operands
            second = second + 2 * _MIXED[function](*values) * left.first * right.first
        return _Jet(function(*values), first, second)


def variable_at(
    number: Number, raw: Mapping[str, np.ndarray], along: str = "", order: int = 0
) -> np.ndarray:
    """Compute a variable from raw columns, or its derivative of this order in the column `along`.

    The result may not be finite, as with the log of a negative number.
    """
    columns: dict[str, Any] = {name: raw[name] for name in number.columns}
    if order:
        zeros = np.zeros(len(raw[number.columns[0]]))
        if along not in columns:
            return zeros
        columns[along] = _Jet(raw[along], zeros + 1, zeros)
    with np.errstate(all="ignore"):
        if number.steps:
            variable = evaluate(number.steps, columns.__getitem__)
        else:
            variable = _CALLS[number.call].apply(columns[number.column])
    if not order:
        return variable
    return variable.first if order == 1 else variable.second


def raw_values(number: Number, variable: np.ndarray) -> np.ndarray:
    """Undo the call that made a variable from its column."""
    return _CALLS[number.call].undo(variable)


def raw_column(spec: Spec, values: Values, column: str) -> tuple[Number, np.ndarray]:
    """The first variable that is made from a numeric column, and that column's raw values."""
    name = next(name for name, number in spec.numbers.items() if number.column == column)
    return spec.numbers[name], raw_values(spec.numbers[name], values.numbers[name])


def as_given(number: Number, raw: np.ndarray) -> np.ndarray:
    """Raw values in the type of the user's column: days become times or durations again.

    Times that had a zone are in UTC.
    """
    if number.kind == "number":
        return raw
    microseconds = np.rint(raw * 86_400e6).astype(np.int64) + number.origin // 1000
    return microseconds.astype("M8[us]" if number.kind == "time" else "m8[us]")

"""What each JAX primitive does, in NumPy.

A rule gives what XLA gives, up to rounding, or raises `UnsupportedError` when it is planned.
"""

import functools
import itertools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsmooth._backend.replay.indexing import flat_positions, gather_rule, scatter_add_rule
from jaxsmooth._backend.replay.operation import Operation, Routine, Shape, UnsupportedError
from jaxsmooth._backend.replay.products import product_rule

_PLAIN: dict[str, Routine] = {
    "abs": np.abs,
    "add": np.add,
    "add_any": np.add,
    "and": np.bitwise_and,
    "clamp": lambda lowest, x, highest: np.minimum(np.maximum(x, lowest), highest),
    "cos": np.cos,
    "cosh": np.cosh,
    "eq": np.equal,
    "exp": np.exp,
    "expm1": np.expm1,
    "floor": np.floor,
    "ge": np.greater_equal,
    "gt": np.greater,
    "is_finite": np.isfinite,
    "le": np.less_equal,
    "log": np.log,
    "log1p": np.log1p,
    "lt": np.less,
    "max": np.maximum,
    "min": np.minimum,
    "ne": np.not_equal,
    "neg": np.negative,
    "not": np.invert,
    "one_minus_square": lambda x: (1 + x) * (1 - x),
    "or": np.bitwise_or,
    "rsqrt": lambda x: 1 / np.sqrt(x),
    "sign": np.sign,
    "sin": np.sin,
    "sinh": np.sinh,
    "sqrt": np.sqrt,
    "square": np.square,
    "sub": np.subtract,
    "tanh": np.tanh,
}


# Those that SciPy has, under its names. It is imported only if one is needed.
_SPECIAL = {
    "digamma": "digamma",
    "erf": "erf",
    "erf_inv": "erfinv",
    "erfc": "erfc",
    "logistic": "expit",
}


def _special(name: str, op: Operation) -> Routine:
    from scipy import special

    return getattr(special, name)


def _log_gamma(op: Operation) -> Routine:
    log_gamma = _special("gammaln", op)
    return lambda x: log_gamma(np.where(x == -np.inf, np.inf, x))


def _multiply(op: Operation) -> Routine:
    if set(op.dtypes) != {op.dtype}:
        raise UnsupportedError("a product into another type")
    return np.multiply


def _polynomial(op: Operation) -> Routine:
    """Horner's rule, on coefficients that begin with the constant."""
    if len(op.shapes) == 2:
        return lambda x, constant: constant + np.zeros_like(x)
    return lambda x, *terms: functools.reduce(lambda total, term: total * x + term, terms[::-1])


def _remainder(op: Operation) -> Routine:
    if op.dtype.kind == "f":
        return np.fmod
    return lambda x, divisor: np.where(divisor == 0, x, np.fmod(x, divisor))


def _power(op: Operation) -> Routine:
    """A whole exponent takes the type of the base."""
    if op.dtypes[1] == op.dtype:
        return np.power
    return lambda x, exponent: np.power(x, exponent.astype(op.dtype))


def _integer_power(op: Operation) -> Routine:
    exponent = op.params["y"]
    if op.dtype.kind != "f" and not 0 <= exponent <= np.iinfo(op.dtype).max:
        raise UnsupportedError("an exponent beyond the type of its base")
    return lambda x: x**exponent


def _convert(op: Operation) -> Routine:
    """A float beyond an integer type becomes its nearest end, and NaN becomes zero."""
    if op.dtypes[0].kind != "f" or op.dtype.kind not in "iu":
        return lambda x: x.astype(op.dtype)
    ends = np.iinfo(op.dtype)
    lowest = op.dtype.type(ends.min)
    highest = op.dtype.type(ends.max)

    def saturate(x: np.ndarray) -> np.ndarray:
        whole = np.where(np.isnan(x), 0, x).astype(op.dtype)
        whole = np.where(x <= float(lowest), lowest, whole)
        return np.where(x >= float(highest), highest, whole)

    return saturate


def _divide(op: Operation) -> Routine:
    if op.dtype.kind != "f":
        raise UnsupportedError("a division of whole numbers")
    return np.divide


def _bitcast(op: Operation) -> Routine:
    if op.shapes[0] != op.shape:
        raise UnsupportedError("a cast to bits of another size")
    return lambda x: np.array(x).view(op.dtype)


def _select(op: Operation) -> Routine:
    if len(op.shapes) != 3:
        raise UnsupportedError("a choice among more than two")
    if op.dtypes[0].kind == "i":
        return lambda which, otherwise, chosen: np.where(which > 0, chosen, otherwise)
    return lambda which, otherwise, chosen: np.where(which, chosen, otherwise)


# Their operands may have length 1 where the trace says more.
ELEMENTWISE: dict[str, Callable[[Operation], Routine]] = {
    **{name: functools.partial(lambda routine, op: routine, _PLAIN[name]) for name in _PLAIN},
    **{key: functools.partial(_special, _SPECIAL[key]) for key in _SPECIAL},
    "bitcast_convert_type": _bitcast,
    "convert_element_type": _convert,
    "div": _divide,
    "integer_pow": _integer_power,
    "lgamma": _log_gamma,
    "mul": _multiply,
    "polynomial": _polynomial,
    "pow": _power,
    "rem": _remainder,
    "select_n": _select,
}


def _reduce(ufunc: np.ufunc, op: Operation) -> Routine:
    if ufunc.identity is None and any(op.shapes[0][axis] == 0 for axis in op.params["axes"]):
        raise UnsupportedError("the extreme of nothing")
    axes = tuple(axis + op.lead for axis in op.params["axes"] if op.shapes[0][axis] != 1)
    if len(axes) == len(op.params["axes"]):
        return functools.partial(ufunc.reduce, axis=axes, dtype=op.dtype)
    reshape = op.reshaper(op.shape)
    return (lambda x: reshape(ufunc.reduce(x, axes, op.dtype))) if axes else reshape


def _reshape(op: Operation) -> Routine:
    if op.params.get("dimensions") is not None:
        raise UnsupportedError("a reshape that transposes")
    return op.reshaper(op.shape)


def _transpose(op: Operation) -> Routine:
    axes = (*range(op.lead), *(axis + op.lead for axis in op.params["permutation"]))
    return operator.methodcaller("transpose", axes)


def _slice(op: Operation) -> Routine:
    starts, stops, strides = (op.params[k] for k in ("start_indices", "limit_indices", "strides"))
    return operator.itemgetter((..., *map(slice, starts, stops, strides or [1] * len(starts))))


def _window(op: Operation, shape: Shape, first: int) -> Callable[..., tuple[Any, ...]]:
    """From the operands that give its start, the index of a window of this shape."""
    if any(op.varies[first:]):
        raise UnsupportedError("a window that moves")
    if any(dtype.kind == "u" for dtype in op.dtypes[first:]):
        raise UnsupportedError("an unsigned start, which XLA may read as a signed one")

    def span(start: np.ndarray, length: int, whole: int) -> slice:
        inside = min(max(int(start), 0), whole - length)
        return slice(inside, inside + length)

    def index(starts: tuple[np.ndarray, ...]) -> tuple[Any, ...]:
        return (..., *map(span, starts, shape, op.shapes[0]))

    return index


def _read_window(op: Operation) -> Routine:
    index = _window(op, op.shape, 1)
    return lambda x, *starts: x[index(starts)]


def _write_window(op: Operation) -> Routine:
    index = _window(op, op.shapes[1], 2)

    def write(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        result = op.alike((x, update))[0].copy()
        result[index(starts)] = update
        return result

    return write


def _pad(op: Operation) -> Routine:
    """Negative widths cut."""
    if op.varies[1]:
        raise UnsupportedError("padding that varies")
    whole: list[int] = []
    inside: Any = (...,)
    kept: Any = (...,)
    for (low, high, gap), length in zip(op.params["padding_config"], op.shape, strict=True):
        whole.append(length - min(low, 0) - min(high, 0))
        inside += (slice(max(low, 0), whole[-1] - max(high, 0), gap + 1),)
        kept += (slice(-min(low, 0), length - min(low, 0)),)

    def pad(x: np.ndarray, filler: np.ndarray) -> np.ndarray:
        padded = np.full((*x.shape[: op.lead], *whole), filler, op.dtype)
        padded[inside] = x
        return padded[kept]

    return pad


def _join(function: Routine, name: str, op: Operation) -> Routine:
    axis = op.params[name] + op.lead
    return lambda *operands: function(op.alike(operands), axis)


def _split(op: Operation) -> Routine:
    before = (slice(None),) * (op.params["axis"] + op.lead)
    edges = itertools.pairwise(itertools.accumulate(op.params["sizes"], initial=0))
    return operator.itemgetter((*before, slice(*list(edges)[op.params["result"]])))


def _unstack(op: Operation) -> Routine:
    before = (slice(None),) * (op.params["axis"] + op.lead)
    return operator.itemgetter((*before, op.params["result"], ...))


def _iota(op: Operation) -> Routine:
    axis = op.params["dimension"]
    line = np.arange(op.shape[axis]).astype(op.dtype).reshape(-1, *[1] * len(op.shape[axis + 1 :]))
    return lambda: np.broadcast_to(line, op.shape)


STRUCTURAL: dict[str, Callable[[Operation], Routine]] = {
    "concatenate": functools.partial(_join, np.concatenate, "dimension"),
    "dim_as_value": lambda op: lambda: np.array(op.params["dim"], op.dtype),
    "dot_general": product_rule,
    "dynamic_slice": _read_window,
    "dynamic_update_slice": _write_window,
    "gather": gather_rule,
    "iota": _iota,
    "native": lambda op: op.params["function"],
    "pad": _pad,
    "positions": flat_positions,
    "reduce_and": functools.partial(_reduce, np.bitwise_and),
    "reduce_max": functools.partial(_reduce, np.maximum),
    "reduce_min": functools.partial(_reduce, np.minimum),
    "reduce_or": functools.partial(_reduce, np.bitwise_or),
    "reduce_sum": functools.partial(_reduce, np.add),
    "reshape": _reshape,
    "scatter-add": scatter_add_rule,
    "slice": _slice,
    "split": _split,
    "squeeze": lambda op: op.reshaper(op.shape),
    "stack": functools.partial(_join, np.stack, "axis"),
    "transpose": _transpose,
    "unstack": _unstack,
}

"""Factorisations of stacks of NumPy matrices, each by the quickest route for its size.

A matrix that is not positive definite gives NaN, and leaves the others of its stack alone.
"""

import ctypes
import functools
from collections.abc import Callable, Iterator
from typing import TypeAlias

import numpy as np

from jaxsmooth._backend.threads import scipy_lapack

_OfStack: TypeAlias = Callable[[np.ndarray], np.ndarray]

_NARROW = 20  # up to this order, a long stack is worked on with its matrices side by side
_MANY = 16  # times the order: the matrices in a long stack
_WIDE = 64  # from this order, SciPy's routines repay the time that importing them takes
_HALVED = 20  # above this order a triangle is inverted by halves
_BLOCK = 128  # rows that stay in the cache
_ABOVE = ~np.tri(_BLOCK, dtype=bool)  # the cells above the diagonal of a block


def _is_long_stack(stack: np.ndarray) -> bool:
    order = stack.shape[-1]
    return order <= _NARROW and stack.size >= _MANY * max(order, 4) * order**2


def _side_by_side(routine: Callable[[np.ndarray, np.ndarray], None]) -> _OfStack:
    """`routine(given, zeros)` fills in its result. It has the two axes of a matrix first.

    The stack is then the fastest in memory, so that each of its steps is long.
    """

    def run(stack: np.ndarray) -> np.ndarray:
        given = np.ascontiguousarray(stack.transpose(-2, -1, *range(stack.ndim - 2)))
        result = np.zeros(given.shape)
        routine(given, result)
        return result.transpose(*range(2, stack.ndim), 0, 1)

    return run


@_side_by_side
def _factors_by_columns(matrix: np.ndarray, lower: np.ndarray) -> None:
    for j in range(len(matrix)):
        rest = matrix[j:, j]
        if j:
            rest = rest - np.einsum("ik...,k...->i...", lower[j:, :j], lower[j, :j])
        np.multiply(rest, 1 / np.sqrt(rest[0]), out=lower[j:, j])


@_side_by_side
def _inverses_by_rows(lower: np.ndarray, inverse: np.ndarray) -> None:
    for i in range(len(lower)):
        inverse[i, i] = 1 / lower[i, i]
        shares = lower[i, :i] * -inverse[i, i]
        np.einsum("k...,kj...->j...", shares, inverse[:i, :i], out=inverse[i, :i])


@_side_by_side
def _squares_by_rows(lower: np.ndarray, square: np.ndarray) -> None:
    """`lower' lower`."""
    for i in range(len(lower)):
        np.einsum("k...,kj...->j...", lower[i:, i], lower[i:, : i + 1], out=square[i, : i + 1])
        square[:i, i] = square[i, :i]


def _each(function: _OfStack, stack: np.ndarray) -> np.ndarray:
    return np.stack([function(matrix) for matrix in stack])


@functools.cache
def _routine(name: str) -> tuple[Callable[..., None], type[ctypes.c_int] | type[ctypes.c_int64]]:
    """A routine of SciPy's C interface, and its type of integer.

    The Python wrappers would hold the GIL for the whole call, and keep Ctrl-C waiting.
    """
    capsule = scipy_lapack().__pyx_capi__[name]
    api = ctypes.pythonapi
    text = ctypes.c_char_p
    anything = ctypes.c_void_p
    signature = ctypes.PYFUNCTYPE(text, ctypes.py_object)(("PyCapsule_GetName", api))(capsule)
    find = ctypes.PYFUNCTYPE(anything, ctypes.py_object, text)(("PyCapsule_GetPointer", api))
    routine = ctypes.CFUNCTYPE(None, *[anything] * signature.count(b"*"))(find(capsule, signature))
    return routine, ctypes.c_int if b" int *" in signature else ctypes.c_int64


def _by_lapack(name: str, stack: np.ndarray, *options: bytes) -> np.ndarray:
    """A routine on each lower triangle, which in LAPACK's column order is an upper one."""
    result = np.array(stack, float, order="C")
    (routine, integer) = _routine(name)
    order = integer(stack.shape[-1])
    failure = integer()
    size = ctypes.byref(order)
    for matrix in result.reshape(-1, order.value, order.value):
        routine(b"U", *options, size, matrix.ctypes.data, size, ctypes.byref(failure))
        if failure.value:
            matrix.fill(np.nan)
    return result


def _in_blocks(order: int) -> Iterator[tuple[slice, slice]]:
    """Runs of rows that stay in the cache, each with the columns after it."""
    for first in range(0, order, _BLOCK):
        yield slice(first, first + _BLOCK), slice(first + _BLOCK, None)


def _above_diagonal(square: np.ndarray) -> np.ndarray:
    order = square.shape[-1]
    return _ABOVE[:order, :order]


def _cleared(stack: np.ndarray) -> np.ndarray:
    """Zeros above the diagonals, in place."""
    for block, later in _in_blocks(stack.shape[-1]):
        square = stack[..., block, block]
        np.copyto(square, 0.0, where=_above_diagonal(square))
        stack[..., block, later] = 0.0
    return stack


def _mirrored(stack: np.ndarray) -> np.ndarray:
    """Lower triangles made symmetric, in place."""
    for block, later in _in_blocks(stack.shape[-1]):
        square = stack[..., block, block]
        np.copyto(square, square.swapaxes(-1, -2), where=_above_diagonal(square))
        stack[..., block, later] = stack[..., later, block].swapaxes(-1, -2)
    return stack


def lower_factor(stack: np.ndarray) -> np.ndarray:
    """The lower Cholesky factors."""
    order = stack.shape[-1]
    if order == 1:
        return np.sqrt(stack)
    if order >= _WIDE:
        return _cleared(_by_lapack("dpotrf", stack))
    if _is_long_stack(stack):
        return _factors_by_columns(stack)
    try:
        return np.linalg.cholesky(stack)
    except np.linalg.LinAlgError:
        return _each(lower_factor, stack) if stack.ndim > 2 else np.full(stack.shape, np.nan)


def _by_halves(lower: np.ndarray) -> np.ndarray:
    """NumPy inverts a triangle as if it were full, so two small ones are much quicker."""
    order = lower.shape[-1]
    half = (order + 1) // 2
    # Of an odd order, the two triangles share the middle row.
    pair = invert_factor(np.array([lower[..., :half, :half], lower[..., -half:, -half:]]))
    result = np.zeros(lower.shape)
    result[..., :half, :half], result[..., -half:, -half:] = pair
    result[..., half:, :half] = result[..., half:, half:] @ -(lower[..., half:, :half] @ pair[0])
    return result


def invert_factor(lower: np.ndarray) -> np.ndarray:
    """The inverses of lower triangular matrices."""
    order = lower.shape[-1]
    if order == 1:
        return 1 / lower
    if order >= _WIDE:
        return _by_lapack("dtrtri", lower, b"N")
    if _is_long_stack(lower):
        return _inverses_by_rows(lower)
    if order > _HALVED:
        return _by_halves(lower)
    try:  # as upper triangles they need no pivoting
        return np.linalg.inv(lower.swapaxes(-1, -2)).swapaxes(-1, -2)
    except np.linalg.LinAlgError:
        return _each(invert_factor, lower) if lower.ndim > 2 else np.full(lower.shape, np.nan)


def inverse_from_factor(lower: np.ndarray) -> np.ndarray:
    """The inverses of the matrices that have these Cholesky factors."""
    order = lower.shape[-1]
    if order == 1:
        return 1 / (lower * lower)
    if order >= _WIDE:
        return _mirrored(_by_lapack("dpotri", lower))
    whitener = invert_factor(lower)
    if _is_long_stack(lower):
        return _squares_by_rows(whitener)
    return whitener.swapaxes(-1, -2) @ whitener

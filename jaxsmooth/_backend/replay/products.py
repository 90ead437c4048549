"""The NumPy rule for `dot_general`, which picks the quickest product for the shapes."""

import math

import jax
import numpy as np

from jaxsmooth._backend.replay.operation import Operation, Routine, Shape, UnsupportedError

_TINY = 4  # up to this order, a long stack of matrices does without BLAS
_MANY = 48  # matrices in a long stack


def _arranger(op: Operation, operand: int, groups: list[list[int]], stack: Shape) -> Routine | None:
    """A function that merges an operand's axes into a stack of matrices, if they are not one."""
    shape = op.shapes[operand]
    lead = int(op.varies[operand])
    order = [axis for group in groups for axis in group]
    merged = (*stack, *(math.prod(shape[axis] for axis in group) for group in groups[1:]))
    axes = (*range(lead), *(axis + lead for axis in order))
    if tuple(shape[axis] for axis in order) == merged:
        return None if order == sorted(order) else lambda x: x.transpose(axes)
    reshape = op.reshaper(merged, operand)
    return lambda x: reshape(x.transpose(axes))


def _stack_last(x: np.ndarray) -> np.ndarray:
    """The stack as the last axis, and the fastest in memory."""
    x = x.swapaxes(-3, -1)
    return x if x.strides[-1] <= x.itemsize else np.ascontiguousarray(x)


def _tiny_products(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """The result keeps the stack fastest in memory, and NumPy's arithmetic passes that on."""
    left = _stack_last(left)
    right = _stack_last(right)
    result = np.multiply(left[..., :1, :, :], right[..., :1, :], order="C")
    for j in range(1, left.shape[-3]):
        result += left[..., j : j + 1, :, :] * right[..., j : j + 1, :]
    return result.swapaxes(-3, -1)


def _across_points(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Tiny products with the points fastest in memory, which NumPy's arithmetic passes on."""
    left, right = (x if x.strides[0] <= x.itemsize else np.asfortranarray(x) for x in (left, right))
    return np.einsum("...ij,...jk->...ik", left, right, order="F")


def _as_rows(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """One product for all points, which reads the constant `right` once."""
    flat = left.reshape(len(left) * left.shape[1], len(right)) @ right
    return flat.reshape(*left.shape[:2], right.shape[1])


def _as_columns(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    return _as_rows(right.swapaxes(1, 2), left.T).swapaxes(1, 2)


def _check_types(op: Operation) -> None:
    if np.result_type(*op.dtypes) != op.dtype:
        raise UnsupportedError("a product into another type")
    if isinstance(op.params["precision"], jax.lax.DotAlgorithm | jax.lax.DotAlgorithmPreset):
        raise UnsupportedError("a product that rounds its operands")


def product_rule(op: Operation) -> Routine:
    _check_types(op)
    inner, shared = (tuple(map(list, pair)) for pair in op.params["dimension_numbers"])
    outer = [
        [axis for axis in range(len(op.shapes[i])) if axis not in inner[i] + shared[i]]
        for i in (0, 1)
    ]
    stack = tuple(op.shapes[0][axis] for axis in shared[0])
    rows, terms, columns = (
        math.prod(op.shapes[i][axis] for axis in axes)
        for i, axes in ((0, outer[0]), (0, inner[0]), (1, outer[1]))
    )
    tiny = terms > 0 and max(rows, terms, columns) <= _TINY
    multiply: Routine = np.matmul
    if terms == 1:
        multiply = np.multiply
    elif op.crowded and op.lead and tiny:
        multiply = _across_points
    elif len(stack) == 1 and stack[0] >= _MANY and tiny:
        multiply = _tiny_products
    elif not stack and op.varies == (True, False) and rows < columns:
        multiply = _as_rows
    elif not stack and op.varies == (False, True) and columns < rows:
        multiply = _as_columns
    first = _arranger(op, 0, [shared[0], outer[0], inner[0]], stack)
    second = _arranger(op, 1, [shared[1], inner[1], outer[1]], stack)
    last = None if op.shape == (*stack, rows, columns) else op.reshaper(op.shape)
    if not (first or second or last):
        return multiply

    def product(left: np.ndarray, right: np.ndarray) -> np.ndarray:
        if first:
            left = first(left)
        if second:
            right = second(right)
        result = multiply(left, right)
        return last(result) if last else result

    return product

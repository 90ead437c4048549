"""Gather, scatter and windows, through flat positions. Constant ones are found only once."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from jaxsmooth._backend.replay.operation import (
    Operation,
    Routine,
    Shape,
    UnsupportedError,
    has_points_fastest,
    points_fastest,
)

_FEW_UPDATES = 32  # so few are added one by one, each for all points


def _along(length: int, axis: int, rank: int) -> np.ndarray:
    return np.arange(length).reshape([-1 if i == axis else 1 for i in range(rank)])


def _strides(shape: Shape) -> np.ndarray:
    return np.array([math.prod(shape[i + 1 :]) for i in range(len(shape))], int)


def _positions(operand: Shape, shape: Shape, numbers: Sequence[Any], clips: bool) -> Routine:
    """From XLA's indices to the operand's flat position for each entry of an array of `shape`.

    A window that is out of bounds is moved inside if it `clips`, and else points one past the end.
    """
    window_axes, collapsed, indexed, batched, batched_indices = numbers
    strides = _strides(operand)
    kept = [i for i in range(len(operand)) if i not in (*collapsed, *batched)]
    index_axes = [axis for axis in range(len(shape)) if axis not in window_axes]
    pairs = list(zip(kept, window_axes, strict=True))
    pairs += [(i, index_axes[j]) for i, j in zip(batched, batched_indices, strict=True)]
    last = np.array(operand, int) - 1
    last[kept] -= np.array([shape[axis] for axis in window_axes], int) - 1
    last = last[list(indexed)]
    steps = strides[list(indexed)]
    stretched = tuple(1 if axis in window_axes else n for axis, n in enumerate(shape))

    window = sum(_along(shape[axis], axis, len(shape)) * strides[i] for i, axis in pairs)

    def find(indices: np.ndarray, lead: Shape) -> np.ndarray:
        starts = np.minimum(np.maximum(indices, 0), last, dtype=int)
        origins = sum(starts[..., i] * step for i, step in enumerate(steps))
        flat = np.reshape(origins, lead + stretched) + window
        if not clips and (starts != indices).any():
            outside = (starts != indices).any(-1).reshape(lead + stretched)
            flat = np.where(outside, math.prod(operand), flat)
        return flat

    return find


def flat_positions(op: Operation, operand: Shape) -> Routine:
    """The first half of a gather or a scatter in an array of this shape. It reads the indices."""
    numbers = op.params["dimension_numbers"]
    shape = op.shape
    if not numbers[2]:
        raise UnsupportedError("a gather or scatter that has no index")
    if 0 in operand:
        raise UnsupportedError("a gather or scatter in an empty array")
    if op.dtypes[0] == np.uint64 or max(operand) > np.iinfo(op.dtypes[0]).max:
        raise UnsupportedError("indices that are too wide for NumPy, or too narrow for the operand")
    mode = op.params["mode"].name
    if mode not in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"):
        raise UnsupportedError(f"the mode {mode}")
    # If the promise is broken, XLA clips a gather but drops a scatter.
    gathers = isinstance(numbers, jax.lax.GatherDimensionNumbers)
    clips = mode == "CLIP" or (gathers and mode == "PROMISE_IN_BOUNDS")
    find = _positions(operand, shape, numbers, clips)

    def positions(indices: np.ndarray) -> np.ndarray:
        if op.lead and (indices == indices[0]).all():  # as is usual
            return np.broadcast_to(find(indices[0], ()), (len(indices), *shape))
        return find(indices, indices.shape[: op.lead])

    return positions


def _offset(positions: np.ndarray, count: int, size: int, rank: int) -> np.ndarray:
    """Positions in `count` arrays of this size, laid end to end."""
    return positions + np.arange(0, count * size, size).reshape(-1, *[1] * rank)


def _with_spare(flat: np.ndarray, filler: Any) -> np.ndarray:
    """With one more entry, for the positions that are out of bounds."""
    return np.concatenate([flat, np.full((*flat.shape[:-1], 1), filler, flat.dtype)], axis=-1)


def _taken(op: Operation, flat: np.ndarray, positions: np.ndarray) -> np.ndarray:
    if op.varies[0] and any(op.varies[1:]):
        return flat.take(_offset(positions, len(flat), flat.shape[1], len(op.shape)))
    if op.varies[0] and has_points_fastest(flat):
        return points_fastest(flat, lambda x: x.take(positions, 0))
    return flat.take(positions, axis=-1)


def takes_rows(op: Operation) -> bool:
    """Whether a gather is `x[indices]` with its indices clipped, which needs no positions."""
    numbers = op.params["dimension_numbers"]
    table, indices = op.shapes
    rest = tuple(range(len(indices) - 1, len(op.shape)))
    is_plain = tuple(map(tuple, numbers)) == (rest, (0,), (0,), (), ()) and op.dtypes[1].kind == "i"
    clips = op.params["mode"].name in ("CLIP", "PROMISE_IN_BOUNDS")
    return is_plain and clips and table[0] > 0 and op.shape[len(indices) - 1 :] == table[1:]


def rows_rule(op: Operation) -> Routine:
    def take(table: np.ndarray, indices: np.ndarray) -> np.ndarray:
        rows = indices[..., 0]
        if all(op.varies):
            points = _along(len(table), 0, rows.ndim)
            return table[points, np.clip(rows, 0, table.shape[1] - 1, dtype=int)]
        if op.varies[0] and has_points_fastest(table):
            return points_fastest(table, lambda x: x.take(rows, 0, mode="clip"))
        return np.asarray(table.take(rows, int(op.varies[0]), mode="clip"))

    return take


def gather_rule(op: Operation) -> Routine:
    flatten = op.reshaper((math.prod(op.shapes[0]),), 0)
    fills = op.params["mode"].name == "FILL_OR_DROP"

    def gather(operand: np.ndarray, positions: np.ndarray) -> np.ndarray:
        flat = flatten(operand)
        return _taken(op, _with_spare(flat, op.params["fill_value"]) if fills else flat, positions)

    return gather


def _sum_by_position(op: Operation) -> Routine:
    size = math.prod(op.shape)
    rank = len(op.shapes[2])
    is_short = op.varies[1:] == (False, True) and math.prod(op.shapes[2]) <= _FEW_UPDATES

    def one_by_one(positions: np.ndarray, updates: np.ndarray) -> np.ndarray:
        sums = np.zeros((size + 1, updates.shape[-1]))
        for position, update in zip(
            positions.flat, updates.reshape(positions.size, -1), strict=True
        ):
            sums[position] += update
        return sums[:size].reshape(*op.shape, updates.shape[-1])

    def scatter_add(operand: np.ndarray, positions: np.ndarray, updates: np.ndarray) -> np.ndarray:
        lead: Shape = ()
        if is_short and has_points_fastest(updates):
            return operand + points_fastest(updates, functools.partial(one_by_one, positions))
        if any(op.varies[1:]):
            lead = (updates if op.varies[2] else positions).shape[:1]
            positions = _offset(positions, lead[0], size + 1, rank)
            updates = updates if op.varies[2] else np.broadcast_to(updates, positions.shape)
        sums = np.bincount(positions.ravel(), updates.ravel(), math.prod(lead) * (size + 1))
        return operand + sums.reshape(*lead, size + 1)[..., :size].reshape(lead + op.shape)

    return scatter_add


def scatter_rule(write: Callable[..., object], op: Operation) -> Routine:
    """`write(flat, positions, updates)` changes a flat array in place."""
    size = math.prod(op.shape)

    def scatter(*operands: np.ndarray) -> np.ndarray:
        operand, positions, updates = op.alike(operands)
        lead = operand.shape[: op.lead]
        flat = np.ascontiguousarray(_with_spare(operand.reshape(*lead, size), 0))
        if lead:
            positions = _offset(positions, lead[0], size + 1, len(op.shapes[2]))
        write(flat.reshape(-1), positions.ravel(), updates.ravel())
        return flat[..., :size].reshape(operand.shape)

    return scatter


def scatter_set_rule(op: Operation) -> Routine:
    if op.params["update_jaxpr"] is not None and op.params["update_jaxpr"].eqns:
        raise UnsupportedError("a scatter that applies a function")
    return scatter_rule(np.put, op)


def scatter_add_rule(op: Operation) -> Routine:
    return _sum_by_position(op) if op.dtype == float else scatter_rule(np.add.at, op)


def _check_starts(op: Operation, first: int) -> None:
    if any(dtype.kind == "u" for dtype in op.dtypes[first:]):
        raise UnsupportedError("an unsigned start, which XLA may read as a signed one")


def _window(whole: Shape, shape: Shape, starts: Sequence[np.ndarray]) -> tuple[Any, ...]:
    """The index of a window of this shape that is the same for all points."""

    def span(start: np.ndarray, length: int, limit: int) -> slice:
        inside = min(max(int(start), 0), limit - length)
        return slice(inside, inside + length)

    return (..., *map(span, starts, shape, whole))


def _moving_window(whole: Shape, shape: Shape, starts: Sequence[np.ndarray]) -> np.ndarray:
    """The flat positions of a window of this shape, for each point."""
    positions = np.zeros((), int)
    for axis, (start, stride) in enumerate(zip(starts, _strides(whole), strict=True)):
        inside = np.clip(start.astype(int), 0, whole[axis] - shape[axis])
        places = inside.reshape(-1, *[1] * len(shape)) + _along(shape[axis], axis, len(shape))
        positions = positions + places * stride
    return positions


def read_window_rule(op: Operation) -> Routine:
    _check_starts(op, 1)
    whole = op.shapes[0]
    if not any(op.varies[1:]):
        return lambda x, *starts: x[_window(whole, op.shape, starts)]
    flatten = op.reshaper((math.prod(whole),), 0)
    return lambda x, *starts: _taken(op, flatten(x), _moving_window(whole, op.shape, starts))


def write_window_rule(op: Operation) -> Routine:
    _check_starts(op, 2)
    whole, shape = op.shapes[:2]

    def write(x: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
        result, update = op.alike((x, update, *starts))[:2]
        result = result.copy()
        if any(op.varies[2:]):
            positions = _moving_window(whole, shape, starts)
            result.put(_offset(positions, len(result), max(result[0].size, 1), len(shape)), update)
        else:
            result[_window(whole, shape, starts)] = update
        return result

    return write

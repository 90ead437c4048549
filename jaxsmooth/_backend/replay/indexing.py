"""Gather and scatter, through flat positions that are found once if the indices are constant."""

import math
from collections.abc import Sequence

import jax
import numpy as np

from jaxsmooth._backend.replay.operation import Operation, Routine, Shape, UnsupportedError


def _along(length: int, axis: int, rank: int) -> np.ndarray:
    return np.arange(length).reshape([-1 if i == axis else 1 for i in range(rank)])


def _positions(
    operand: Shape,
    shape: Shape,
    window_axes: Sequence[int],
    collapsed: Sequence[int],
    indexed: Sequence[int],
    clips: bool,
) -> Routine:
    """From XLA's indices to the operand's flat position for each entry of an array of `shape`.

    A window that is out of bounds is moved inside if it `clips`, and else points one past the end.
    """
    strides = np.array([math.prod(operand[i + 1 :]) for i in range(len(operand))], int)
    kept = [i for i in range(len(operand)) if i not in collapsed]
    pairs = list(zip(kept, window_axes, strict=True))
    last = np.array(operand, int) - 1
    last[kept] -= np.array([shape[axis] for axis in window_axes], int) - 1
    last = last[list(indexed)]
    steps = strides[list(indexed)]
    stretched = tuple(1 if axis in window_axes else n for axis, n in enumerate(shape))

    window = sum(_along(shape[axis], axis, len(shape)) * strides[i] for i, axis in pairs)

    def find(indices: np.ndarray, lead: Shape) -> np.ndarray:
        starts = np.minimum(np.maximum(indices, 0), last)
        origins = sum(starts[..., i] * step for i, step in enumerate(steps))
        flat = np.reshape(origins, lead + stretched) + window
        if not clips:
            outside = (starts != indices).any(-1).reshape(lead + stretched)
            flat = np.where(outside, math.prod(operand), flat)
        return flat

    return find


def flat_positions(op: Operation) -> Routine:
    """The first half of a gather or a scatter. Its one operand is the indices."""
    numbers = op.params["dimension_numbers"]
    operand = op.params["operand"]
    shape = op.shape
    if numbers.operand_batching_dims or not numbers[2]:
        raise UnsupportedError("a gather or scatter that is batched, or has no index")
    if 0 in operand:
        raise UnsupportedError("a gather or scatter in an empty array")
    if op.dtypes[0].kind != "i" or max(operand) > np.iinfo(op.dtypes[0]).max:
        raise UnsupportedError("indices that are unsigned, or too narrow for the operand")
    mode = op.params["mode"].name
    if mode not in ("CLIP", "FILL_OR_DROP", "PROMISE_IN_BOUNDS"):
        raise UnsupportedError(f"the mode {mode}")
    # If the promise is broken, XLA clips a gather but drops a scatter.
    gathers = isinstance(numbers, jax.lax.GatherDimensionNumbers)
    clips = mode == "CLIP" or (gathers and mode == "PROMISE_IN_BOUNDS")
    window_axes, collapsed, indexed = numbers[:3]
    find = _positions(operand, shape, window_axes, collapsed, indexed, clips)

    def positions(indices: np.ndarray) -> np.ndarray:
        if op.lead and (indices == indices[0]).all():  # as is usual
            return np.broadcast_to(find(indices[0], ()), (len(indices), *shape))
        return find(indices, indices.shape[: op.lead])

    return positions


def _offset(positions: np.ndarray, count: int, size: int, rank: int) -> np.ndarray:
    """Positions in `count` arrays of this size, laid end to end."""
    return positions + np.arange(0, count * size, size).reshape(-1, *[1] * rank)


def gather_rule(op: Operation) -> Routine:
    size = math.prod(op.shapes[0])
    rank = len(op.shape)
    flatten = op.reshaper((size,), 0)
    fills = op.params["mode"].name == "FILL_OR_DROP"

    def gather(operand: np.ndarray, positions: np.ndarray) -> np.ndarray:
        flat = flatten(operand)
        if fills:
            filler = np.full((*flat.shape[:-1], 1), op.params["fill_value"], flat.dtype)
            flat = np.concatenate([flat, filler], axis=-1)
        if all(op.varies):
            return flat.take(_offset(positions, len(flat), flat.shape[1], rank))
        return flat.take(positions, axis=-1)

    return gather


def scatter_add_rule(op: Operation) -> Routine:
    if op.dtype != float:
        raise UnsupportedError("a scatter in another type than float64")
    size = math.prod(op.shape)
    rank = len(op.shapes[2])

    def scatter_add(operand: np.ndarray, positions: np.ndarray, updates: np.ndarray) -> np.ndarray:
        lead: Shape = ()
        if any(op.varies[1:]):
            lead = (updates if op.varies[2] else positions).shape[:1]
            positions = _offset(positions, lead[0], size + 1, rank)
            updates = updates if op.varies[2] else np.broadcast_to(updates, positions.shape)
        sums = np.bincount(positions.ravel(), updates.ravel(), math.prod(lead) * (size + 1))
        return operand + sums.reshape(*lead, size + 1)[..., :size].reshape(lead + op.shape)

    return scatter_add

"""One step of a trace, as the rules see it."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

Shape: TypeAlias = tuple[int, ...]
Routine: TypeAlias = Callable[..., Any]  # does one step, on NumPy arrays

# In others, such as float16 and complex numbers, XLA and NumPy round or compare differently.
PLAIN_DTYPES = set(map(np.dtype, "bool i1 i2 i4 i8 u1 u2 u4 u8 f4 f8".split()))  # noqa: SIM905


class UnsupportedError(Exception):
    """The trace holds something that NumPy is not taught to do."""


class Operation(NamedTuple):
    """A JAX primitive at known sizes.

    An operand that `varies` with the point has a leading axis of points, which its shape here
    leaves out. The result has one if any operand does.
    """

    params: Mapping[str, Any]
    shapes: tuple[Shape, ...]
    dtypes: tuple[np.dtype, ...]
    varies: tuple[bool, ...]
    shape: Shape
    dtype: np.dtype
    crowded: bool = False  # whether there are hundreds of points, and not a few

    @property
    def lead(self) -> int:
        """How many axes come before the result's own."""
        return int(any(self.varies))

    def reshaper(self, shape: Shape, operand: int | None = None) -> Routine:
        """A function that gives the result, or an operand, this shape."""
        return reshaper(shape, any(self.varies) if operand is None else self.varies[operand])

    def alike(self, operands: tuple[np.ndarray, ...]) -> list[np.ndarray]:
        """The operands, all with an axis of points if one has it."""
        pairs = list(zip(operands, self.varies, strict=False))
        lead = next((x.shape[:1] for x, varies in pairs if varies), ())
        return [x if varies or not lead else broadcast(x, lead + x.shape) for x, varies in pairs]


def reshaper(shape: Shape, varies: bool) -> Routine:
    """A function that gives an array this shape, after its axis of points if it `varies`."""
    if varies:
        return lambda x: x.reshape(len(x), *shape)
    return lambda x: x.reshape(shape)


def broadcast(x: np.ndarray, shape: Shape) -> np.ndarray:
    """`np.broadcast_to`, which for a small array is slower than a copy."""
    if x.size > 512 or (len(shape) > 1 and shape[-1] * shape[-2] > 512):
        return np.broadcast_to(x, shape)
    full = np.empty(shape, x.dtype)
    full[...] = x
    return full


def has_points_fastest(x: np.ndarray) -> bool:
    """Whether the points of an array are its fastest axis in memory.

    Arithmetic on small arrays is then several times quicker, and NumPy passes that order on.
    """
    return x.ndim > 1 and x.strides[0] == x.itemsize < max(x.strides)


def points_fastest(x: Any, change: Routine = np.ascontiguousarray) -> np.ndarray:
    """The array in that order, or a `change` of it that takes the points as the last axis."""
    changed = change(x.transpose(*range(1, x.ndim), 0))
    return changed.transpose(-1, *range(changed.ndim - 1))


def count_points(operands: Sequence[np.ndarray], varies: Sequence[bool]) -> int:
    """The length of the leading axis of the operands that vary, or 1 if none does."""
    return len(operands[varies.index(True)]) if any(varies) else 1


def at_each_point(value: np.ndarray, shape: Shape, count: int) -> np.ndarray:
    """A value of this shape, repeated for so many points unless it has their axis already."""
    return np.broadcast_to(value, (count, *shape)) if value.ndim == len(shape) else value

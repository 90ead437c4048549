"""The relative covariance factor L on the dense columns.

It is diagonal, but for the small blocks of crossed effects that are correlated.
"""

from typing import Annotated, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.linalg import transpose
from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.types import Array

_Pair: TypeAlias = tuple[Array, Array]


class Factor(NamedTuple):
    """`L = B diag(diagonal)`. B is the identity but for `blocks`, where the diagonal is 1."""

    diagonal: Annotated[Array, "_"]
    blocks: tuple[Annotated[Array, "groups width width"], ...]
    starts: tuple[int, ...]  # the first column of each stack of blocks

    def _mixed(self, matrix: Array, axis: int, transposed: bool = False) -> Array:
        """`B' matrix` along axis 0, or `matrix B` along axis 1. B' may stand in for B."""
        if not self.blocks:
            return matrix
        xp = namespace(self.blocks, matrix)
        stacks = list(zip(self.starts, self.blocks, strict=True))
        edges = [edge for start, b in stacks for edge in (start, start + len(b) * b.shape[1])]
        parts = list(xp.split(matrix, edges, axis))
        for i, block in enumerate(self.blocks):
            part = parts[2 * i + 1].swapaxes(0, axis)
            left = block if transposed else transpose(block)
            mixed = left @ part.reshape(*block.shape[:2], part.shape[1])
            parts[2 * i + 1] = mixed.reshape(part.shape).swapaxes(0, axis)
        return xp.concatenate(parts, axis)

    def around_blocks(self, matrix: Array) -> Array:
        """`B' matrix B`."""
        return self._mixed(self._mixed(matrix, 0), 1)

    def after(self, matrix: Array) -> Array:
        """`matrix L`."""
        return self._mixed(matrix, 1) * self.diagonal

    def times(self, vector: Array) -> Array:
        """`L vector`."""
        scaled = self.diagonal * vector
        return self._mixed(scaled[:, None], 0, True)[:, 0] if self.blocks else scaled


@jax.custom_jvp
def _held(diagonal: Array, norms: Array) -> _Pair:
    ones = namespace(diagonal).ones_like(diagonal)
    if is_recording():
        return diagonal, ones
    # `vmap` must batch each result whenever it batches its tangent, which reads both arguments.
    either = diagonal > norms
    return jax.lax.select(either, diagonal, diagonal), jax.lax.select(either, ones, ones)


@_held.defjvp
def _(primals: _Pair, tangents: _Pair) -> tuple[_Pair, _Pair]:
    diagonal, norms = primals
    change, _ = tangents
    held, shrink = _held(diagonal, norms)
    large = diagonal * diagonal * norms > 1
    moved = jax.lax.select(large, change, jax.lax.full_like(diagonal, 0))
    divisor = jax.lax.select(large, diagonal, jax.lax.full_like(diagonal, 1))
    return (held, shrink), (change - moved, moved * (-shrink / divisor))


def hold_large(diagonal: Array, norms: Array) -> _Pair:
    """K, which is a diagonal L with its large entries as constants, and K / L.

    For any diagonal K, `L' C L + I` is congruent to `K' C K + (K / L)^2`. With K held at L both
    have the same value. But the rate of the elimination has a rounding error in proportion to `L^2
    C`, which the derivative of the first multiplies by `L^2 C` again. At a large variance it drowns
    the gradient.
    `norms` is the diagonal of C.
    """
    if namespace(diagonal, norms) is np:
        return diagonal, np.ones(len(diagonal))
    return _held(diagonal, norms)

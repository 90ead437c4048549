"""Cheaper systems with the same criterion, for a search that evaluates it many times."""

import dataclasses
from typing import NamedTuple

import numpy as np

from jaxsmooth._arrays import Array, namespace
from jaxsmooth._engine.design import Design
from jaxsmooth._engine.moments import Moments
from jaxsmooth._engine.system import Level, System, piece_grams
from jaxsmooth._linalg import eigh

_POOL_CELLS = 20_000_000  # most entries in pooled outer products
_OUTER_SIZE = 24  # up to this many dense columns, the spectral form keeps its outer products


class Rotation(NamedTuple):
    """What leads from the spectral form back to the dense coefficients."""

    vectors: Array
    projection: Array  # unpenalised columns x (other dense columns and y)

    def restore(self, smooth: Array, effects: Array, scale: Array) -> Array:
        xp = namespace(self, smooth)
        shrunk = xp.concatenate([self.vectors @ smooth[:, 0], effects])
        free = self.projection[:, -1] * scale**0.5 - self.projection[:, :-1] @ shrunk
        return xp.concatenate([shrunk, free])


def spectral(design: Design, moments: Moments, system: System) -> tuple[System, Rotation]:
    """Form (2.7): with the unpenalised columns projected out, the one smooth is diagonalised.

    It then takes the place of the block diagonal effect. Its derivative in the data is not defined.
    """
    xp = namespace(system)
    q, first = design.n_penalized, design.first_free
    inverted, log_det = moments.free_inverse, moments.free_log_det
    # The columns of the effects and y, which stay dense.
    dense = xp.concatenate([system.corner[:, q:first], system.corner[:, -1:]], axis=1)
    projection = inverted @ xp.concatenate([moments.gram[first:, :q], dense[first:-1]], axis=1)
    dense = dense - system.corner[:, first:-1] @ projection[:, q:]
    values, vectors = eigh(piece_grams(design, moments)[0])  # free of y, so a batch shares it
    rest, kept = vectors.T @ dense[:q], np.r_[q:first, design.n_dense]
    outer = None
    if rest.shape[1] <= _OUTER_SIZE:
        outer = (rest[:, :, None] * rest[:, None]).reshape(q, -1)
    own = xp.maximum(values, 0.0)[:, None, None]
    level = Level(own, rest[:, None], np.full((1, 1, 1), 2), outer=outer)
    index = system.index[kept]
    reduced = dataclasses.replace(
        system,
        corner=xp.concatenate([dense[q:first], dense[-1:]]),
        index=index if index.ndim == 1 else index[:, kept],
        penalized=system.penalized[kept],
        levels=(level,),
        base=system.base._replace(edf=system.base.rank, log_det=system.base.log_det + log_det),
    )
    return reduced, Rotation(vectors, projection)


class Reduced(NamedTuple):
    """The cheapest form of a system, and the way back from it if it is spectral."""

    system: System
    rotation: Rotation | None = None


def cheapest(design: Design, moments: Moments, system: System) -> Reduced:
    if design.spectral:
        return Reduced(*spectral(design, moments, system))
    return Reduced(pooled(system) if namespace(system) is np else system)


def pooled(system: System) -> System:
    """The system with equal groups merged, where that saves work. For NumPy arrays only."""
    if len(system.levels) != 1:
        return system
    (level,) = system.levels
    assert level.rest is not None
    groups, width, size = level.rest.shape
    index = np.broadcast_to(level.places, level.own.shape)
    keys = np.column_stack([level.own.reshape(groups, -1), index[:, 0, 0]])
    order = np.lexsort(keys.T)
    edges = np.flatnonzero(np.r_[True, np.diff(keys[order], axis=0).any(1), True])
    pools = len(edges) - 1
    if 4 * pools * width > groups or pools * (width * size) ** 2 > _POOL_CELLS:
        return system
    outer = np.empty((pools, width, width, size, size))
    for pool in range(pools):
        rows = level.rest[order[edges[pool] : edges[pool + 1]]].reshape(-1, width * size)
        outer[pool] = (rows.T @ rows).reshape(width, size, width, size).swapaxes(1, 2)
    first = order[edges[:-1]]
    count, outer = np.diff(edges) * 1.0, outer.reshape(-1, size * size)
    merged = Level(level.own[first], None, index[first], None, count, outer)
    return dataclasses.replace(system, levels=(merged,))


def _bucket(size: int, least: int) -> int:
    """The next size with at most two significant bits."""
    step = max(1 << max(size.bit_length() - 2, 0), least)
    return -(-size // step) * step


def _grown(array: Array, before: tuple[int, ...], after: int) -> Array:
    """`array` with zeros after its first axis and before its last ones."""
    if array is None:
        return None
    before = (0,) * (array.ndim - 1 - len(before)) + before
    grown = np.zeros(np.add(array.shape, (after, *before)), array.dtype)
    grown[(slice(len(array)), *(slice(count, None) for count in before))] = array
    return grown


def padded(system: System) -> System:
    """The system with empty columns and groups added, so that like models share one compile."""
    size = len(system.corner)
    if size > 256 or len(system.levels) > 1:
        return system
    extra = -size % 8 if size > 1 else 0
    levels = []
    for level in system.levels:
        groups, width = level.own.shape[:2]
        more = (_bucket(groups, 32) if groups < 4096 else groups) - groups
        outer = level.outer
        if outer is not None:
            outer = _grown(outer.reshape(-1, size, size), (extra, extra), more * width * width)
            outer = outer.reshape(len(outer), -1)
        rest = _grown(level.rest, (extra,), more) if outer is None else None
        index = _grown(np.broadcast_to(level.places, level.own.shape), (), more)
        own, count = _grown(level.own, (), more), _grown(level.members, (), more)
        levels.append(Level(own, rest, index, None, count, outer))
    return dataclasses.replace(
        system,
        corner=np.pad(system.corner, (extra, 0)),
        index=np.pad(system.index, (extra, 0)),
        penalized=np.pad(system.penalized, (extra, 0), constant_values=1.0),
        levels=tuple(levels),
    )

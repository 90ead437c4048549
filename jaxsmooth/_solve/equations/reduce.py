"""Cheaper systems with the same criterion, for a search that evaluates it many times."""

import dataclasses
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design
from jaxsmooth._model.params import FIRST_PARAM
from jaxsmooth._solve.criteria import ML, Criterion
from jaxsmooth._solve.equations.system import DiagonalBlock, System, build_system
from jaxsmooth._solve.products.cross_products import CrossProducts
from jaxsmooth._solve.products.spectrum import Spectrum, piece_spectrum

_POOL_CELLS = 20_000_000  # most entries in pooled outer products
_FEW = 128  # so few groups are not worth pooling
_OUTER_SIZE = 24  # up to this many dense columns, a traced spectral form keeps its outer products


class Rotation(NamedTuple):
    """What leads from the spectral form back to the dense coefficients."""

    spectrum: Spectrum
    projection: Annotated[Array, "free _"]  # of the other dense columns and y, on the free ones

    def restore(self, smooth: Array, effects: Array, scale: Array) -> Array:
        xp = namespace(self, smooth)
        assert self.spectrum.vectors is not None
        shrunk = xp.concatenate([self.spectrum.vectors @ smooth[:, 0], effects])
        free = self.projection[:, -1] * scale**0.5 - self.projection[:, :-1] @ shrunk
        return xp.concatenate([shrunk, free])


def _spectral(
    design: Design, cross_products: CrossProducts, system: System
) -> tuple[System, Rotation]:
    """Form (2.7): with the unpenalised columns projected out, the one smooth is diagonalised.

    It then takes the place of the block diagonal effect. Its derivative in the data is not defined.
    """
    xp = namespace(system)
    q, first = design.n_penalized, design.first_unpenalized
    inverted, log_det = cross_products.unpenalized_inverse, cross_products.unpenalized_log_det
    # The columns of the effects and y, which stay dense.
    dense = xp.concatenate([system.dense_block[:, q:first], system.dense_block[:, -1:]], axis=1)
    projection = inverted @ xp.concatenate(
        [cross_products.gram[first:, :q], dense[first:-1]], axis=1
    )
    dense = dense - system.dense_block[:, first:-1] @ projection[:, q:]
    spectrum = piece_spectrum(
        design, cross_products, 0, with_vectors=True
    )  # a batch of y shares it
    values, _, vectors = spectrum
    assert vectors is not None
    rest, kept = vectors.T @ dense[:q], np.r_[q:first, design.n_dense]
    outer = None
    if xp is not np and rest.shape[1] <= _OUTER_SIZE:
        outer = (rest[:, :, None] * rest[:, None]).reshape(q, -1)
    own = xp.maximum(values, 0.0)[:, None, None]
    diagonal_block = DiagonalBlock(own, np.full((1, 1, 1), FIRST_PARAM), rest[:, None], outer=outer)
    reduced = dataclasses.replace(
        system,
        dense_block=xp.concatenate([dense[q:first], dense[-1:]]),
        places=system.places[kept],
        starts=tuple(start - q for start in system.starts),
        response=system.response[kept],
        penalized=system.penalized[kept],
        diagonal_blocks=(diagonal_block,),
        base=system.base._replace(edf=system.base.rank, log_det=system.base.log_det + log_det),
    )
    return reduced, Rotation(spectrum, projection)


class Forms(NamedTuple):
    """A system, a cheaper form of it, and the way back from that if it is spectral."""

    whole: System
    reduced: System | None = None
    rotation: Rotation | None = None

    @property
    def cheapest(self) -> System:
        return self.reduced or self.whole


def cheap_forms(design: Design, cross_products: CrossProducts, criterion: Criterion) -> Forms:
    """The system with every shortcut that applies. Derivatives in the data must do without."""
    system = build_system(design, cross_products)
    if design.spectral and not isinstance(criterion, ML):  # which needs the free columns
        return Forms(system, *_spectral(design, cross_products, system))
    if system.diagonal_blocks and system.diagonal_blocks[0].sparse is not None:
        return Forms(system, _paired(system))
    return pooled_forms(system)


def pooled_forms(system: System) -> Forms:
    return Forms(system, _pooled(system) if namespace(system) is np else None)


class Pools(NamedTuple):
    order: Annotated[np.ndarray, "groups"]  # the groups, pool by pool
    edges: Annotated[np.ndarray, "pools+1"]

    @property
    def first(self) -> np.ndarray:
        return self.order[self.edges[:-1]]


def find_pools(diagonal_block: DiagonalBlock, *others: Array) -> Pools:
    """The sets of groups that have the same gain, whatever the roots, and the same `others`."""
    places = np.broadcast_to(diagonal_block.places, diagonal_block.gram.shape)
    blocks = [own for own in (diagonal_block.gram, diagonal_block.turn, *others) if own is not None]
    keys = np.column_stack([*(own.reshape(len(places), -1) for own in blocks), places[:, 0, 0]])
    order = np.lexsort(keys.T)
    return Pools(order, np.flatnonzero(np.r_[True, np.diff(keys[order], axis=0).any(1), True]))


def _paired(system: System) -> System:
    """The system with a sparse first tier made ready for a search."""
    diagonal_block, *others = system.diagonal_blocks
    assert diagonal_block.sparse is not None
    pools, pool = find_pools(diagonal_block), np.empty(len(diagonal_block.gram), int)
    pool[pools.order] = np.repeat(np.arange(len(pools.first)), np.diff(pools.edges))
    diagonal_block = diagonal_block._replace(sparse=diagonal_block.sparse.paired(pool, pools.first))
    return dataclasses.replace(system, diagonal_blocks=(diagonal_block, *others))


def _pooled(system: System) -> System:
    """The system with equal groups merged, where that saves work. For NumPy arrays only."""
    if len(system.diagonal_blocks) != 1:
        return system
    (diagonal_block,) = system.diagonal_blocks
    if diagonal_block.rest is None or len(diagonal_block.rest) <= _FEW:
        return system
    groups, width, size = diagonal_block.rest.shape
    order, edges = pools = find_pools(diagonal_block)
    count = len(edges) - 1
    if 4 * count * width > groups or count * (width * size) ** 2 > _POOL_CELLS:
        return system
    outer = np.empty((count, width, width, size, size))
    for pool in range(count):
        rows = diagonal_block.rest[order[edges[pool] : edges[pool + 1]]].reshape(-1, width * size)
        outer[pool] = (rows.T @ rows).reshape(width, size, width, size).swapaxes(1, 2)
    places = (
        diagonal_block.places
        if len(diagonal_block.places) == 1
        else diagonal_block.places[pools.first]
    )
    counts, flat = np.diff(edges) * 1.0, outer.reshape(-1, size * size)
    turn = None if diagonal_block.turn is None else diagonal_block.turn[pools.first]
    merged = DiagonalBlock(
        diagonal_block.gram[pools.first], places, multiplicity=counts, outer=flat, turn=turn
    )
    return dataclasses.replace(system, diagonal_blocks=(merged,))

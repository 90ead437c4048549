"""Cheaper systems with the same criterion, for a search that evaluates it many times.

A lone smooth is diagonalised, which is the *spectral* form, after (2.7). Otherwise groups with
equal blocks are pooled, as `pools.py` describes.
"""

import dataclasses
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design
from jaxsmooth._model.params import FIRST_PARAM
from jaxsmooth._solve.criteria import ML, Criterion
from jaxsmooth._solve.equations.pools import find_pools, pooled
from jaxsmooth._solve.equations.system import DiagonalBlock, System, build_system
from jaxsmooth._solve.products.cross_products import CrossProducts
from jaxsmooth._solve.products.equal_groups import FEW_GROUPS
from jaxsmooth._solve.products.spectrum import Spectrum, piece_spectrum

_POOL_CELLS = 20_000_000  # most entries in pooled outer products
_OUTER_SIZE = 24  # up to this many dense columns, a traced spectral form keeps its outer products


class Rotation(NamedTuple):
    """What leads from the spectral form back to the dense coefficients."""

    spectrum: Spectrum
    # The regression of the other dense columns and y on the unpenalised ones.
    projection: Annotated[Array, "unpenalized _"]

    def restore(self, smooth: Array, effects: Array, scale: Array) -> Array:
        xp = namespace(self, smooth)
        assert self.spectrum.vectors is not None
        penalized = xp.concatenate([self.spectrum.vectors @ smooth[:, 0], effects])
        unpenalized = self.projection[:, -1] * scale**0.5 - self.projection[:, :-1] @ penalized
        return xp.concatenate([penalized, unpenalized])


def _spectral(
    design: Design, cross_products: CrossProducts, system: System
) -> tuple[System, Rotation]:
    """Form (2.7): with the unpenalised columns projected out, the one smooth is diagonalised.

    It then takes the place of a diagonal block. Its derivative in the data is not defined.
    """
    xp = namespace(system)
    q = design.n_penalized
    first = design.first_unpenalized
    # The columns of the effects and y stay dense.
    dense = xp.concatenate([system.dense_block[:, q:first], system.dense_block[:, -1:]], axis=1)
    overlaps = xp.concatenate([cross_products.gram[first:, :q], dense[first:-1]], axis=1)
    projection = cross_products.unpenalized_inverse @ overlaps
    dense = dense - system.dense_block[:, first:-1] @ projection[:, q:]
    # The spectrum does not depend on y, so a batch of responses shares it.
    spectrum = piece_spectrum(design, cross_products, 0, with_vectors=True)
    assert spectrum.vectors is not None
    rest = spectrum.vectors.T @ dense[:q]
    outer = None
    if xp is not np and not is_recording() and rest.shape[1] <= _OUTER_SIZE:
        outer = (rest[:, :, None] * rest[:, None]).reshape(q, -1)
    smooth = DiagonalBlock(
        gram=xp.maximum(spectrum.values, 0.0)[:, None, None],
        places=np.full((1, 1, 1), FIRST_PARAM),
        rest=rest[:, None],
        outer=outer,
    )
    kept = np.r_[q:first, design.n_dense]
    log_det = system.base.log_det + cross_products.unpenalized_log_det
    reduced = dataclasses.replace(
        system,
        dense_block=xp.concatenate([dense[q:first], dense[-1:]]),
        places=system.places[kept],
        starts=tuple(start - q for start in system.starts),
        response=system.response[kept],
        penalized=system.penalized[kept],
        diagonal_blocks=(smooth,),
        base=system.base._replace(edf=system.base.rank, log_det=log_det),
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
    if design.spectral and not isinstance(criterion, ML):  # ML needs the unpenalised columns
        return Forms(system, *_spectral(design, cross_products, system))
    if system.diagonal_blocks and system.diagonal_blocks[0].sparse is not None:
        finest, *coarser = system.diagonal_blocks
        assert finest.sparse is not None
        pools = find_pools(finest)
        finest = finest._replace(sparse=finest.sparse.paired(pools.of_groups(), pools.first))
        return Forms(system, dataclasses.replace(system, diagonal_blocks=(finest, *coarser)))
    return pooled_forms(system)


def pooled_forms(system: System) -> Forms:
    """The system with its pooled form. A trace has one only if it is that of a batch on the host.

    In a batch arithmetic outweighs the calls, so pooling pays however few the groups are.
    """

    def most_pools(groups: int, width: int, size: int) -> float:
        if is_recording():
            return 2 * groups / (width * size)
        if groups <= FEW_GROUPS:
            return 0
        return min(groups / (4 * width), _POOL_CELLS / (width * size) ** 2)

    if namespace(system) is not np and not is_recording():
        return Forms(system)
    return Forms(system, pooled(system, most_pools))

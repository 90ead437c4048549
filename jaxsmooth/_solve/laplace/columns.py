"""The columns of all rows, kept for the many passes that a family's search makes."""

import dataclasses
import itertools
from collections.abc import Iterator, Sequence
from typing import Annotated, NamedTuple, TypeAlias, cast

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.bands import Band, add_cross, read_cross
from jaxsmooth._backend.compile import quick_jit
from jaxsmooth._backend.host.devices import Devices, chosen_devices, fetched
from jaxsmooth._backend.memory import check_bytes
from jaxsmooth._backend.progress import tick
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, Rows, spans
from jaxsmooth._solve.products.chunks import chunk_size, fold, weighted_rows
from jaxsmooth._solve.products.collect import dense_blocks
from jaxsmooth._solve.products.cross_products import GroupSums

_HOST_CELLS, _TRACED_CELLS = 30_000, 1_000_000  # with more rows times columns, bands pay
_ROWS = 16_384  # so many keep a chunk's products in the cache
_ROW_ARRAYS = 40  # numbers for each row that are alive at once in a search

_Products: TypeAlias = dict[tuple[int, int], Array]  # by their two blocks


class Sums(NamedTuple):
    """`X' diag(weights) X` and `X' pulls`, in the shapes of `Moments`."""

    gram: Annotated[Array, "dense dense"]
    xy: Annotated[Array, "dense"]
    diagonal_blocks: tuple[GroupSums, ...]


def _side(values: Array) -> Band:
    return Band(values[:, None])


@pytree
class Columns:
    """Blocks of columns: the dense ones, then one for each tier. Each is `band @ transform`.

    On NumPy the bands come in chunks of rows. A trace has one, and cuts it for the products.
    """

    chunks: tuple[tuple[Band, ...], ...]
    transforms: tuple[Array | None, ...]
    sizes: tuple[int, ...] = static()  # the columns of each band
    widths: tuple[int, ...] = static()  # of the tiers

    @property
    def _count(self) -> int:
        """Of dense blocks."""
        return len(self.sizes) - len(self.widths)

    @property
    def _spans(self) -> list[slice]:
        own = zip(self.sizes[: self._count], self.transforms, strict=False)
        return spans([size if turn is None else turn.shape[1] for size, turn in own])

    def _by_chunk(self) -> Iterator[tuple[slice, tuple[Band, ...]]]:
        tick()
        return zip(spans([len(own[0].values) for own in self.chunks]), self.chunks, strict=True)

    def _raw(self, block: int, own: Array) -> Array:
        """From the block's columns to its band's, along the first axis."""
        transform = self.transforms[block]
        return own if transform is None else transform @ own

    def _turned(self, block: int, own: Array) -> Array:
        transform = self.transforms[block]
        return own if transform is None else transform.T @ own

    def times(self, dense: Array, diagonal_blocks: Sequence[Array]) -> Annotated[Array, "rows"]:
        parts = [dense[span] for span in self._spans] + [own.ravel() for own in diagonal_blocks]
        parts = [self._raw(i, part) for i, part in enumerate(parts)]
        values = [sum(map(Band.times, bands, parts)) for _, bands in self._by_chunk()]
        return namespace(values).concatenate(values)

    def pulled(self, pulls: Array, block: int) -> Array:
        """`X' pulls` of one block."""
        total = namespace(self, pulls).zeros((self.sizes[block], 1))
        for rows, bands in self._by_chunk():
            total = add_cross(total, bands[block], _side(pulls[rows]))
        return self._turned(block, total[:, 0])

    def pulled_dense(self, pulls: Array) -> Annotated[Array, "dense"]:
        parts = [self.pulled(pulls, block) for block in range(self._count)]
        return namespace(parts).concatenate(parts)

    def pulled_tier(self, pulls: Array, diagonal_block: int) -> Annotated[Array, "groups width"]:
        return self.pulled(pulls, self._count + diagonal_block).reshape(
            -1, self.widths[diagonal_block]
        )

    def _pairs(self) -> list[tuple[int, int]]:
        """The blocks whose products are needed. A tier comes first, and the finer of two."""
        dense, diagonal_blocks = range(self._count), range(self._count, len(self.sizes))
        return [
            *itertools.combinations_with_replacement(dense, 2),
            *itertools.product(diagonal_blocks, dense),
            *itertools.combinations_with_replacement(diagonal_blocks, 2),
        ]

    def _right(self, bands: tuple[Band, ...], block: int) -> Band:
        """A group meets only one group of a coarser tier, so that needs no start."""
        return bands[block] if block < self._count else Band(bands[block].values)

    def _products(self, weights: Array) -> _Products:
        xp, sizes = namespace(self, weights), self.sizes[: self._count] + self.widths
        totals = {(i, j): xp.zeros((self.sizes[i], sizes[j])) for i, j in self._pairs()}
        first = self.chunks[0]
        halved = [(i, i) for i in range(self._count) if xp is np and first[i].start is not None]

        def add(totals: _Products, rows: Rows) -> _Products:
            """The inputs of these rows are their bands."""
            bands = cast(tuple[Band, ...], rows.inputs)
            lefts = [Band(weighted_rows(band.values, rows.weights), band.start) for band in bands]
            return {
                (i, j): add_cross(total, lefts[i], self._right(bands, j), (i, j) in halved)
                for (i, j), total in totals.items()
            }

        banded = max((band.values.shape[1] for band in first if band.start is not None), default=1)
        size = chunk_size(banded * max(band.values.shape[1] for band in first))
        for span, bands in self._by_chunk():
            rows = Rows(cast(tuple[Array, ...], bands), (), weights[span], weights[span])
            totals = add(totals, rows) if xp is np else fold(add, totals, rows, size)
        for pair in halved:
            totals[pair] = totals[pair] + np.triu(totals[pair], 1).T
        return {(i, j): self._turned(i, self._turned(j, own.T).T) for (i, j), own in totals.items()}

    def sums(self, weights: Array, pulls: Array | None = None) -> Sums:
        """Without `pulls`, they are zero."""
        xp, found = namespace(self, weights, pulls), self._products(weights)
        dense, diagonal_blocks = range(self._count), []
        gram = xp.block([[found[i, j] if i <= j else found[j, i].T for j in dense] for i in dense])
        for diagonal_block, width in enumerate(self.widths):
            i = self._count + diagonal_block
            shape = self.sizes[i] // width, width
            own, cross = (
                xp.concatenate([found[i, j] for j in others], axis=1).reshape(*shape, -1)
                for others in (range(i, len(self.sizes)), dense)
            )
            zy = xp.zeros(shape) if pulls is None else self.pulled_tier(pulls, diagonal_block)
            diagonal_blocks.append(GroupSums(own, cross, zy))
        xy = xp.zeros(len(gram)) if pulls is None else self.pulled_dense(pulls)
        return Sums(gram, xy, tuple(diagonal_blocks))

    def quadratic(self, forms: Sums) -> Annotated[np.ndarray, "rows"]:
        """The transpose of `sums` as a map of the weights: each row's products, times `forms`."""
        count, places, matrices = self._count, self._spans, {}
        for i, j in self._pairs():
            if i < count:
                own = forms.gram[places[i], places[j]] + forms.gram[places[j], places[i]].T
                own = own / 2 if i == j else own
            elif j < count:
                own = forms.diagonal_blocks[i - count].cross[:, :, places[j]]
            else:
                own = forms.diagonal_blocks[i - count].gram[
                    :, :, spans(self.widths[i - count :])[j - i]
                ]
            own = self._raw(i, self._raw(j, own.reshape(-1, own.shape[-1]).T).T)
            matrices[i, j] = np.ascontiguousarray(own)
        return np.concatenate(
            [
                sum(
                    read_cross(own, bands[i], self._right(bands, j), i == j < count)
                    for (i, j), own in matrices.items()
                )
                for _, bands in self._by_chunk()
            ]
        )


def _columns_of(design: Design, rows: Rows) -> Columns:
    host, n = namespace(design, rows) is np, len(rows.y)
    banded = n * design.n_dense > (_HOST_CELLS if host else _TRACED_CELLS)
    chain = [design.groupings[i] for i in design.nested]
    step, chunks = min(_ROWS, chunk_size(design.n_dense // 4)) if host else n, []
    for first in range(0, n, step):
        some = jax.tree.map(lambda leaf, at=first: leaf[at : at + step], rows) if step < n else rows
        blocks = dense_blocks(design, some, banded, False)
        bands = [block.band for block in blocks]
        bands += [g.band(some.groups[i]) for g, i in zip(chain, design.nested, strict=True)]
        if host and not first:
            width = sum(band.values.shape[1] + 1 for band in bands)
            check_bytes(
                8.0 * n * (width + _ROW_ARRAYS), "With a family, the columns of every row are kept."
            )
        if host:  # each column side by side in memory
            bands = [Band(np.asfortranarray(band.values), band.start) for band in bands]
        chunks.append(tuple(bands))
    return Columns(
        tuple(chunks),
        (*(block.transform for block in blocks), *[None] * len(chain)),
        (*(block.n_columns for block in blocks), *(g.size for g in chain)),
        tuple(g.width for g in chain),
    )


_compiled_columns, _compiled_sums = quick_jit(_columns_of), quick_jit(Columns.sums)


@dataclasses.dataclass(frozen=True, eq=False)
class ShardedColumns:
    """The rows of a NumPy problem and their columns, on devices. To a pytree they are one leaf."""

    devices: Devices
    rows: Rows
    columns: Columns

    def sums(self, weights: Array, pulls: Array | None = None) -> Sums:
        tick()
        sides = weights, 0 * weights if pulls is None else pulls  # so one program serves
        return fetched(_compiled_sums(self.columns, *self.devices.shard(sides, zeros=True)))


def make_columns(design: Design, rows: Rows) -> Columns | ShardedColumns:
    devices = chosen_devices()
    if devices is None or namespace(design, rows) is not np:
        return _columns_of(design, rows)
    rows = rows.shard(devices)
    return ShardedColumns(devices, rows, _compiled_columns(design, rows))

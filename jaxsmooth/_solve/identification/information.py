"""The information about the variances, from the moments.

With the unpenalised columns projected out, y has covariance `sum(gamma_j V_j)`. Each V_j belongs to
the noise, an entry of an effect's covariance, or a piece. Where only the noise is present the
information is `tr(V_j V_k) / 2`. At any other point it is less, and has the same null space.
"""

import itertools
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, row_products, segment_sum
from jaxsmooth._backend.linalg import diagonal_of
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design, piece_spans
from jaxsmooth._model.effects.grouping import Grouping
from jaxsmooth._solve.products.cross_products import CrossProducts
from jaxsmooth._solve.products.sparse import SparseProducts


class Information(NamedTuple):
    """The noise comes first, then the `components` of each effect class by class, then pieces."""

    products: Annotated[Array, "components components"]  # tr(V_j V_k)
    traces: Annotated[Array, "components"]
    raw_squares: Annotated[Array, "components"]  # tr(V_j V_j) and tr(V_j) before the projection
    raw_traces: Annotated[Array, "components"]


def components(grouping: Grouping) -> Annotated[np.ndarray, "components width width"]:
    """Where each variance or covariance of a class stands. A user's own Sigma has none."""
    width = grouping.width
    if grouping.penalty is not None:
        return np.zeros((0, width, width), bool)
    if grouping.structure == "shared":
        return np.eye(width, dtype=bool)[None]
    rows, columns = np.tril_indices(width) if grouping.correlated else np.diag_indices(width)
    places, own = np.zeros((len(rows), width, width), bool), np.arange(len(rows))
    places[own, rows, columns] = places[own, columns, rows] = True
    return places


def rival_pieces(design: Design) -> list[int]:
    """The pieces with columns enough to mimic some effect."""
    least = min(grouping.size for grouping in design.groupings) - len(design.unpenalized_parts)
    return [i for i, piece in enumerate(design.pieces) if piece.size >= least]


class _Set(NamedTuple):
    """Columns in groups that are independent, and alike within a class."""

    own: Annotated[Array, "groups width width"]
    overlap: Annotated[Array, "groups width free"]  # with the unpenalised columns
    dual: Annotated[Array, "groups width free"]  # that, times the inverse of their Gram matrix
    classes: Annotated[Array, "groups"]
    n_classes: int
    places: Annotated[np.ndarray, "components width*width"]
    where: int | slice  # a tier, or a span of the dense columns


def _sets(design: Design, cross_products: CrossProducts) -> Iterator[_Set]:
    gram, first = cross_products.gram, design.first_unpenalized

    def make(own: Array, where: int | slice, classes: Array, count: int, places: Array) -> _Set:
        if isinstance(where, slice):
            overlap = gram[where, first:]
        else:
            cross = cross_products.diagonal_blocks[where].cross
            overlap = cross[:, :, cross.shape[2] - len(design.unpenalized_parts) :]
        shape = *own.shape[:2], len(design.unpenalized_parts)
        flat = overlap.reshape(shape[0] * shape[1], shape[2])
        dual, spread = (
            (flat @ cross_products.unpenalized_inverse).reshape(shape),
            places.reshape(len(places), -1),
        )
        return _Set(
            own, flat.reshape(shape), dual, classes, count, np.asarray(spread, float), where
        )

    def singly(span: slice, shared: bool) -> _Set:
        own = diagonal_of(gram)[span, None, None]
        count = 1 if shared else len(own)
        return make(own, span, np.arange(len(own)) % count, count, np.ones((1, 1)))

    for i, g in enumerate(design.groupings):
        if g.penalty is not None:
            continue
        if g.n_groups == g.n_classes == 1 and not g.correlated:
            yield singly(design.crossed_spans[i], g.structure == "shared")
        else:
            where = design.nested.index(i) if i in design.nested else design.crossed_spans[i]
            classes = np.zeros(g.n_groups, int) if g.classes is None else g.classes
            yield make(
                cross_products.group_grams(design, i), where, classes, g.n_classes, components(g)
            )
    yield from (singly(piece_spans(design)[i], True) for i in rival_pieces(design))


def _squares(rows: Array, codes: Array | None, count: int) -> Annotated[Array, "count _ _"]:
    """For each code, the sum of its rows' outer products."""
    rows = rows.reshape(len(rows), int(np.prod(rows.shape[1:])))
    width = rows.shape[1]
    if codes is None or count == 1:
        return (rows.T @ rows)[None]
    if count < width:
        spread = row_products(codes[:, None] == np.arange(count), rows)
        return (spread.T @ rows).reshape(count, width, width)
    return segment_sum(rows[:, :, None] * rows[:, None], codes, count)


def _by_component(a: _Set, b: _Set, sums: Array) -> Array:
    """From sums of `N[i, k] N[j, l]`, ordered as `class, i, j, class, k, l`."""
    sums = sums.reshape(a.n_classes, a.places.shape[1], b.n_classes, b.places.shape[1])
    sums = a.places @ (sums @ b.places.T).reshape(*sums.shape[:2], -1)
    return sums.reshape(a.n_classes * len(a.places), -1)


def _block_sums(a: _Set, b: _Set, blocks: Array, codes: Array | None) -> Array:
    """The products' share from some blocks N, each between a group of `a` and one of `b`."""
    widths = blocks.shape[1:]
    if len(a.places) == len(b.places) == 1:  # one variance each, so only the blocks' norms count
        norms, count = (blocks * blocks).sum((1, 2)), a.n_classes * b.n_classes
        sums = norms.sum() if codes is None or count == 1 else segment_sum(norms, codes, count)
        return sums.reshape(a.n_classes, b.n_classes)
    sums = _squares(blocks, codes, a.n_classes * b.n_classes)
    sums = sums.reshape(a.n_classes, b.n_classes, *widths, *widths)
    return _by_component(a, b, sums.transpose(0, 2, 4, 1, 3, 5))


def _dense_products(a: _Set, b: _Set, cross: Array) -> Array:
    (groups, width, free), shape = a.overlap.shape, b.dual.shape[:2]
    spanned = a.overlap.reshape(groups * width, free) @ b.dual.reshape(shape[0] * shape[1], free).T
    blocks = (cross.reshape(spanned.shape) - spanned).reshape(groups, width, *shape).swapaxes(1, 2)
    several = a.n_classes * b.n_classes > 1
    codes = (a.classes[:, None] * b.n_classes + b.classes).ravel() if several else None
    return _block_sums(a, b, blocks.reshape(-1, width, shape[1]), codes)


def _sparse_products(
    a: _Set, b: _Set, left: Array | slice, right: Array | slice, blocks: Array
) -> Array:
    """For raw products that are zero but for `blocks`, between these groups of the two sets."""
    xp = namespace(blocks, a.overlap)

    def moment(own: _Set, columns: Array) -> Array:
        width, free = columns.shape[1:]
        sums = _squares(columns, own.classes, own.n_classes)
        sums = sums.reshape(own.n_classes, width, free, width, free).swapaxes(2, 3)
        return sums.reshape(own.n_classes * width * width, free * free)

    spanned = xp.einsum("gif,gkf->gik", a.overlap[left], xp.asarray(b.dual)[right])
    codes = a.classes[left] * b.n_classes + namespace(b.classes, right).asarray(b.classes)[right]
    everywhere = _by_component(a, b, moment(a, a.overlap) @ moment(b, b.dual).T)
    return (
        everywhere + _block_sums(a, b, blocks - spanned, codes) - _block_sums(a, b, spanned, codes)
    )


def _link_blocks(links: SparseProducts, a: _Set, b: _Set, first: int) -> tuple[Array, Array, Array]:
    width, (groups, other) = a.own.shape[1], b.own.shape[:2]
    kept = (links.columns >= first) & (links.columns < first + groups * other)
    (left, i), (right, k) = (
        divmod(links.rows[kept], width),
        divmod(links.columns[kept] - first, other),
    )
    if width * other == 1:
        return left, right, links.values[kept, None, None]
    pairs, pair = np.unique(left * groups + right, return_inverse=True)
    blocks = np.zeros((len(pairs), width, other))
    blocks[pair, i, k] = links.values[kept]
    return pairs // groups, pairs % groups, blocks


def _products(design: Design, cross_products: CrossProducts, a: _Set, b: _Set) -> Array:
    if isinstance(a.where, slice) and isinstance(b.where, slice):
        return _dense_products(a, b, cross_products.gram[a.where, b.where])
    if isinstance(a.where, slice) or (isinstance(b.where, int) and b.where < a.where):
        return _products(design, cross_products, b, a).T
    own, cross, _, links = cross_products.diagonal_blocks[a.where]
    if isinstance(b.where, slice):
        first = b.where.start - design.n_penalized
        if links is None or first < 0:
            return _dense_products(a, b, cross[:, :, b.where])
        return _sparse_products(a, b, *_link_blocks(links, a, b, first))
    ancestors: Array | slice = slice(None)
    for parents in design.parents[a.where : b.where]:
        ancestors = namespace(parents, ancestors).asarray(parents)[ancestors]
    start = sum(design.groupings[i].width for i in design.nested[a.where : b.where])
    return _sparse_products(a, b, slice(None), ancestors, own[:, :, start : start + b.own.shape[1]])


def information(design: Design, cross_products: CrossProducts) -> Information:
    """For a design with some random effect that is not a user's own."""
    xp, sets, n = (
        namespace(design, cross_products),
        list(_sets(design, cross_products)),
        cross_products.pilot.n,
    )
    pairs = itertools.combinations_with_replacement(range(len(sets)), 2)
    upper = {(i, j): _products(design, cross_products, sets[i], sets[j]) for i, j in pairs}
    order = range(len(sets))
    inner = xp.block([[upper[i, j] if i <= j else upper[j, i].T for j in order] for i in order])

    def trace(own: _Set, blocks: Array) -> Array:
        flat = blocks.reshape(len(blocks), -1)
        one = own.n_classes == 1
        sums = flat.sum(0) if one else segment_sum(flat, own.classes, own.n_classes)
        return (sums @ own.places.T).ravel()

    def square(own: _Set) -> Array:
        return diagonal_of(_block_sums(own, own, own.own, own.classes * (own.n_classes + 1)))

    new = (trace(s, s.own - xp.einsum("gif,gkf->gik", s.overlap, s.dual)) for s in sets)
    traces = xp.concatenate([(n - design.rank)[None], *new])
    return Information(
        xp.concatenate([traces[None], xp.concatenate([traces[1:, None], inner], axis=1)]),
        traces,
        xp.concatenate([n[None], *map(square, sets)]),
        xp.concatenate([n[None], *(trace(own, own.own) for own in sets)]),
    )

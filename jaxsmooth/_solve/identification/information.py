"""The information about the variances, from the cross products.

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
    places = np.zeros((len(rows), width, width), bool)
    each = np.arange(len(rows))
    places[each, rows, columns] = True
    places[each, columns, rows] = True
    return places


def rival_pieces(design: Design) -> list[int]:
    """The pieces with columns enough to mimic some effect."""
    least = min(grouping.size for grouping in design.groupings) - len(design.unpenalized_parts)
    return [i for i, piece in enumerate(design.pieces) if piece.size >= least]


class _Set(NamedTuple):
    """The columns of one effect or piece, in groups that are independent and alike in a class."""

    gram: Annotated[Array, "groups width width"]
    overlap: Annotated[Array, "groups width unpenalized"]  # products with those columns
    dual: Annotated[Array, "groups width unpenalized"]  # times the inverse of their Gram matrix
    classes: Annotated[Array, "groups"]
    n_classes: int
    places: Annotated[np.ndarray, "components width*width"]
    where: int | slice  # the position of a diagonal block, or a span of the dense columns


def _sets(design: Design, cross_products: CrossProducts) -> Iterator[_Set]:
    n_unpenalized = len(design.unpenalized_parts)

    def make(gram: Array, where: int | slice, classes: Array, count: int, places: Array) -> _Set:
        if isinstance(where, slice):
            overlap = cross_products.gram[where, design.first_unpenalized :]
        else:
            cross = cross_products.diagonal_blocks[where].cross
            overlap = cross[:, :, cross.shape[2] - n_unpenalized :]
        groups, width, _ = gram.shape
        shape = (groups, width, n_unpenalized)
        overlap = overlap.reshape(groups * width, n_unpenalized)
        dual = (overlap @ cross_products.unpenalized_inverse).reshape(shape)
        flat_places = np.asarray(places.reshape(len(places), -1), float)
        return _Set(gram, overlap.reshape(shape), dual, classes, count, flat_places, where)

    def singly(span: slice, shared: bool) -> _Set:
        """Each column as a group. They have one variance if it is `shared`, or else one each."""
        gram = diagonal_of(cross_products.gram)[span, None, None]
        count = 1 if shared else len(gram)
        return make(gram, span, np.arange(len(gram)) % count, count, np.ones((1, 1)))

    for i, grouping in enumerate(design.groupings):
        if grouping.penalty is not None:
            continue
        if grouping.n_groups == grouping.n_classes == 1 and not grouping.correlated:
            yield singly(design.crossed_spans[i], grouping.structure == "shared")
            continue
        where = design.nested.index(i) if i in design.nested else design.crossed_spans[i]
        classes = np.zeros(grouping.n_groups, int) if grouping.classes is None else grouping.classes
        gram = cross_products.group_grams(design, i)
        yield make(gram, where, classes, grouping.n_classes, components(grouping))
    for i in rival_pieces(design):
        yield singly(piece_spans(design)[i], shared=True)


def _squares(rows: Array, codes: Array | None, count: int) -> Annotated[Array, "count _ _"]:
    """For each code, the sum of its rows' outer products."""
    rows = rows.reshape(len(rows), int(np.prod(rows.shape[1:])))
    width = rows.shape[1]
    if codes is None or count == 1:
        return (rows.T @ rows)[None]
    if count < width:
        by_code = row_products(codes[:, None] == np.arange(count), rows)
        return (by_code.T @ rows).reshape(count, width, width)
    return segment_sum(rows[:, :, None] * rows[:, None], codes, count)


def _by_component(a: _Set, b: _Set, sums: Array) -> Array:
    """From sums of `N[i, k] N[j, l]`, ordered as `class, i, j, class, k, l`."""
    sums = sums.reshape(a.n_classes, a.places.shape[1], b.n_classes, b.places.shape[1])
    sums = a.places @ (sums @ b.places.T).reshape(*sums.shape[:2], -1)
    return sums.reshape(a.n_classes * len(a.places), -1)


def _block_sums(a: _Set, b: _Set, blocks: Array, codes: Array | None) -> Array:
    """The products' share from some blocks N, each between a group of `a` and one of `b`."""
    widths = blocks.shape[1:]
    count = a.n_classes * b.n_classes
    if len(a.places) == len(b.places) == 1:  # one variance each, so only the blocks' norms count
        norms = (blocks * blocks).sum((1, 2))
        sums = norms.sum() if codes is None or count == 1 else segment_sum(norms, codes, count)
        return sums.reshape(a.n_classes, b.n_classes)
    sums = _squares(blocks, codes, count)
    sums = sums.reshape(a.n_classes, b.n_classes, *widths, *widths)
    return _by_component(a, b, sums.transpose(0, 2, 4, 1, 3, 5))


def _dense_products(a: _Set, b: _Set, cross: Array) -> Array:
    """`tr(V_j V_k)` between the components of two sets, given all their raw cross products."""
    a_groups, a_width, count = a.overlap.shape
    b_groups, b_width, _ = b.dual.shape
    left = a.overlap.reshape(a_groups * a_width, count)
    spanned = left @ b.dual.reshape(b_groups * b_width, count).T
    projected = cross.reshape(spanned.shape) - spanned
    blocks = projected.reshape(a_groups, a_width, b_groups, b_width).swapaxes(1, 2)
    codes = None
    if a.n_classes * b.n_classes > 1:
        codes = (a.classes[:, None] * b.n_classes + b.classes).ravel()
    return _block_sums(a, b, blocks.reshape(-1, a_width, b_width), codes)


def _sparse_products(
    a: _Set, b: _Set, left: Array | slice, right: Array | slice, blocks: Array
) -> Array:
    """The same for raw products that are zero but for `blocks`, between these groups of the sets.

    The projection's share is summed over all pairs of groups at once, and mended at the blocks.
    """
    xp = namespace(blocks, a.overlap)

    def by_class(of: _Set, columns: Array) -> Array:
        width, count = columns.shape[1:]
        sums = _squares(columns, of.classes, of.n_classes)
        sums = sums.reshape(of.n_classes, width, count, width, count).swapaxes(2, 3)
        return sums.reshape(of.n_classes * width * width, count * count)

    spanned = xp.einsum("gif,gkf->gik", a.overlap[left], xp.asarray(b.dual)[right])
    codes = a.classes[left] * b.n_classes + namespace(b.classes, right).asarray(b.classes)[right]
    everywhere = _by_component(a, b, by_class(a, a.overlap) @ by_class(b, b.dual).T)
    at_blocks = _block_sums(a, b, blocks - spanned, codes)
    return everywhere + at_blocks - _block_sums(a, b, spanned, codes)


def _nonzero_blocks(
    sparse: SparseProducts, a: _Set, b: _Set, first: int
) -> tuple[Array, Array, Array]:
    """The pairs of groups that share a row, and their products. `b` starts at column `first`."""
    a_width = a.gram.shape[1]
    b_groups, b_width, _ = b.gram.shape
    kept = (sparse.columns >= first) & (sparse.columns < first + b_groups * b_width)
    left, i = divmod(sparse.rows[kept], a_width)
    right, k = divmod(sparse.columns[kept] - first, b_width)
    if a_width * b_width == 1:
        return left, right, sparse.values[kept, None, None]
    pairs, pair = np.unique(left * b_groups + right, return_inverse=True)
    blocks = np.zeros((len(pairs), a_width, b_width))
    blocks[pair, i, k] = sparse.values[kept]
    return pairs // b_groups, pairs % b_groups, blocks


def _products(design: Design, cross_products: CrossProducts, a: _Set, b: _Set) -> Array:
    """`tr(V_j V_k)` between the components of two sets, from wherever their products are held."""
    if isinstance(a.where, slice) and isinstance(b.where, slice):
        return _dense_products(a, b, cross_products.gram[a.where, b.where])
    if isinstance(a.where, slice) or (isinstance(b.where, int) and b.where < a.where):
        return _products(design, cross_products, b, a).T
    within, cross, _, sparse = cross_products.diagonal_blocks[a.where]
    if isinstance(b.where, slice):
        first = b.where.start - design.n_penalized
        if sparse is None or first < 0:
            return _dense_products(a, b, cross[:, :, b.where])
        return _sparse_products(a, b, *_nonzero_blocks(sparse, a, b, first))
    ancestors: Array | slice = slice(None)
    for parents in design.parents[a.where : b.where]:
        ancestors = namespace(parents, ancestors).asarray(parents)[ancestors]
    start = sum(design.groupings[i].width for i in design.nested[a.where : b.where])
    blocks = within[:, :, start : start + b.gram.shape[1]]
    return _sparse_products(a, b, slice(None), ancestors, blocks)


def _traces(of: _Set, blocks: Array) -> Array:
    """`tr(V_j)` of each component, given the Gram matrix of each group."""
    flat = blocks.reshape(len(blocks), -1)
    sums = flat.sum(0) if of.n_classes == 1 else segment_sum(flat, of.classes, of.n_classes)
    return (sums @ of.places.T).ravel()


def _raw_squares(of: _Set) -> Array:
    return diagonal_of(_block_sums(of, of, of.gram, of.classes * (of.n_classes + 1)))


def information(design: Design, cross_products: CrossProducts) -> Information:
    """For a design with some random effect whose Sigma is not a user's function."""
    xp = namespace(design, cross_products)
    sets = list(_sets(design, cross_products))
    n = cross_products.pilot.n
    order = range(len(sets))
    pairs = itertools.combinations_with_replacement(order, 2)
    upper = {(i, j): _products(design, cross_products, sets[i], sets[j]) for i, j in pairs}
    inner = xp.block([[upper[i, j] if i <= j else upper[j, i].T for j in order] for i in order])
    projected = [
        _traces(of, of.gram - xp.einsum("gif,gkf->gik", of.overlap, of.dual)) for of in sets
    ]
    # The V of the noise is the projection itself, so its products with the others are their traces.
    traces = xp.concatenate([(n - design.rank)[None], *projected])
    return Information(
        products=xp.concatenate([traces[None], xp.concatenate([traces[1:, None], inner], axis=1)]),
        traces=traces,
        raw_squares=xp.concatenate([n[None], *map(_raw_squares, sets)]),
        raw_traces=xp.concatenate([n[None], *(_traces(of, of.gram) for of in sets)]),
    )

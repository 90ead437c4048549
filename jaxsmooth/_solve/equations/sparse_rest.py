"""A grouping's products with the dense columns, where large crossed groupings make most zero.

They are the `rest` of a `DiagonalBlock`. The elimination needs two linear maps of the gains, which
`gram` and `upward` give. Each comes with its transpose, which is what lets JAX differentiate
through it. For NumPy arrays only.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, segment_sum
from jaxsmooth._backend.linalg import times, transpose
from jaxsmooth._backend.replay.native import native_linear
from jaxsmooth._backend.types import Array
from jaxsmooth._solve.products.sparse import SparseProducts

_MOST_PAIRS = 30_000_000  # each takes 16 bytes
_FULL = 0.07  # with more than this share of nonzero cells, dense products are quicker
_CELLS = 2_000_000  # cells of the sparse matrix that are written out at a time


class _Pairs(NamedTuple):
    """The products of each two nonzero cells of a group, summed over the groups of a pool."""

    products: Any  # sparse, (pools width width) x (dense+1)^2
    transposed: Any
    first: Annotated[np.ndarray, "pools"]  # a group that stands for each pool


def _block_diagonal(blocks: Array) -> Any:
    from scipy import sparse

    order = np.arange(len(blocks) + 1)
    return sparse.bsr_array((np.ascontiguousarray(blocks), order[:-1], order)).tocsr()


@dataclasses.dataclass(frozen=True)
class SparseRest:
    """The products with the `crossed` groupings' columns, and the `others` on both sides."""

    crossed: Any  # sparse, (groups width) x crossed
    others: Annotated[np.ndarray, "groups width _"]
    span: slice  # of the crossed columns among all
    pairs: _Pairs | None = None

    @classmethod
    def of(
        cls, products: SparseProducts, others: Array, span: slice, unturn: Array | None
    ) -> "SparseRest":
        from scipy import sparse

        shape = (others.shape[0] * others.shape[1], span.stop - span.start)
        matrix = sparse.csr_array((products.values, (products.rows, products.columns)), shape)
        if unturn is not None:
            matrix = _block_diagonal(transpose(unturn)) @ matrix
        return cls(matrix, np.asarray(others), span)

    @property
    def size(self) -> int:
        return self.crossed.shape[1] + self.others.shape[2]

    @property
    def _outside(self) -> np.ndarray:
        """The positions of the `others` among all columns."""
        return np.r_[: self.span.start, self.span.stop : self.size]

    @property
    def _full(self) -> bool:
        return self.crossed.nnz > _FULL * self.crossed.shape[0] * self.crossed.shape[1]

    def _flat(self, blocks: Array) -> Array:
        return blocks.reshape(self.crossed.shape[0], -1)

    def _chunks(self) -> Iterator[tuple[slice, Any]]:
        """Some groups at a time, with their rows of the sparse matrix."""
        groups, width = self.others.shape[:2]
        step = max(_CELLS // (width * self.size), 1)
        for first in range(0, groups, step):
            yield slice(first, first + step), self.crossed[first * width : (first + step) * width]

    def _spelt_out(self, rows: Any) -> Annotated[np.ndarray, "_ width crossed"]:
        return rows.toarray().reshape(-1, self.others.shape[1], rows.shape[1])

    def rows(self, groups: np.ndarray) -> Annotated[np.ndarray, "_ width dense+1"]:
        width = self.others.shape[1]
        crossed = self.crossed[(groups[:, None] * width + np.arange(width)).ravel()]
        before, after = np.split(self.others[groups], [self.span.start], axis=2)
        return np.concatenate([before, self._spelt_out(crossed), after], axis=2)

    def times(self, vector: np.ndarray) -> Annotated[np.ndarray, "groups width"]:
        of_crossed = (self.crossed @ vector[self.span]).reshape(self.others.shape[:2])
        return of_crossed + self.others @ vector[self._outside]

    def paired(self, pool: np.ndarray, first: np.ndarray) -> "SparseRest":
        """The same with its `pairs`, given each group's pool and a group of each pool.

        They are the sparse form of `Pools.outer_sums`, and make `gram` one sparse product.
        """
        from scipy import sparse

        groups, width = self.others.shape[:2]
        n_crossed = self.crossed.shape[1]
        if (np.diff(self.crossed.indptr[::width]).astype(float) ** 2).sum() > _MOST_PAIRS:
            return self
        entries = self.crossed.tocoo()
        group, within = np.divmod(entries.row.astype(int), width)
        slots = len(first) * width
        keys = entries.col.astype(int) * slots + pool[group] * width + within
        keys, key = np.unique(keys, return_inverse=True)
        left = sparse.csr_array((entries.data, (key, group)), (len(keys), groups))
        right = (entries.data, (group, within * n_crossed + entries.col))
        product = left @ sparse.csr_array(right, (groups, width * n_crossed))
        # A row of the product is a crossed column, a pool and an effect; in that order, the cells
        # of the result are visited row by row. A column is an effect and a crossed column.
        counts = np.diff(product.indptr)
        start = self.span.start
        shape = (slots * width, self.size**2)
        kind = np.int32 if max(shape) < 2**31 else np.int64
        effects, cells = np.divmod(product.indices.astype(kind, copy=False), kind(n_crossed))
        effects += np.repeat((keys % slots * width).astype(kind), counts)
        cells += np.repeat(((keys // slots + start) * self.size + start).astype(kind), counts)
        products = sparse.coo_array((product.data, (effects, cells)), shape)
        return dataclasses.replace(self, pairs=_Pairs(products, products.T, first))

    def _crossed_gram(self, gain: np.ndarray) -> np.ndarray:
        """`gram`, but only between two crossed columns."""
        if self.pairs is not None:
            flat = self.pairs.transposed @ gain[self.pairs.first].ravel()
            return flat.reshape(self.size, self.size)
        total = np.zeros((self.size, self.size))
        if self._full:
            for groups, rows in self._chunks():
                by_group = self._spelt_out(rows)
                gained = times(gain[groups], by_group).reshape(rows.shape)
                total[self.span, self.span] += by_group.reshape(rows.shape).T @ gained
            return total
        gained = _block_diagonal(gain) @ self.crossed
        total[self.span, self.span] = (self.crossed.T.tocsr() @ gained).toarray()
        return total

    def _crossed_gram_transposed(self, change: np.ndarray) -> np.ndarray:
        groups, width = self.others.shape[:2]
        result = np.zeros((groups, width, width))
        if self.pairs is not None:
            pooled = self.pairs.products @ change.ravel()
            result[self.pairs.first] = pooled.reshape(-1, width, width)
            return result
        inner = np.ascontiguousarray(change[self.span, self.span])
        for some, rows in self._chunks():
            by_group = self._spelt_out(rows)
            left = by_group.reshape(rows.shape) if self._full else rows
            result[some] = (left @ inner).reshape(by_group.shape) @ transpose(by_group)
        return result

    def gram(self, gain: np.ndarray) -> np.ndarray:
        """The sum over groups of `rest' gain rest`, for symmetric gains."""
        total = self._crossed_gram(gain)
        outside = self._outside
        gained = self._flat(times(gain, self.others))
        across = self.crossed.T @ gained
        total[self.span, outside] = across
        total[outside, self.span] = across.T
        total[outside[:, None], outside] = self._flat(self.others).T @ gained
        return total

    def gram_transposed(self, change: np.ndarray) -> np.ndarray:
        outside = self._outside
        moved = self.crossed @ (change[self.span, outside] + change[outside, self.span].T)
        moved += self._flat(self.others) @ change[outside[:, None], outside]
        with_others = np.einsum("gac,gbc->gab", moved.reshape(self.others.shape), self.others)
        return with_others + self._crossed_gram_transposed(change)

    def upward(self, left: np.ndarray, ancestors: np.ndarray, count: int) -> np.ndarray:
        """The sums of `left @ rest` over the groups that share an ancestor."""
        entries = self.crossed.tocoo()
        group, within = np.divmod(entries.row, self.others.shape[1])
        cells = ancestors[group] * self.size + self.span.start + entries.col
        products = left[group, :, within] * entries.data[:, None]
        total = segment_sum(products, cells, count * self.size)
        total = transpose(total.reshape(count, self.size, -1)).copy()
        total[:, :, self._outside] = segment_sum(left @ self.others, ancestors, count)
        return np.asarray(total)

    def upward_transposed(self, change: np.ndarray, ancestors: np.ndarray) -> np.ndarray:
        entries = self.crossed.tocoo()
        groups, width = self.others.shape[:2]
        met = change[ancestors[entries.row // width], :, self.span.start + entries.col]
        of_crossed = segment_sum(met * entries.data[:, None], entries.row, groups * width)
        of_others = change[:, :, self._outside][ancestors] @ transpose(self.others)
        return of_others + transpose(of_crossed.reshape(groups, width, -1))


def _at_each_point(method: Callable[..., np.ndarray], rank: int) -> Callable[..., np.ndarray]:
    """The method for a replay, which may give its operand a first axis of points."""

    def call(operand: np.ndarray, rest: SparseRest, *arguments: Any) -> np.ndarray:
        if operand.ndim == rank:
            return method(rest, operand, *arguments)
        results = [method(rest, at_point, *arguments) for at_point in operand]
        return results[0][None] if len(results) == 1 else np.stack(results)

    return call


_GRAM = _at_each_point(SparseRest.gram, 3), _at_each_point(SparseRest.gram_transposed, 2)
_UPWARD = (
    _at_each_point(lambda rest, left, up, like: rest.upward(left, up, len(like)), 3),
    _at_each_point(lambda rest, change, up, like: rest.upward_transposed(change, up), 3),
)


def sparse_gram(rest: SparseRest, size: int, gain: Array) -> Array:
    """`rest.gram`, also in a trace for NumPy."""
    if namespace(gain) is np:
        return rest.gram(np.asarray(gain))
    return native_linear(*_GRAM, (size, size), gain.shape, gain, rest)


def sparse_upward(rest: SparseRest, ancestors: Array, like: Array, left: Array) -> Array:
    """`rest.upward`, also in a trace for NumPy. `like` is a constant of the result's shape."""
    if namespace(left) is np:
        return _UPWARD[0](left, rest, ancestors, like)
    return native_linear(*_UPWARD, like.shape, left.shape, left, rest, ancestors, like)

"""The `rest` of a tier that is crossed with large minor groupings. For NumPy arrays only.

Elimination needs two linear maps of it. Each comes with its transpose, which is what lets JAX
differentiate through it.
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
_FULL = 0.07  # with more than this share of links present, dense products are quicker
_CELLS = 2_000_000  # entries of the links that are spelt out at a time


class _Pairs(NamedTuple):
    """The products of each two links of a group, summed over the groups of a pool."""

    products: Any  # sparse, (pools width width) x (dense+1)^2
    transposed: Any
    first: Annotated[np.ndarray, "pools"]  # a group that stands for each pool


@dataclasses.dataclass(frozen=True)
class SparseRest:
    """The minor groupings' columns are `links`, and the `others` lie on both sides of them."""

    links: Any  # sparse, (groups width) x minor
    others: Annotated[np.ndarray, "groups width _"]
    span: slice  # of the links among all columns
    pairs: _Pairs | None = None

    @classmethod
    def of(
        cls, links: SparseProducts, others: Array, span: slice, unturn: Array | None
    ) -> "SparseRest":
        from scipy import sparse

        shape = (others.shape[0] * others.shape[1], span.stop - span.start)
        matrix = sparse.csr_array((links.values, (links.rows, links.columns)), shape)
        if unturn is not None:
            order, left = np.arange(len(unturn) + 1), np.ascontiguousarray(transpose(unturn))
            matrix = sparse.bsr_array((left, order[:-1], order)).tocsr() @ matrix
        return cls(matrix, np.asarray(others), span)

    @property
    def size(self) -> int:
        return self.links.shape[1] + self.others.shape[2]

    @property
    def _outside(self) -> np.ndarray:
        return np.r_[: self.span.start, self.span.stop : self.size]

    @property
    def _full(self) -> bool:
        return self.links.nnz > _FULL * self.links.shape[0] * self.links.shape[1]

    def _flat(self, blocks: Array) -> Array:
        return blocks.reshape(self.links.shape[0], -1)

    def _chunks(self) -> Iterator[tuple[slice, Any]]:
        """Some groups at a time, with their links."""
        groups, width = self.others.shape[:2]
        step = max(_CELLS // (width * self.size), 1)
        for first in range(0, groups, step):
            yield slice(first, first + step), self.links[first * width : (first + step) * width]

    def _spelt_out(self, links: Any) -> Annotated[np.ndarray, "_ width minor"]:
        return links.toarray().reshape(-1, self.others.shape[1], links.shape[1])

    def rows(self, groups: np.ndarray) -> Annotated[np.ndarray, "_ width dense+1"]:
        width, others = self.others.shape[1], self.others[groups]
        links = self._spelt_out(self.links[(groups[:, None] * width + np.arange(width)).ravel()])
        before, after = np.split(others, [self.span.start], axis=2)
        return np.concatenate([before, links, after], axis=2)

    def times(self, vector: np.ndarray) -> Annotated[np.ndarray, "groups width"]:
        linked = (self.links @ vector[self.span]).reshape(self.others.shape[:2])
        return linked + self.others @ vector[self._outside]

    def paired(self, pool: np.ndarray, first: np.ndarray) -> "SparseRest":
        """The same, made ready for many products. The groups of a pool must have equal gains."""
        from scipy import sparse

        (groups, width), minor = self.others.shape[:2], self.links.shape[1]
        if (np.diff(self.links.indptr[::width]).astype(float) ** 2).sum() > _MOST_PAIRS:
            return self
        entries = self.links.tocoo()
        group, within = np.divmod(entries.row.astype(int), width)
        slots = len(first) * width
        keys = entries.col.astype(int) * slots + pool[group] * width + within
        keys, key = np.unique(keys, return_inverse=True)
        left = sparse.csr_array((entries.data, (key, group)), (len(keys), groups))
        right = (entries.data, (group, within * minor + entries.col))
        product = left @ sparse.csr_array(right, (groups, width * minor))
        # A row of the product is a minor column, a pool and an effect; in that order, the cells of
        # the result are visited row by row. A column is an effect and a minor column.
        counts, start = np.diff(product.indptr), self.span.start
        shape = (slots * width, self.size**2)
        kind = np.int32 if max(shape) < 2**31 else np.int64
        effects, cells = np.divmod(product.indices.astype(kind, copy=False), kind(minor))
        effects += np.repeat((keys % slots * width).astype(kind), counts)
        cells += np.repeat(((keys // slots + start) * self.size + start).astype(kind), counts)
        products = sparse.coo_array((product.data, (effects, cells)), shape)
        return dataclasses.replace(self, pairs=_Pairs(products, products.T, first))

    def _link_gram(self, gain: np.ndarray) -> np.ndarray:
        from scipy import sparse

        if self.pairs is not None:
            flat = self.pairs.transposed @ gain[self.pairs.first].ravel()
            return flat.reshape(self.size, self.size)
        total = np.zeros((self.size, self.size))
        if self._full:
            for groups, links in self._chunks():
                own = self._spelt_out(links)
                gained = times(gain[groups], own).reshape(links.shape)
                total[self.span, self.span] += own.reshape(links.shape).T @ gained
            return total
        order = np.arange(len(gain) + 1)
        weights = sparse.bsr_array((np.ascontiguousarray(gain), order[:-1], order)).tocsr()
        total[self.span, self.span] = (self.links.T.tocsr() @ (weights @ self.links)).toarray()
        return total

    def _link_gram_transposed(self, change: np.ndarray) -> np.ndarray:
        groups, width = self.others.shape[:2]
        result = np.zeros((groups, width, width))
        if self.pairs is not None:
            pooled = self.pairs.products @ change.ravel()
            result[self.pairs.first] = pooled.reshape(-1, width, width)
            return result
        inner = np.ascontiguousarray(change[self.span, self.span])
        for some, links in self._chunks():
            own = self._spelt_out(links)
            moved = (own.reshape(links.shape) if self._full else links) @ inner
            result[some] = moved.reshape(own.shape) @ transpose(own)
        return result

    def gram(self, gain: np.ndarray) -> np.ndarray:
        """The sum over groups of `rest' gain rest`, for symmetric gains."""
        total, outside = self._link_gram(gain), self._outside
        gained = self._flat(times(gain, self.others))
        across = self.links.T @ gained
        total[self.span, outside], total[outside, self.span] = across, across.T
        total[outside[:, None], outside] = self._flat(self.others).T @ gained
        return total

    def gram_transposed(self, change: np.ndarray) -> np.ndarray:
        outside = self._outside
        moved = self.links @ (change[self.span, outside] + change[outside, self.span].T)
        moved += self._flat(self.others) @ change[outside[:, None], outside]
        own = np.einsum("gac,gbc->gab", moved.reshape(self.others.shape), self.others)
        return own + self._link_gram_transposed(change)

    def upward(self, left: np.ndarray, ancestors: np.ndarray, count: int) -> np.ndarray:
        """The sums of `left @ rest` over the groups that share an ancestor."""
        entries, width = self.links.tocoo(), self.others.shape[1]
        group, within = np.divmod(entries.row, width)
        cells = ancestors[group] * self.size + self.span.start + entries.col
        total = segment_sum(
            left[group, :, within] * entries.data[:, None], cells, count * self.size
        )
        total = transpose(total.reshape(count, self.size, -1)).copy()
        total[:, :, self._outside] = segment_sum(left @ self.others, ancestors, count)
        return np.asarray(total)

    def upward_transposed(self, change: np.ndarray, ancestors: np.ndarray) -> np.ndarray:
        entries, (groups, width) = self.links.tocoo(), self.others.shape[:2]
        met = change[ancestors[entries.row // width], :, self.span.start + entries.col]
        linked = segment_sum(met * entries.data[:, None], entries.row, groups * width)
        own = change[:, :, self._outside][ancestors] @ transpose(self.others)
        return own + transpose(linked.reshape(groups, width, -1))


def _at_each_point(method: Callable[..., np.ndarray], rank: int) -> Callable[..., np.ndarray]:
    def call(operand: np.ndarray, rest: SparseRest, *arguments: Any) -> np.ndarray:
        if operand.ndim == rank:
            return method(rest, operand, *arguments)
        results = [method(rest, own, *arguments) for own in operand]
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

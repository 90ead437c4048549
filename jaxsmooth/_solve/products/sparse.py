"""The cross products of a grouping with those that it is crossed with, as a sparse matrix.

Most of them are zero, since most pairs of groups share no row.
"""

from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, put
from jaxsmooth._backend.bands import Band
from jaxsmooth._backend.types import Array


class SparseProducts(NamedTuple):
    """A sparse matrix, with its entries in the order of their rows and columns."""

    rows: Annotated[Array, "nonzeros"]
    columns: Annotated[Array, "nonzeros"]
    values: Annotated[Array, "nonzeros"]

    @classmethod
    def of(cls, matrix: Any) -> "SparseProducts":
        """From a matrix of NumPy or SciPy."""
        from scipy import sparse

        matrix = sparse.csr_array(matrix)
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        entries = matrix.tocoo()
        return cls(entries.row.astype(int), entries.col.astype(int), entries.data)

    def spelt_out(self, shape: tuple[int, int]) -> Array:
        return put(namespace(self).zeros(shape), (self.rows, self.columns), self.values)


class SparseSums:
    """A sum of `left' right` over chunks of bands, in memory that follows the nonzero cells."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self._shape = shape
        self._parts: list[Any] = []  # each has at most half the entries of the one before

    def add(self, left: Band, right: Band) -> "SparseSums":
        from scipy import sparse

        assert left.start is not None and right.start is not None
        values = left.values[:, :, None] * right.values[:, None]
        rows = left.start[:, None, None] + np.arange(values.shape[1])[:, None]
        columns = right.start[:, None, None] + np.arange(values.shape[2])
        places = tuple(np.broadcast_to(index, values.shape).ravel() for index in (rows, columns))
        part = sparse.csr_array((values.ravel(), places), self._shape)
        while self._parts and self._parts[-1].nnz < 2 * part.nnz:
            part = part + self._parts.pop()
        self._parts.append(part)
        return self

    def total(self) -> Any:
        return sum(self._parts[1:], self._parts[0])


def join_sparse(sums: list[SparseSums]) -> SparseProducts:
    """The sums, side by side."""
    from scipy import sparse

    return SparseProducts.of(sparse.hstack([part.total() for part in sums], format="csr"))

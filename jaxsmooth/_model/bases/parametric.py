"""The terms of eta that have no penalty: linear columns and factors."""

from typing import Annotated

import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.checks import as_codes, as_real, as_size
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._model.bases.term import Basis, Term, check_vector, single


@pytree
class LinearBasis(Basis):
    """The columns `x - center`, one for each entry of `center`."""

    center: Annotated[Array, "unpenalized"]

    @property
    def n_unpenalized(self) -> int:
        return self.center.shape[-1]

    @property
    def point_shapes(self) -> tuple[tuple[int, ...], ...]:
        return ((), (1,)) if self.n_unpenalized == 1 else ((self.n_unpenalized,),)

    def unpenalized(self, x: Array) -> Array:
        return x.reshape(len(x), self.n_unpenalized) - self.center


@pytree
class FactorBasis(Basis):
    """The row of `contrasts` for each level code."""

    contrasts: Annotated[Array, "levels unpenalized"]
    n_absent: int = static(default=0)  # its last columns, which are zero in every row in use

    @classmethod
    def coded(cls, n_levels: int, coding: str, absent: tuple[int, ...] = ()) -> "FactorBasis":
        """Orthonormal contrasts are among the levels that are not `absent`.

        Each of those has its indicator instead, so that no fit determines anything about it.
        """
        if coding != "orthonormal":
            return cls(np.eye(n_levels)[:, 1 if coding == "treatment" else 0 :])
        if not absent:
            return cls(orthonormal_contrasts(n_levels))
        indicators = np.eye(n_levels)
        among = np.delete(indicators, absent, 1) @ orthonormal_contrasts(n_levels - len(absent))
        return cls(np.c_[among, indicators[:, absent]], len(absent))

    @property
    def n_unpenalized(self) -> int:
        return self.contrasts.shape[-1]

    def unpenalized(self, x: Array) -> Array:
        return namespace(self, x).asarray(self.contrasts)[x]

    def accepts(self, x: Array) -> Flag:
        return (x >= 0) & (x < len(self.contrasts))


def orthonormal_contrasts(n_levels: int) -> np.ndarray:
    """Helmert contrasts C with C C' = I - 1/t, the reproducing kernel in Example 3.2."""
    level = np.arange(n_levels)[:, None]
    column = np.arange(1, n_levels)
    return ((level < column) - column * (level == column)) / np.sqrt(column * (column + 1.0))


def mean_of_used(columns: Array, used: Array) -> Array:
    sums = namespace(columns, used).where(used[:, None], columns, 0.0).sum(0)
    return sums / positive_or(used.sum(), 1)


def _linear(x: Array, used: Array) -> LinearBasis:
    if x.ndim > 2:
        raise ValueError(f"x of linear must have shape (n,) or (n, columns), not {x.shape}.")
    return LinearBasis(mean_of_used(x.reshape(len(x), -1), used))


def _uncentered(x: Array, used: Array) -> LinearBasis:
    return LinearBasis(np.zeros(x.size // len(x)))


def uncentered(x: Array) -> Term:
    return single(x, _uncentered)


def _factor(
    codes: Array, used: Array, n_levels: int, coding: str, absent: tuple[int, ...]
) -> FactorBasis:
    check_vector(codes, "a factor")
    return FactorBasis.coded(n_levels, coding, absent)


def coded_factor(codes: Array, n_levels: int, coding: str, absent: tuple[int, ...] = ()) -> Term:
    return single(codes, _factor, (), (n_levels, coding, absent))


def linear(x: ArrayLike) -> Term:
    """Unpenalised columns: a vector, or a matrix with one row for each observation.

    >>> import jaxsmooth as js
    >>> solution = js.tune(js.Model([js.linear([0, 1, 2, 3])]), [1, 4, 4, 7])
    >>> print(solution.fitted)
    [1.3 3.1 4.9 6.7]
    """
    return single(as_real(x, "x"), _linear)


def factor(codes: ArrayLike, n_levels: int) -> Term:
    """An unpenalised effect for each level. The codes run from 0 to `n_levels - 1`.

    >>> import jaxsmooth as js
    >>> solution = js.tune(js.Model([js.factor([0, 0, 1, 1], n_levels=2)]), [1, 3, 4, 8])
    >>> print(solution.predict([0, 1]))
    [2. 6.]
    """
    return coded_factor(as_codes(codes, "codes"), as_size(n_levels, "n_levels"), "orthonormal")

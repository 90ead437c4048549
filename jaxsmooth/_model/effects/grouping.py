"""A random effect `Z b`, as the engine holds it.

Z is never stored. `Membership` has each row's group and covariates, and a `Grouping` has all that
does not depend on the rows, such as the structure of the penalty `b' Sigma b` in (2.2).
"""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxsmooth._backend.arrays import namespace, row_products
from jaxsmooth._backend.bands import Band
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array
from jaxsmooth._model.bases.cubic import CubicBasis
from jaxsmooth._model.kinds import Counts


class Membership(NamedTuple):
    """The rows of Z: each row's group, and its covariates if the effect has any.

    In a prediction, a negative code is a new group, and `classes` says whose variance it has.
    """

    codes: Annotated[Array, "rows"]
    covariates: Annotated[Array, "rows slopes"] | None = None
    classes: Annotated[Array, "rows"] | None = None


@pytree
class Grouping:
    """A random effect without its rows: for each group, an intercept and slopes on `x - center`.

    A group's covariance is `sigma2 L L'`, with L lower triangular and `Sigma = inverse(L L')`.
    `structure` says which entries of L are parameters: one "shared" by the whole diagonal, each on
    the "diagonal", or the "full" triangle. The groups may fall into `classes`, each with its own L.

    With `penalty`, Sigma is instead that function of parameters whose first values are `start`.
    With `basis`, the covariates are that basis's penalised functions of some x.
    """

    n_groups: int = static()
    intercept: bool = static(default=True)
    center: Annotated[Array, "slopes"] | None = None
    structure: str = static(default="diagonal")
    classes: Annotated[Array, "groups"] | None = None
    n_classes: int = static(default=1)
    penalty: Partial | None = None
    start: Array | None = None
    basis: CubicBasis | None = None

    @property
    def width(self) -> int:
        """The number of effects in one group."""
        return self.intercept + (0 if self.center is None else self.center.shape[-1])

    @property
    def size(self) -> int:
        """The number of columns of Z."""
        return self.n_groups * self.width

    @property
    def correlated(self) -> bool:
        """Whether L has entries off its diagonal."""
        return self.structure == "full" and self.width > 1

    @property
    def counts(self) -> Counts:
        if self.start is not None:
            return Counts(custom=self.start.shape[-1])
        n_diagonal = 1 if self.structure == "shared" else self.width
        n_below = self.width * (self.width - 1) // 2 if self.structure == "full" else 0
        return Counts(log_sigma=self.n_classes * n_diagonal, cholesky=self.n_classes * n_below)

    def pattern(
        self, first_diagonal: int, first_below: int
    ) -> Annotated[np.ndarray, "classes width width"]:
        """For each class, where each entry of L stands in a vector that begins with 0 and 1.

        The parameters on the diagonal and those below it begin at the two positions given.
        """
        counts = self.counts
        pattern = np.zeros((self.n_classes, self.width, self.width), int)
        diagonal = np.arange(self.width)
        if counts.log_sigma:
            positions = first_diagonal + np.arange(counts.log_sigma)
            pattern[:, diagonal, diagonal] = positions.reshape(self.n_classes, -1)
        else:
            pattern[:, diagonal, diagonal] = 1
        if counts.cholesky:
            rows, columns = np.tril_indices(self.width, -1)
            positions = first_below + np.arange(counts.cholesky)
            pattern[:, rows, columns] = positions.reshape(self.n_classes, -1)
        return pattern

    def band(self, members: Membership) -> Band:
        """Z, as the run of entries that each row has in the columns of its group."""
        xp = namespace(self, members)
        columns = [xp.ones((len(members.codes), 1))] if self.intercept else []
        if self.center is not None:
            assert members.covariates is not None
            columns.append(members.covariates - self.center)
        return Band(xp.concatenate(columns, axis=1), members.codes * self.width)

    def dense(self, codes: Array, values: Array) -> Array:
        """Z as a dense matrix, from each row's group and the values of its band."""
        return row_products(codes[:, None] == np.arange(self.n_groups), values)

    def uncentering(self) -> Array:
        """The matrix that maps a group's effects to those on the covariates as they were given."""
        xp = namespace(self)
        identity = xp.eye(self.width)
        if self.center is None or not self.intercept:
            return identity
        return identity - identity[:, :1] * xp.pad(self.center, (1, 0))


@pytree
class Effect:
    """A random effect with its rows.

    If it `bends`, it is the spline part of the groups' curves. Its one covariate is then x, and its
    grouping gets a basis, on any given `knots`, once the rows in use are known.
    """

    members: Membership
    grouping: Grouping
    knots: Annotated[Array, "knots"] | None = None
    bends: bool = static(default=False)
    centered: tuple[bool, ...] | None = static(default=None)  # which slopes may be, unless all


Groups = Sequence[Membership | None]  # for each effect; None leaves it out

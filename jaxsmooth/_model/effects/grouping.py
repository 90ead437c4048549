"""What the engine knows of a random effect."""

from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np
from jax.tree_util import Partial

from jaxsmooth._backend.arrays import namespace, row_products
from jaxsmooth._backend.bands import Band
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array
from jaxsmooth._model.bases.cubic import CubicBasis


class Members(NamedTuple):
    """The rows of Z: each row's group, and its covariates if the effect has any.

    In a prediction, a negative code is a new group, and `classes` says whose variance it has.
    """

    codes: Annotated[Array, "rows"]
    covariates: Annotated[Array, "rows slopes"] | None = None
    classes: Annotated[Array, "rows"] | None = None


class EffectCounts(NamedTuple):
    """How many entries of these fields of `Params` belong to one effect."""

    log_sigma: int
    cholesky: int
    custom: int


@pytree
class Grouping:
    """A random effect without its rows: for each group, an intercept and slopes on `x - center`.

    A group's covariance is `sigma2 L L'`, with L lower triangular and `Sigma = inverse(L L')`.
    `structure` says which entries of L are parameters, and each class of groups has its own L.
    With `penalty`, Sigma is that function of parameters which begin at `start`.
    With `basis`, the covariates are its penalised functions of some x.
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
        """Effects in one group."""
        return self.intercept + (0 if self.center is None else self.center.shape[-1])

    @property
    def size(self) -> int:
        """Columns of Z."""
        return self.n_groups * self.width

    @property
    def correlated(self) -> bool:
        """Whether L has entries off its diagonal."""
        return self.structure == "full" and self.width > 1

    @property
    def counts(self) -> EffectCounts:
        if self.start is not None:
            return EffectCounts(0, 0, self.start.shape[-1])
        diagonal = 1 if self.structure == "shared" else self.width
        below = self.width * (self.width - 1) // 2 if self.structure == "full" else 0
        return EffectCounts(self.n_classes * diagonal, self.n_classes * below, 0)

    def pattern(
        self, first_diagonal: int, first_below: int
    ) -> Annotated[np.ndarray, "classes width width"]:
        """For each class, where each entry of L stands in a vector that begins with 0 and 1."""
        diagonal, below, _ = self.counts
        pattern = np.zeros((self.n_classes, self.width, self.width), int)
        own = first_diagonal + np.arange(diagonal).reshape(self.n_classes, -1) if diagonal else 1
        pattern[:, np.arange(self.width), np.arange(self.width)] = own
        if below:
            rows, columns = np.tril_indices(self.width, -1)
            pattern[:, rows, columns] = first_below + np.arange(below).reshape(self.n_classes, -1)
        return pattern

    def band(self, members: Members) -> Band:
        xp = namespace(self, members)
        columns = [xp.ones((len(members.codes), 1))] if self.intercept else []
        if self.center is not None:
            assert members.covariates is not None
            columns.append(members.covariates - self.center)
        return Band(xp.concatenate(columns, axis=1), members.codes * self.width)

    def dense(self, codes: Array, values: Array) -> Array:
        """Z spelt out, from each row's group and the values of its band."""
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
    """A random effect with its rows. If it `bends`, its grouping has yet to get its basis."""

    members: Members
    grouping: Grouping
    knots: Annotated[Array, "knots"] | None = None
    bends: bool = static(default=False)


Groups = Sequence[Members | None]  # for each effect; None leaves it out

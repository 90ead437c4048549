"""What every objective offers, and what one evaluation of it costs."""

from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeAlias

from jaxsmooth._backend.types import Array, Scalar, Tree
from jaxsmooth._solve.criteria import Criterion

LARGE = 300  # dense columns

# From a value of the objective, the factor by which rounding error is magnified there.
Cancellation: TypeAlias = Callable[[Array], Scalar]


class Cost(NamedTuple):
    """The sizes that decide how long one evaluation takes."""

    columns: int  # in the matrix that it factorises
    cells: int  # roughly the entries in the largest arrays that it forms
    rows: int = 0  # that it reads
    finds_modes: bool = False  # whether it iterates to a family's mode

    @property
    def is_large(self) -> bool:
        return self.columns >= LARGE

    def has_dear_hessian(self, n_params: int) -> bool:
        """Whether a gradient for each parameter is too much to spend on every step."""
        of_groups = (self.cells - self.columns**2) * n_params / 2
        return max(self.cells, of_groups) >= LARGE**2


class Objective(Protocol):
    """A pytree. Its value is on the scale of minus twice a log likelihood."""

    @property
    def criterion(self) -> Criterion: ...

    @property
    def n(self) -> Array: ...

    @property
    def cost(self) -> Cost: ...

    def axes(self) -> Tree:
        """The names of the leaves' axes if one trace can serve all sizes, and else None."""

    def cancellation(self) -> Cancellation: ...

    def __call__(self, cov_params: Array) -> Array: ...

"""ML maximises the free coefficients outside Laplace's approximation.

They stay in the inner problem, where a linear term in them, the tilt, steers them. At any one tilt
they follow the other parameters by themselves, so the criterion is nearly a sum: a function of
those parameters, and the squares of the tilts.
"""

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.linalg import diagonal_matrix, eigh, inverse_cholesky
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design
from jaxsmooth._solve.criteria import ML, Criterion
from jaxsmooth._solve.equations.elimination import schur_complement, without_overlap
from jaxsmooth._solve.laplace.inner import Inner
from jaxsmooth._solve.laplace.mode import Mode

_RIDGED = 1e3  # with less information than this many ridges, a direction is separated


def tilt_count(design: Design, criterion: Criterion) -> int:
    """Without penalised columns there is no approximation for the others to be outside of."""
    return len(design.unpenalized_parts) * (
        isinstance(criterion, ML) and design.counts.before_family > 0
    )


def unpenalized_information(inner: Inner, cov_params: Array, mode: Mode) -> tuple[Array, Array]:
    """The eigenvalues and vectors of the free coefficients' precision, the least first."""
    system, first = inner.system_of(mode.sums), inner.design.first_unpenalized
    scaled = schur_complement(system, inner.penalties(cov_params)).scaled
    matrix = scaled.matrix + diagonal_matrix(inner.ridge)
    matrix = without_overlap(system, matrix, scaled.factor)[:-1, :-1]
    lower = (matrix @ inverse_cholesky(matrix).T)[first:, first:]
    return eigh(lower @ lower.T)


def lean_at(inner: Inner, count: int, cov_params: Array, mode: Mode) -> Array | None:
    """The `lean` of `count` tilts, each of which moves the free coefficients by one stride.

    A tilt in a separated direction, which has no maximum to find, moves nothing.
    """
    if not count:
        return None
    xp, (information, directions) = (
        namespace(inner, cov_params, mode),
        unpenalized_information(inner, cov_params, mode),
    )
    sizes = xp.sqrt(xp.where(information > _RIDGED * inner.ridge.max(), information, 0.0))
    return tilt_stride(inner) * xp.pad(
        directions * sizes, ((inner.design.first_unpenalized, 1), (0, 0))
    )


def tilt_stride(inner: Inner) -> float:
    """In standard errors. The more effects, the further ML's coefficients are from the mode's."""
    design = inner.design
    effects = design.n_penalized + sum(grouping.size for grouping in design.groupings)
    return (1 + min(effects, len(inner.base)) / 20) ** 0.5

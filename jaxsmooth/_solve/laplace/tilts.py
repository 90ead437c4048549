"""How ML maximises over the unpenalised coefficients, outside Laplace's approximation.

Those coefficients stay in the inner problem, where a term that is linear in them, the *tilt*,
steers them. The search moves the tilts along with the covariance parameters. At any one tilt the
coefficients follow those parameters by themselves, so the criterion is nearly a sum: a function of
the parameters, and the squares of the tilts.
"""

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.host.transfers import at_hand
from jaxsmooth._backend.linalg import diagonal_matrix, eigh, inverse_cholesky
from jaxsmooth._backend.types import Array
from jaxsmooth._model.design import Design
from jaxsmooth._solve.criteria import ML, Criterion
from jaxsmooth._solve.equations.elimination import schur_complement, without_overlap
from jaxsmooth._solve.laplace.inner import Inner
from jaxsmooth._solve.laplace.mode import Mode

# With less information than this many times the ridge penalty, a direction is separated.
_RIDGED = 1e3


def tilt_count(design: Design, criterion: Criterion) -> int:
    """Without penalised columns there is no approximation for the others to be outside of."""
    if isinstance(criterion, ML) and design.counts.before_family > 0:
        return len(design.unpenalized_parts)
    return 0


def unpenalized_information(inner: Inner, cov_params: Array, mode: Mode) -> tuple[Array, Array]:
    """The eigenvalues and vectors of the unpenalised coefficients' precision, the least first."""
    system = inner.system_of(at_hand(mode.sums))
    complement = schur_complement(system, inner.penalties(cov_params))
    matrix = complement.matrix + diagonal_matrix(inner.ridge)
    matrix = without_overlap(system, matrix, complement.factor)[:-1, :-1]
    first = inner.design.first_unpenalized
    lower = (matrix @ inverse_cholesky(matrix).T)[first:, first:]
    return eigh(lower @ lower.T)


def lean_at(inner: Inner, count: int, cov_params: Array, mode: Mode) -> Array | None:
    """The matrix from `count` tilts to their linear term. Each moves the coefficients one stride.

    A tilt in a separated direction, which has no maximum to find, moves nothing.
    """
    if not count:
        return None
    xp = namespace(inner, cov_params, mode)
    information, directions = unpenalized_information(inner, cov_params, mode)
    sizes = xp.sqrt(xp.where(information > _RIDGED * inner.ridge.max(), information, 0.0))
    padding = ((inner.design.first_unpenalized, 1), (0, 0))
    return tilt_stride(inner) * xp.pad(directions * sizes, padding)


def tilt_stride(inner: Inner) -> float:
    """In standard errors. The more effects, the further ML's coefficients are from the mode's."""
    design = inner.design
    effects = design.n_penalized + sum(grouping.size for grouping in design.groupings)
    return (1 + min(effects, len(inner.base)) / 20) ** 0.5

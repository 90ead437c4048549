"""Which linear functions the rows determine, when some unpenalised columns are collinear."""

from typing import Annotated

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.linalg import ALIASED, diagonal_of
from jaxsmooth._backend.types import Array
from jaxsmooth._model.bases.parametric import FactorBasis
from jaxsmooth._model.design import Design
from jaxsmooth._solve.products.pilot import Pilot

_SLACK = 10 * ALIASED**0.5  # the training rows themselves are only this close to collinear


def _relations(design: Design, pilot: Pilot) -> Annotated[Array, "unpenalized unpenalized"]:
    """For each aliased column, the combination with the others that is zero on every row."""
    mix = design.mix
    assert mix is not None
    return (np.eye(len(mix)) - mix @ (mix.T @ pilot.gram)) * design.aliased


def undetermined(design: Design, pilot: Pilot, columns: Array) -> Array:
    """The rows of `columns` that break a linear relation which holds on every training row."""
    if namespace(design) is np and not design.aliased.any():
        return np.zeros(len(columns), bool)
    return breaks_relations(design, pilot, columns[:, design.n_penalized :])


def breaks_relations(design: Design, pilot: Pilot, unpenalized: Array) -> Array:
    """The same, from the unpenalised columns alone."""
    xp = namespace(pilot, unpenalized)
    norms = diagonal_of(pilot.gram) ** 0.5
    size = xp.abs(unpenalized) @ (1 / positive_or(norms, np.inf))
    misses = xp.abs(unpenalized @ _relations(design, pilot))
    return (misses > _SLACK * size[:, None] * norms).any(1)


def superfluous(design: Design) -> Annotated[np.ndarray, "unpenalized"]:
    """The columns of parts that are left out whole, so that the fit is that of the other parts.

    An interaction with a factor counts only if one of its margins is left out too. Otherwise the
    data lack one of its cells, and what the other parts then mean depends on which one that is.
    """
    aliased = np.asarray(design.aliased)
    owners = np.array(design.unpenalized_parts)
    whole = [i for i in set(owners[aliased].tolist()) if i >= 0 and aliased[owners == i].all()]
    alone = {design.parts[i][0] for i in whole if len(design.parts[i]) == 1}

    def counts(part: tuple[int, ...]) -> bool:
        factor = any(isinstance(design.bases[margin], FactorBasis) for margin in part)
        return not factor or not alone.isdisjoint(part)

    return np.isin(owners, [i for i in whole if counts(design.parts[i])])


def as_share(design: Design, pilot: Pilot, columns: Array) -> Array:
    """The columns of a term or a coefficient, as `undetermined` should judge them.

    A superfluous part has no share in the fit, so the others' shares do not depend on it.
    """
    if not design.aliased.any():
        return columns
    penalized, unpenalized = np.hsplit(np.asarray(columns), [design.n_penalized])
    has_share = penalized.any(1) | (unpenalized * ~design.aliased).any(1)
    excess = unpenalized @ _relations(design, pilot) * superfluous(design)
    return np.hstack([penalized, unpenalized - excess * has_share[:, None]])

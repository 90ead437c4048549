"""Which linear functions the rows determine, when some unpenalised columns are collinear."""

from typing import Annotated

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.linalg import ALIASED, diagonal_of
from jaxsmooth._backend.loops import may_hold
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
    if not may_hold(design.aliased.any()):
        return np.zeros(len(columns), bool)
    return breaks_relations(design, pilot, columns[:, design.n_penalized :])


def breaks_relations(design: Design, pilot: Pilot, unpenalized: Array) -> Array:
    """The same, from the unpenalised columns alone."""
    xp = namespace(pilot, unpenalized)
    norms = diagonal_of(pilot.gram) ** 0.5
    size = xp.abs(unpenalized) @ (1 / positive_or(norms, np.inf))
    misses = xp.abs(unpenalized @ _relations(design, pilot))
    return (misses > _SLACK * size[:, None] * norms).any(1)


def superfluous(design: Design) -> Annotated[Array, "unpenalized"]:
    """The columns of parts that are left out whole, so that the fit is that of the other parts.

    An interaction with a factor counts only if one of its margins is left out too. Otherwise the
    data lack one of its cells, and what the other parts then mean depends on which one that is.
    """
    if not may_hold(design.aliased.any()):
        return design.aliased
    parts = design.parts
    owned = np.arange(len(parts))[:, None] == np.array(design.unpenalized_parts, int)
    is_whole = owned.any(1) & ~(owned & ~design.aliased).any(1)
    has_factor = [any(isinstance(design.bases[i], FactorBasis) for i in part) for part in parts]
    is_margin = [[len(other) == 1 and other[0] in part for other in parts] for part in parts]
    lacks_margin = (np.array(is_margin, bool).reshape(len(parts), len(parts)) & is_whole).any(1)
    counts = is_whole & (~np.array(has_factor, bool) | lacks_margin)
    return (owned & counts[:, None]).any(0)


def as_share(design: Design, pilot: Pilot, columns: Array) -> Array:
    """The columns of a term or a coefficient, as `undetermined` should judge them.

    A superfluous part has no share in the fit, so the others' shares do not depend on it.
    """
    if not may_hold(design.aliased.any()):
        return columns
    penalized = columns[:, : design.n_penalized]
    unpenalized = columns[:, design.n_penalized :]
    has_share = (penalized != 0).any(1) | ((unpenalized != 0) & ~design.aliased).any(1)
    excess = unpenalized @ _relations(design, pilot) * superfluous(design)
    return namespace(excess).hstack([penalized, unpenalized - excess * has_share[:, None]])

"""What each row adds to a log likelihood, and its derivatives in eta."""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp

from jaxsmooth._backend.types import Array
from jaxsmooth._model.families.family import CrossValidated, Family, Outcomes
from jaxsmooth._model.families.rowwise import by_rows


class RowTerms(NamedTuple):
    log_density: Annotated[Array, "rows"]
    slope: Annotated[Array, "rows"]
    weight: Annotated[Array, "rows"]  # minus the second derivative: observed, and not expected
    misfit: Annotated[Array, "rows"] | None = None  # for GCV


class Tangents(NamedTuple):
    """The terms, and their derivatives in eta and in each of the family's own roots."""

    terms: RowTerms
    in_eta: RowTerms
    in_own: RowTerms | None  # with the roots as a first axis


def _kernel(eta: Array, outcomes: Outcomes, family: Family, own: Array) -> Array:
    return family.log_density(eta, outcomes, own)


def _terms(gcv: bool, eta: Array, outcomes: Outcomes, family: Family, own: Array) -> RowTerms:
    ones = jnp.ones_like(eta)

    def with_slope(eta: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda eta: family.log_density(eta, outcomes, own), (eta,), (ones,))

    (kernel, slope), (_, bend) = jax.jvp(with_slope, (eta,), (ones,))
    misfit = family.misfit(eta, outcomes) if gcv and isinstance(family, CrossValidated) else None
    return RowTerms(kernel, slope, -bend, misfit)


def _tangents(gcv: bool, eta: Array, outcomes: Outcomes, family: Family, own: Array) -> Tangents:
    def at(eta: Array, own: Array) -> RowTerms:
        return _terms(gcv, eta, outcomes, family, own)

    terms, in_eta = jax.jvp(lambda eta: at(eta, own), (eta,), (jnp.ones_like(eta),))
    if not len(own):
        return Tangents(terms, in_eta, None)
    changes = [jax.jvp(lambda own: at(eta, own), (own,), (unit,))[1] for unit in jnp.eye(len(own))]
    return Tangents(terms, in_eta, jax.tree.map(lambda *rows: jnp.stack(rows), *changes))


def _shortfall(eta: Array, outcomes: Outcomes, family: Family, own: Array) -> Array:
    best, here = family.best_eta(outcomes.y), family.log_density(eta, outcomes, own)
    return (
        -2 * here
        if best is None
        else 2 * jnp.maximum(family.log_density(best, outcomes, own) - here, 0)
    )


def row_log_densities(family: Family, eta: Array, outcomes: Outcomes, own: Array) -> Array:
    return by_rows(_kernel, (), (eta, outcomes), (family, own))


def row_terms(
    family: Family, eta: Array, outcomes: Outcomes, own: Array, gcv: bool = False
) -> RowTerms:
    return by_rows(_terms, (gcv,), (eta, outcomes), (family, own))


def row_tangents(family: Family, eta: Array, outcomes: Outcomes, own: Array, gcv: bool) -> Tangents:
    return by_rows(_tangents, (gcv,), (eta, outcomes), (family, own))


def row_deviances(family: Family, eta: Array, outcomes: Outcomes, own: Array) -> Array:
    """Twice what each row's log density lacks of its highest, or of zero if that is unknown."""
    return by_rows(_shortfall, (), (eta, outcomes), (family, own))

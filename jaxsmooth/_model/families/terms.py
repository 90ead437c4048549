"""Each row's log density under a family, with the derivatives that Laplace's method needs.

They come from forward autodiff. The rows are independent, so one pass gives a derivative for all.
"""

from typing import Annotated, NamedTuple

import jax
import jax.numpy as jnp

from jaxsmooth._backend.types import Array
from jaxsmooth._model.families.family import Family, Outcomes
from jaxsmooth._model.families.rowwise import by_rows


class RowTerms(NamedTuple):
    log_density: Annotated[Array, "rows"]
    slope: Annotated[Array, "rows"]  # its derivative in eta
    weight: Annotated[Array, "rows"]  # minus the second derivative: observed, and not expected
    misfit: Annotated[Array, "rows"] | None = None  # for GCV


class Tangents(NamedTuple):
    """The terms, and their derivatives in eta and in each of the family's parameters."""

    terms: RowTerms
    in_eta: RowTerms
    in_params: RowTerms | None  # with the parameters as a first axis


def _log_densities(eta: Array, outcomes: Outcomes, family: Family, params: Array) -> Array:
    return family.log_density(eta, outcomes, params)


def _terms(gcv: bool, eta: Array, outcomes: Outcomes, family: Family, params: Array) -> RowTerms:
    ones = jnp.ones_like(eta)

    def with_slope(eta: Array) -> tuple[Array, Array]:
        return jax.jvp(lambda eta: family.log_density(eta, outcomes, params), (eta,), (ones,))

    (log_density, slope), (_, curvature) = jax.jvp(with_slope, (eta,), (ones,))
    misfit = None
    if gcv and family.gcv is not None:
        misfit = family.gcv.misfit(eta, outcomes)
    return RowTerms(log_density, slope, -curvature, misfit)


def _tangents(gcv: bool, eta: Array, outcomes: Outcomes, family: Family, params: Array) -> Tangents:
    def at_eta(eta: Array) -> RowTerms:
        return _terms(gcv, eta, outcomes, family, params)

    def at_params(params: Array) -> RowTerms:
        return _terms(gcv, eta, outcomes, family, params)

    terms, in_eta = jax.jvp(at_eta, (eta,), (jnp.ones_like(eta),))
    if not len(params):
        return Tangents(terms, in_eta, None)
    changes = [jax.jvp(at_params, (params,), (unit,))[1] for unit in jnp.eye(len(params))]
    return Tangents(terms, in_eta, jax.tree.map(lambda *rows: jnp.stack(rows), *changes))


def _deviances(eta: Array, outcomes: Outcomes, family: Family, params: Array) -> Array:
    best_eta = family.best_eta(outcomes.y)
    fitted = family.log_density(eta, outcomes, params)
    if best_eta is None:
        return -2 * fitted
    saturated = family.log_density(best_eta, outcomes, params)
    return 2 * jnp.maximum(saturated - fitted, 0)


def row_log_densities(family: Family, eta: Array, outcomes: Outcomes, params: Array) -> Array:
    return by_rows(_log_densities, (), (eta, outcomes), (family, params))


def row_terms(
    family: Family, eta: Array, outcomes: Outcomes, params: Array, gcv: bool = False
) -> RowTerms:
    return by_rows(_terms, (gcv,), (eta, outcomes), (family, params))


def row_tangents(
    family: Family, eta: Array, outcomes: Outcomes, params: Array, gcv: bool
) -> Tangents:
    return by_rows(_tangents, (gcv,), (eta, outcomes), (family, params))


def row_deviances(family: Family, eta: Array, outcomes: Outcomes, params: Array) -> Array:
    """Twice what each row's log density lacks of its highest, or of zero if that is unknown."""
    return by_rows(_deviances, (), (eta, outcomes), (family, params))

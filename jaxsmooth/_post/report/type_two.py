"""The type II hypotheses on the unpenalised columns of each term.

A type II test asks what a term adds to all the terms that do not contain it. In `a * b`, the term
`a` is adjusted for `b`, but not for `a:b`. In the full model, that hypothesis sets some linear
functions of the coefficients to zero, and this module finds them. They are the term's rows of the
Cholesky factor of the information, with the columns in this order: the other terms, the term
itself, and the terms that contain it.
"""

from typing import Annotated

import numpy as np

from jaxsmooth._backend.linalg import ALIASED
from jaxsmooth._backend.types import Array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.encoding import unpenalized_names
from jaxsmooth._frames.spec.spec import Spec
from jaxsmooth._post.inference.coefficients import coefficient_columns
from jaxsmooth._post.inference.names import margins_of_parts, term_parts, terms_without_intercept
from jaxsmooth._solve.identification.estimable import superfluous


def _variables(spec: Spec, parts: list[int]) -> set[str]:
    return {name for margin in margins_of_parts(spec, parts) for name in margin.variables}


def containing_terms(spec: Spec, term: str) -> list[str]:
    """The terms that read all of this term's variables, and more."""
    terms = term_parts(spec)
    variables = _variables(spec, terms[term])
    return [name for name, parts in terms.items() if variables < _variables(spec, parts)]


def _uncentering(record: FitRecord) -> Annotated[Array, "unpenalized unpenalized"]:
    """The matrix from the coefficients of the centred columns to those of the formula's columns.

    With an intercept no test depends on the centring, and the identity serves.
    """
    spec = record.spec
    design = record.estimates.design
    change = np.eye(len(design.unpenalized_parts))
    if not spec.intercept:
        parametric = [
            not any(margin.smooth for margin in margins_of_parts(spec, [part]))
            for part in design.unpenalized_parts
        ]
        _, columns, _ = coefficient_columns(record)
        change[np.array(parametric, bool)] = columns[:, design.n_penalized :]
    return change


def _order_of_r(record: FitRecord) -> np.ndarray:
    """The unpenalised columns of the smooths, and then the others in the order that R gives."""
    names_in_r, _, _ = coefficient_columns(record, as_in_r=True)
    position = {name: i for i, name in enumerate(names_in_r)}
    positions = [position.get(name, -1) for name in unpenalized_names(record.spec)]
    return np.argsort(positions, kind="stable")


def _covariance_factor(record: FitRecord) -> Annotated[Array, "unpenalized unpenalized"]:
    """A factor F of the covariance `F F'` by which terms are adjusted for one another.

    It is for the coefficients of the orthonormal unpenalised columns. With white Gaussian noise it
    is the identity, as in lmerTest, which leaves the random effects out. Where rows differ in
    precision it is the posterior covariance of the coefficients, as in car's Anova.
    """
    design = record.estimates.design
    if design.family is None and design.noise is None:
        return np.eye(len(design.unpenalized_parts))
    return record.posterior.whitener[design.first_unpenalized :, design.first_unpenalized :].T


def _rows_at_full_rank(factor: Array, tested: np.ndarray, containing: np.ndarray) -> Array:
    """The rows of the Cholesky factor for the `tested` columns, scaled to a unit diagonal.

    `factor @ factor.T` is the inverse of the information. Once the other terms are projected out,
    the information on the tested and the containing columns is the inverse of their block of that
    covariance. So only their rows of `factor` are needed.
    """
    rows = np.zeros((len(tested), len(factor)))
    if not len(containing):
        rows[:, tested] = np.eye(len(tested))
        return rows
    columns = np.r_[tested, containing]
    # QR in the reverse order gives an upper triangular U with `U U'` as that block, so the inverse
    # of U is the Cholesky factor of the information.
    upper = np.linalg.qr(factor[columns[::-1]].T).R.T[::-1, ::-1]
    cholesky = np.linalg.inv(upper)[: len(tested)]
    rows[:, columns] = cholesky / cholesky.diagonal()[:, None]
    return rows


def _independent_columns(coordinates: Array, order: np.ndarray) -> list[int]:
    """Those columns, taken in this order, that the earlier ones do not span."""
    basis = np.zeros((len(coordinates), 0))
    independent = []
    for j in order:
        column = coordinates[:, j]
        residual = column - basis @ (column @ basis)
        residual = residual - basis @ (residual @ basis)  # a second pass removes the rounding error
        if residual @ residual > ALIASED * (column @ column):
            basis = np.c_[basis, residual / np.linalg.norm(residual)]
            independent.append(j)
    return independent


def _rows_among_collinear(
    coordinates: Array, factor: Array, tested: np.ndarray, others: np.ndarray
) -> Array:
    """The same as `_rows_at_full_rank`, with a row only for each tested column that adds something.

    `coordinates` writes each column in the orthonormal ones. What a column adds is judged before
    the rows are weighted by their precision, which in a separated cell is all but zero.
    """
    independent = _independent_columns(coordinates, np.r_[others, tested])
    whitened = np.linalg.solve(factor, coordinates)
    directions, triangle = np.linalg.qr(whitened[:, independent])
    rows = (directions / triangle.diagonal()).T[np.isin(independent, tested)] @ whitened
    rows[:, others] = 0.0
    return rows


def type_two_rows(record: FitRecord) -> dict[str, Annotated[Array, "_ coefficients"]]:
    """For each term but the intercept, the linear functions of the coefficients to be tested.

    On the term's columns, in R's order, they are the identity, or triangular if another term
    contains it. Satterthwaite's df depend a little on that choice, which is lmerTest's.
    """
    spec = record.spec
    design = record.estimates.design
    mix = np.asarray(design.mix)  # from the coefficients of the orthonormal columns
    uncentering = _uncentering(record)
    left_out = superfluous(design)  # parts that the others span entirely, as if they were absent
    order = _order_of_r(record)
    order = order[~left_out[order]]
    factor = _covariance_factor(record)
    is_collinear = (design.aliased & ~left_out).any()
    if is_collinear:
        centered = mix.T @ record.estimates.moments.pilot.gram * ~left_out
        coordinates = np.linalg.solve(uncentering.T, centered.T).T
    else:
        factor = uncentering @ mix @ factor
    part_of_column = np.array(design.unpenalized_parts, int)[order]
    terms = terms_without_intercept(spec)
    by_term: dict[str, Array] = {}
    for term, parts in terms.items():
        containing_parts = [part for name in containing_terms(spec, term) for part in terms[name]]
        tested = np.isin(part_of_column, parts)
        containing = np.isin(part_of_column, containing_parts)
        if is_collinear:
            others = order[~(tested | containing)]
            rows = _rows_among_collinear(coordinates, factor, order[tested], others)
        else:
            rows = _rows_at_full_rank(factor, order[tested], order[containing])
        by_term[term] = np.pad(rows @ uncentering, ((0, 0), (design.n_penalized, 0)))
    return by_term

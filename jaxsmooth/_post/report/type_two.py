"""The type II hypotheses on the unpenalised columns of each term.

A type II test asks what a term adds to all the terms that do not contain it. In `a * b`, the term
`a` is adjusted for `b`, but not for `a:b`. In the full model, that hypothesis sets some linear
functions of the coefficients to zero, and this module finds them. They are the term's rows of the
Cholesky factor of the information, with the columns in this order: the other terms, the term
itself, and the terms that contain it.
"""

from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.linalg import ALIASED, diagonal_of, orthonormalized, solved
from jaxsmooth._backend.loops import only_if
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.bare import BareFit
from jaxsmooth._post.inference.coefficients import order_of_r, recoding
from jaxsmooth._post.report.hypotheses import TestedTerm, pieces_of
from jaxsmooth._solve.identification.estimable import superfluous


class _Columns(NamedTuple):
    """The positions of the unpenalised columns, by what they are to one term. In R's order."""

    others: np.ndarray
    tested: np.ndarray
    containing: np.ndarray


def _covariance_factor(fit: BareFit) -> Annotated[Array, "unpenalized unpenalized"]:
    """A factor F of the covariance `F F'` by which terms are adjusted for one another.

    It is for the coefficients of the orthonormal unpenalised columns. With white Gaussian noise it
    is the identity, as in lmerTest, which leaves the random effects out. Where rows differ in
    precision it is the posterior covariance of the coefficients, as in car's Anova.
    """
    design = fit.estimates.design
    if design.family is None and design.noise is None:
        return np.eye(len(design.unpenalized_parts))
    return fit.posterior.whitener[design.first_unpenalized :, design.first_unpenalized :].T


def _rows_at_full_rank(factor: Array, left_out: Array, columns: _Columns) -> Array:
    """The rows of the Cholesky factor for the tested columns, scaled to a unit diagonal.

    `factor @ factor.T` is the inverse of the information. Once the other terms are projected out,
    the information on the tested and the containing columns is the inverse of their block of that
    covariance. So only their rows of `factor` are needed.
    """
    involved = np.r_[columns.tested, columns.containing]
    picks = (involved[:, None] == np.arange(len(factor))) * ~left_out * 1.0
    if not len(columns.containing):
        return picks
    # Made orthonormal in the reverse order, they give the Cholesky factor of the information.
    _, triangle = orthonormalized((picks @ factor)[::-1].T)
    cholesky = triangle.T[::-1, ::-1]
    diagonal = diagonal_of(cholesky)
    rows = cholesky / namespace(diagonal).where(diagonal == 0, 1.0, diagonal)[:, None]
    return rows[: len(columns.tested)] @ picks


def _rows_among_collinear(coordinates: Array, whitened: Array, columns: _Columns) -> Array:
    """The same as `_rows_at_full_rank`, with zeros for each tested column that adds nothing.

    `coordinates` writes each column in the orthonormal ones. What a column adds is judged before
    the rows are `whitened` by their precision, which in a separated cell is all but zero.
    """
    order = np.r_[columns.others, columns.tested]
    independent = diagonal_of(orthonormalized(coordinates[:, order], ALIASED)[1]) != 0
    directions, triangle = orthonormalized(whitened[:, order] * independent)
    rows = (directions * diagonal_of(triangle)).T[len(columns.others) :] @ whitened
    return rows * ~np.isin(np.arange(len(whitened)), columns.others)


def _columns_by_term(fit: BareFit) -> list[_Columns]:
    design = fit.estimates.design
    order = order_of_r(design, fit.outline)
    part_of_column = np.array(design.unpenalized_parts, int)[order]
    terms = fit.outline.terms
    by_term = []
    for term, parts in terms.items():
        containing_parts = [part for name in fit.outline.containing(term) for part in terms[name]]
        tested = np.isin(part_of_column, parts)
        containing = np.isin(part_of_column, containing_parts)
        by_term.append(_Columns(order[~(tested | containing)], order[tested], order[containing]))
    return by_term


def type_two_rows(fit: BareFit) -> list[Annotated[Array, "_ coefficients"]]:
    """For each term but the intercept, the linear functions of the coefficients to be tested.

    On the term's columns, in R's order, they are the identity, or triangular if another term
    contains it. Satterthwaite's df depend a little on that choice, which is lmerTest's.
    """
    design = fit.estimates.design
    mix = design.mix  # from the coefficients of the orthonormal columns
    assert mix is not None
    by_term = _columns_by_term(fit)
    change = recoding(design, fit.outline)
    left_out = superfluous(design)  # parts that the others span entirely, as if they were absent
    factor = _covariance_factor(fit)

    def among_collinear() -> list[Array]:
        centered = mix.T @ fit.estimates.moments.pilot.gram * ~left_out
        coordinates = solved(change.T, centered.T).T * ~left_out
        whitened = solved(factor, coordinates)
        return [_rows_among_collinear(coordinates, whitened, columns) for columns in by_term]

    recoded = change @ mix @ factor
    at_full_rank = [_rows_at_full_rank(recoded, left_out, columns) for columns in by_term]
    rows = only_if((design.aliased & ~left_out).any(), among_collinear, at_full_rank)
    widths = (0, 0), (design.n_penalized, 0)
    return [namespace(block, change).pad(block @ change, widths) for block in rows]


def tested_terms(fit: BareFit) -> list[TestedTerm]:
    outline = fit.outline
    names = list(outline.terms)
    return [
        TestedTerm(
            rows,
            pieces_of(fit.estimates.design, outline.terms[name]),
            [names.index(other) for other in outline.containing(name)],
        )
        for name, rows in zip(names, type_two_rows(fit), strict=True)
    ]

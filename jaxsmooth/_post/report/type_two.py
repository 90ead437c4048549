"""What a term's unpenalised columns add to those of all the terms that do not contain it."""

from typing import Annotated

import numpy as np

from jaxsmooth._backend.linalg import ALIASED
from jaxsmooth._backend.types import Array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.encoding import unpenalized_names
from jaxsmooth._frames.spec.spec import Spec
from jaxsmooth._post.inference.coefficients import coefficient_columns
from jaxsmooth._post.inference.names import term_parts
from jaxsmooth._solve.identification.estimable import superfluous


def _variables(spec: Spec, parts: list[int]) -> set[str]:
    margins = (spec.margins[i] for part in parts if part >= 0 for i in spec.parts[part].margins)
    return {name for margin in margins for name in margin.variables}


def containing_terms(spec: Spec, term: str) -> list[str]:
    """Those that read all of this term's variables, and more."""
    terms = term_parts(spec)
    variables = _variables(spec, terms[term])
    return [name for name, parts in terms.items() if variables < _variables(spec, parts)]


def _uncentering(record: FitRecord) -> Annotated[Array, "free free"]:
    """From the engine's coefficients to the formula's. With an intercept no test depends on it."""
    spec, design = record.spec, record.estimates.design
    change = np.eye(len(design.unpenalized_parts))
    if not spec.intercept:
        parts = (spec.parts[part].margins for part in design.unpenalized_parts)
        plain = [not any(spec.margins[i].smooth for i in own) for own in parts]
        change[np.array(plain, bool)] = coefficient_columns(record)[1][:, design.n_penalized :]
    return change


def _order_of_r(record: FitRecord) -> np.ndarray:
    place = {name: i for i, name in enumerate(coefficient_columns(record, as_in_r=True)[0])}
    return np.argsort(
        [place.get(name, -1) for name in unpenalized_names(record.spec)], kind="stable"
    )


def _covariance_root(record: FitRecord) -> Annotated[Array, "free free"]:
    """A square root of the covariance in which terms are adjusted for one another.

    It is for the coefficients of the orthonormal unpenalised columns. With white Gaussian noise it
    is the identity, as in lmerTest, which leaves the random effects out. Where rows differ in
    precision it is the coefficients' own, as in car's Anova.
    """
    design = record.estimates.design
    if design.family is None and design.noise is None:
        return np.eye(len(design.unpenalized_parts))
    return record.posterior.whitener[design.first_unpenalized :, design.first_unpenalized :].T


def _at_full_rank(root: Array, tested: np.ndarray, above: np.ndarray) -> Array:
    """The first rows of the Cholesky factor of what the other columns leave of the tested ones.

    `root @ root'` is the inverse of the columns' Gram matrix, so that needs only these rows of it.
    """
    columns = np.r_[tested, above]
    rows = np.zeros((len(tested), len(root)))
    if not len(above):
        rows[:, tested] = np.eye(len(tested))
        return rows
    upper = np.linalg.inv(np.linalg.qr(root[columns[::-1]].T).R.T[::-1, ::-1])[: len(tested)]
    rows[:, columns] = upper / upper.diagonal()[:, None]
    return rows


def _among_collinear(
    coordinates: Array, root: Array, tested: np.ndarray, others: np.ndarray
) -> Array:
    """The same, with a row only for each column that adds something to the earlier ones.

    That is judged before the rows get their precision, which in a separated cell is all but zero.
    """
    basis, adding = np.zeros((len(coordinates), 0)), []
    for j in [*others, *tested]:
        column = coordinates[:, j]
        new = column - basis @ (column @ basis)
        new = new - basis @ (new @ basis)
        if new @ new > ALIASED * (column @ column):
            basis = np.c_[basis, new / np.linalg.norm(new)]
            adding.append(j)
    whitened = np.linalg.solve(root, coordinates)
    directions, triangle = np.linalg.qr(whitened[:, adding])
    rows = (directions / triangle.diagonal()).T[np.isin(adding, tested)] @ whitened
    rows[:, others] = 0.0
    return rows


def type_two_rows(record: FitRecord) -> dict[str, Annotated[Array, "_ coefficients"]]:
    """For each term but the intercept, the functions of the coefficients that it is tested on.

    On its own columns, in R's order, they are the identity, or triangular if another term contains
    it. Satterthwaite's df depend a little on that choice, which is lmerTest's.
    """
    spec, design = record.spec, record.estimates.design
    mix = np.asarray(design.mix)
    change = _uncentering(record)
    spare = superfluous(design)
    order = _order_of_r(record)
    order = order[~spare[order]]
    root = _covariance_root(record)
    if (design.aliased & ~spare).any():
        centered = mix.T @ record.estimates.moments.pilot.gram * ~spare
        coordinates = np.linalg.solve(change.T, centered.T).T  # the columns, in orthonormal ones
    else:
        coordinates, root = None, change @ mix @ root
    owners = np.array(design.unpenalized_parts, int)[order]
    found: dict[str, Array] = {}
    terms = term_parts(spec)
    for term, parts in terms.items():
        if parts == [-1]:
            continue
        tested = np.isin(owners, parts)
        above = np.isin(owners, [p for name in containing_terms(spec, term) for p in terms[name]])
        if coordinates is None:
            rows = _at_full_rank(root, order[tested], order[above])
        else:
            rows = _among_collinear(coordinates, root, order[tested], order[~(tested | above)])
        found[term] = np.pad(rows @ change, ((0, 0), (design.n_penalized, 0)))
    return found

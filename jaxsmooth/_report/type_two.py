"""What a term's unpenalised columns add to those of all the terms that do not contain it."""

from typing import Annotated

import numpy as np

from jaxsmooth._core.linalg import ALIASED
from jaxsmooth._core.types import Array
from jaxsmooth._inference.coefficients import coefficient_columns
from jaxsmooth._inference.names import term_parts
from jaxsmooth._moments.estimable import superfluous
from jaxsmooth._record import FitRecord
from jaxsmooth._spec.encoding import free_names
from jaxsmooth._spec.spec import Spec


def _variables(spec: Spec, parts: list[int]) -> set[str]:
    margins = (spec.margins[i] for part in parts if part >= 0 for i in spec.parts[part].margins)
    return {name for margin in margins for name in margin.variables}


def _uncentering(record: FitRecord) -> Annotated[Array, "free free"]:
    """From the engine's coefficients to the formula's. With an intercept no test depends on it."""
    spec, design = record.spec, record.estimates.design
    change = np.eye(len(design.free_parts))
    if not spec.intercept:
        parts = (spec.parts[part].margins for part in design.free_parts)
        plain = [not any(spec.margins[i].smooth for i in own) for own in parts]
        change[np.array(plain, bool)] = coefficient_columns(record)[1][:, design.n_penalized :]
    return change


def _order_of_r(record: FitRecord) -> np.ndarray:
    place = {name: i for i, name in enumerate(coefficient_columns(record, as_in_r=True)[0])}
    return np.argsort([place.get(name, -1) for name in free_names(record.spec)], kind="stable")


def _at_full_rank(mix: Array, own: np.ndarray, above: np.ndarray) -> Array:
    """The first rows of the Cholesky factor of what the other columns leave of these.

    `mix @ mix'` is the inverse of the columns' Gram matrix, so that needs only these rows of it.
    """
    columns = np.r_[own, above]
    rows = np.zeros((len(own), len(mix)))
    if not len(above):
        rows[:, own] = np.eye(len(own))
        return rows
    upper = np.linalg.inv(np.linalg.qr(mix[columns[::-1]].T).R.T[::-1, ::-1])[: len(own)]
    rows[:, columns] = upper / upper.diagonal()[:, None]
    return rows


def _among_collinear(coordinates: Array, own: np.ndarray, others: np.ndarray) -> Array:
    """The same by Gram and Schmidt, with a row only for each column that adds something."""
    basis, rows = np.zeros((len(coordinates), 0)), []
    for count, j in enumerate([*others, *own]):
        column = coordinates[:, j]
        new = column - basis @ (column @ basis)
        new = new - basis @ (new @ basis)
        if new @ new > ALIASED * (column @ column):
            basis = np.c_[basis, new / np.linalg.norm(new)]
            rows += [new @ coordinates / (new @ new)] * (count >= len(others))
    found = np.reshape(rows, (-1, coordinates.shape[1]))
    found[:, others] = 0.0
    return found


def type_two_rows(record: FitRecord) -> dict[str, Annotated[Array, "_ coefficients"]]:
    """For each term but the intercept, the functions of the coefficients that it is tested on.

    On its own columns, in R's order, they are the identity, or triangular if another term contains
    it. Satterthwaite's df depend a little on that choice, which is lmerTest's.
    """
    spec, design, terms = record.spec, record.estimates.design, term_parts(record.spec)
    change, order, spare = _uncentering(record), _order_of_r(record), superfluous(design)
    order, mix, coordinates = order[~spare[order]], change @ np.asarray(design.mix), None
    if (design.aliased & ~spare).any():  # the columns, in an orthonormal basis
        centered = np.asarray(design.mix).T @ record.estimates.moments.pilot.gram * ~spare
        coordinates = np.linalg.solve(change.T, centered.T).T
    owners = np.array(design.free_parts, int)[order]
    variables = {name: _variables(spec, parts) for name, parts in terms.items()}
    found: dict[str, Array] = {}
    for name in (name for name, parts in terms.items() if parts != [-1]):
        parts = [p for other in terms if variables[name] < variables[other] for p in terms[other]]
        own, above = np.isin(owners, terms[name]), np.isin(owners, parts)
        if coordinates is None:
            rows = _at_full_rank(mix, order[own], order[above])
        else:
            rows = _among_collinear(coordinates, order[own], order[~(own | above)])
        found[name] = np.pad(rows @ change, ((0, 0), (design.n_penalized, 0)))
    return found

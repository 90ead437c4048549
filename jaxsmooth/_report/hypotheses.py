"""What the test of each term holds to be zero, as uncorrelated linear functions."""

import dataclasses
import math
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._core.linalg import ALIASED
from jaxsmooth._core.types import Array
from jaxsmooth._equations.estimates import Estimates
from jaxsmooth._equations.posterior import Posterior
from jaxsmooth._inference.coefficients import coefficient_columns
from jaxsmooth._inference.names import term_parts
from jaxsmooth._moments.design import Design, piece_spans
from jaxsmooth._moments.estimable import superfluous
from jaxsmooth._record import FitRecord
from jaxsmooth._spec.spec import Spec

_LIFT = 1e-2  # of a root's unit: a smooth this large has some 1e-4 degrees of freedom
_SEEN = 1e-10  # a direction that keeps less of its signal than this is rounding error
_VANISHED = 1e-150  # a root whose square underflows


class Hypothesis(NamedTuple):
    """Each row is a function of the coefficients, of which the data decide the share `kept`.

    That is 1 for an unpenalised direction. Under the null, a row's estimate over its posterior sd
    is normal with that share as its variance. The test gives its own `weights` to the squares.
    """

    rows: Annotated[Array, "directions coefficients"]
    kept: Annotated[Array, "directions"]
    weights: Annotated[Array, "directions"]
    rough: Annotated[Array, "directions"]  # whether it is penalised
    adaptive: bool  # whether the data chose the weights


def _variables(spec: Spec, parts: list[int]) -> set[str]:
    margins = (spec.margins[i] for part in parts if part >= 0 for i in spec.parts[part].margins)
    return {name for margin in margins for name in margin.variables}


def _coordinates(estimates: Estimates) -> Annotated[Array, "rank free"]:
    """The unpenalised columns in an orthonormal basis. Superfluous ones are zero."""
    design, mix = estimates.design, np.asarray(estimates.design.mix)
    kept = ~np.asarray(design.aliased)
    found = (mix.T @ estimates.moments.pilot.gram)[kept]
    found[:, kept] = np.linalg.inv(mix[np.ix_(kept, kept)])  # which has more digits
    return found * ~superfluous(design)


def _uncentering(record: FitRecord) -> Annotated[Array, "free free"]:
    """From the engine's coefficients to the formula's. With an intercept no test depends on it."""
    spec, design = record.spec, record.estimates.design
    change = np.eye(len(design.free_parts))
    if not spec.intercept:
        parts = (spec.parts[part].margins for part in design.free_parts)
        plain = [not any(spec.margins[i].smooth for i in own) for own in parts]
        change[np.array(plain, bool)] = coefficient_columns(record)[1][:, design.n_penalized :]
    return change


def _new_directions(columns: Array, collinear: bool) -> tuple[Array, np.ndarray]:
    """An orthonormal basis, made column by column, and the columns that added to it."""
    if not collinear:
        return np.linalg.qr(columns)[0], np.arange(columns.shape[1])
    basis, added = np.zeros((len(columns), 0)), list[int]()
    for j, column in enumerate(columns.T):
        new = column - basis @ (column @ basis)
        new = new - basis @ (new @ basis)
        if new @ new > ALIASED * (column @ column):
            basis, added = np.c_[basis, new / np.linalg.norm(new)], [*added, j]
    return basis, np.array(added, int)


def type_two_rows(record: FitRecord, order: np.ndarray) -> dict[str, Array]:
    """For each term, what its unpenalised columns add to those of all terms that do not contain it.

    On a term's own columns, in this `order`, the rows are the identity, or triangular if another
    term contains it. Satterthwaite's df depend a little on that choice, which is lmerTest's.
    """
    spec, design, terms = record.spec, record.estimates.design, term_parts(record.spec)
    change, owners = _uncentering(record), np.array(design.free_parts, int)[order]
    coordinates = np.linalg.solve(change.T, _coordinates(record.estimates).T).T
    variables = {name: _variables(spec, parts) for name, parts in terms.items()}
    found: dict[str, Array] = {}
    for name, parts in terms.items():
        if parts == [-1]:
            continue
        above = [p for other in terms if variables[name] < variables[other] for p in terms[other]]
        others, own = order[~np.isin(owners, parts + above)], order[np.isin(owners, parts)]
        columns = np.r_[others, own]
        basis, added = _new_directions(coordinates[:, columns], bool(design.aliased.any()))
        rows = basis[:, added >= len(others)].T @ coordinates
        leading = rows[:, columns[added[added >= len(others)]]]
        rows = rows / leading.diagonal()[:, None] if above else np.linalg.solve(leading, rows)
        rows[:, others] = 0.0
        found[name] = np.pad(rows @ change, ((0, 0), (design.n_penalized, 0)))
    return found


def _pieces(design: Design, parts: list[int]) -> list[int]:
    return [i for i, piece in enumerate(design.pieces) if piece.part in parts]


def over_columns(design: Design, by_piece: Array) -> Annotated[Array, "coefficients"]:
    """Each piece's value in its columns, and zero in the unpenalised ones."""
    sizes = [piece.size for piece in design.pieces]
    return np.pad(np.repeat(by_piece[: len(sizes)], sizes), (0, len(design.free_parts)))


def lifts(record: FitRecord, free_rows: dict[str, Array]) -> Annotated[Array, "pieces"]:
    """A term with no unpenalised direction is tested on its smoothest penalised ones.

    If it was tuned away, its roots grow by these factors, until those directions can be seen.
    """
    estimates, design, terms = record.estimates, record.estimates.design, term_parts(record.spec)
    factors, norms = np.ones(len(design.pieces)), estimates.moments.gram.diagonal()
    for name in (name for name, rows in free_rows.items() if not len(rows)):
        for i in _pieces(design, terms[name]):
            root, size = abs(estimates.roots[i]), norms[piece_spans(design)[i]].sum()
            if root > _VANISHED and size > 0:
                factors[i] = max(_LIFT / size**0.5 / root, 1.0)
    return factors


def lifted(estimates: Estimates, factors: Array) -> Estimates:
    """So small a smooth grows with the square of its root, and moves nothing else."""
    if (factors == 1).all():
        return estimates
    roots = estimates.roots * np.r_[factors, np.ones(len(estimates.roots) - len(factors))]
    grown = estimates.coefficients * (1 + over_columns(estimates.design, factors**2 - 1))
    return dataclasses.replace(estimates, roots=roots, coefficients=grown)


def _smoothest(record: FitRecord, first: int) -> int:
    """How many directions tie for the smoothest: one for each curve, or a sine and a cosine."""
    design = record.estimates.design
    piece = design.pieces[first]
    cycles = sum(record.spec.margins[i].kind == "periodic" for i in design.margins(piece, True))
    return 2**cycles * math.prod(design.bases[i].n_free for i in design.margins(piece, False))


def hypothesis_of(
    record: FitRecord, estimates: Estimates, posterior: Posterior, term: str, free: Array
) -> Hypothesis:
    """For the `lifted` estimates. `free` are the term's `type_two_rows`."""
    design = estimates.design
    pieces = _pieces(design, term_parts(record.spec)[term])
    roots = over_columns(design, estimates.roots[: len(design.pieces)])
    own = over_columns(design, np.isin(np.arange(len(design.pieces)), pieces))
    columns = np.flatnonzero(own & (np.abs(roots) > _VANISHED))
    rough = (columns[:, None] == np.arange(len(roots))) / roots[columns, None]
    # In units of its prior sd, a direction's posterior variance is the share that is not kept.
    left, sd, right = np.linalg.svd(posterior.loadings(rough).dense / posterior.sigma, False)
    rough, kept = left.T @ rough, 1 - sd**2
    shared = posterior.loadings(free).dense @ right.T / (sd * posterior.sigma)
    free = free - shared @ rough  # as they would be without the penalised columns
    if len(free) > 1:
        free = np.linalg.svd(posterior.loadings(free).dense, False)[0].T @ free
    seen = np.flatnonzero(kept > _SEEN)[::-1]
    kept = np.r_[np.ones(len(free)), kept[seen]]
    whole = len(free) or (_smoothest(record, pieces[0]) if pieces else 0)
    return Hypothesis(
        np.r_[free, rough[seen]],
        kept,
        np.where(np.arange(len(kept)) < whole, 1.0, kept),
        np.arange(len(kept)) >= len(free),
        record.tuned and not design.held[pieces].all(),
    )

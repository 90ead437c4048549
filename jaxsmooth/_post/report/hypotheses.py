"""What the test of each term holds to be zero, as uncorrelated linear functions."""

import dataclasses
import math
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.types import Array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._model.design import Design, piece_spans
from jaxsmooth._post.inference.names import term_parts
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.equations.posterior import Posterior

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
    smooth: bool
    adaptive: bool  # whether the data chose the weights


class Evidence(NamedTuple):
    """A hypothesis, with the estimate of each of its rows and the posterior variance of that."""

    hypothesis: Hypothesis
    values: Annotated[Array, "directions"]
    variances: Annotated[Array, "directions"]

    @property
    def squares(self) -> float:
        """The weighted sum of the squared scores, each of which is standard normal if null."""
        shares = self.hypothesis.weights / self.hypothesis.kept
        return float((self.values**2 / self.variances * shares).sum())


def pieces_of(design: Design, parts: list[int]) -> list[int]:
    return [i for i, piece in enumerate(design.pieces) if piece.part in parts]


def over_columns(design: Design, by_piece: Array) -> Annotated[Array, "coefficients"]:
    """Each piece's value in its columns, and zero in the unpenalised ones."""
    sizes = [piece.size for piece in design.pieces]
    return np.pad(np.repeat(by_piece[: len(sizes)], sizes), (0, len(design.unpenalized_parts)))


def lifts(record: FitRecord, unpenalized_rows: dict[str, Array]) -> Annotated[Array, "pieces"]:
    """A term with no unpenalised direction is tested on its smoothest penalised ones.

    If it was tuned away, its roots grow by these factors, until those directions can be seen.
    """
    estimates, design, terms = record.estimates, record.estimates.design, term_parts(record.spec)
    factors, norms = np.ones(len(design.pieces)), estimates.moments.gram.diagonal()
    for name in (name for name, rows in unpenalized_rows.items() if not len(rows)):
        for i in pieces_of(design, terms[name]):
            root, size = abs(estimates.roots[i]), norms[piece_spans(design)[i]].sum()
            if root > _VANISHED and size > 0:
                factors[i] = max(_LIFT / size**0.5 / root, 1.0)
    return factors


def lifted(estimates: Estimates, factors: Array) -> Estimates:
    """So small a smooth grows with the square of its root, and moves nothing else."""
    if (factors == 1).all():
        return estimates
    cov_params = estimates.roots * np.r_[factors, np.ones(len(estimates.roots) - len(factors))]
    grown = estimates.coefficients * (1 + over_columns(estimates.design, factors**2 - 1))
    return dataclasses.replace(estimates, roots=cov_params, coefficients=grown)


def smoothest_count(record: FitRecord, first: int) -> int:
    """How many directions tie for the smoothest: one for each curve, or a sine and a cosine."""
    design = record.estimates.design
    piece = design.pieces[first]
    cycles = sum(record.spec.margins[i].kind == "periodic" for i in design.margins(piece, True))
    return 2**cycles * math.prod(
        design.bases[i].n_unpenalized for i in design.margins(piece, False)
    )


def _hypothesis(
    record: FitRecord, estimates: Estimates, posterior: Posterior, term: str, free: Array
) -> Hypothesis:
    design = estimates.design
    pieces = pieces_of(design, term_parts(record.spec)[term])
    cov_params = over_columns(design, estimates.roots[: len(design.pieces)])
    own = over_columns(design, np.isin(np.arange(len(design.pieces)), pieces))
    columns = np.flatnonzero(own & (np.abs(cov_params) > _VANISHED))
    rough = (columns[:, None] == np.arange(len(cov_params))) / cov_params[columns, None]
    # In units of its prior sd, a direction's posterior variance is the share that is not kept.
    left, sd, right = np.linalg.svd(posterior.loadings(rough).dense / posterior.sigma, False)
    rough, kept = left.T @ rough, 1 - sd**2
    shared = posterior.loadings(free).dense @ right.T / (sd * posterior.sigma)
    free = free - shared @ rough  # as they would be without the penalised columns
    if len(free) > 1:
        free = np.linalg.svd(posterior.loadings(free).dense, False)[0].T @ free
    seen = np.flatnonzero(kept > _SEEN)[::-1]
    kept = np.r_[np.ones(len(free)), kept[seen]]
    whole = len(free) or (smoothest_count(record, pieces[0]) if pieces else 0)
    return Hypothesis(
        np.r_[free, rough[seen]],
        kept,
        np.where(np.arange(len(kept)) < whole, 1.0, kept),
        np.arange(len(kept)) >= len(free),
        bool(pieces),
        record.tuned and not design.held[pieces].all(),
    )


def evidence_of(
    record: FitRecord, estimates: Estimates, posterior: Posterior, term: str, free: Array
) -> Evidence:
    """For the `lifted` estimates. `free` are the term's `type_two_rows`."""
    hypothesis = _hypothesis(record, estimates, posterior, term, free)
    values = hypothesis.rows @ estimates.coefficients
    return Evidence(hypothesis, values, posterior.loadings(hypothesis.rows).variance())

"""The null hypothesis of each term's test, as uncorrelated linear functions of the coefficients.

A term has unpenalised directions, and a smooth has penalised ones too. Those are rotated until
they are uncorrelated under both the prior and the posterior. The share of each that the penalty
keeps is then `1 - posterior variance / prior variance`, and these shares sum to its edf. The Wald
statistic is a weighted sum of the squared standardised estimates, in which a direction that the
penalty has removed counts for little.

The prior sd of a piece's coefficients is `sigma` times its covariance parameter, the piece's entry
of `Estimates.roots`, which is proportional to `lambda ** -0.5`.
"""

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

_LIFT = 1e-2  # the least signal-to-noise ratio of a lifted smooth, which gives it an edf near 1e-4
_LEAST_KEPT = 1e-10  # a direction of which a smaller share is kept is rounding error
_VANISHED = 1e-150  # the square of a smaller covariance parameter would underflow


class Hypothesis(NamedTuple):
    """Each of `rows` is a linear function of the coefficients that is zero under the null.

    `kept` is the share of each that the penalty keeps, which is 1 for an unpenalised direction.
    Under the null, a row's estimate over its posterior sd is normal with `kept` as its variance.
    `weights` are those of the squared standardised estimates in the statistic.
    """

    rows: Annotated[Array, "directions coefficients"]
    kept: Annotated[Array, "directions"]
    weights: Annotated[Array, "directions"]
    penalized: Annotated[Array, "directions"]  # whether each direction is penalised
    smooth: bool  # whether the term has a smooth
    adaptive: bool  # whether the weights depend on a lambda that was tuned


class Evidence(NamedTuple):
    """A hypothesis, with the estimate and the posterior variance of each of its rows."""

    hypothesis: Hypothesis
    values: Annotated[Array, "directions"]
    variances: Annotated[Array, "directions"]

    @property
    def squares(self) -> float:
        """The weighted sum of the squared scores, which are standard normal under the null."""
        shares = self.hypothesis.weights / self.hypothesis.kept
        return float((self.values**2 / self.variances * shares).sum())


def pieces_of(design: Design, parts: list[int]) -> list[int]:
    """The indices of the pieces, one for each lambda, that belong to these parts."""
    return [i for i, piece in enumerate(design.pieces) if piece.part in parts]


def over_columns(design: Design, by_piece: Array) -> Annotated[Array, "coefficients"]:
    """Repeat each piece's value over its columns, and put zeros in the unpenalised columns."""
    sizes = [piece.size for piece in design.pieces]
    return np.pad(np.repeat(by_piece[: len(sizes)], sizes), (0, len(design.unpenalized_parts)))


def lifts(record: FitRecord, unpenalized_rows: dict[str, Array]) -> Annotated[Array, "pieces"]:
    """The factor by which each piece's covariance parameter must grow before it is tested.

    A term with no unpenalised direction, such as a periodic smooth, is tested on its smoothest
    penalised ones. If it was tuned away, those are lost in rounding error, so its prior sd is
    lifted until they can be seen. Every other factor is 1.
    """
    estimates = record.estimates
    design = estimates.design
    terms = term_parts(record.spec)
    squared_norms = estimates.moments.gram.diagonal()
    factors = np.ones(len(design.pieces))
    for term, rows in unpenalized_rows.items():
        if len(rows):
            continue
        for piece in pieces_of(design, terms[term]):
            prior_sd = abs(estimates.roots[piece])
            information = squared_norms[piece_spans(design)[piece]].sum()
            if prior_sd > _VANISHED and information > 0:
                factors[piece] = max(_LIFT / information**0.5 / prior_sd, 1.0)
    return factors


def lifted(estimates: Estimates, factors: Array) -> Estimates:
    """The fit with its covariance parameters multiplied by the `lifts`.

    Nothing is solved again: so small a smooth is proportional to its prior variance, and has no
    effect on the other coefficients.
    """
    if (factors == 1).all():
        return estimates
    cov_params = estimates.roots * np.r_[factors, np.ones(len(estimates.roots) - len(factors))]
    coefficients = estimates.coefficients * (1 + over_columns(estimates.design, factors**2 - 1))
    return dataclasses.replace(estimates, roots=cov_params, coefficients=coefficients)


def smoothest_count(record: FitRecord, index: int) -> int:
    """How many directions of a piece tie for the smoothest.

    There is one for each curve, as for each contrast in `s(x):g`. A periodic margin doubles that,
    with a sine and a cosine.
    """
    design = record.estimates.design
    piece = design.pieces[index]
    n_periodic = sum(record.spec.margins[i].kind == "periodic" for i in design.margins(piece, True))
    n_curves = math.prod(design.bases[i].n_unpenalized for i in design.margins(piece, False))
    return 2**n_periodic * n_curves


def _standardized_coefficients(estimates: Estimates, pieces: list[int]) -> Array:
    """Rows that pick each coefficient of these pieces, and divide it by its relative prior sd."""
    design = estimates.design
    prior_sd = over_columns(design, estimates.roots[: len(design.pieces)])
    in_pieces = over_columns(design, np.isin(np.arange(len(design.pieces)), pieces))
    columns = np.flatnonzero(in_pieces & (np.abs(prior_sd) > _VANISHED))
    return (columns[:, None] == np.arange(len(prior_sd))) / prior_sd[columns, None]


def _hypothesis(
    record: FitRecord, estimates: Estimates, posterior: Posterior, term: str, unpenalized: Array
) -> Hypothesis:
    design = estimates.design
    pieces = pieces_of(design, term_parts(record.spec)[term])

    # Rotate the penalised directions to the posterior's principal axes. In units of its prior sd,
    # the posterior variance of each is then the share that is not kept.
    penalized = _standardized_coefficients(estimates, pieces)
    loadings = posterior.loadings(penalized).dense / posterior.sigma
    left, sd, right = np.linalg.svd(loadings, full_matrices=False)
    penalized = left.T @ penalized
    penalized_kept = 1 - sd**2

    # Make the unpenalised directions uncorrelated with those, which gives the estimates that they
    # would have without the penalised columns. Then make them uncorrelated with one another.
    regression = posterior.loadings(unpenalized).dense @ right.T / (sd * posterior.sigma)
    unpenalized = unpenalized - regression @ penalized
    if len(unpenalized) > 1:
        axes, _, _ = np.linalg.svd(posterior.loadings(unpenalized).dense, full_matrices=False)
        unpenalized = axes.T @ unpenalized

    smoothest_first = np.flatnonzero(penalized_kept > _LEAST_KEPT)[::-1]
    kept = np.r_[np.ones(len(unpenalized)), penalized_kept[smoothest_first]]
    # The unpenalised directions have full weight. If there are none, the smoothest ones do.
    n_full_weight = len(unpenalized)
    if pieces and not n_full_weight:
        n_full_weight = smoothest_count(record, pieces[0])
    position = np.arange(len(kept))
    return Hypothesis(
        rows=np.r_[unpenalized, penalized[smoothest_first]],
        kept=kept,
        weights=np.where(position < n_full_weight, 1.0, kept),
        penalized=position >= len(unpenalized),
        smooth=bool(pieces),
        adaptive=record.tuned and not design.held[pieces].all(),
    )


def evidence_of(
    record: FitRecord, estimates: Estimates, posterior: Posterior, term: str, unpenalized: Array
) -> Evidence:
    """The evidence on a term, from `lifted` estimates. `unpenalized` is its `type_two_rows`."""
    hypothesis = _hypothesis(record, estimates, posterior, term, unpenalized)
    values = hypothesis.rows @ estimates.coefficients
    return Evidence(hypothesis, values, posterior.loadings(hypothesis.rows).variance())

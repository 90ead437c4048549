"""The null hypothesis of each term's test, as uncorrelated linear functions of the coefficients.

A term has unpenalised directions, and a smooth has penalised ones too. Those are rotated until
they are uncorrelated under both the prior and the posterior. The share of each that the penalty
keeps is then `1 - posterior variance / prior variance`, and these shares sum to its edf. The Wald
statistic is a weighted sum of the squared standardised estimates, in which a direction that the
penalty has removed counts for little.

The prior sd of a piece's coefficients is `sigma` times its covariance parameter, the piece's entry
of `Estimates.roots`, which is proportional to `lambda ** -0.5`.

A trace has fixed shapes. So a direction that the data leave out is not removed: it is all zeros.
"""

import dataclasses
from collections.abc import Sequence
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.linalg import diagonal_of, singular_pairs
from jaxsmooth._backend.loops import may_hold
from jaxsmooth._backend.types import Array
from jaxsmooth._model.bases.parametric import FactorBasis
from jaxsmooth._model.bases.periodic import PeriodicBasis
from jaxsmooth._model.design import Design, piece_spans
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.equations.posterior import Posterior

_LIFT = 1e-2  # the least signal-to-noise ratio of a lifted smooth, which gives it an edf near 1e-4
_LEAST_KEPT = 1e-10  # a direction of which a smaller share is kept is rounding error
_VANISHED = 1e-150  # the square of a smaller covariance parameter would underflow


class TestedTerm(NamedTuple):
    rows: Annotated[Array, "_ coefficients"]  # its unpenalised directions: its `type_two_rows`
    pieces: list[int]  # one for each of its lambdas
    containing: list[int]  # the positions of the terms that contain it

    @property
    def lacks_unpenalized(self) -> Array:
        return ~(self.rows != 0).any()


class Evidence(NamedTuple):
    """On one term. Each of `rows` is a function of the coefficients that is zero under the null.

    `kept` is the share of each that the penalty keeps. That is 1 for the unpenalised directions,
    which come first. Under the null, a row's estimate over its posterior sd is normal with `kept`
    as its variance, so its score is standard normal. `weights` are those of the squared scores in
    the statistic.
    """

    rows: Annotated[Array, "directions coefficients"]
    kept: Annotated[Array, "directions"]
    weights: Annotated[Array, "directions"]
    values: Annotated[Array, "directions"]
    squared_scores: Annotated[Array, "directions"]

    @property
    def squares(self) -> Array:
        return self.weights @ self.squared_scores


def pieces_of(design: Design, parts: list[int]) -> list[int]:
    """The indices of the pieces, one for each lambda, that belong to these parts."""
    return [i for i, piece in enumerate(design.pieces) if piece.part in parts]


def over_columns(design: Design, by_piece: Array) -> Annotated[Array, "coefficients"]:
    """Repeat each piece's value over its columns, and put zeros in the unpenalised columns."""
    sizes = [piece.size for piece in design.pieces]
    repeated = by_piece[np.repeat(np.arange(len(sizes)), sizes)]
    return namespace(by_piece).pad(repeated, (0, len(design.unpenalized_parts)))


def lifts(estimates: Estimates, terms: Sequence[TestedTerm]) -> Annotated[Array, "params"] | None:
    """The factor by which each covariance parameter must grow before the tests; None if none must.

    A term with no unpenalised direction, such as a periodic smooth, is tested on its smoothest
    penalised ones. If it was tuned away, those are lost in rounding error, so its prior sd is
    lifted until they can be seen. Every other factor is 1.
    """
    xp = namespace(estimates)
    factors: list[Array | float] = [1.0] * len(estimates.roots)
    lacking = [term for term in terms if term.pieces and may_hold(term.lacks_unpenalized)]
    for term in lacking:
        for piece in term.pieces:
            information = diagonal_of(estimates.moments.gram)[piece_spans(estimates.design)[piece]]
            prior_sd = abs(estimates.roots[piece])
            can_lift = term.lacks_unpenalized & (prior_sd > _VANISHED) & (information.sum() > 0)
            needed = _LIFT / information.sum() ** 0.5 / prior_sd
            factors[piece] = xp.where(can_lift, xp.maximum(needed, 1.0), 1.0)
    return xp.asarray(factors) if lacking else None


def lifted(estimates: Estimates, factors: Array) -> Estimates:
    """The fit with its covariance parameters multiplied by the `lifts`.

    Nothing is solved again: so small a smooth is proportional to its prior variance, and has no
    effect on the other coefficients.
    """
    coefficients = estimates.coefficients * (1 + over_columns(estimates.design, factors**2 - 1))
    return dataclasses.replace(
        estimates, roots=estimates.roots * factors, coefficients=coefficients
    )


def smoothest_count(design: Design, index: int) -> int:
    """How many directions of a piece tie for the smoothest.

    There is one for each curve, as for each contrast in `s(x):g`. A periodic margin doubles that,
    with a sine and a cosine.
    """
    piece = design.pieces[index]
    penalized = (design.bases[i] for i in design.margins(piece, True))
    n_periodic = sum(isinstance(basis, PeriodicBasis) for basis in penalized)
    n_curves = 1
    for basis in (design.bases[i] for i in design.margins(piece, False)):
        n_absent = basis.n_absent if isinstance(basis, FactorBasis) else 0
        n_curves *= max(basis.n_unpenalized - n_absent, 1)
    return 2**n_periodic * n_curves


class _Directions(NamedTuple):
    """Functions of the coefficients, with their posterior loadings over sigma."""

    rows: Annotated[Array, "directions coefficients"]
    loadings: Annotated[Array, "directions dense"]

    @property
    def variances(self) -> Array:
        return (self.loadings**2).sum(1)

    def rotated(self) -> "_Directions":
        """To the posterior's principal axes, the best known first."""
        if len(self.rows) < 2:
            return self
        _, axes = singular_pairs(self.loadings.T)
        return _Directions(axes.T @ self.rows, axes.T @ self.loadings)


def _penalized(estimates: Estimates, posterior: Posterior, pieces: list[int]) -> _Directions:
    """In units of its prior sd, the posterior variance of each is the share that is not kept."""
    xp = namespace(estimates)
    design = estimates.design
    columns = np.flatnonzero(over_columns(design, np.isin(np.arange(len(design.pieces)), pieces)))
    prior_sd = over_columns(design, estimates.roots)[columns]
    picks = columns[:, None] == np.arange(len(estimates.coefficients))
    rows = picks / xp.where(xp.abs(prior_sd) > _VANISHED, prior_sd, np.inf)[:, None]
    return _Directions(rows, posterior.whitener[:, columns].T).rotated()


def _unpenalized(posterior: Posterior, rows: Array, penalized: _Directions) -> _Directions:
    """Uncorrelated with one another, and with the penalised ones.

    Their estimates are then those that they would have without the penalised columns.
    """
    loadings = posterior._replace(sigma=np.ones(())).loadings(rows).dense
    regression = loadings @ penalized.loadings.T / positive_or(penalized.variances)
    rows = rows - regression @ penalized.rows
    return _Directions(rows, loadings - regression @ penalized.loadings).rotated()


def evidence_of(estimates: Estimates, posterior: Posterior, term: TestedTerm) -> Evidence:
    """From `lifted` estimates."""
    xp = namespace(estimates, posterior.whitener, term.rows)
    penalized = _penalized(estimates, posterior, term.pieces)
    unpenalized = _unpenalized(posterior, term.rows, penalized)
    n_left_out = (term.rows == 0).all(1).sum()  # these have no variance, so they now come first
    is_present = 1.0 * (np.arange(len(term.rows)) >= n_left_out)
    shares = 1 - penalized.variances
    shares = xp.where(shares > _LEAST_KEPT, shares, 0.0)
    kept = xp.concatenate([is_present, shares])

    # The unpenalised directions have full weight. If there are none, the smoothest ones do.
    n_smoothest = smoothest_count(estimates.design, term.pieces[0]) if term.pieces else 0
    is_full = term.lacks_unpenalized & (np.arange(len(shares)) < n_smoothest) & (shares > 0)
    weights = xp.concatenate([is_present, xp.where(is_full, 1.0, shares)])

    rows = xp.concatenate([unpenalized.rows, penalized.rows]) * (kept > 0)[:, None]
    values = rows @ estimates.coefficients
    variances = xp.concatenate([unpenalized.variances, penalized.variances]) * posterior.sigma**2
    return Evidence(rows, kept, weights, values, values**2 / positive_or(variances * kept))

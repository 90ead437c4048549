"""The test of a term that could stand in for the curvature of other smooths, its *rivals*.

If z follows x closely, `x:z` looks like `x^2`. The likelihood may then tune `s(x)` to a line and
leave its curve to the interaction, whose test would reject wrongly. So such a term is tested in a
model of its own:

1. Its rivals are undersmoothed, until they can take over all that the term has fitted.
2. The terms that contain it are left out.
3. Its smoothness is tuned again.

A prior sd here is relative to sigma: it is a piece's covariance parameter, in `Estimates.roots`.
"""

import dataclasses
import functools
import operator
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.linalg import orthonormalized
from jaxsmooth._backend.loops import loop, only_if
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._post.report.concurvity import Concurvity, possible_rivals
from jaxsmooth._post.report.hypotheses import Evidence, TestedTerm, evidence_of
from jaxsmooth._solve.criteria import REML
from jaxsmooth._solve.equations.estimates import Estimates, solve_system
from jaxsmooth._solve.equations.posterior import Posterior
from jaxsmooth._solve.equations.reduce import Forms
from jaxsmooth._solve.equations.system import build_system

_UNDERSMOOTHED = 100.0  # such a direction has a prior variance this many times that of its error
_FACTORS = np.geomspace(1e-8, 1e6, 3001)  # tried on the prior variance of the tested term
_STRIDE = 25  # one in so many is tried first, and then those around the best


class Retest(NamedTuple):
    """A term's new evidence, and the pieces that are to blame. With none, it has its plain one."""

    evidence: Evidence
    involved: Annotated[Array, "pieces"]


def _conditioned_on_zero(
    estimates: Estimates, posterior: Posterior, rows: Array
) -> tuple[Estimates, Posterior]:
    """The estimates and the posterior, given that these functions of the coefficients are zero."""
    if not len(rows):
        return estimates, posterior
    # The condition fixes the posterior's standard normal variables along `directions`.
    directions, triangle = orthonormalized(posterior.loadings(rows).dense.T)
    scores = triangle.T @ (rows @ estimates.coefficients)
    loadings = posterior.loadings(np.eye(len(estimates.coefficients))).dense
    coefficients = estimates.coefficients - loadings @ (directions @ scores)
    whitener = posterior.whitener - directions @ (directions.T @ posterior.whitener)
    restricted = dataclasses.replace(estimates, coefficients=coefficients)
    return restricted, posterior._replace(whitener=whitener)


def _best_factor(evidence: Evidence, term: TestedTerm) -> Array:
    """The factor on a term's prior variance that REML prefers, with all else held.

    A penalised direction with the score z and the signal-to-noise ratio s adds
    `log(1 + s) - z^2 s / (1 + s)` to the deviance, and s is proportional to the factor.
    """
    xp = namespace(evidence)
    kept = evidence.kept[len(term.rows) :]
    squared_scores = evidence.squared_scores[len(term.rows) :]

    def best_place(factors: Array) -> Array:
        signal = factors[:, None] * (kept / (1 - kept))
        return (xp.log1p(signal) - squared_scores * signal / (1 + signal)).sum(1).argmin()

    near = _STRIDE * best_place(_FACTORS[::_STRIDE]) + np.arange(-_STRIDE, _STRIDE + 1)
    factors = xp.asarray(_FACTORS).take(near, mode="clip")
    return factors[best_place(factors)]


class _Undersmoother:
    def __init__(self, estimates: Estimates, terms: Sequence[TestedTerm]) -> None:
        self._estimates = estimates
        self._terms = terms
        self._system = build_system(estimates.design, estimates.moments)
        self.concurvity = Concurvity(estimates.design, self._system, estimates.roots)

    def _evidence_at(self, cov_params: Array, term: TestedTerm) -> Evidence:
        """Solve the model at other covariance parameters, without the terms that contain this one.

        With a family this solves the working model of the fit, as any Wald test does.
        """
        fit = self._estimates
        solved = solve_system(
            fit.design, fit.moments, Forms(self._system), cov_params, REML(), None
        )
        fit = dataclasses.replace(fit, roots=cov_params, coefficients=solved.coefficients)
        left_out = [term.rows[:0], *(self._terms[i].rows for i in term.containing)]
        rows = namespace(left_out).concatenate(left_out)
        return evidence_of(*_conditioned_on_zero(fit, Posterior.of(fit), rows), term)

    def _undersmoothed_sd(self, piece: int, extra_edf: Array | float) -> Array:
        """The prior sd at which a piece is hardly penalised in `extra_edf` more directions."""
        xp = namespace(self._estimates)
        prior_sd = abs(self._estimates.roots[piece])
        eigenvalues = self.concurvity.eigenvalues(piece)
        edf = (1 - 1 / (1 + prior_sd**2 * eigenvalues)).sum()
        reached = np.arange(len(eigenvalues)) <= xp.ceil(edf + extra_edf)
        last = xp.where(reached, positive_or(eigenvalues, np.inf), np.inf).min()
        return xp.maximum(prior_sd, xp.sqrt(_UNDERSMOOTHED / last))

    def evidence(self, term: TestedTerm, involved: Array, edf: Array, plain: Evidence) -> Evidence:
        """Take the three steps. `edf` is what the `involved` pieces must be able to take over."""
        xp = namespace(self._estimates)
        design = self._estimates.design
        left_out = [piece for i in term.containing for piece in self._terms[i].pieces]
        tuned = [piece for piece in term.pieces if not design.held[piece]]
        entries = list(self._estimates.roots)
        for piece in range(len(design.pieces)):
            if piece in left_out:
                entries[piece] = xp.zeros(())
            elif piece not in term.pieces:
                undersmoothed = self._undersmoothed_sd(piece, edf)
                entries[piece] = xp.where(involved[piece], undersmoothed, entries[piece])
            elif tuned == [piece]:  # it may have been tuned to zero, where no factor would help
                entries[piece] = self._undersmoothed_sd(piece, 0.0)
        cov_params = xp.stack(entries)
        if not tuned:
            return self._evidence_at(cov_params, term)

        def tuned_again(turn: Array | int, last: Evidence) -> Evidence:
            """Two turns of a loop, so that a trace holds the solution once."""
            factor = only_if(turn > 0, lambda: _best_factor(last, term), np.ones(()))
            is_tuned = np.isin(np.arange(len(cov_params)), tuned)
            return self._evidence_at(cov_params * xp.where(is_tuned, factor**0.5, 1.0), term)

        return loop(2, tuned_again, plain)


def retests(
    estimates: Estimates, terms: Sequence[TestedTerm], plain: Sequence[Evidence], tuned: Flag
) -> dict[int, Retest]:
    """By position, those of the terms that may be confounded, or be contained in one that is.

    `plain` has the evidence of every term in the fit as it is.
    """
    possible = [possible_rivals(estimates.design, terms, i) for i in range(len(terms))]
    if not any(possible):
        return {}
    undersmoother = _Undersmoother(estimates, terms)
    rivals = list(map(undersmoother.concurvity.rivals, terms, possible))
    found = {}
    for i, term in enumerate(terms):
        with_containing = [i, *term.containing]
        if not any(possible[j] for j in with_containing):
            continue
        is_rival = functools.reduce(operator.or_, (rivals[j] for j in with_containing))
        involved = is_rival & tuned & (plain[i].kept > 0).any()
        edf: Any = sum(plain[j].kept.sum() for j in with_containing)
        again = functools.partial(undersmoother.evidence, term, involved, edf, plain[i])
        found[i] = Retest(only_if(involved.any(), again, plain[i]), involved)
    return found

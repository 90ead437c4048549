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
import math
from collections.abc import Iterator

import numpy as np

from jaxsmooth._backend.types import Array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._post.inference.names import term_parts
from jaxsmooth._post.report.concurvity import Concurvity
from jaxsmooth._post.report.hypotheses import Evidence, evidence_of, pieces_of
from jaxsmooth._post.report.type_two import containing_terms
from jaxsmooth._solve.criteria import REML
from jaxsmooth._solve.equations.estimates import Estimates, solve_system
from jaxsmooth._solve.equations.posterior import Posterior
from jaxsmooth._solve.equations.reduce import Forms
from jaxsmooth._solve.equations.system import build_system

_UNDERSMOOTHED = 100.0  # such a direction has a prior variance this many times that of its error
_FACTORS = np.geomspace(1e-8, 1e6, 3001)  # tried on the prior variance of the tested term


def _conditioned_on_zero(
    estimates: Estimates, posterior: Posterior, rows: Array
) -> tuple[Estimates, Posterior]:
    """The estimates and the posterior, given that these functions of the coefficients are zero."""
    if not len(rows):
        return estimates, posterior
    # The condition fixes the posterior's standard normal variables along `directions`.
    directions, triangle = np.linalg.qr(posterior.loadings(rows).dense.T)
    scores = np.linalg.solve(triangle.T, rows @ estimates.coefficients)
    loadings = posterior.loadings(np.eye(len(estimates.coefficients))).dense
    coefficients = estimates.coefficients - loadings @ (directions @ scores)
    whitener = posterior.whitener - directions @ (directions.T @ posterior.whitener)
    restricted = dataclasses.replace(estimates, coefficients=coefficients)
    return restricted, posterior._replace(whitener=whitener)


def _best_factor(evidence: Evidence) -> float:
    """The factor on a term's prior variance that REML prefers, with all else held.

    A penalised direction with the score z and the signal-to-noise ratio s adds
    `log(1 + s) - z^2 s / (1 + s)` to the deviance, and s is proportional to the factor.
    """
    penalized = evidence.hypothesis.penalized
    kept = evidence.hypothesis.kept[penalized]
    squared_scores = evidence.values[penalized] ** 2 / evidence.variances[penalized] / kept
    signal = _FACTORS[:, None] * kept / (1 - kept)
    deviance = np.log1p(signal) - squared_scores * signal / (1 + signal)
    return float(_FACTORS[deviance.sum(1).argmin()])


class Undersmoother:
    """Tests the confounded terms of a tuned fit again. `unpenalized` has their `type_two_rows`."""

    def __init__(
        self, record: FitRecord, estimates: Estimates, unpenalized: dict[str, Array]
    ) -> None:
        self._record = record
        self._estimates = estimates
        self._unpenalized = unpenalized
        self._system = build_system(estimates.design, estimates.moments)
        self._concurvity = Concurvity(record, self._system)

    def _pieces(self, terms: list[str]) -> list[int]:
        parts = term_parts(self._record.spec)
        return pieces_of(self._estimates.design, [part for term in terms for part in parts[term]])

    def _evidence_at(self, cov_params: Array, term: str, containing: list[str]) -> Evidence:
        """Solve the model at other covariance parameters, without the `containing` terms.

        With a family this solves the working model of the fit, as any Wald test does.
        """
        fit = self._estimates
        solved = solve_system(
            fit.design, fit.moments, Forms(self._system), cov_params, REML(), None
        )
        fit = dataclasses.replace(fit, roots=cov_params, coefficients=solved.coefficients)
        no_rows = self._unpenalized[term][:0]
        left_out = np.concatenate([no_rows, *(self._unpenalized[name] for name in containing)])
        fit, posterior = _conditioned_on_zero(fit, Posterior.of(fit), left_out)
        return evidence_of(self._record, fit, posterior, term, self._unpenalized[term])

    def _undersmoothed_sd(self, piece: int, extra_edf: float) -> float:
        """The prior sd at which a piece is hardly penalised in `extra_edf` more directions."""
        prior_sd = abs(float(self._estimates.roots[piece]))
        eigenvalues = self._concurvity.eigenvalues(piece)
        if not len(eigenvalues):
            return prior_sd
        edf = np.sum(1 - 1 / (1 + prior_sd**2 * eigenvalues))
        last_direction = min(math.ceil(edf + extra_edf), len(eigenvalues) - 1)
        return max(prior_sd, math.sqrt(_UNDERSMOOTHED / eigenvalues[last_direction]))

    def _evidence(self, term: str, rivals: list[int], edf: float) -> Evidence:
        """Take the three steps. `edf` is what the rivals must be able to take over."""
        containing = containing_terms(self._record.spec, term)
        cov_params = np.array(self._estimates.roots)
        cov_params[rivals] = [self._undersmoothed_sd(piece, edf) for piece in rivals]
        cov_params[self._pieces(containing)] = 0.0
        tuned = [piece for piece in self._pieces([term]) if not self._estimates.design.held[piece]]
        if len(tuned) == 1:  # it may have been tuned to zero, from which no factor leads back
            cov_params[tuned] = self._undersmoothed_sd(tuned[0], 0.0)
        if tuned:
            factor = _best_factor(self._evidence_at(cov_params, term, containing))
            cov_params[tuned] *= math.sqrt(factor)
        return self._evidence_at(cov_params, term, containing)

    def retested(self, plain: dict[str, Evidence]) -> Iterator[tuple[str, Evidence, list[int]]]:
        """Yield each term that is confounded, or is contained in one that is.

        With it come its new evidence, and the pieces that it is confounded with. `plain` has the
        evidence of every term in the fit as it is.
        """
        rivals_of = {term: self._concurvity.rivals(term, self._unpenalized[term]) for term in plain}
        for term in plain:
            with_containing = [term, *containing_terms(self._record.spec, term)]
            involved = sorted({piece for name in with_containing for piece in rivals_of[name]})
            if not involved or not len(plain[term].values):
                continue
            tested_pieces = self._pieces(with_containing)
            rivals = [piece for piece in involved if piece not in tested_pieces]
            edf = sum(float(plain[name].hypothesis.kept.sum()) for name in with_containing)
            yield term, self._evidence(term, rivals, edf), involved

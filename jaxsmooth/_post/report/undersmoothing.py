"""The test of a term that could stand in for the curvature of other smooths, its rivals.

If z follows x closely, `x:z` looks like `x^2`. The likelihood may then tune `s(x)` to a line and
leave its curve to the interaction, whose test would find it. So such a term is tested in a model
of its own. Its rivals are undersmoothed, until they can take over all that it has fitted. The
terms that contain it are left out. Then its own smoothness is tuned again.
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

_FREED = 100.0  # an undersmoothed direction has a prior variance this many times its error's
_FACTORS = np.geomspace(1e-8, 1e6, 3001)  # those tried on the prior variance of the tested term


def _given_zero(
    estimates: Estimates, posterior: Posterior, rows: Array
) -> tuple[Estimates, Posterior]:
    """The fit in which these linear functions of the coefficients are known to be zero."""
    if not len(rows):
        return estimates, posterior
    directions, triangle = np.linalg.qr(posterior.loadings(rows).dense.T)
    scores = np.linalg.solve(triangle.T, rows @ estimates.coefficients)
    every = posterior.loadings(np.eye(len(estimates.coefficients))).dense
    coefficients = estimates.coefficients - every @ (directions @ scores)
    whitener = posterior.whitener - directions @ (directions.T @ posterior.whitener)
    restricted = dataclasses.replace(estimates, coefficients=coefficients)
    return restricted, posterior._replace(whitener=whitener)


def _best_factor(evidence: Evidence) -> float:
    """That on the term's prior variance which REML prefers, with all else held."""
    rough = evidence.hypothesis.rough
    kept = evidence.hypothesis.kept[rough]
    scores = evidence.values[rough] ** 2 / evidence.variances[rough] / kept
    signal = _FACTORS[:, None] * kept / (1 - kept)
    deviance = np.log1p(signal) - scores * signal / (1 + signal)
    return float(_FACTORS[deviance.sum(1).argmin()])


class Undersmoother:
    """For a tuned fit. `free` has the `type_two_rows` of each term."""

    def __init__(self, record: FitRecord, estimates: Estimates, free: dict[str, Array]) -> None:
        self._record, self._estimates, self._free = record, estimates, free
        self._system = build_system(estimates.design, estimates.moments)
        self._concurvity = Concurvity(record, self._system)

    def _pieces(self, terms: list[str]) -> list[int]:
        parts = term_parts(self._record.spec)
        return pieces_of(self._estimates.design, [part for term in terms for part in parts[term]])

    def _evidence_at(self, cov_params: Array, term: str, higher: list[str]) -> Evidence:
        """A family's coefficients are those of its working model, as in any Wald test."""
        fit = self._estimates
        solved = solve_system(
            fit.design, fit.moments, Forms(self._system), cov_params, REML(), None
        )
        fit = dataclasses.replace(fit, roots=cov_params, coefficients=solved.coefficients)
        left_out = np.concatenate([self._free[term][:0], *(self._free[name] for name in higher)])
        fit, posterior = _given_zero(fit, Posterior.of(fit), left_out)
        return evidence_of(self._record, fit, posterior, term, self._free[term])

    def _freeing_root(self, piece: int, edf: float) -> float:
        """That at which a piece is all but free in `edf` more directions than it uses."""
        root = abs(float(self._estimates.roots[piece]))
        eigenvalues = self._concurvity.eigenvalues(piece)
        if not len(eigenvalues):
            return root
        used = np.sum(1 - 1 / (1 + root**2 * eigenvalues))
        last_freed = min(math.ceil(used + edf), len(eigenvalues) - 1)
        return max(root, math.sqrt(_FREED / eigenvalues[last_freed]))

    def _evidence(self, term: str, rivals: list[int], edf: float) -> Evidence:
        higher = containing_terms(self._record.spec, term)
        cov_params = np.array(self._estimates.roots)
        cov_params[rivals] = [self._freeing_root(piece, edf) for piece in rivals]
        cov_params[self._pieces(higher)] = 0.0
        tuned = [piece for piece in self._pieces([term]) if not self._estimates.design.held[piece]]
        if len(tuned) == 1:  # it may have been tuned to zero, from which no factor leads back
            cov_params[tuned] = self._freeing_root(tuned[0], 0.0)
        if tuned:
            cov_params[tuned] *= math.sqrt(
                _best_factor(self._evidence_at(cov_params, term, higher))
            )
        return self._evidence_at(cov_params, term, higher)

    def retested(self, plain: dict[str, Evidence]) -> Iterator[tuple[str, Evidence, list[int]]]:
        """Each term that is confounded, or lies in one that is; its evidence; and the smooths."""
        spec = self._record.spec
        direct = {term: self._concurvity.rivals(term, self._free[term]) for term in plain}
        for term in plain:
            higher = containing_terms(spec, term)
            involved = sorted({piece for name in [term, *higher] for piece in direct[name]})
            if not involved or not len(plain[term].values):
                continue
            apart = self._pieces([term, *higher])
            rivals = [piece for piece in involved if piece not in apart]
            edf = sum(float(plain[name].hypothesis.kept.sum()) for name in [term, *higher])
            yield term, self._evidence(term, rivals, edf), involved

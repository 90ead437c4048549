"""The warning that Laplace's approximation biases a fit, from a check of it by quadrature.

Write a group's effect as `sd * u`, with u standard normal. The group's exact score is the posterior
mean of its rows' score for a coefficient, and of `u^2 - 1` for log sd. The fit has set approximate
scores to zero. Their errors, times the inverse information, estimate its bias by one Newton step.

Two coefficients stand for all: one shifts every group's effect, and one stretches the population
curve. Other random effects stay at their estimates. Several effects in a group are checked one at
a time, along the columns of their covariance's Cholesky factor.
"""

import math
from collections.abc import Iterator
from typing import Annotated, NamedTuple

import numpy as np

from jaxsmooth._backend.arrays import positive_or
from jaxsmooth._backend.types import Array
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.groups import group_codes
from jaxsmooth._frames.spec.spec import EffectSpec, Spec, Values
from jaxsmooth._model.families.terms import RowTerms, row_terms
from jaxsmooth._model.params import factors
from jaxsmooth._solve.criteria import ML, Criterion, LikelihoodCriterion
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.laplace.inner import outcomes_of

_NODES = 11
_ENOUGH_ROWS = 3_000  # of larger data, a sample of the groups is checked
_ENOUGH_GROUPS = 200
_MATTERS = 0.05  # a bias in eta, or in log sd
_PRECISE = 0.05  # a posterior variance of a group's eta. The bias is at most about half of it
_STEP = 1e-4  # of a finite difference in u
_FLAT = 1e-6  # a population curve with a smaller sd has nothing to stretch


class _Bias(NamedTuple):
    """The estimates less those of the exact likelihood: the shift, the stretch and log sd."""

    size: np.ndarray
    se: np.ndarray

    def matters(self) -> bool:
        """With a bias of one standard error, a 95% interval holds the truth 83% of the time."""
        return bool((abs(self.size) > np.maximum(_MATTERS, self.se)).any())


class _Sample:
    """All the rows of some groups of one effect."""

    def __init__(
        self, spec: Spec, effect: EffectSpec, estimates: Estimates, values: Values
    ) -> None:
        wanted = max(math.ceil(effect.n_groups * _ENOUGH_ROWS / values.n), _ENOUGH_GROUPS)
        self.groups = np.random.default_rng(0).permutation(effect.n_groups)[:wanted]
        self.share = len(self.groups) / effect.n_groups
        places = np.full(effect.n_groups, -1)
        places[self.groups] = np.arange(len(self.groups))
        codes = places[group_codes(effect, spec.levels, values)]
        kept = np.flatnonzero(codes >= 0)
        self.codes = codes[kept]
        self.values = values.take(kept)
        self.population = estimates.eta[kept]
        self._eta = estimates.fitted[kept] + encoding.offset(spec, self.values)
        self._outcomes = outcomes_of(encoding.response_rows(spec, self.values))
        self._family = estimates.design.family
        self._family_params = estimates.roots[estimates.design.counts.before_family :]
        self.at_mode = self.terms(0.0)

    def terms(self, change: np.ndarray | float) -> RowTerms:
        """Each row's log density and its derivatives, with eta moved from the fit by `change`."""
        assert self._family is not None
        return row_terms(self._family, self._eta + change, self._outcomes, self._family_params)

    def totals(self, by_row: Annotated[Array, "... rows"]) -> np.ndarray:
        """The sums over each group."""
        if by_row.ndim > 1:
            return np.stack([self.totals(column) for column in by_row])
        return np.bincount(self.codes, by_row, len(self.groups))


class _Direction:
    """The posterior of u in each group. `loadings` is each row's change in eta for a unit of u."""

    def __init__(self, sample: _Sample, loadings: Annotated[Array, "rows"]) -> None:
        self._sample = sample
        self._loadings = np.asarray(loadings)
        self._mode = sample.totals(loadings * sample.at_mode.slope)
        self._variance = 1 / (1 + sample.totals(loadings**2 * sample.at_mode.weight))

    def is_precise(self) -> bool:
        return bool(np.mean(self._loadings**2) * self._variance.mean() < _PRECISE)

    def _exact_scores(self, columns: np.ndarray) -> Annotated[np.ndarray, "3 groups"]:
        """Each group's scores, by adaptive Gauss-Hermite quadrature."""
        sample = self._sample
        log_masses = []
        scores = []
        for node, weight in zip(*np.polynomial.hermite_e.hermegauss(_NODES), strict=True):
            move = node * np.sqrt(self._variance)
            u = self._mode + move
            terms = sample.terms(self._loadings * move[sample.codes])
            log_masses.append(
                sample.totals(terms.log_density) + np.log(weight) + (node**2 - u**2) / 2
            )
            scores.append([*sample.totals(columns * terms.slope), u**2 - 1])
        masses = np.exp(np.array(log_masses) - np.max(log_masses, axis=0))
        return np.einsum("ng,nsg->sg", masses / masses.sum(0), scores)

    def _approximate_scores(self, columns: np.ndarray, criterion: Criterion) -> np.ndarray:
        """Laplace's scores, summed over the groups.

        The log determinant enters the scores of the coefficients only under ML.
        """
        sample = self._sample
        loadings = self._loadings
        mode = self._mode
        variance = self._variance
        weights = sample.at_mode.weight
        weight_slopes = (sample.terms(_STEP * loadings).weight - weights) / _STEP
        skew = -sample.totals(loadings**2 * weight_slopes) * variance**2 / 2  # mean less mode
        overlap = sample.totals(columns * loadings * weights)
        direct = sample.totals(columns * loadings * weight_slopes)
        of_determinant = -(direct * variance / 2 + overlap * skew).sum(1)
        of_coefficients = columns @ sample.at_mode.slope
        of_log_sd = (mode**2 + variance + 2 * mode * skew - 1).sum()
        if isinstance(criterion, ML):
            return np.r_[of_coefficients + of_determinant, of_log_sd]
        # The coefficients are those of the mode, which moves with the sd.
        information = columns * weights @ columns.T - overlap * variance @ overlap.T
        moves = -2 * np.linalg.pinv(information, _FLAT) @ overlap @ (mode * variance)
        return np.r_[of_coefficients, of_log_sd + of_determinant @ moves]

    def bias(self, criterion: Criterion, tuned: bool) -> _Bias:
        shift = self._loadings / np.sqrt(np.mean(self._loadings**2))
        curve = self._sample.population - self._sample.population.mean()
        curve = curve - shift * np.mean(shift * curve)
        columns = np.stack([shift, curve / np.maximum(curve.std(), _FLAT)])
        # The sd has a score to check only if a likelihood has tuned it.
        count = 3 if tuned and isinstance(criterion, LikelihoodCriterion) else 2
        exact = self._exact_scores(columns)[:count]
        errors = self._approximate_scores(columns, criterion)[:count] - exact.sum(1)
        inverse = np.linalg.inv(exact @ exact.T + np.eye(count))  # finite with few groups too
        return _Bias(inverse @ errors, np.sqrt(inverse.diagonal() * self._sample.share))


def _directions(
    spec: Spec, estimates: Estimates, index: int, values: Values
) -> Iterator[_Direction]:
    """The directions of an effect in which the data leave its groups in some doubt."""
    design = estimates.design
    effect = spec.effects[index]
    information = estimates.moments.group_grams(design, index)[:, 0, 0]
    if effect.intercept and np.mean(1 / positive_or(information)) < _PRECISE:
        return
    sample = _Sample(spec, effect, estimates, values)
    columns = design.groupings[index].band(encoding.members(spec, effect, sample.values)).values
    cholesky = factors(design, estimates.roots)[index]
    classes = 0 if effect.classes is None else effect.classes[sample.groups][sample.codes]
    for column in range(columns.shape[1]):
        direction = _Direction(sample, (columns * cholesky[classes, :, column]).sum(1))
        if not direction.is_precise():
            yield direction


def laplace_notes(
    spec: Spec, estimates: Estimates, criterion: Criterion, tuned: bool, values: Values
) -> Iterator[str]:
    """For a fit with a family. A group's curve is judged by its line."""

    def is_biased(index: int) -> bool:
        directions = _directions(spec, estimates, index, values)
        return any(direction.bias(criterion, tuned).matters() for direction in directions)

    effects = enumerate(spec.effects)
    names = [effect.name for i, effect in effects if not effect.bend and is_biased(i)]
    if not names:
        return
    remedy = 'With criterion="ml" the bias is usually far smaller.'
    if isinstance(criterion, ML):
        remedy = "Take the estimates as rough."
    yield (
        f"Each group of {' and '.join(names)} says too little of its own effect for Laplace's "
        "approximation, as with a few binary rows or sparse counts. That biases the coefficients "
        "as well as the variance, some of them by about a standard error or more, and no interval "
        f"allows for it. {remedy}"
    )

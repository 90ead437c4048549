"""The residuals of a fit with a family, at one draw of eta from its posterior.

Residuals from the estimated effects are too small, and are correlated within their groups. But if
the model holds, the data and one posterior draw have the same joint distribution as the data and
the true eta. So residuals from the draw behave like those from the truth.

The smooths and the crossed effects are drawn from Laplace's normal approximation. The effects of
nested groups are then drawn by Metropolis steps, as one group may have too few rows for that.
"""

from dataclasses import replace

import numpy as np
from scipy.special import ndtri

from jaxsmooth._backend.arrays import positive_or
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._model.families.links import mean_at
from jaxsmooth._model.families.terms import row_log_densities, row_terms
from jaxsmooth._post.inference.leverage import fitted_loadings
from jaxsmooth._post.inference.residuals import Residuals
from jaxsmooth._post.uncertainty.reml_refit import by_likelihood
from jaxsmooth._solve.equations.posterior import GroupLoad

_LEAST_TAIL = 1e-16  # a probability is kept at least this far from 0 and 1
_METROPOLIS_STEPS = 25
_NEWTON_STEPS = 5
_MOST_REPEATS = 200_000  # the most residuals that weighted rows become, unless there are more rows


def _generator(record: FitRecord, *purpose: int) -> np.random.Generator:
    """Random numbers that are the same at every call, in any units and for any order of the rows.

    The seed has the fit's edf, so that it differs between fits. Otherwise the luck of one draw
    would bend the plots of all data sets of one size in the same way. The seed is also a list,
    unlike the usual seeds of simulated data, whose random numbers must not recur here.
    """
    return np.random.default_rng([1996, int(10 * record.estimates.edf + 0.25), *purpose])


def _normal_draw(record: FitRecord, rng: np.random.Generator) -> tuple[np.ndarray, list[GroupLoad]]:
    """Draw the dense coefficients. Return the shift of eta, and the loadings of the nested effects.

    Under separation the posterior is nothing like its normal approximation, whose sd is vast. So
    the shift of each row is scaled down to an sd of at most 1.
    """
    rows = np.arange(record.kept_rows().values.n)
    normal = rng.standard_normal(record.estimates.design.n_dense)
    shift = np.zeros(len(rows))
    grouped_by_chunk = []
    for chunk, loadings in fitted_loadings(record, rows):
        sd = np.linalg.norm(loadings.dense, axis=1)
        shift[chunk] = loadings.dense @ normal / np.maximum(sd, 1.0)
        grouped_by_chunk.append(loadings.grouped)
    effects = []
    for of_effect in zip(*grouped_by_chunk, strict=True):
        groups = np.concatenate([chunk_load.ids for chunk_load in of_effect])
        load = np.concatenate([chunk_load.load for chunk_load in of_effect])
        effects.append(GroupLoad(of_effect[0].effect, groups, load))
    return shift, effects


def _with_drawn_effects(
    fitted: Residuals, shift: np.ndarray, effect: GroupLoad, rng: np.random.Generator
) -> np.ndarray:
    """Add to the shift of eta a draw of each group's effects, by random-walk Metropolis steps.

    The posterior of a group with few events is skewed. It is Laplace's normal approximation, times
    the exponential of what the log likelihood has beyond its second-order expansion at the mode.
    The walk is in the variables that are standard normal under that approximation.
    """
    at_mode = row_terms(fitted.family, fitted.eta, fitted.outcomes, fitted.parameters)
    n_groups = effect.ids.max() + 1
    width = effect.load.shape[1]

    def total_shift(normal: np.ndarray) -> np.ndarray:
        return shift + (effect.load * normal[effect.ids]).sum(1)

    def log_posterior(normal: np.ndarray) -> np.ndarray:
        change = total_shift(normal)
        exact = row_log_densities(
            fitted.family, fitted.eta + change, fitted.outcomes, fitted.parameters
        )
        expansion = at_mode.log_density + at_mode.slope * change - at_mode.weight * change**2 / 2
        return np.bincount(effect.ids, exact - expansion) - (normal**2).sum(1) / 2

    current = rng.standard_normal((n_groups, width))
    density = log_posterior(current)
    for _ in range(_METROPOLIS_STEPS):
        proposal = current + 2 / np.sqrt(width) * rng.standard_normal((n_groups, width))
        proposed_density = log_posterior(proposal)
        accepted = proposed_density > density - rng.standard_exponential(n_groups)
        current = np.where(accepted[:, None], proposal, current)
        density = np.where(accepted, proposed_density, density)
    return total_shift(current)


def _with_best_intercept(fitted: Residuals, eta: np.ndarray) -> np.ndarray:
    """Refit the intercept, since a drawn one only moves every residual by the same amount."""
    for _ in range(_NEWTON_STEPS):
        terms = row_terms(fitted.family, eta, fitted.outcomes, fitted.parameters)
        eta = eta + np.clip(terms.slope.sum() / positive_or(terms.weight.sum()), -1, 1)
    return eta


def at_posterior_draw(record: FitRecord) -> Residuals:
    """The residuals at one draw. A fit by GCV has biased variances, so its REML refit is used."""
    record = by_likelihood(record)
    fitted = Residuals.of(record)
    rng = _generator(record)
    shift, effects = _normal_draw(record, rng)
    with np.errstate(all="ignore"):  # a proposal that overflows is rejected
        for effect in reversed(effects):
            shift = _with_drawn_effects(fitted, shift, effect, rng)
    eta = np.asarray(fitted.eta) + shift
    if record.spec.intercept:
        eta = _with_best_intercept(fitted, eta)
    return replace(fitted, eta=eta, mean=mean_at(fitted.family.link, eta))


def _repeated(rows: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """Each row as often as it repeats. Fractions and vast totals get a systematic sample."""
    ends = np.cumsum(repeats)
    count = max(min(round(ends[-1]), _MOST_REPEATS), len(rows))
    return rows[np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / count)]


def quantile_residuals(record: FitRecord) -> np.ndarray:
    """The randomised quantile residuals of Dunn and Smyth (1996), which should be standard normal.

    Each is the normal quantile of a uniform draw between `P(Y < y)` and `P(Y <= y)`. There is one
    for each repeat of a row, and none for a row without trials. They are in no particular order.
    """
    drawn = at_posterior_draw(record)
    lower, upper = drawn.family.limits(drawn.mean, drawn.outcomes, drawn.dispersion)
    # The rows are sorted, so that their order does not decide which random number each one gets.
    rows = np.lexsort([drawn.mean, *np.atleast_2d(drawn.outcomes.y.T)])
    rows = rows[drawn.informative[rows]]
    rows = _repeated(rows, drawn.repeats[rows])
    # The uniform draws are stratified, so that they cannot bend a Q-Q plot by themselves.
    rng = _generator(record, len(rows))
    uniform = (rng.permutation(len(rows)) + rng.random(len(rows))) / len(rows)
    probabilities = lower[rows] + uniform * (upper - lower)[rows]
    return np.asarray(ndtri(np.clip(probabilities, _LEAST_TAIL, 1 - _LEAST_TAIL)))

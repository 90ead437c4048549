"""Residuals of a fit with a family, at one draw of eta from its posterior.

Residuals from the estimated effects are too small, and correlated within their groups. But if the
model holds, the data and one posterior draw have the joint distribution of the data and the truth,
so residuals from the draw are like those from the truth.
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

_TAIL = 1e-16  # a probability is no nearer than this to 0 or 1
_METROPOLIS_STEPS = 25
_NEWTON_STEPS = 5
_MOST_REPEATS = 200_000  # of weighted rows, unless the rows themselves are more


def _generator(record: FitRecord, *purpose: int) -> np.random.Generator:
    """The same at every call, and for the same model in other units or another order of rows.

    It differs between fits, or one draw's luck would tilt every picture of one size the same way.
    A seed of several numbers is unlike those of simulated data, whose draws must not recur here.
    """
    return np.random.default_rng([1996, int(10 * record.estimates.edf + 0.25), *purpose])


def _normal_draw(record: FitRecord, rng: np.random.Generator) -> tuple[np.ndarray, list[GroupLoad]]:
    """How far a draw of the dense coefficients moves eta; and the loadings of the nested effects.

    Under separation the posterior is nothing like its normal approximation, whose sd is vast. So
    no row moves with an sd above 1.
    """
    rows = np.arange(record.kept_rows().values.n)
    normal = rng.standard_normal(record.estimates.design.n_dense)
    shift = np.zeros(len(rows))
    grouped = []
    for chunk, loadings in fitted_loadings(record, rows):
        sd = np.linalg.norm(loadings.dense, axis=1)
        shift[chunk] = loadings.dense @ normal / np.maximum(sd, 1.0)
        grouped.append(loadings.grouped)
    effects = []
    for parts in zip(*grouped, strict=True):
        groups = np.concatenate([part.ids for part in parts])
        load = np.concatenate([part.load for part in parts])
        effects.append(GroupLoad(parts[0].effect, groups, load))
    return shift, effects


def _with_drawn_effects(
    fitted: Residuals, shift: np.ndarray, effect: GroupLoad, rng: np.random.Generator
) -> np.ndarray:
    """The shift of eta, plus a draw of each group's effects by random-walk Metropolis steps.

    The posterior of a group with few events is skewed. It is Laplace's normal approximation, times
    the exponential of what the log likelihood has beyond its second-order expansion at the mode.
    """
    at_mode = row_terms(fitted.family, fitted.eta, fitted.outcomes, fitted.parameters)
    shape = (effect.ids.max() + 1, effect.load.shape[1])

    def moved(normal: np.ndarray) -> np.ndarray:
        return shift + (effect.load * normal[effect.ids]).sum(1)

    def log_posterior(normal: np.ndarray) -> np.ndarray:
        change = moved(normal)
        exact = row_log_densities(
            fitted.family, fitted.eta + change, fitted.outcomes, fitted.parameters
        )
        expansion = at_mode.log_density + at_mode.slope * change - at_mode.weight * change**2 / 2
        return np.bincount(effect.ids, exact - expansion) - (normal**2).sum(1) / 2

    current = rng.standard_normal(shape)
    density = log_posterior(current)
    for _ in range(_METROPOLIS_STEPS):
        proposal = current + 2 / np.sqrt(shape[1]) * rng.standard_normal(shape)
        proposed_density = log_posterior(proposal)
        accepted = proposed_density > density - rng.standard_exponential(shape[0])
        current = np.where(accepted[:, None], proposal, current)
        density = np.where(accepted, proposed_density, density)
    return moved(current)


def _with_best_intercept(fitted: Residuals, eta: np.ndarray) -> np.ndarray:
    """A drawn intercept would only move every residual by the same chance amount."""
    for _ in range(_NEWTON_STEPS):
        terms = row_terms(fitted.family, eta, fitted.outcomes, fitted.parameters)
        eta = eta + np.clip(terms.slope.sum() / positive_or(terms.weight.sum()), -1, 1)
    return eta


def at_posterior_draw(record: FitRecord) -> Residuals:
    """A fit by GCV, whose variances are biased, gives way to one by REML."""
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
    """Each row as often as it repeats. Fractions, and vast totals, are sampled systematically."""
    ends = np.cumsum(repeats)
    count = max(min(round(ends[-1]), _MOST_REPEATS), len(rows))
    return rows[np.searchsorted(ends, (np.arange(count) + 0.5) * ends[-1] / count)]


def quantile_residuals(record: FitRecord) -> np.ndarray:
    """Standard normal under the model, with ties broken at random (Dunn and Smyth, 1996).

    There is one for each repeat of a row, and none for a row without trials. They are in no order.
    """
    drawn = at_posterior_draw(record)
    lower, upper = drawn.family.limits(drawn.mean, drawn.outcomes, drawn.dispersion)
    # Sorted, so that the order of the rows does not decide which random number each one gets.
    rows = np.lexsort([drawn.mean, *np.atleast_2d(drawn.outcomes.y.T)])
    rows = rows[drawn.informative[rows]]
    rows = _repeated(rows, drawn.repeats[rows])
    # Stratified, so that the random numbers cannot bend the plot by themselves.
    rng = _generator(record, len(rows))
    shares = (rng.permutation(len(rows)) + rng.random(len(rows))) / len(rows)
    chances = lower[rows] + shares * (upper - lower)[rows]
    return np.asarray(ndtri(np.clip(chances, _TAIL, 1 - _TAIL)))

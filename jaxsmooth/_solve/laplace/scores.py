"""The criteria of a family, at the mode of its penalised likelihood.

`laplace_approximation` is the formula for ML and REML, and `cross_validation` the one for GCV.
`deviance_at` is the one way from a mode to the number that a search minimises.
"""

import math

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._model.families.family import Family
from jaxsmooth._model.families.terms import RowTerms
from jaxsmooth._solve.criteria import (
    GCV,
    ML,
    REML,
    UBRE,
    Criterion,
    KnownNoise,
    LikelihoodCriterion,
    SolutionCriterion,
    Statistics,
)
from jaxsmooth._solve.equations.system import System
from jaxsmooth._solve.laplace.inner import Equations, Inner
from jaxsmooth._solve.laplace.mode import Mode, Point, moving_point
from jaxsmooth._solve.laplace.penalized import Solved, penalized_log_det, trace_with


def laplace_approximation(
    equations: Equations,
    cov_params: Array,
    coefficients: Solved,
    terms: RowTerms,
    system: System,
    restricted: bool,
) -> Array:
    """Minus twice the log likelihood, with the coefficients `b = L v` integrated out:

        -2 log p(y | b) + v'v + log det(L' X'WX L + I),   at the mode.

    ML integrates over the penalised coefficients. REML integrates over all, with a flat prior for
    the unpenalised ones, whose columns are taken to be orthonormal.
    """
    log_likelihood = terms.log_density.sum() + equations.constant
    penalty = coefficients.penalty(equations.ridge)
    log_det = penalized_log_det(
        system, equations.penalties(cov_params), equations.ridge, restricted
    )
    deviance = penalty - 2 * log_likelihood + log_det
    if restricted:
        return deviance - equations.unpenalized_log_det - system.base.rank * math.log(2 * math.pi)
    return deviance


def cross_validation(
    equations: Equations, cov_params: Array, terms: RowTerms, system: System, alpha: Scalar
) -> Array:
    """`(-log p(y | b) + alpha cost) / size`, less a constant. The family gives the cost."""
    family = equations.family
    assert family is not None and family.gcv is not None
    penalties = equations.penalties(cov_params)
    edf = trace_with(system, system, penalties, equations.ridge)
    variance_sum = trace_with(system, equations.gcv_system(), penalties, equations.ridge)
    misfit = 0.0 if terms.misfit is None else terms.misfit.sum()
    cost = family.gcv.cost(variance_sum, edf, misfit, equations.size)
    return (alpha * cost - terms.log_density.sum()) / equations.size


def laplace_score(
    equations: Equations,
    criterion: Criterion,
    cov_params: Array,
    coefficients: Solved,
    terms: RowTerms,
    system: System,
) -> Array:
    """The criterion's score, from the terms and the system at the mode. A user's gets REML's."""
    if isinstance(criterion, GCV):
        return cross_validation(equations, cov_params, terms, system, criterion.alpha)
    restricted = not isinstance(criterion, ML)
    return laplace_approximation(equations, cov_params, coefficients, terms, system, restricted)


def laplace_deviance(criterion: Criterion, score: Array, size: Scalar) -> Array:
    """A score on the scale of minus twice a log likelihood."""
    return 2 * size * score if isinstance(criterion, GCV) else score


def deviance_at(
    equations: Equations,
    criterion: Criterion,
    cov_params: Array,
    point: Point,
    system: System | None = None,
) -> Array:
    """The deviance, given the point that is the mode. The `system` there may be known."""
    terms = equations.terms(point.eta, cov_params, isinstance(criterion, GCV))
    if system is None:
        system = equations.system(terms.weight)
    score = laplace_score(equations, criterion, cov_params, point.coefficients, terms, system)
    return laplace_deviance(criterion, score, equations.size)


def mode_deviance(inner: Inner, criterion: Criterion, cov_params: Array, mode: Mode) -> Array:
    """The deviance at a mode that `find_mode` gave. Its derivatives allow for the mode's moving."""
    if namespace(inner, cov_params, mode) is np:  # nothing moves, so the last step's sums serve
        return deviance_at(inner, criterion, cov_params, mode.point, inner.system_of(mode.sums))
    return deviance_at(inner, criterion, cov_params, moving_point(inner, cov_params, mode))


@pytree
class WorkingREML(LikelihoodCriterion, KnownNoise):
    """REML of the working model, whose noise variance is one; less a constant."""

    def score(self, fit: Statistics) -> Array:
        return fit.penalized_rss + fit.log_det


def working_criterion(criterion: Criterion) -> Criterion:
    """The criterion of the working model that has its minimum near this one's."""
    return UBRE(1.0, criterion.alpha) if isinstance(criterion, GCV) else WorkingREML()


def check_criterion(criterion: Criterion, family: Family) -> None:
    name = f'family="{family.name}"' if family.unitless else "a likelihood of your own"
    if type(criterion) not in (GCV, REML, ML) and not isinstance(criterion, SolutionCriterion):
        raise ValueError(
            f"{type(criterion).__name__} is for Gaussian noise, so it cannot go with {name}. Use "
            "REML or ML."
        )
    if isinstance(criterion, GCV) and family.gcv is None:
        raise ValueError(
            f"GCV is defined for Gaussian, binomial and Poisson responses, and not for {name}. "
            "Use REML or ML."
        )
    if isinstance(criterion, SolutionCriterion) and any(family.counts):
        raise ValueError(
            f"A criterion of your own cannot tune the parameters of {name}. Use REML or ML."
        )

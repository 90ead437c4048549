"""The criteria of a family, at the mode."""

import math

from jaxsmooth._backend.tree import pytree
from jaxsmooth._backend.types import Array, Scalar
from jaxsmooth._model.families.family import CrossValidated, Family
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
from jaxsmooth._solve.laplace.inner import Equations
from jaxsmooth._solve.laplace.penalized import Solved, penalized_log_det, trace_with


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
    if isinstance(criterion, GCV) and not isinstance(family, CrossValidated):
        raise ValueError(
            f"GCV is defined for Gaussian, binomial and Poisson responses, and not for {name}. "
            "Use REML or ML."
        )
    if isinstance(criterion, SolutionCriterion) and any(family.counts):
        raise ValueError(
            f"A criterion of your own cannot tune the parameters of {name}. Use REML or ML."
        )


def laplace_score(
    equations: Equations,
    criterion: Criterion,
    cov_params: Array,
    found: Solved,
    terms: RowTerms,
    system: System,
) -> Array:
    """From what the mode gives. A user's criterion gets REML's, and GCV's lacks a constant."""
    penalties, ridge, kernel = (
        equations.penalties(cov_params),
        equations.ridge,
        terms.log_density.sum(),
    )
    if isinstance(criterion, GCV):
        assert isinstance(equations.family, CrossValidated)
        edf = trace_with(system, system, penalties, ridge)
        reach = trace_with(system, equations.gcv_system(), penalties, ridge)
        misfit = 0.0 if terms.misfit is None else terms.misfit.sum()
        cost = equations.family.cost(reach, edf, misfit, equations.size)
        return (criterion.alpha * cost - kernel) / equations.size
    restricted = not isinstance(criterion, ML)
    score = found.penalty(ridge) - 2 * (kernel + equations.constant)
    score += penalized_log_det(system, penalties, ridge, restricted)
    if restricted:
        return score - equations.unpenalized_log_det - system.base.rank * math.log(2 * math.pi)
    return score


def laplace_deviance(criterion: Criterion, score: Array, size: Scalar) -> Array:
    return 2 * size * score if isinstance(criterion, GCV) else score

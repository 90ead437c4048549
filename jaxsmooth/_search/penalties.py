"""The search over the penalties, lambda and Sigma, at the theta that a problem has."""

import numpy as np

from jaxsmooth._core.arrays import namespace
from jaxsmooth._core.linalg import eigh
from jaxsmooth._core.types import Array
from jaxsmooth._equations.criteria import Criterion, SolutionCriterion
from jaxsmooth._equations.kernels import is_wide, make_kernels
from jaxsmooth._equations.padding import with_padded_shapes
from jaxsmooth._equations.problem import Problem
from jaxsmooth._equations.reduce import Forms, cheap_forms
from jaxsmooth._equations.system import piece_grams
from jaxsmooth._search.descent import Found
from jaxsmooth._search.follow import Optimizer
from jaxsmooth._search.minimize import minimize
from jaxsmooth._search.objective import (
    KernelObjective,
    Objective,
    ProblemObjective,
    SystemObjective,
)
from jaxsmooth._search.space import Space, make_space


def search_penalties(
    problem: Problem,
    criterion: Criterion,
    active: Array,
    optimizer: Optimizer | None,
    forms: Forms | None = None,
) -> tuple[Found, Space]:
    """The minimum, and the space that it lies in. Ready `forms` save building them."""
    design, moments = problem.design, problem.moments
    forms = forms or cheap_forms(design, moments)
    if design.spectral:  # its one tier is the diagonalised piece
        spectra = [forms.cheapest.tiers[0].own.ravel()]
    else:
        spectra = [eigh(gram)[0] for gram in piece_grams(design, moments)]
    space = make_space(design, moments, spectra, active, criterion.effect_power)
    objective: Objective
    if isinstance(criterion, SolutionCriterion):  # it sees each group, so none can be pooled
        objective = ProblemObjective(
            criterion, problem, forms if design.spectral else Forms(forms.whole)
        )
    elif problem.rows is not None and is_wide(design, problem.rows):
        kernels = make_kernels(design, moments.pilot, problem.rows)
        objective = KernelObjective(criterion, kernels, design.n_dense + 1)
    elif optimizer is not None and namespace(problem, criterion) is np:
        objective = SystemObjective(criterion, with_padded_shapes(forms.cheapest))
    else:
        objective = SystemObjective(criterion, forms.cheapest)
    return minimize(objective, space.only(~space.kind("theta")), None, optimizer), space

"""The search over the penalties, lambda and Sigma, at the theta that a problem has."""

import numpy as np

from jaxsmooth._core.arrays import namespace
from jaxsmooth._core.linalg import eigenvalues
from jaxsmooth._core.types import Array
from jaxsmooth._equations.apart import is_crossed, taken_apart
from jaxsmooth._equations.criteria import Criterion, SolutionCriterion
from jaxsmooth._equations.kernels import is_wide, make_kernels
from jaxsmooth._equations.padding import with_padded_shapes
from jaxsmooth._equations.problem import Problem
from jaxsmooth._equations.reduce import Forms, cheap_forms
from jaxsmooth._equations.system import piece_grams
from jaxsmooth._search.descent import Found
from jaxsmooth._search.follow import Optimizer
from jaxsmooth._search.minimize import guided_minimize, minimize
from jaxsmooth._search.objective import (
    KernelObjective,
    Objective,
    ProblemObjective,
    SystemObjective,
)
from jaxsmooth._search.space import Space, make_space
from jaxsmooth._search.surface import LARGE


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
        spectra = [eigenvalues(gram) for gram in piece_grams(design, moments)]
    space = make_space(design, moments, spectra, active, criterion.effect_power)
    held, host = space.only(~space.kind("theta")), namespace(problem, criterion) is np
    objective: Objective = SystemObjective(criterion, forms.cheapest)
    if isinstance(criterion, SolutionCriterion):  # it sees each group, so none can be pooled
        whole = forms if design.spectral else Forms(forms.whole)
        objective = ProblemObjective(criterion, problem, whole)
    elif problem.rows is not None and is_wide(design, problem.rows):
        kernels = make_kernels(design, moments.pilot, problem.rows)
        objective = KernelObjective(criterion, kernels, objective.size)
    elif host and optimizer is not None:
        objective = SystemObjective(criterion, with_padded_shapes(forms.cheapest))
    elif host and objective.size >= LARGE and is_crossed(design):
        guides = [SystemObjective(criterion, own) for own in taken_apart(design, forms.whole)]
        return guided_minimize(objective, guides, held), space
    return minimize(objective, held, None, optimizer), space

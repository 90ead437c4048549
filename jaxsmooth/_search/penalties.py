"""The search over the penalties, lambda and Sigma, at the theta that a problem has."""

import numpy as np

from jaxsmooth._core.arrays import namespace
from jaxsmooth._core.types import Array
from jaxsmooth._equations.apart import is_crossed, taken_apart
from jaxsmooth._equations.criteria import Criterion, SolutionCriterion
from jaxsmooth._equations.kernels import is_wide, make_kernels
from jaxsmooth._equations.padding import with_padded_shapes
from jaxsmooth._equations.problem import Problem
from jaxsmooth._equations.reduce import Forms, cheap_forms
from jaxsmooth._moments.spectrum import piece_spectrum
from jaxsmooth._search.descent import Found
from jaxsmooth._search.follow import Optimizer
from jaxsmooth._search.minimize import guided_minimize, minimize
from jaxsmooth._search.objective import (
    KernelObjective,
    Objective,
    ProblemObjective,
    SystemObjective,
)
from jaxsmooth._search.surface import LARGE
from jaxsmooth._space.large import reads_variances_off, short_of_rounding
from jaxsmooth._space.ranges import make_space
from jaxsmooth._space.space import Space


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
    rows = problem.rows if not isinstance(criterion, SolutionCriterion) else None
    wide = rows is not None and is_wide(design, rows)
    if forms.rotation is not None:
        spectra = [forms.rotation.spectrum]
    else:
        pieces = range(len(design.pieces))
        spectra = [piece_spectrum(design, moments, i) for i in pieces]
    space = make_space(design, moments, spectra, active, criterion.effect_power, wide)
    held, host = space.only(~space.kind("theta")), namespace(problem, criterion) is np
    if reads_variances_off(design, criterion):
        held = short_of_rounding(held)
    objective: Objective = SystemObjective(criterion, forms.cheapest)
    if isinstance(criterion, SolutionCriterion):  # it sees each group, so none can be pooled
        whole = forms if design.spectral else Forms(forms.whole)
        objective = ProblemObjective(criterion, problem, whole)
    elif rows is not None and wide:
        kernels = make_kernels(design, moments.pilot, rows)
        objective = KernelObjective(criterion, kernels, objective.size)
    elif host and optimizer is not None:
        objective = SystemObjective(criterion, with_padded_shapes(forms.cheapest))
    elif host and objective.size >= LARGE and is_crossed(design):
        guides = [SystemObjective(criterion, own) for own in taken_apart(design, forms.whole)]
        return guided_minimize(objective, guides, held), space
    return minimize(objective, held, None, optimizer), space

"""The search over the penalties, lambda and Sigma, at the theta that a problem has."""

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.search.descent import Found
from jaxsmooth._fit.search.follow import Optimizer
from jaxsmooth._fit.search.minimize import guided_minimize, minimize
from jaxsmooth._fit.search.objective import (
    KernelObjective,
    Objective,
    ProblemObjective,
    SystemObjective,
)
from jaxsmooth._fit.search.surface import LARGE
from jaxsmooth._fit.space.large import reads_variances_off, short_of_rounding
from jaxsmooth._fit.space.ranges import make_space
from jaxsmooth._fit.space.space import Space
from jaxsmooth._solve.criteria import ML, Criterion, SolutionCriterion
from jaxsmooth._solve.equations.problem import Problem
from jaxsmooth._solve.equations.reduce import Forms, cheap_forms
from jaxsmooth._solve.products.spectrum import piece_spectrum
from jaxsmooth._solve.shortcuts.apart import is_crossed, taken_apart
from jaxsmooth._solve.shortcuts.diagonal import with_diagonalized_block
from jaxsmooth._solve.shortcuts.marginal import is_wide, marginal_covariance
from jaxsmooth._solve.shortcuts.padding import with_padded_shapes


def space_of(
    problem: Problem,
    criterion: Criterion,
    active: Array,
    forms: Forms | None = None,
    wide: bool = False,
) -> Space:
    design, cross_products = problem.design, problem.cross_products
    if forms is not None and forms.rotation is not None:
        spectra = [forms.rotation.spectrum]
    else:
        spectra = [piece_spectrum(design, cross_products, i) for i in range(len(design.pieces))]
    return make_space(design, cross_products, spectra, active, criterion.effect_power, wide)


def movable_space(space: Space, problem: Problem, criterion: Criterion) -> Space:
    """The part of a space in which a search at one theta moves."""
    held = space.only(~space.kind("theta"))
    return short_of_rounding(held) if reads_variances_off(problem.design, criterion) else held


def search_penalties(
    problem: Problem,
    criterion: Criterion,
    active: Array,
    optimizer: Optimizer | None,
    forms: Forms | None = None,
) -> tuple[Found, Space]:
    """The minimum, and the space that it lies in. Ready `forms` save building them."""
    design, cross_products = problem.design, problem.cross_products
    forms = forms or cheap_forms(design, cross_products, criterion)
    rows = problem.rows if not isinstance(criterion, SolutionCriterion | ML) else None
    wide = rows is not None and is_wide(design, rows)
    space = space_of(problem, criterion, active, forms, wide)
    held, host = movable_space(space, problem, criterion), namespace(problem, criterion) is np
    objective: Objective = SystemObjective(criterion, with_diagonalized_block(forms.cheapest))
    if isinstance(criterion, SolutionCriterion):  # it sees each group, so none can be pooled
        whole = forms if design.spectral else Forms(forms.whole)
        objective = ProblemObjective(criterion, problem, whole)
    elif rows is not None and wide:
        kernels = marginal_covariance(design, cross_products.pilot, rows)
        objective = KernelObjective(criterion, kernels, objective.size)
    elif host and optimizer is not None:
        objective = SystemObjective(criterion, with_padded_shapes(forms.cheapest))
    elif host and objective.size >= LARGE and is_crossed(design):
        guides = [SystemObjective(criterion, own) for own in taken_apart(design, forms.whole)]
        return guided_minimize(objective, guides, held), space
    return minimize(objective, held, None, optimizer), space

"""The choice of a Gaussian fit's shortcuts. With each of them the criterion is the same function.

    form (2.7)           one smooth, diagonalised once, in place of a factorisation at each point
    pools                groups of equal size, summed once
    diagonal blocks      groups whose effects share a variance, rotated to their eigenvectors once
    marginal covariance  for more columns than rows
    layers               the cross products at any noise parameters, without the rows
    binned gaps          layers for irregular times; they are close, and serve as a surrogate
    crossed effects      each grouping alone; their sum serves as a surrogate

A *surrogate* is a cheap function with nearly the same minimum and curvature. The search runs on it
first, and then ends on the objective itself.
"""

import dataclasses
from enum import Enum, auto

import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.optimizers import Optimizer
from jaxsmooth._backend.replay.native import is_recording
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.objectives.gaussian import (
    Evaluator,
    FixedSystem,
    FromRows,
    GaussianObjective,
    Layered,
    Marginal,
)
from jaxsmooth._fit.space.large import reads_variances_off, short_of_rounding
from jaxsmooth._fit.space.ranges import make_space
from jaxsmooth._fit.space.space import Space
from jaxsmooth._model.design import Design
from jaxsmooth._solve.criteria import ML, Criterion, SolutionCriterion
from jaxsmooth._solve.equations.problem import Problem, make_problem
from jaxsmooth._solve.equations.reduce import Forms, cheap_forms, pooled_forms
from jaxsmooth._solve.equations.system import System, build_system
from jaxsmooth._solve.products.chunks import Source
from jaxsmooth._solve.products.layer_rows import LayerRows
from jaxsmooth._solve.products.layers import make_layers, rough_layers
from jaxsmooth._solve.products.spectrum import piece_spectrum
from jaxsmooth._solve.shortcuts.apart import is_crossed, taken_apart
from jaxsmooth._solve.shortcuts.diagonal import with_diagonalized_block
from jaxsmooth._solve.shortcuts.layered import layered_system
from jaxsmooth._solve.shortcuts.marginal import is_wide, marginal_covariance
from jaxsmooth._solve.shortcuts.padding import with_padded_shapes
from jaxsmooth._solve.shortcuts.traced_pools import with_traced_pools

_MANY_ROWS = 2000  # with fewer, reading them at each step costs less than binning the gaps


class Varying(Enum):
    """What changes from one evaluation to the next. The more does, the less can be prepared."""

    PENALTIES = auto()
    FEW_PENALTIES = auto()  # at too few points to repay a cheaper form
    NOISE = auto()  # and the penalties
    EVERYTHING = auto()  # theta too, and the data if the fit is differentiated


def prepared_problem(
    design: Design,
    source: Source,
    offset: Array | None,
    criterion: Criterion,
    optimizer: Optimizer | None,
    is_tuned: bool,
    layer_rows: LayerRows | None,
) -> Problem:
    """The problem, with layers where they may pay, and without sparse blocks if XLA is to run."""
    is_users = isinstance(criterion, SolutionCriterion)
    layered = is_tuned and not (design.theta_bases or is_users)
    problem = make_problem(design, source, offset, layered, criterion, layer_rows)
    if is_users or optimizer is not None:
        return dataclasses.replace(problem, cross_products=problem.cross_products.as_dense(design))
    return problem


def with_layers(problem: Problem) -> Problem:
    """The problem of a finished fit, with layers if it has rows and only its noise moves them."""
    design = problem.design
    if problem.rows is None or design.theta_bases or namespace(problem) is not np:
        return problem
    white = design.at(None, np.zeros(design.n_params - design.counts.before_noise))
    layers = make_layers(white, problem.rows, problem.cross_products.pilot)
    return dataclasses.replace(problem, layers=layers)


def forms_for_one_solve(system: System) -> Forms:
    return pooled_forms(system) if namespace(system) is np else Forms(system)


class Plan:
    """How to evaluate a criterion on a problem many times.

    `forms` are the normal equations, if only the penalties vary. They also give the solution.
    """

    def __init__(
        self,
        problem: Problem,
        criterion: Criterion,
        varying: Varying = Varying.PENALTIES,
        optimizer: Optimizer | None = None,
    ) -> None:
        self.problem = problem
        self.criterion = criterion
        self.optimizer = optimizer
        self._varying = varying
        self._is_users = isinstance(criterion, SolutionCriterion)
        self._on_host = namespace(problem, criterion) is np
        design = problem.design
        self.forms = None
        self.is_wide = False
        if varying is Varying.FEW_PENALTIES:
            self.forms = Forms(build_system(design, problem.cross_products))
        if varying is Varying.PENALTIES:
            self.forms = cheap_forms(design, problem.cross_products, criterion)
            if problem.rows is not None and design.noise is None:
                has_marginal_form = not (self._is_users or isinstance(criterion, ML))
                self.is_wide = has_marginal_form and is_wide(design, problem.rows)

    def space(self, active: Array) -> Space:
        """The ranges of the parameters. Unless the search is `active`, they are single points."""
        design = self.problem.design
        sums = self.problem.cross_products
        if self.forms is not None and self.forms.rotation is not None:
            spectra = [self.forms.rotation.spectrum]
        else:
            spectra = [piece_spectrum(design, sums, i) for i in range(len(design.pieces))]
        return make_space(design, sums, spectra, active, self.criterion.effect_power, self.is_wide)

    def searched_part(self, space: Space) -> Space:
        """The part of the space in which this plan's search moves."""
        if self._varying is not Varying.EVERYTHING:
            space = space.only(~space.kind("theta"))
        if reads_variances_off(self.problem.design, self.criterion):
            return short_of_rounding(space)
        return space

    def equations_at(self, cov_params: Array) -> tuple[Problem, Forms]:
        """The problem and its normal equations, at this theta and noise."""
        if self.forms is not None:
            return self.problem, self.forms
        problem = self.problem.at_cov_params(cov_params)
        return problem, Forms(build_system(problem.design, problem.cross_products))

    def objective(self) -> GaussianObjective:
        return GaussianObjective(self.criterion, self._evaluator())

    def _evaluator(self) -> Evaluator:
        problem = self.problem
        design = problem.design
        forms = self.forms
        if forms is None:
            if problem.layers is not None and (self._on_host or self._varying is Varying.NOISE):
                return Layered(layered_system(design, problem.cross_products, problem.layers))
            return FromRows(problem, theta_held=self._varying is Varying.NOISE)
        if self._is_users:  # it sees each group, so none can be pooled
            return FromRows(problem, forms if design.spectral else Forms(forms.whole))
        if self.is_wide:
            assert problem.rows is not None
            covariance = marginal_covariance(design, problem.cross_products.pilot, problem.rows)
            return Marginal(covariance, len(forms.cheapest.dense_block))
        if self._on_host and self.optimizer is not None:  # like models then share one program
            return FixedSystem(with_padded_shapes(forms.cheapest))
        if self.optimizer is None and not (design.products_vary or is_recording()):
            forms = with_traced_pools(forms, problem.rows)
        return FixedSystem(with_diagonalized_block(forms.cheapest))

    @property
    def _takes_surrogates(self) -> bool:
        return self._on_host and self.optimizer is None and not self._is_users

    def surrogates(self) -> list[GaussianObjective]:
        """Objectives whose sum is a surrogate, if crossed effects make the model large."""
        design = self.problem.design
        if self.forms is None or self.is_wide or not self._takes_surrogates:
            return []
        if not (FixedSystem(self.forms.cheapest).cost.is_large and is_crossed(design)):
            return []
        systems = taken_apart(design, self.forms.whole)
        return [GaussianObjective(self.criterion, FixedSystem(system)) for system in systems]

    def with_binned_gaps(self) -> Problem | None:
        """A surrogate for a problem whose serial noise would have each step read many rows."""
        problem = self.problem
        if problem.rows is None or problem.layers is not None or not self._takes_surrogates:
            return None
        if len(problem.rows.y) < _MANY_ROWS:
            return None
        layers = rough_layers(problem.design, problem.rows, problem.cross_products.pilot)
        return None if layers is None else dataclasses.replace(problem, layers=layers)

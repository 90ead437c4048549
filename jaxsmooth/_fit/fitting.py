"""A whole fit: rows to moments, moments to parameters, parameters to a solution with a status."""

import contextlib
import dataclasses

import numpy as np

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.host.devices import chosen_devices
from jaxsmooth._backend.progress import attended
from jaxsmooth._backend.threads import one_blas_thread
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.degrees import held_edf, require_host, with_fixed_df
from jaxsmooth._fit.family_fit import fit_family
from jaxsmooth._fit.finish import finished
from jaxsmooth._fit.optimum import argmin, search
from jaxsmooth._fit.search.follow import Optimizer
from jaxsmooth._fit.space.large import beyond_bounds
from jaxsmooth._fit.space.ranges import log_sigma_floor
from jaxsmooth._fit.status import Status
from jaxsmooth._model.design import Design, Hold, Rows
from jaxsmooth._model.params import Params, checked, from_cov_params, noise_values, to_cov_params
from jaxsmooth._solve.criteria import (
    Criterion,
    LikelihoodCriterion,
    SolutionCriterion,
    under_noise,
)
from jaxsmooth._solve.equations.estimates import Estimates, covariances, identified_at, shifted
from jaxsmooth._solve.equations.problem import Problem, make_problem
from jaxsmooth._solve.equations.reduce import Forms, cheap_forms, pooled_forms
from jaxsmooth._solve.equations.system import build_system
from jaxsmooth._solve.laplace.scores import check_criterion
from jaxsmooth._solve.products.chunks import Source
from jaxsmooth._solve.shortcuts.traced_pools import with_traced_pools

HEAVY = 2000  # from this many columns, one call to LAPACK takes long enough to notice
_THREADED = 2500  # from this many dense columns, BLAS may use its threads
_FAINT, _NO_NOISE = 1e-13, 1e-20  # shares of y'y: the moments see no less, nor do the rows
_FAINT_BY_ROW = 3e-16  # and the rounding error of a deviance grows with the rows
_SWAMPED = np.log(1e5)  # this far below its floor, a log Sigma is lost in rounding


def threads_for(design: Design) -> contextlib.AbstractContextManager[None]:
    return one_blas_thread() if design.n_dense < _THREADED else contextlib.nullcontext()


def fit_design(
    design: Design,
    source: Source,
    criterion: Criterion,
    params: Params | None = None,
    optimizer: Optimizer | None = None,
    valid: Flag = True,
    offset: Array | None = None,
    differentiable: bool = False,
    progress: bool | None = None,
) -> Estimates:
    """The fit at `params`, or else the tuned fit.

    Every value in the rows must be finite and in range; `valid` is false if they had to be mended
    for that. A source of batches is read twice, or for ML three times. `offset` is added to `eta`
    and `fitted`; it has been taken off y already, or with a family is in the rows.
    A tuned fit has the right derivatives only if it is `differentiable`, which rules out shortcuts.
    """
    criterion = criterion if design.noise is None else under_noise(criterion)
    if design.family is not None:
        check_criterion(criterion, design.family)
    if params is not None:
        params = checked(design, params)
        design = design.at(params.theta)
    elif design.theta_bases and not isinstance(source, Rows):
        raise ValueError(
            "Tuning theta needs the rows in memory, as every step reads them. "
            "Tune it on a sample, and give theta=."
        )
    may_compile = isinstance(criterion, SolutionCriterion) or optimizer is not None
    host = namespace(design, source, criterion, params, valid) is np
    layered = (
        host
        and params is None
        and not (design.theta_bases or isinstance(criterion, SolutionCriterion))
    )

    def fit(problem: Problem | None) -> Estimates:
        if design.family is not None:
            assert isinstance(source, Rows)
            found = fit_family(design, source, criterion, params, optimizer, valid, differentiable)
            return shifted(found, offset)
        problem = problem or make_problem(design, source, offset, layered, criterion)
        if may_compile:
            problem = dataclasses.replace(
                problem, cross_products=problem.cross_products.as_dense(design)
            )
        if params is None:
            return tune_problem(problem, criterion, optimizer, valid, differentiable)
        return _solve(problem, criterion, params, valid)

    with threads_for(design), np.errstate(all="ignore"):  # failures become a status
        if not host:
            return fit(None)
        # Batches have bars of their own, and their reader stays in the caller's thread.
        read = None
        if not isinstance(source, Rows):
            read = make_problem(design, source, offset, criterion=criterion)
        heavy = may_compile or design.moves or design.n_dense >= HEAVY or bool(chosen_devices())
        return attended("Fitting", lambda: fit(read), progress, heavy)


def _solve(problem: Problem, criterion: Criterion, params: Params, valid: Flag) -> Estimates:
    problem = problem.at(None, noise_values(params))
    design, n = problem.design, problem.cross_products.pilot.n
    valid = valid if design.noise is None else valid & design.noise.valid
    xp = namespace(problem, criterion, params, valid)
    floor = log_sigma_floor(design, problem.cross_products)

    def raised(floor: Array) -> Array:
        higher = dataclasses.replace(params, log_sigma=xp.maximum(params.log_sigma, floor))
        return to_cov_params(design, positive_or(n), higher)

    cov_params = given = to_cov_params(design, positive_or(n), params)
    swamped = xp.zeros((), bool)
    if isinstance(criterion, LikelihoodCriterion):  # its score has no limit as Sigma vanishes
        swamped = (params.log_sigma < floor - _SWAMPED).any()
    else:
        cov_params = raised(floor)
    valid = valid & criterion.valid() & ~xp.isnan(cov_params).any()
    system = build_system(design, problem.cross_products)
    estimates = problem.solve(
        pooled_forms(system) if xp is np else Forms(system), cov_params, criterion
    )
    failures = [(~valid, Status.BAD_INPUT), (n == 0, Status.TOO_FEW_ROWS)]
    spread = covariances(design, system, given, estimates.sigma2)
    kept = raised(floor - _SWAMPED)  # for the posterior, in which a variance always counts
    estimates = dataclasses.replace(estimates, params=params, covariances=spread, roots=kept)
    imprecise = problem.cross_products.drowned(design) & (design.n_params > 0)
    return finished(
        estimates, [*failures, (swamped, Status.SINGULAR)], [(imprecise, Status.IMPRECISE)]
    )


def _flags(
    estimates: Estimates, exact: Array, converged: Array, bound: Array
) -> list[tuple[Flag, Status]]:
    """What may be amiss with a tuned fit that has numbers, the weightiest first."""
    design, cross_products, n = estimates.design, estimates.moments, estimates.n
    share, interpolates = estimates.rss / positive_or(cross_products.yy), n - estimates.edf < 1e-3
    faint = (share < _FAINT) | (share < _FAINT_BY_ROW * n)
    known = estimates.identified.sigma2 & (estimates.noise is None or estimates.noise.identified)
    return [
        (exact | (share < _NO_NOISE), Status.EXACT_FIT),
        (faint & ~interpolates & (design.n_params > 0), Status.IMPRECISE),
        (~converged, Status.NOT_CONVERGED),
        (bound, Status.AT_BOUND),
        (~known | cross_products.spanned(design).any(), Status.UNIDENTIFIED),
        (interpolates, Status.EXACT_FIT),
    ]


def tune_problem(
    problem: Problem,
    criterion: Criterion,
    optimizer: Optimizer | None,
    valid: Flag,
    differentiable: bool,
) -> Estimates:
    """The fit at the criterion's minimum, with any degrees of freedom that the design fixes."""
    design = problem.design
    if not design.held.any():
        return _minimum(problem, criterion, optimizer, valid, differentiable)
    require_host(problem, criterion, valid)
    n, spent = problem.cross_products.pilot.n, design.rank + held_edf(design)
    past_pole = criterion.rows_needed(design.rank) < n <= criterion.rows_needed(spent)

    def tuned_at(hold: Hold) -> Estimates:
        if past_pole and design.n_params > design.held.sum():
            raise ValueError(
                f"With df=, the model has at least {spent:.4g} degrees of freedom: too many for "
                f"{type(criterion).__name__} to tune the rest on {int(n):,} rows. Lower df or "
                "alpha, or use REML."
            )
        if past_pole:  # nothing is tuned, so an infinite score does no harm
            return _solve(problem, criterion, from_cov_params(design, n, hold.cov_params), valid)
        own = dataclasses.replace(problem, design=dataclasses.replace(design, hold=hold))
        return _minimum(own, criterion, optimizer, valid, False)

    def solved_at(params: Params) -> Estimates:
        return _solve(problem, criterion, params, valid)

    return with_fixed_df(design, problem.cross_products, tuned_at, solved_at)


def _minimum(
    problem: Problem,
    criterion: Criterion,
    optimizer: Optimizer | None,
    valid: Flag,
    differentiable: bool,
) -> Estimates:
    """If the data allow no search, its space is one point."""
    design, cross_products = problem.design, problem.cross_products
    xp = namespace(problem, criterion, valid)
    valid = xp.asarray(valid & criterion.valid())
    enough = cross_products.pilot.n > criterion.rows_needed(design.rank)
    exact = cross_products.exact(design)
    active = (valid & enough & ~exact) * 1.0
    # Some parameters change the system, and the shortcuts have no derivative.
    forms = (
        None if differentiable or design.moves else cheap_forms(design, cross_products, criterion)
    )
    cov_params, converged, limits = xp.zeros(0), xp.ones((), bool), None
    bound = unseen = xp.zeros((), bool)
    if design.n_params:
        if differentiable:
            u, space, done, _ = argmin(optimizer, problem, criterion, active)
        else:
            own = with_traced_pools(forms, problem.rows) if forms and optimizer is None else forms
            u, space, done, _ = search(optimizer, problem, criterion, active, own)
        cov_params, converged, limits = space.cov_params(u), done > 0, space.limits(u)
        bound, unseen = space.binds(u, design.rank), space.undetermined(active)
    if forms is None:
        if problem.rows is not None:  # layers merge gaps that are nearly equal
            problem = dataclasses.replace(problem, layers=None)
        problem = problem.at_cov_params(cov_params)
        forms = Forms(build_system(problem.design, problem.cross_products))
    estimates = problem.solve(forms, cov_params, criterion)
    if limits is not None:
        estimates = dataclasses.replace(estimates, limits=limits)
    if estimates.noise is not None:
        estimates = dataclasses.replace(
            estimates, noise=estimates.noise._replace(identified=~unseen)
        )
    if design.counts.log_sigma:
        identified = identified_at(problem.design, problem.cross_products, cov_params, criterion)
        estimates = beyond_bounds(
            dataclasses.replace(estimates, identified=identified), forms.whole
        )
    failures = [
        (~valid, Status.BAD_INPUT),
        (~enough, Status.TOO_FEW_ROWS),
        (~xp.isfinite(estimates.score), Status.SINGULAR),
    ]
    return finished(estimates, failures, _flags(estimates, exact, converged, bound))

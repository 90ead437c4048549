"""The fit by REML that stands in where another criterion's variances will not do."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxsmooth._backend.progress import attended
from jaxsmooth._backend.warn import warn
from jaxsmooth._fit.fitting import fit_design, threads_for, tune_problem
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._model.design import Design
from jaxsmooth._solve.criteria import REML, LikelihoodCriterion
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.equations.problem import Problem
from jaxsmooth._solve.shortcuts.marginal import is_wide

_R = TypeVar("_R")
_DOUBTFUL = (Status.NOT_CONVERGED, Status.IMPRECISE, Status.SEPARATED)


@contextlib.contextmanager
def in_engine(design: Design) -> Iterator[None]:
    """The settings under which a fit is made."""
    with jax.enable_x64(True), threads_for(design), np.errstate(all="ignore"):
        yield


def remembered(label: str) -> Callable[[Callable[[FitRecord], _R]], Callable[[FitRecord], _R]]:
    """Do some work once for each fit, under a progress bar. Its result must not hold the record."""

    def decorate(work: Callable[[FitRecord], _R]) -> Callable[[FitRecord], _R]:
        known: WeakKeyDictionary[FitRecord, _R] = WeakKeyDictionary()

        @functools.wraps(work)
        def recall(record: FitRecord) -> _R:
            if record not in known:
                with in_engine(record.estimates.design):
                    known[record] = attended(label, lambda: work(record), None, False)
            return known[record]

        return recall

    return decorate


def _on_cross_products(record: FitRecord) -> Estimates:
    """Batches have left only their whitened moments, so their noise model stays as it is."""
    own = record.estimates
    design = dataclasses.replace(own.design, noise=None)
    found = tune_problem(Problem(design, own.moments, None), REML(), None, True, False)
    if own.noise is None:
        return found
    return dataclasses.replace(
        found,
        design=own.design,
        roots=np.r_[found.roots, own.roots[len(found.roots) :]],
        params=dataclasses.replace(found.params, log_sd=own.params.log_sd),
        limits=dataclasses.replace(found.limits, log_sd=own.limits.log_sd),
        noise=own.noise,
    )


@remembered("Fitting by REML")
def _refit(record: FitRecord) -> FitRecord:
    design, kept = record.estimates.design, record.training
    moves = design.moves or design.family is not None
    # Only a model with more columns than rows gains from reading them again.
    rows = record.engine_rows() if kept and (moves or design.n_dense > kept.values.n) else None
    if rows is not None and (moves or is_wide(design, rows)):
        counts = design.counts
        first = design.at(np.zeros(counts.theta), np.zeros(sum(counts) - counts.before_noise))
        found = fit_design(first, rows, REML(), progress=False)
    else:
        found = _on_cross_products(record)
    if not np.isfinite(found.edf):
        raise ValueError(f"The fit by REML that this needs failed. {_message(found)}")
    return dataclasses.replace(record, estimates=found, criterion=REML())


def _message(estimates: Estimates) -> str:
    return Status(int(estimates.status)).message


def by_reml(record: FitRecord) -> FitRecord:
    """The same model, tuned by REML. Parameters that were given stay, and so does an exact fit."""
    own = record.estimates
    exact = own.status == Status.EXACT_FIT and own.n - own.edf > 1  # not just GCV's interpolation
    if isinstance(record.criterion, REML) or not record.tuned or exact:
        return record
    twin = _refit(record)
    status = twin.estimates.status
    if status in _DOUBTFUL and status != own.status:
        warn(f"This rests on a fit by REML, which is in doubt. {_message(twin.estimates)}")
    return twin


def by_likelihood(record: FitRecord) -> FitRecord:
    """The fit itself if its criterion is a likelihood, and else that by REML."""
    return record if isinstance(record.criterion, LikelihoodCriterion) else by_reml(record)

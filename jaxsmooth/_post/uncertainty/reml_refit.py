"""The fit by REML that stands in where another criterion's variances will not do."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Generic, TypeAlias, TypeVar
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
_Shortcut: TypeAlias = Callable[[FitRecord], _R | None]
_DOUBTFUL = (Status.NOT_CONVERGED, Status.IMPRECISE, Status.SEPARATED)


@contextlib.contextmanager
def in_engine(design: Design) -> Iterator[None]:
    """The settings under which a fit is made."""
    with jax.enable_x64(True), threads_for(design), np.errstate(all="ignore"):
        yield


class Remembered(Generic[_R]):
    """Some work that is done once for each fit, under a progress bar.

    Its result must not hold the record.
    """

    def __init__(self, label: str, work: Callable[[FitRecord], _R]) -> None:
        self._label = label
        self._work = work
        self._known: WeakKeyDictionary[FitRecord, _R] = WeakKeyDictionary()
        self._promised: WeakKeyDictionary[FitRecord, _Shortcut[_R]] = WeakKeyDictionary()

    def promise(self, record: FitRecord, shortcut: _Shortcut[_R]) -> None:
        """A batch may give this record's result. The shortcut must not hold the record either."""
        self._promised[record] = shortcut

    def __call__(self, record: FitRecord) -> _R:
        def work() -> _R:
            shortcut = self._promised.pop(record, lambda _: None)
            return shortcut(record) or self._work(record)

        if record not in self._known:
            with in_engine(record.estimates.design):
                self._known[record] = attended(self._label, work, None, False)
        return self._known[record]


def remembered(label: str) -> Callable[[Callable[[FitRecord], _R]], Remembered[_R]]:
    return functools.partial(Remembered, label)


def _on_cross_products(record: FitRecord) -> Estimates:
    """Batches have left only their whitened cross products, so their noise model stays as it is."""
    estimates = record.estimates
    design = dataclasses.replace(estimates.design, noise=None)
    refit = tune_problem(Problem(design, estimates.moments, None), REML(), None, True, False)
    if estimates.noise is None:
        return refit
    return dataclasses.replace(
        refit,
        design=estimates.design,
        roots=np.r_[refit.roots, estimates.roots[len(refit.roots) :]],
        params=dataclasses.replace(refit.params, log_sd=estimates.params.log_sd),
        limits=dataclasses.replace(refit.limits, log_sd=estimates.limits.log_sd),
        noise=estimates.noise,
    )


@remembered("Fitting by REML")
def refit_of(record: FitRecord) -> FitRecord:
    design = record.estimates.design
    kept = record.training
    moves = design.rereads_rows
    # Only a model with more columns than rows gains from reading them again.
    rows = record.engine_rows() if kept and (moves or design.n_dense > kept.values.n) else None
    if rows is not None and (moves or is_wide(design, rows)):
        counts = design.counts
        first = design.at(np.zeros(counts.theta), np.zeros(sum(counts) - counts.before_noise))
        refit = fit_design(first, rows, REML(), progress=False)
    else:
        refit = _on_cross_products(record)
    return with_refit(record, refit)


def with_refit(record: FitRecord, refit: Estimates) -> FitRecord:
    if not np.isfinite(refit.edf):
        raise ValueError(f"The fit by REML that this needs failed. {_message(refit)}")
    return dataclasses.replace(record, estimates=refit, criterion=REML())


def _message(estimates: Estimates) -> str:
    return Status(int(estimates.status)).message


def by_reml(record: FitRecord) -> FitRecord:
    """The same model, tuned by REML. Parameters that were given stay, and so does an exact fit."""
    estimates = record.estimates
    exact = (
        estimates.status == Status.EXACT_FIT and estimates.n - estimates.edf > 1
    )  # not just GCV's interpolation
    if isinstance(record.criterion, REML) or not record.tuned or exact:
        return record
    refit = refit_of(record)
    status = refit.estimates.status
    if status in _DOUBTFUL and status != estimates.status:
        warn(f"This rests on a fit by REML, which is in doubt. {_message(refit.estimates)}")
    return refit


def by_likelihood(record: FitRecord) -> FitRecord:
    """The fit itself if its criterion is a likelihood, and else that by REML."""
    return record if isinstance(record.criterion, LikelihoodCriterion) else by_reml(record)

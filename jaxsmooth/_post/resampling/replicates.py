"""The record of the same model, fitted to each of many responses."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import TypeAlias

import jax
import numpy as np

from jaxsmooth._fit.fitting import fit_design
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.spec import Spec, Training, Values
from jaxsmooth._post.resampling.batch import ResponseBatch
from jaxsmooth._post.resampling.draws import Simulator
from jaxsmooth._solve.equations.estimates import Estimates

Notes: TypeAlias = Callable[[FitRecord], tuple[str, ...]]  # the warnings that estimates deserve

FAILURES = (Status.BAD_INPUT, Status.TOO_FEW_ROWS, Status.SINGULAR)  # these leave no numbers
_FEW = 8  # so few fits are done before a batch is traced


def _with_numbers(values: Values, name: str, numbers: np.ndarray) -> Values:
    return Values(values.n, values.numbers | {name: numbers}, values.codes, values.weights)


def _with_response(record: FitRecord, y: np.ndarray) -> tuple[Spec, Training]:
    spec, kept, name = record.spec, record.kept_rows(), record.spec.response
    lower, upper, mean = float(y.min()), float(y.max()), float(y.sum() / len(y))
    number = replace(spec.numbers[name], lower=lower, upper=upper, mean=mean)
    unused = kept.weightless
    unused = unused and _with_numbers(unused, name, np.full(unused.n, np.nan))
    training = replace(kept, values=_with_numbers(kept.values, name, y), weightless=unused)
    return replace(spec, numbers=spec.numbers | {name: number}), training


class Refitter:
    """It fits in a batch where it can, and else one by one, just as `fit` does."""

    def __init__(self, record: FitRecord, notes: Notes) -> None:
        design, counts = record.estimates.design, record.estimates.design.counts
        white = np.zeros(counts.correlation_length + counts.log_sd)
        self._design = replace(design.at(np.zeros(counts.theta), white), mix=None)
        self._record, self._rows, self._notes = record, record.engine_rows(), notes
        own = notes(record)
        self._of_data = tuple(note for note in record.notes if note not in own)
        self._of_batch: tuple[str, ...] | None = None

    def _alone(self, spec: Spec, training: Training) -> Estimates:
        record, y = self._record, encoding.response_rows(spec, training.values).y
        params = None if record.tuned else record.estimates.params
        with jax.enable_x64(True):
            rows = self._rows._replace(y=y)
            return fit_design(self._design, rows, record.criterion, params, progress=False)

    def _replicate(self, y: np.ndarray, batched: Estimates | None) -> FitRecord:
        old, (spec, training) = self._record, _with_response(self._record, y)
        estimates = batched or self._alone(spec, training)
        record = FitRecord(spec, estimates, old.criterion, old.tuned, old.tally, training, ())
        if int(estimates.status) in FAILURES:
            return record
        # The fits of a batch are all ordinary, but an exponential spline may swing in any of them.
        if batched is None or any(margin.kind == "exp" for margin in spec.margins):
            return replace(record, notes=self._of_data + self._notes(record))
        if self._of_batch is None:
            self._of_batch = self._of_data + self._notes(record)
        return replace(record, notes=self._of_batch)

    def records(self, simulator: Simulator, n: int) -> Iterator[FitRecord]:
        """Those for the simulator's next n responses."""
        record, batch = self._record, None
        if record.tuned and n > _FEW:
            batch = ResponseBatch.of(self._design, self._rows, record.criterion, record.estimates)
        offset = encoding.offset(record.spec, record.kept_rows().values)
        for block in simulator.blocks(n, batch.size if batch else 1):
            found = batch.fits(block - offset) if batch else [None]
            for y, estimates in zip(block, found, strict=True):
                yield self._replicate(y.copy(), estimates)

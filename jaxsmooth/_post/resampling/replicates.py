"""Fit one model to each of many simulated responses, and make a `FitRecord` of each fit."""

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

Notes: TypeAlias = Callable[[FitRecord], tuple[str, ...]]  # the warnings about a fit's estimates

FAILURES = (Status.BAD_INPUT, Status.TOO_FEW_ROWS, Status.SINGULAR)  # these leave no numbers
_FEW = 8  # so few fits take less time one by one than a batch takes to set up


def _with_numbers(values: Values, name: str, numbers: np.ndarray) -> Values:
    return replace(values, numbers=values.numbers | {name: numbers})


def _with_response(record: FitRecord, y: np.ndarray) -> tuple[Spec, Training]:
    """The spec and the rows of a fit, with another response. Rows of weight zero get NaN."""
    spec = record.spec
    kept = record.kept_rows()
    name = spec.response
    number = replace(
        spec.numbers[name], lower=float(y.min()), upper=float(y.max()), mean=float(y.sum() / len(y))
    )
    weightless = kept.weightless
    if weightless is not None:
        weightless = _with_numbers(weightless, name, np.full(weightless.n, np.nan))
    training = replace(kept, values=_with_numbers(kept.values, name, y), weightless=weightless)
    return replace(spec, numbers=spec.numbers | {name: number}), training


class Refitter:
    """Fits a model to new responses: in a batch where it can, and else one by one like `fit`."""

    def __init__(self, record: FitRecord, notes: Notes) -> None:
        design = record.estimates.design
        counts = design.counts
        # Each replicate starts from the design as it was before any tuning.
        white_noise = np.zeros(counts.correlation_length + counts.log_sd)
        self._design = replace(design.at(np.zeros(counts.theta), white_noise), mix=None)
        self._record = record
        self._rows = record.engine_rows()
        self._notes = notes
        # The fit's other warnings are about its data, and so they hold for every replicate.
        about_estimates = notes(record)
        self._data_notes = tuple(note for note in record.notes if note not in about_estimates)
        self._batch_notes: tuple[str, ...] | None = None

    def _fit_alone(self, spec: Spec, training: Training) -> Estimates:
        record = self._record
        rows = self._rows._replace(y=encoding.response_rows(spec, training.values).y)
        params = None if record.tuned else record.estimates.params
        with jax.enable_x64(True):
            return fit_design(self._design, rows, record.criterion, params, progress=False)

    def _replicate(self, y: np.ndarray, batched: Estimates | None) -> FitRecord:
        """The record for a response. It is fitted here, unless a batch has given its estimates."""
        spec, training = _with_response(self._record, y)
        estimates = batched or self._fit_alone(spec, training)
        record = replace(self._record, spec=spec, estimates=estimates, training=training, notes=())
        if int(estimates.status) in FAILURES:
            return record
        # A batch returns only fits that had no trouble, so they all share one set of warnings. The
        # exception is an exponential spline, which may swing between its knots in any of them.
        if batched is None or any(margin.kind == "exp" for margin in spec.margins):
            return replace(record, notes=self._data_notes + self._notes(record))
        if self._batch_notes is None:
            self._batch_notes = self._data_notes + self._notes(record)
        return replace(record, notes=self._batch_notes)

    def records(self, simulator: Simulator, n: int) -> Iterator[FitRecord]:
        """The records for the simulator's next n responses."""
        record = self._record
        batch = None
        if record.tuned and n > _FEW:
            batch = ResponseBatch.of(self._design, self._rows, record.criterion, record.estimates)
        offset = encoding.offset(record.spec, record.kept_rows().values)
        for responses in simulator.blocks(n, batch.size if batch else 1):
            fits = batch.fits(responses - offset) if batch else [None]
            for y, estimates in zip(responses, fits, strict=True):
                yield self._replicate(y.copy(), estimates)

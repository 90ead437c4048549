"""Fit one model to each of many simulated responses, and make a `FitRecord` of each fit.

The responses are fitted in blocks. The first time that a replicate is asked for its tests, or for
its fit by REML, those of its whole block are found together.
"""

import functools
from collections.abc import Callable, Iterator
from dataclasses import replace
from itertools import compress
from typing import TypeAlias

import jax
import numpy as np

from jaxsmooth._backend.progress import in_workers
from jaxsmooth._backend.tree import filled_in, is_traced
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.bare import BareFit
from jaxsmooth._fit.batch import BatchedCall, batch_of, in_batch
from jaxsmooth._fit.fitting import fit_design
from jaxsmooth._fit.status import FAILURES, Status
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.spec import Spec, Training, Values
from jaxsmooth._model.design import Rows
from jaxsmooth._post.report.wald import Wald, wald_of, wald_tests
from jaxsmooth._post.resampling.draws import Simulator
from jaxsmooth._post.uncertainty.reml_refit import in_engine, refit_of, with_refit
from jaxsmooth._solve.criteria import REML, Criterion, LikelihoodCriterion
from jaxsmooth._solve.equations.estimates import Estimates
from jaxsmooth._solve.products.layer_rows import layer_rows_of

Notes: TypeAlias = Callable[[FitRecord], tuple[str, ...]]  # the warnings about a fit's estimates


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


class _Fitter:
    """Fits a record's model by one criterion, to one response or to a block of `count` in all."""

    def __init__(self, record: FitRecord, criterion: Criterion, count: int) -> None:
        design = record.estimates.design
        counts = design.counts
        # Each replicate starts from the design as it was before any tuning.
        white_noise = np.zeros(counts.correlation_length + counts.log_sd)
        self.design = replace(design.at(np.zeros(counts.theta), white_noise), mix=None)
        self.record = record
        self.criterion = criterion
        self._count = count
        self._rows = record.engine_rows()
        self._layer_rows = layer_rows_of(self.design, self._rows)
        self.batch = self._batch_of(self._own_leaves, np.zeros((1, len(self._rows.y))))

    def _batch_of(self, function: Callable[..., object], *samples: object) -> BatchedCall | None:
        return batch_of(function, samples, self._count, self.design, len(self._rows.y))

    def _rows_with(self, y: Array) -> Rows:
        record = self.record
        engine_y = encoding.engine_response(record.spec, record.kept_rows().values, y)
        return self._rows._replace(y=engine_y)

    def fit(self, y: Array) -> Estimates:
        params = None if self.record.tuned else self.record.estimates.params
        rows = self._rows_with(y)
        return fit_design(
            self.design, rows, self.criterion, params, progress=False, layer_rows=self._layer_rows
        )

    def _own_leaves(self, y: Array) -> list[Array]:
        """The leaves of a traced fit that depend on y. The others, which all share, are kept."""
        estimates = self.fit(y)
        # A shared design is one leaf, so that it keeps what is worked out from it.
        leaves, self._structure = jax.tree.flatten(
            estimates, lambda node: node is estimates.design and not is_traced(node)
        )
        self._is_own = list(map(is_traced, leaves))
        self._shared = [None if own else x for own, x in zip(self._is_own, leaves, strict=True)]
        return list(compress(leaves, self._is_own))

    def estimates(self, own_leaves: list[Array]) -> Estimates:
        return jax.tree.unflatten(
            self._structure, filled_in(self._is_own, own_leaves, self._shared)
        )

    def _wald(self, own_leaves: list[Array], y: Array) -> Wald:
        record = self.record
        read_rows = functools.partial(self._rows_with, y)
        estimates = self.estimates(own_leaves)
        return wald_tests(
            BareFit(estimates, self.criterion, record.tuned, record.bare.outline, read_rows)
        )

    def tests(self, own_leaves: list[Array], responses: Array) -> Wald | None:
        """Those of a block, unless they must be found one by one."""
        if not hasattr(self, "_tests"):
            self._tests = self._batch_of(self._wald, own_leaves, responses)
        return in_batch(self._tests, own_leaves, responses)

    @functools.cached_property
    def by_reml(self) -> "_Fitter":
        return _Fitter(self.record, REML(), self._count)


class _Block:
    """Responses that are fitted together. Whatever a batch cannot give of them is None."""

    def __init__(self, fitter: _Fitter, responses: np.ndarray) -> None:
        self.responses = responses
        self._fitter = fitter
        with in_engine(fitter.design):
            self._leaves = jax.tree.map(np.array, in_batch(fitter.batch, responses))

    @functools.cached_property
    def _tests(self) -> Wald | None:
        return self._fitter.tests(self._leaves, self.responses)

    @functools.cached_property
    def _by_reml(self) -> "_Block":
        return _Block(self._fitter.by_reml, self.responses)

    def _wald(self, i: int) -> Wald | None:
        return jax.tree.map(lambda stack: np.array(stack[i]), self._tests)

    def record(self, i: int, make: Callable[[Estimates], FitRecord]) -> FitRecord:
        """Replicate i, which knows where to find its tests."""
        fitter = self._fitter
        if self._leaves is None:
            with in_engine(fitter.design):
                return make(fitter.fit(self.responses[i]))
        record = make(fitter.estimates([stack[i, ...] for stack in self._leaves]))
        if isinstance(fitter.criterion, LikelihoodCriterion) or not record.tuned:
            wald_of.promise(record, lambda _: self._wald(i))
        if not isinstance(fitter.criterion, REML):
            refit_of.promise(record, functools.partial(self._refit, i))
        return record

    def _refit(self, i: int, record: FitRecord) -> FitRecord:
        return self._by_reml.record(i, lambda refit: with_refit(record, refit))


class Refitter:
    """Fits a model to new responses: in a batch where it can, and else one by one like `fit`."""

    def __init__(self, record: FitRecord, notes: Notes) -> None:
        self._record = record
        self._notes = notes
        # The fit's other warnings are about its data, and so they hold for every replicate.
        about_estimates = notes(record)
        self._data_notes = tuple(note for note in record.notes if note not in about_estimates)
        self._usual_notes: tuple[str, ...] | None = None
        # An exponential spline may swing between its knots in any replicate.
        may_swing = any(margin.kind == "exp" for margin in record.spec.margins)
        self._notes_vary = may_swing or record.estimates.design.rereads_rows

    def _replicate(self, y: np.ndarray, estimates: Estimates) -> FitRecord:
        spec, training = _with_response(self._record, y)
        notes = self._usual_notes or ()
        record = replace(
            self._record, spec=spec, estimates=estimates, training=training, notes=notes
        )
        status = int(estimates.status)
        if status in FAILURES:
            return record
        had_trouble = status != Status.OK or -1 in estimates.limits.log_sigma.tolist()
        is_usual = not (had_trouble or self._notes_vary)
        if is_usual and self._usual_notes is not None:
            return record
        notes = self._data_notes + self._notes(record)
        if is_usual:
            self._usual_notes = notes
        return replace(record, notes=notes)

    def records(self, simulator: Simulator, n: int) -> Iterator[FitRecord]:
        """The records for the simulator's next n responses."""
        fitter = _Fitter(self._record, self._record.criterion, n)
        batch = fitter.batch
        draws = simulator.blocks(n, batch.size if batch else 1)
        works = (functools.partial(_Block, fitter, responses) for responses in draws)
        for block in in_workers(works, batch.abreast) if batch else (work() for work in works):
            for i, y in enumerate(block.responses):
                yield block.record(i, functools.partial(self._replicate, y.copy()))

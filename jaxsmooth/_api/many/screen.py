"""One model and many responses, with a pass that fits them in blocks."""

import dataclasses
import functools
import operator
from collections.abc import Callable, Iterator
from typing import TypeAlias

import jax
import numpy as np

from jaxsmooth._api.frames.engine_input import engine_input
from jaxsmooth._api.frames.request import Specified
from jaxsmooth._api.many.kinds import Kind, sorted_into_kinds
from jaxsmooth._api.many.responses import Responses
from jaxsmooth._api.many.survey import Survey
from jaxsmooth._backend.host.devices import working_on
from jaxsmooth._backend.progress import in_workers, progress_bar
from jaxsmooth._backend.types import Array, Tree
from jaxsmooth._fit.bare import BareFit
from jaxsmooth._fit.batch import BatchedCall, batch_of, in_batch
from jaxsmooth._fit.degrees import UnreachableError
from jaxsmooth._fit.fitting import fit_design
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.spec import encoding
from jaxsmooth._model.design import Rows
from jaxsmooth._model.params import Params
from jaxsmooth._post.uncertainty.reml_refit import in_engine
from jaxsmooth._solve.criteria import Criterion

# Of a way to fit the response, and of that response's share of what the pass was given.
Reader: TypeAlias = Callable[[Callable[[Criterion, Params | None], BareFit], Tree], Tree]


def _write(results: Tree, positions: Array, found: Tree) -> None:
    for whole, part in zip(jax.tree.leaves(results), jax.tree.leaves(found), strict=True):
        whole[positions] = part


class Screen:
    def __init__(self, model: Specified, responses: Responses) -> None:
        self.model = model
        self.responses = responses
        self.design, rows = engine_input(model.spec, model.source, model.request.params, False)
        assert isinstance(rows, Rows)
        self.survey = Survey(model, responses, self.design.family, rows)
        self._rows = rows
        self._outline = encoding.outline(model.spec)

    def _of_one(self, kind: Kind, read: Reader, y: Array, own: Tree) -> Tree:
        design, rows, valid = kind.prepare(y)
        request = self.model.request

        def fit(criterion: Criterion, params: Params | None) -> BareFit:
            optimizer = request.optimizer if params is None else None
            if params is not None and request.tuned:  # as they are kept, with room for all levels
                params = dataclasses.replace(params, log_sd=params.log_sd[: design.counts.log_sd])
            estimates = fit_design(
                design,
                rows,
                criterion,
                params,
                optimizer,
                valid,
                progress=False,
                layer_rows=kind.layer_rows,
            )
            return BareFit(estimates, criterion, request.tuned, self._outline, lambda: rows)

        return read(fit, own)

    def _of_block(
        self,
        function: Callable[..., Tree],
        batch: BatchedCall | None,
        positions: np.ndarray,
        given: Tree,
    ) -> list[tuple[Array, Tree]]:
        """Positions, each with their results. A response that raises an error has that instead."""
        arguments = self.survey.read(positions), jax.tree.map(lambda leaf: leaf[positions], given)
        with in_engine(self.design):
            together = in_batch(batch, *arguments)
            if together is not None:
                return [(positions, together)]
            results = []
            for i, position in enumerate(positions):
                try:
                    with working_on(self.model.request.devices):
                        result = function(*jax.tree.map(operator.itemgetter((i, ...)), arguments))
                except UnreachableError as error:
                    result = error
                results.append((position, result))
            return results

    def fill(self, label: str, results: Tree, read: Reader, given: Tree = None) -> None:
        """Write what `read` gives for each response into the `results`, at its position.

        Each leaf of the results, and of what is `given`, has a first axis of all the responses.
        Those that cannot be fitted are passed over.
        """
        request = self.model.request
        count = int((self.survey.status == Status.OK).sum())
        errors = []
        with progress_bar(label, count, request.given.progress, " fits") as advance:
            for kind in sorted_into_kinds(self.model, self.design, self._rows, self.survey):
                for positions, found in self._of_kind(kind, read, given):
                    if isinstance(found, UnreachableError):
                        errors.append(found)
                    else:
                        _write(results, positions, found)
                    advance(np.size(positions))
        if errors and len(errors) == count:
            raise ValueError(f"In {self.model.spec.margins[errors[0].basis].name}, {errors[0]}")

    def _of_kind(self, kind: Kind, read: Reader, given: Tree) -> Iterator[tuple[Array, Tree]]:
        request = self.model.request
        positions = kind.positions
        function = functools.partial(self._of_one, kind, read)
        batch = None
        if request.optimizer is None or request.devices is not None:  # NumPy cannot replay optax
            samples = self.survey.read(positions[:1]), jax.tree.map(lambda leaf: leaf[:1], given)
            batch = batch_of(
                function, samples, len(positions), self.design, len(self._rows.y), request.devices
            )
        size = 1 if batch is None else batch.size
        works = (
            functools.partial(self._of_block, function, batch, positions[i : i + size], given)
            for i in range(0, len(positions), size)
        )
        for results in in_workers(works, 1 if batch is None else batch.abreast):
            yield from results

"""One model and many responses: which of them can be fitted, and a pass that fits them in blocks.

Complete responses share the design that `fit` would build. One with missing values has a design of
its own, since knots, centres and contrasts follow the rows in use. It is fitted as the array API
would fit it, with weight zero on the rows that it lacks.
"""

import contextlib
import dataclasses
import functools
import operator
from collections.abc import Callable, Hashable, Iterator
from typing import Annotated, NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsmooth._api.arrays.model import Model, checked_model, known_parents, prepare_model
from jaxsmooth._api.frames.engine_input import engine_input
from jaxsmooth._api.frames.request import Specified
from jaxsmooth._api.many.responses import Responses
from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.host.devices import working_on
from jaxsmooth._backend.progress import in_workers, progress_bar
from jaxsmooth._backend.replay.operation import UnsupportedError
from jaxsmooth._backend.types import Array, Flag, Tree
from jaxsmooth._fit.bare import BareFit
from jaxsmooth._fit.batch import BatchedCall, batch_of
from jaxsmooth._fit.degrees import UnreachableError
from jaxsmooth._fit.fitting import fit_design, threads_for
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.as_model import InUse, model_fields
from jaxsmooth._frames.spec.building import default_knots
from jaxsmooth._frames.spec.measures import LARGEST
from jaxsmooth._frames.spec.sources import InMemory
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._model.families.support import whole_counts
from jaxsmooth._model.params import Params
from jaxsmooth._solve.criteria import Criterion
from jaxsmooth._solve.products.layer_rows import LayerRows, layer_rows_of

_CELLS = 500_000  # responses times rows that are looked over at a time

# From a response on the rows in use to its design, its rows, and whether they are valid.
_Prepare: TypeAlias = Callable[[Array], tuple[Design, Rows, Flag]]
# Of a way to fit the response, and of that response's share of what the pass was given.
Reader: TypeAlias = Callable[[Callable[[Criterion, Params | None], BareFit], Tree], Tree]


class _Kind(NamedTuple):
    """Responses that one trace serves."""

    positions: np.ndarray
    prepare: _Prepare
    layer_rows: LayerRows | None


class _Survey(NamedTuple):
    status: Annotated[np.ndarray, "responses"]  # OK unless it cannot be fitted
    n: Annotated[np.ndarray, "responses"]  # the rows in use that it has
    checksum: Annotated[np.ndarray, "responses"]
    absent: dict[str, Annotated[np.ndarray, "responses levels"]]  # by factor, those without a row


def _checksums(y: Annotated[np.ndarray, "responses rows"]) -> np.ndarray:
    odd_numbers = 2 * np.arange(y.shape[1], dtype=np.uint64) + 1
    bits = np.ascontiguousarray(y).view(np.uint64)
    return (bits ^ (bits >> 32)) @ odd_numbers


def _shaping_factors(model: Specified) -> list[str]:
    """Those whose loss of a level changes the model. In others that level is just aliased."""
    spec = model.spec
    margins = [margin for margin in spec.margins if margin.coding == "orthonormal"]
    if spec.noise is not None and model.request.tuned:  # given parameters are for every level
        margins += [margin for margin in spec.noise.variance_terms if margin.kind == "factor"]
    return [margin.variables[0] for margin in margins]


class Screen:
    def __init__(self, model: Specified, responses: Responses) -> None:
        assert isinstance(model.source, InMemory)
        self.model = model
        self.responses = responses
        self._values = model.source.values
        self._in_use = slice(None) if model.source.positions is None else model.source.positions
        self._outline = encoding.outline(model.spec)
        request = model.request
        self.design, rows = engine_input(model.spec, model.source, request.params, False)
        assert isinstance(rows, Rows)
        self._rows = rows
        count = len(responses.names)
        blocks = np.array_split(np.arange(count), min(1 + count * len(rows.y) // _CELLS, count))
        self.survey: _Survey = jax.tree.map(
            lambda *parts: np.concatenate(parts), *map(self._surveyed, blocks)
        )

    def _read(self, positions: np.ndarray) -> Annotated[np.ndarray, "responses rows"]:
        y = self.responses.read(positions)[:, self._in_use]
        family = self.design.family
        if family is None or not family.discrete:
            return y
        with np.errstate(invalid="ignore"):
            return np.asarray(whole_counts(y, self._rows.y[:, 1] if family.has_trials else 0.0))

    def read(self, positions: np.ndarray) -> Annotated[np.ndarray, "responses rows"]:
        """Some responses on the rows in use, which must still be as they were given."""
        y = self._read(positions)
        changed = positions[_checksums(y) != self.survey.checksum[positions]]
        if len(changed):
            raise ValueError(
                f"The response {self.responses.names[changed[0]]!r} has been changed since it was "
                "fitted. fit_many keeps no copy of the responses, so change a copy of your own."
            )
        return y

    def _engine_y(self, y: Array) -> Array:
        return encoding.engine_response(self.model.spec, self._values, y)

    def _surveyed(self, positions: np.ndarray) -> _Survey:
        y = self._read(positions)
        is_known = ~np.isnan(y)
        family = self.design.family
        observed = self._engine_y(y)
        is_possible = abs(y) < LARGEST
        if family is not None:
            stacked = observed.reshape(y.size, *observed.shape[2:])
            is_possible &= np.reshape(family.accepts(stacked), y.shape)
            observed = family.observed(stacked).reshape(y.shape)
        lowest = np.fmin.reduce(observed, axis=1)
        is_constant = lowest == np.fmax.reduce(observed, axis=1)
        if self._rows.offset is not None:  # equal counts then stand for unequal rates
            is_constant &= lowest == 0
        faults = {
            Status.TOO_FEW_ROWS: ~is_known.any(1),
            Status.BAD_INPUT: (is_known & ~is_possible).any(1),
            Status.EXACT_FIT: is_constant,
        }
        status = np.select([*faults.values()], [*map(int, faults)], int(Status.OK))
        spec = self.model.spec
        factors = [
            *_shaping_factors(self.model),
            *(effect.by for effect in spec.effects if effect.by),
        ]
        absent = {name: self._absent_levels(name, is_known) for name in factors}
        return _Survey(status, is_known.sum(1), _checksums(y), absent)

    def _absent_levels(self, factor: str, is_known: np.ndarray) -> np.ndarray:
        absent = np.ones((len(is_known), len(self.model.spec.levels[factor])), bool)
        responses, rows = np.nonzero(is_known)
        absent[responses, self._values.codes[factor][rows]] = False
        return absent

    def _complete(self, y: Array) -> tuple[Design, Rows, Flag]:
        return self.design, self._rows._replace(y=self._engine_y(y)), True

    def _incomplete(self, in_use: InUse) -> _Prepare:
        source = self.model.source
        formula = self.model.request.formula
        fields = model_fields(formula, source.catalog, self.model.spec, self._values, in_use)
        model, _ = checked_model(Model(**fields), np.zeros(self._values.n), tuned=False)
        parents = known_parents(model)

        def prepare(y: Array) -> tuple[Design, Rows, Flag]:
            xp = namespace(y)
            weights = ~xp.isnan(y) * (1.0 if model.weights is None else model.weights)
            own = jax.tree.map(xp.asarray, dataclasses.replace(model, weights=weights))
            design, rows, _, valid = prepare_model(own, y, parents)
            return design, rows, valid

        return prepare

    def _kinds(self, wanted: np.ndarray) -> Iterator[_Kind]:
        n = self.survey.n
        rows = self._rows
        is_complete = n == len(rows.y)
        if (wanted & is_complete).any():
            layer_rows = layer_rows_of(self.design, rows)
            yield _Kind(np.flatnonzero(wanted & is_complete), self._complete, layer_rows)
        formula = self.model.request.formula
        knots_for = functools.cache(lambda count: tuple(default_knots(formula, count).values()))
        alike: dict[Hashable, list[int]] = {}
        for position in np.flatnonzero(wanted & ~is_complete).tolist():
            count, absent = self._rows_in_use(position)
            alike.setdefault((knots_for(count), *absent.values()), []).append(position)
        for positions in alike.values():
            prepare = self._incomplete(self._rows_in_use(positions[0]))
            yield _Kind(np.array(positions), prepare, None)

    def _rows_in_use(self, position: int) -> InUse:
        factors = _shaping_factors(self.model)
        absent = (np.flatnonzero(self.survey.absent[name][position]) for name in factors)
        codes = (tuple(levels.tolist()) for levels in absent)
        return InUse(int(self.survey.n[position]), dict(zip(factors, codes, strict=True)))

    def _of_one(self, kind: _Kind, read: Reader, y: Array, own: Tree) -> Tree:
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
        arguments = self.read(positions), jax.tree.map(lambda leaf: leaf[positions], given)
        with threads_for(self.design), np.errstate(all="ignore"):
            if batch is not None:
                with contextlib.suppress(UnsupportedError):
                    return [(positions, batch.call(*arguments))]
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
        wanted = self.survey.status == Status.OK
        errors = []
        with progress_bar(label, int(wanted.sum()), request.given.progress, " fits") as advance:
            for kind in self._kinds(wanted):
                for positions, found in self._of_kind(kind, read, given):
                    if isinstance(found, UnreachableError):
                        errors.append(found)
                    else:
                        for whole, part in zip(
                            *map(jax.tree.leaves, (results, found)), strict=True
                        ):
                            whole[positions] = part
                    advance(np.size(positions))
        if errors and len(errors) == wanted.sum():
            raise ValueError(f"In {self.model.spec.margins[errors[0].basis].name}, {errors[0]}")

    def _of_kind(self, kind: _Kind, read: Reader, given: Tree) -> Iterator[tuple[Array, Tree]]:
        request = self.model.request
        positions = kind.positions
        function = functools.partial(self._of_one, kind, read)
        batch = None
        if request.optimizer is None or request.devices is not None:  # NumPy cannot replay optax
            samples = self.read(positions[:1]), jax.tree.map(lambda leaf: leaf[:1], given)
            batch = batch_of(
                function, samples, len(positions), self.design, self._values.n, request.devices
            )
        size = 1 if batch is None else batch.size
        works = (
            functools.partial(self._of_block, function, batch, positions[i : i + size], given)
            for i in range(0, len(positions), size)
        )
        for results in in_workers(works, 1 if batch is None else batch.abreast):
            yield from results

"""A look over the responses before any is fitted: which can be, and what each one lacks."""

from typing import Annotated

import jax
import numpy as np

from jaxsmooth._api.frames.request import Specified
from jaxsmooth._api.many.responses import Responses
from jaxsmooth._backend.types import Tree
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.as_model import InUse
from jaxsmooth._frames.spec.measures import LARGEST
from jaxsmooth._frames.spec.sources import InMemory
from jaxsmooth._model.design import Rows
from jaxsmooth._model.families.family import Family
from jaxsmooth._model.families.support import whole_counts

_CELLS = 500_000  # responses times rows that are looked over at a time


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


class Survey:
    """Its arrays have a first axis of responses.

    status: OK, unless the response cannot be fitted.
    lacks_rows: whether it has missing values in the rows in use.
    """

    def __init__(
        self, model: Specified, responses: Responses, family: Family | None, rows: Rows
    ) -> None:
        assert isinstance(model.source, InMemory)
        self._model = model
        self._responses = responses
        self._family = family
        self._rows = rows
        self._values = model.source.values
        self._in_use = slice(None) if model.source.positions is None else model.source.positions
        count = len(responses.names)
        blocks = np.array_split(np.arange(count), min(1 + count * len(rows.y) // _CELLS, count))
        joined = jax.tree.map(lambda *parts: np.concatenate(parts), *map(self._surveyed, blocks))
        self.status, self._n, self._absent, self._checksums = joined
        self.lacks_rows = self._n < len(rows.y)

    def _read(self, positions: np.ndarray) -> Annotated[np.ndarray, "responses rows"]:
        y = self._responses.read(positions)[:, self._in_use]
        family = self._family
        if family is None or not family.discrete:
            return y
        with np.errstate(invalid="ignore"):
            return np.asarray(whole_counts(y, self._rows.y[:, 1] if family.has_trials else 0.0))

    def read(self, positions: np.ndarray) -> Annotated[np.ndarray, "responses rows"]:
        """Some responses on the rows in use, which must still be as they were given."""
        y = self._read(positions)
        changed = positions[_checksums(y) != self._checksums[positions]]
        if len(changed):
            raise ValueError(
                f"The response {self._responses.names[changed[0]]!r} has been changed since it was "
                "fitted. fit_many keeps no copy of the responses, so change a copy of your own."
            )
        return y

    def _surveyed(self, positions: np.ndarray) -> Tree:
        y = self._read(positions)
        is_known = ~np.isnan(y)
        family = self._family
        observed = encoding.engine_response(self._model.spec, self._values, y)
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
        factors = _shaping_factors(self._model)
        absent = {name: self._absent_levels(name, is_known) for name in factors}
        return status, is_known.sum(1), absent, _checksums(y)

    def _absent_levels(self, factor: str, is_known: np.ndarray) -> np.ndarray:
        absent = np.ones((len(is_known), len(self._model.spec.levels[factor])), bool)
        responses, rows = np.nonzero(is_known)
        absent[responses, self._values.codes[factor][rows]] = False
        return absent

    def rows_in_use(self, position: int) -> InUse:
        absent = {name: np.flatnonzero(flags[position]) for name, flags in self._absent.items()}
        codes = {name: tuple(levels.tolist()) for name, levels in absent.items()}
        return InUse(int(self._n[position]), codes)

"""The responses, sorted into kinds that one trace can serve.

Complete responses share the design that `fit` would build. One with missing values has a design of
its own, since knots, centres and contrasts follow the rows in use. It is fitted as the array API
would fit it, with weight zero on the rows that it lacks.
"""

import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterator
from typing import NamedTuple, TypeAlias

import jax
import numpy as np

from jaxsmooth._api.arrays.model import Model, checked_model, known_parents, prepare_model
from jaxsmooth._api.frames.request import Specified
from jaxsmooth._api.many.survey import Survey
from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array, Flag
from jaxsmooth._fit.status import Status
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.as_model import InUse, model_fields
from jaxsmooth._frames.spec.building import default_knots
from jaxsmooth._frames.spec.sources import InMemory
from jaxsmooth._frames.spec.spec import Values
from jaxsmooth._model.design import Design, Rows
from jaxsmooth._solve.products.layer_rows import LayerRows, layer_rows_of

# From a response on the rows in use to its design, its rows, and whether they are valid.
_Prepare: TypeAlias = Callable[[Array], tuple[Design, Rows, Flag]]


class Kind(NamedTuple):
    positions: np.ndarray  # of its responses
    prepare: _Prepare
    layer_rows: LayerRows | None = None


def _complete(model: Specified, values: Values, design: Design, rows: Rows) -> _Prepare:
    def prepare(y: Array) -> tuple[Design, Rows, Flag]:
        return design, rows._replace(y=encoding.engine_response(model.spec, values, y)), True

    return prepare


def _incomplete(specified: Specified, values: Values, in_use: InUse) -> _Prepare:
    formula = specified.request.formula
    fields = model_fields(formula, specified.source.catalog, specified.spec, values, in_use)
    model, _ = checked_model(Model(**fields), np.zeros(values.n), tuned=False)
    parents = known_parents(model)

    def prepare(y: Array) -> tuple[Design, Rows, Flag]:
        xp = namespace(y)
        weights = ~xp.isnan(y) * (1.0 if model.weights is None else model.weights)
        own = jax.tree.map(xp.asarray, dataclasses.replace(model, weights=weights))
        design, rows, _, valid = prepare_model(own, y, parents)
        return design, rows, valid

    return prepare


def sorted_into_kinds(
    model: Specified, design: Design, rows: Rows, survey: Survey
) -> Iterator[Kind]:
    """Those of the responses that can be fitted. `design` and `rows` are for a complete one."""
    assert isinstance(model.source, InMemory)
    values = model.source.values
    is_fitted = survey.status == Status.OK
    complete = np.flatnonzero(is_fitted & ~survey.lacks_rows)
    if len(complete):
        yield Kind(complete, _complete(model, values, design, rows), layer_rows_of(design, rows))

    knots_for = functools.cache(lambda n: tuple(default_knots(model.request.formula, n).values()))
    alike: dict[Hashable, list[int]] = {}
    for position in np.flatnonzero(is_fitted & survey.lacks_rows).tolist():
        n, absent = survey.rows_in_use(position)
        alike.setdefault((knots_for(n), *absent.values()), []).append(position)
    for positions in alike.values():
        prepare = _incomplete(model, values, survey.rows_in_use(positions[0]))
        yield Kind(np.array(positions), prepare)

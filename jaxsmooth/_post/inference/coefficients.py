"""The coefficients of the terms without a smooth, on the columns as the user gave them."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.spec import MarginSpec, Spec
from jaxsmooth._model.design import Design, spans
from jaxsmooth._solve.identification.estimable import as_share, undetermined

_Columns: TypeAlias = tuple[tuple[str, ...], np.ndarray, np.ndarray]
_known: WeakKeyDictionary[Design, dict[bool, _Columns]] = WeakKeyDictionary()


class Coefficient(NamedTuple):
    """An estimate and its standard error. Both are NaN where the data cannot determine them.

    >>> import jaxsmooth as js
    >>> fit = js.fit("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
    >>> slope = fit.summary().coefficients["x"]
    >>> round(slope.estimate, 3), round(slope.se, 3)
    (1.8, 0.424)
    """

    estimate: float
    se: float


def _link(spec: Spec, reader: MarginSpec | None, column: MarginSpec | None) -> np.ndarray:
    """One variable's share in `_reading`. None stands for a product that lacks the variable."""
    margin = reader or column
    assert margin is not None
    if margin.kind == "linear":
        count = len(margin.variables)
        if reader is not None:
            return np.zeros((count, 1)) if column is None else np.eye(count)
        return -np.array([margin.centers or [margin.center]])
    levels = np.eye(len(spec.levels[margin.variables[0]]))
    coded = np.ones((len(levels), 1))
    if column is not None:
        coded = levels[:, int(column.coding == "treatment") :]
    if reader is None:
        return coded[:1]
    return coded[1:] - coded[0] if reader.coding == "treatment" else coded


def _positions(spec: Spec, product: Sequence[MarginSpec]) -> tuple[dict[str, np.ndarray], int]:
    """For each column of a product, its column in each margin; and the number of columns."""
    widths = [len(encoding.product_names(spec, [margin])) for margin in product]
    count = int(np.prod(widths))
    grid = np.indices(widths).reshape(len(widths), count)
    return {margin.name: own for margin, own in zip(product, grid, strict=True)}, count


def _reading(spec: Spec, reader: Sequence[MarginSpec], source: Sequence[MarginSpec]) -> np.ndarray:
    """What each centred column of `source` adds to each uncentred coefficient of `reader`.

    Such a coefficient is a slope in the reader's numbers and a contrast in its factors, with all
    other numbers at zero and all other factors at their first level.
    """
    (rows, height), (columns, width) = _positions(spec, reader), _positions(spec, source)
    readers, sources = ({m.name: m for m in product} for product in (reader, source))
    block, only = np.ones((height, width)), np.zeros(1, int)
    for name in readers | sources:
        link = _link(spec, readers.get(name), sources.get(name))
        block *= link[np.ix_(rows.get(name, only), columns.get(name, only))]
    return block


def _readings(spec: Spec, products: list[list[MarginSpec]]) -> np.ndarray:
    """Every `_reading`. A slope or a contrast is zero in a product that lacks its variable."""
    places = spans([_positions(spec, product)[1] for product in products])
    names = [{margin.name for margin in product} for product in products]
    change = np.zeros((places[-1].stop if places else 0,) * 2)
    for reader, rows in zip(products, places, strict=True):
        needed = {margin.name for margin in reader if margin.coding != "full"}
        for source, held, columns in zip(products, names, places, strict=True):
            if needed <= held:
                change[rows, columns] = _reading(spec, reader, source)
    return change


def _order_of_r(spec: Spec, products: list[list[MarginSpec]]) -> np.ndarray:
    """In an interaction R lets the first variable change fastest, and the engine the last."""
    positions = [_positions(spec, product) for product in products]
    starts = np.cumsum([0, *(count for _, count in positions)])
    orders = (np.lexsort([np.zeros(count), *own.values()]) for own, count in positions)
    shifted = (start + order for start, order in zip(starts, orders, strict=False))
    return np.concatenate([np.zeros(0, int), *shifted])


def _columns(record: FitRecord, as_in_r: bool) -> _Columns:
    spec, estimates = record.spec, record.estimates
    design = estimates.design
    products: dict[int, list[MarginSpec]] = {-1: []} if spec.intercept else {}
    products |= {
        index: [spec.margins[i] for i in part.margins]
        for index, part in enumerate(spec.parts)
        if not any(spec.margins[i].smooth for i in part.margins)
    }
    places = np.flatnonzero(np.isin(design.unpenalized_parts, list(products)))
    change = _readings(spec, list(products.values()))
    columns = np.zeros((len(places), len(estimates.coefficients)))
    columns[:, design.n_penalized + places] = change
    if as_in_r:
        order = _order_of_r(spec, list(products.values()))
        places, columns = places[order], columns[order]
    pilot, names = estimates.moments.pilot, encoding.unpenalized_names(spec)
    lost = undetermined(design, pilot, as_share(design, pilot, columns))
    return tuple(names[i] for i in places), columns, np.asarray(lost)


def coefficient_columns(record: FitRecord, as_in_r: bool = False) -> _Columns:
    """Their names, each as a linear function of the fit's own, and which are not determined.

    The replicates of a bootstrap share a design, and with it these arrays.
    """
    known = _known.setdefault(record.estimates.design, {})
    if as_in_r not in known:
        known[as_in_r] = _columns(record, as_in_r)
    return known[as_in_r]


def coefficients(record: FitRecord) -> dict[str, Coefficient]:
    names, columns, lost = coefficient_columns(record)
    with jax.enable_x64(True):
        se = np.sqrt(record.posterior.loadings(columns).variance())
    found = np.where(lost, np.nan, [columns @ record.estimates.coefficients, se])
    return {name: Coefficient(*pair) for name, pair in zip(names, found.T.tolist(), strict=True)}

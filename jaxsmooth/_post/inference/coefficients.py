"""The coefficients of the terms without a smooth, for the columns as the user gave them.

The fit centres its numeric columns, and may code its factors in another way than R does. The user
expects R's coefficients: each is a slope in some numbers and a contrast in some factors, with all
other numbers at zero and all other factors at their first level. These are linear functions of the
fit's coefficients. For `a + b * (x - mean)`, for example, the reported intercept is `a - b * mean`.

A *product* is the list of margins of a main effect or an interaction; the intercept's is empty.
What one product's columns add to another's coefficients factorises over the variables.
"""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.spec import MarginSpec, Spec
from jaxsmooth._model.design import Design, spans
from jaxsmooth._post.inference.names import INTERCEPT_PART, margins_of_parts
from jaxsmooth._solve.identification.estimable import as_share, undetermined

_Columns: TypeAlias = tuple[tuple[str, ...], np.ndarray, np.ndarray]
_Product: TypeAlias = Sequence[MarginSpec]
_cache: WeakKeyDictionary[Design, dict[bool, _Columns]] = WeakKeyDictionary()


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


def _margin_block(spec: Spec, reported: MarginSpec | None, fitted: MarginSpec | None) -> np.ndarray:
    """The factor that one variable contributes to a `_product_block`.

    `reported` and `fitted` are its margins in the two products, or None where a product lacks it.
    """
    margin = reported or fitted
    assert margin is not None
    if margin.kind == "linear":
        count = len(margin.variables)
        if reported is None:  # the value of the centred column where the variable is zero
            return -np.array([margin.centers or [margin.center]])
        if fitted is None:  # the slope of a column that does not depend on the variable
            return np.zeros((count, 1))
        return np.eye(count)
    n_levels = len(spec.levels[margin.variables[0]])
    if fitted is None:
        at_levels = np.ones((n_levels, 1))
    elif fitted.coding == "treatment":
        at_levels = np.eye(n_levels)[:, 1:]
    else:
        at_levels = np.eye(n_levels)
    if reported is None:
        return at_levels[:1]
    if reported.coding == "treatment":
        return at_levels[1:] - at_levels[0]
    return at_levels


def _positions(spec: Spec, product: _Product) -> tuple[dict[str, np.ndarray], int]:
    """Which column of each margin goes into each column of a product; and how many there are."""
    widths = [len(encoding.product_names(spec, [margin])) for margin in product]
    count = int(np.prod(widths))
    grid = np.indices(widths).reshape(len(widths), count)
    return {margin.name: columns for margin, columns in zip(product, grid, strict=True)}, count


def _product_block(spec: Spec, reported: _Product, fitted: _Product) -> np.ndarray:
    """What each centred column of the product `fitted` adds to each coefficient of `reported`."""
    rows, height = _positions(spec, reported)
    columns, width = _positions(spec, fitted)
    reported_margins = {margin.name: margin for margin in reported}
    fitted_margins = {margin.name: margin for margin in fitted}
    absent = np.zeros(1, int)  # a variable's block has a single row or column where it is absent
    block = np.ones((height, width))
    for name in reported_margins | fitted_margins:
        factor = _margin_block(spec, reported_margins.get(name), fitted_margins.get(name))
        block *= factor[np.ix_(rows.get(name, absent), columns.get(name, absent))]
    return block


def _change_of_basis(spec: Spec, products: Sequence[_Product]) -> np.ndarray:
    """The matrix from the fit's coefficients of these products to the reported ones."""
    counts = [_positions(spec, product)[1] for product in products]
    places = spans(counts)
    names = [{margin.name for margin in product} for product in products]
    change = np.zeros((sum(counts), sum(counts)))
    for reported, rows in zip(products, places, strict=True):
        # A slope or a contrast is zero in a product that lacks its variable.
        needed = {margin.name for margin in reported if margin.coding != "full"}
        for fitted, present, columns in zip(products, names, places, strict=True):
            if needed <= present:
                change[rows, columns] = _product_block(spec, reported, fitted)
    return change


def _order_of_r(spec: Spec, products: Sequence[_Product]) -> np.ndarray:
    """In an interaction R lets the first variable change fastest, and the fit lets the last."""
    order: list[int] = []
    for product in products:
        columns, count = _positions(spec, product)
        within = np.lexsort([np.zeros(count), *columns.values()])
        order.extend(len(order) + within)
    return np.array(order, int)


def _columns(record: FitRecord, as_in_r: bool) -> _Columns:
    spec = record.spec
    design = record.estimates.design
    products: dict[int, _Product] = {INTERCEPT_PART: []} if spec.intercept else {}
    for part in range(len(spec.parts)):
        margins = margins_of_parts(spec, [part])
        if not any(margin.smooth for margin in margins):
            products[part] = margins
    places = np.flatnonzero(np.isin(design.unpenalized_parts, list(products)))
    columns = np.zeros((len(places), len(record.estimates.coefficients)))
    columns[:, design.n_penalized + places] = _change_of_basis(spec, list(products.values()))
    if as_in_r:
        order = _order_of_r(spec, list(products.values()))
        places = places[order]
        columns = columns[order]
    pilot = record.estimates.moments.pilot
    inestimable = undetermined(design, pilot, as_share(design, pilot, columns))
    names = encoding.unpenalized_names(spec)
    return tuple(names[i] for i in places), columns, np.asarray(inestimable)


def coefficient_columns(record: FitRecord, as_in_r: bool = False) -> _Columns:
    """The names of the reported coefficients, a matrix, and whether each is inestimable.

    The matrix takes the fit's coefficients to the reported ones. The result is kept for each
    design, so the replicates of a bootstrap share it.
    """
    cached = _cache.setdefault(record.estimates.design, {})
    if as_in_r not in cached:
        cached[as_in_r] = _columns(record, as_in_r)
    return cached[as_in_r]


def coefficients(record: FitRecord) -> dict[str, Coefficient]:
    """Each coefficient with its posterior sd, given the tuned parameters."""
    names, columns, inestimable = coefficient_columns(record)
    with jax.enable_x64(True):
        se = np.sqrt(record.posterior.loadings(columns).variance())
    pairs = np.where(inestimable, np.nan, [columns @ record.estimates.coefficients, se]).T
    return {name: Coefficient(*pair) for name, pair in zip(names, pairs.tolist(), strict=True)}

"""The coefficients of the terms without a smooth, for the columns as the user gave them.

The fit centres its numeric columns, and may code its factors in another way than R does. The user
expects R's coefficients: each is a slope in some numbers and a contrast in some factors, with all
other numbers at zero and all other factors at their first level. These are linear functions of the
fit's coefficients. For `a + b * (x - mean)`, for example, the reported intercept is `a - b * mean`.

A *product* lists the bases of a main effect or an interaction; the intercept's is empty.
What one product's columns add to another's coefficients factorises over the variables.
"""

import functools
import math
from typing import Annotated, NamedTuple, TypeAlias
from weakref import WeakKeyDictionary

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.types import Array
from jaxsmooth._fit.bare import BareFit
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.spec import Spec
from jaxsmooth._model.bases.parametric import FactorBasis, LinearBasis
from jaxsmooth._model.design import Design
from jaxsmooth._model.outline import Outline
from jaxsmooth._post.inference.names import INTERCEPT_PART
from jaxsmooth._solve.identification.estimable import as_share, undetermined

_Product: TypeAlias = tuple[int, ...]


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


class Reported(NamedTuple):
    names: tuple[str, ...]
    columns: Annotated[Array, "reported coefficients"]  # takes the fit's coefficients to these
    inestimable: Annotated[Array, "reported"]


_cache: WeakKeyDictionary[Design, dict[bool, Reported]] = WeakKeyDictionary()


def _margin_block(
    design: Design, outline: Outline, reported: int | None, fitted: int | None
) -> Array:
    """The factor that one variable contributes to a `_product_block`.

    `reported` and `fitted` are its bases in the two products, or None where a product lacks it.
    """
    either = fitted if fitted is not None else reported
    assert either is not None
    basis = design.bases[either]
    if isinstance(basis, LinearBasis):
        if reported is None:  # the value of the centred column where the variable is zero
            return -basis.center[None]
        if fitted is None:  # the slope of a column that does not depend on the variable
            return np.zeros((basis.n_unpenalized, 1))
        return np.eye(basis.n_unpenalized)
    assert isinstance(basis, FactorBasis)
    at_levels = np.ones((len(basis.contrasts), 1)) if fitted is None else basis.contrasts
    if reported is None:
        return at_levels[:1]
    if outline.readings[reported].coding == "full":
        return at_levels
    return at_levels[1:] - at_levels[0]


def _positions(design: Design, product: _Product) -> Annotated[np.ndarray, "bases columns"]:
    """Which column of each basis goes into each column of a product."""
    widths = [design.bases[i].n_unpenalized for i in product]
    return np.indices(widths).reshape(len(widths), math.prod(widths))


def _product_block(design: Design, outline: Outline, reported: _Product, fitted: _Product) -> Array:
    """What each centred column of the product `fitted` adds to each coefficient of `reported`."""
    rows = _positions(design, reported)
    columns = _positions(design, fitted)
    in_reported = {
        outline.readings[i].name: (i, row) for i, row in zip(reported, rows, strict=True)
    }
    in_fitted = {outline.readings[i].name: (i, row) for i, row in zip(fitted, columns, strict=True)}
    block: Array = np.ones((rows.shape[1], columns.shape[1]))
    # A slope or a contrast is zero in a product that lacks its variable.
    needed = {name for name, (i, _) in in_reported.items() if outline.readings[i].coding != "full"}
    if not needed <= in_fitted.keys():
        return 0 * block
    absent = None, np.zeros(1, int)  # a variable's block has one row or column where it is absent
    for name in in_reported | in_fitted:
        basis, its_rows = in_reported.get(name, absent)
        other, its_columns = in_fitted.get(name, absent)
        block = block * _margin_block(design, outline, basis, other)[its_rows][:, its_columns]
    return block


def _parametric(design: Design, outline: Outline) -> tuple[list[_Product], np.ndarray]:
    """The products without a smooth, and the positions of their unpenalised columns."""
    products: dict[int, _Product] = {INTERCEPT_PART: ()} if design.constant else {}
    products |= {i: part for i, part in enumerate(outline.parts) if not outline.has_smooth(i)}
    places = np.flatnonzero(np.isin(design.unpenalized_parts, list(products)))
    return list(products.values()), places


def _change_of_basis(design: Design, outline: Outline, within: bool = False) -> Array:
    """From the fit's unpenalised coefficients to the reported ones, in the same order.

    `within` leaves out what one product adds to the coefficients of another.
    """
    products, places = _parametric(design, outline)
    count = len(design.unpenalized_parts)
    if not products:
        return np.zeros((0, count))
    block_of = functools.partial(_product_block, design, outline)
    blocks = [[block_of(a, b) * (a == b or not within) for b in products] for a in products]
    xp = namespace(blocks)
    spread = xp.pad(xp.block(blocks), ((0, 0), (0, 1)))
    source = np.full(count, len(places))
    source[places] = np.arange(len(places))
    return spread[:, source]


def recoding(design: Design, outline: Outline) -> Annotated[Array, "unpenalized unpenalized"]:
    """The matrix from the unpenalised coefficients to those in which tests are stated.

    Those are R's. But with an intercept no test depends on the centring, so that stays.
    """
    count = len(design.unpenalized_parts)
    products, places = _parametric(design, outline)
    codings = {outline.readings[i].coding for product in products for i in product}
    if design.constant and "orthonormal" not in codings:
        return np.eye(count)
    picks = np.eye(count)[places]
    change = _change_of_basis(design, outline, within=design.constant)
    return np.eye(count) + picks.T @ (change - picks)


def order_of_r(design: Design, outline: Outline) -> Annotated[np.ndarray, "unpenalized"]:
    """The unpenalised columns of the smooths, and then the others in the order that R gives.

    In an interaction R lets the first variable change fastest, and the fit lets the last.
    """
    products, places = _parametric(design, outline)
    order: list[int] = []
    for product in products:
        positions = _positions(design, product)
        order.extend(len(order) + np.lexsort([np.zeros(positions.shape[1]), *positions]))
    of_smooths = np.delete(np.arange(len(design.unpenalized_parts)), places)
    return np.concatenate([of_smooths, places[np.array(order, int)]])


def _reported_places(design: Design, outline: Outline, as_in_r: bool) -> np.ndarray:
    _, places = _parametric(design, outline)
    order = order_of_r(design, outline)
    return order[len(order) - len(places) :] if as_in_r else places


def coefficient_columns(fit: BareFit, as_in_r: bool) -> tuple[Array, Array]:
    """The last two fields of `Reported`."""
    design = fit.estimates.design
    places = _reported_places(design, fit.outline, as_in_r)
    change = _change_of_basis(design, fit.outline)[places.argsort().argsort()]
    columns = namespace(change).pad(change, ((0, 0), (design.n_penalized, 0)))
    pilot = fit.estimates.moments.pilot
    return columns, undetermined(design, pilot, as_share(design, pilot, columns))


def coefficient_names(spec: Spec, design: Design, as_in_r: bool) -> tuple[str, ...]:
    names = encoding.unpenalized_names(spec)
    return tuple(names[i] for i in _reported_places(design, encoding.outline(spec), as_in_r))


def reported(record: FitRecord, as_in_r: bool = False) -> Reported:
    """The result is kept for each design, so the replicates of a bootstrap share it."""
    design = record.estimates.design
    cached = _cache.setdefault(design, {})
    if as_in_r not in cached:
        names = coefficient_names(record.spec, design, as_in_r)
        cached[as_in_r] = Reported(names, *coefficient_columns(record.bare, as_in_r))
    return cached[as_in_r]


def coefficients(record: FitRecord) -> dict[str, Coefficient]:
    """Each coefficient with its posterior sd, given the tuned parameters."""
    names, columns, inestimable = reported(record)
    with jax.enable_x64(True):
        se = np.sqrt(record.posterior.loadings(columns).variance())
    pairs = np.where(inestimable, np.nan, [columns @ record.estimates.coefficients, se]).T
    return {name: Coefficient(*pair) for name, pair in zip(names, pairs.tolist(), strict=True)}

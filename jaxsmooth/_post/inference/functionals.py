"""A curve, or its derivative, as a linear function of the coefficients and the random effects.

A curve is `X(x) beta + Z(x) b`, so its derivative only needs those of the columns X and Z. They
are taken in a raw column of the data. If a basis reads `v = log(x)`, for example, the chain rule
gives `X' v'` for the first derivative, and `X'' v'^2 + X' v''` for the second.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from jaxsmooth._backend.arrays import row_products
from jaxsmooth._backend.types import Array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.newdata import new_members
from jaxsmooth._frames.spec.spec import EffectSpec, MarginSpec, Spec, Values
from jaxsmooth._model.design import Design
from jaxsmooth._model.effects.grouping import Membership
from jaxsmooth._model.nesting import make_design
from jaxsmooth._post.inference.grid import Points
from jaxsmooth._post.inference.intervals import Linear
from jaxsmooth._post.inference.scales import variable_at
from jaxsmooth._solve.identification.estimable import as_share
from jaxsmooth._solve.products.chunks import repeat_last_row


def _input_derivative(
    spec: Spec, margin: MarginSpec, column: str, points: Points, order: int
) -> np.ndarray | None:
    """The derivative of a margin's input in a raw column, or None if it does not read that column.

    It is zero where the points lack a variable, or where it is not finite. Both can only happen in
    a margin that the curve leaves out.
    """
    if margin.kind == "factor" or column not in encoding.margin_columns(spec, margin):
        return None
    by_variable = []
    for name in margin.variables:
        if points.has(spec.numbers[name]):
            by_variable.append(variable_at(spec.numbers[name], points.raw, column, order))
        else:
            by_variable.append(np.zeros(points.n))
    derivative = np.stack(by_variable, axis=1) if len(by_variable) > 1 else by_variable[0]
    return np.where(np.isfinite(derivative), derivative, 0.0)


def _product_rule(f: list[Array], g: list[Array]) -> list[Array]:
    """The row-wise product of two sets of columns. Each list has the derivatives 0, 1 and 2."""
    value = row_products(f[0], g[0])
    first = row_products(f[1], g[0]) + row_products(f[0], g[1])
    second = row_products(f[2], g[0]) + 2 * row_products(f[1], g[1]) + row_products(f[0], g[2])
    return [value, first, second]


@dataclass(frozen=True)
class Functional:
    """The sum of some `parts` of eta and some random `effects`, or a derivative of that sum.

    The derivative has this `order`, and is in the column `along[0]`. `parts` is None for all.
    """

    record: FitRecord
    order: int
    along: Sequence[str]
    parts: Collection[int] | None = None
    effects: Sequence[EffectSpec] = ()

    def _design_derivative(
        self,
        design: Design,
        margins: Sequence[MarginSpec],
        inputs: tuple[np.ndarray, ...],
        points: Points,
        parts: Collection[int] | None,
    ) -> Array:
        """The derivative of the columns of a design, whose bases are those of `margins`."""
        # JAX compiles the derivative for each number of rows, so pad them to a power of two.
        length = max(512, 1 << (points.n - 1).bit_length())
        raw, inputs = repeat_last_row((points.raw, inputs), length)
        padded = Points(length, raw, {})

        def input_derivatives(order: int) -> dict[int, np.ndarray]:
            by_margin = {}
            for i, margin in enumerate(margins):
                change = _input_derivative(self.record.spec, margin, self.along[0], padded, order)
                if change is not None:
                    by_margin[i] = change
            return by_margin

        columns = design.derivative(inputs, input_derivatives(1), self.order, parts)
        if self.order == 2:
            curvatures = input_derivatives(2)
            if any(curvature.any() for curvature in curvatures.values()):
                columns = columns + design.derivative(inputs, curvatures, 1, parts)
        return columns[: points.n]

    def _fixed_columns(self, points: Points, values: Values) -> Array:
        """The columns that multiply the coefficients of eta."""
        spec = self.record.spec
        design = self.record.estimates.design
        inputs = encoding.inputs(spec, values)
        if not self.order:
            return design.columns(inputs, self.parts, points.n)
        if not inputs:  # eta is constant, and only the random effects vary
            return np.zeros((points.n, len(design.unpenalized_parts)))
        return self._design_derivative(design, spec.margins, inputs, points, self.parts)

    def _margin_derivatives(
        self, margin: MarginSpec, points: Points, values: Values
    ) -> list[Array]:
        """The columns of a linear margin or a factor, and their first two derivatives."""
        spec = self.record.spec
        columns = encoding.basis(spec, margin).unpenalized(encoding.margin_input(margin, values))
        derivatives = [columns]
        for order in (1, 2):
            change = _input_derivative(spec, margin, self.along[0], points, order)
            derivatives.append(0 * columns if change is None else change.reshape(columns.shape))
        return derivatives

    def _covariate_derivatives(
        self, effect: EffectSpec, points: Points, values: Values
    ) -> np.ndarray:
        """The derivative of each column that a random slope of this effect multiplies."""
        spline = effect.bend
        if spline is not None:
            design = make_design([encoding.bend_spline(spline)], [[0]], [], constant=False)
            inputs = (encoding.margin_input(spline, values),)
            columns = self._design_derivative(design, [spline], inputs, points, None)
            return np.asarray(columns[:, :-1])  # the last is the line, which is another effect
        by_slope = []
        for slope in effect.slopes:
            factors = (self._margin_derivatives(margin, points, values) for margin in slope)
            by_slope.append(reduce(_product_rule, factors)[self.order])
        return np.concatenate(by_slope, axis=1)

    def _effect_columns(
        self, effect: EffectSpec, points: Points, values: Values
    ) -> tuple[np.ndarray, Membership, Membership | None]:
        """The columns that multiply a group's effects, and the members that give their posterior.

        The posterior can only be evaluated at covariates, where the intercept counts too. But an
        effect is affine in its covariates. So a derivative is the effect at the first members
        that are returned, less the effect at the second.
        """
        members = new_members(self.record.spec, effect, values)
        intercept_shape = (points.n, int(effect.intercept))
        if not self.order:
            slopes = [] if members.covariates is None else [members.covariates]
            return np.hstack([np.ones(intercept_shape), *slopes]), members, None
        assert effect.center is not None
        change = self._covariate_derivatives(effect, points, values)
        moved = members._replace(covariates=effect.center + change)
        origin = members._replace(covariates=effect.center + 0 * change)
        return np.hstack([np.zeros(intercept_shape), change]), moved, origin

    def __call__(self, points: Points) -> Linear:
        spec = self.record.spec
        estimates = self.record.estimates
        values = points.values(spec)
        columns = self._fixed_columns(points, values)
        mean = columns @ estimates.coefficients
        groups: list[Membership | None] = [None] * len(spec.effects)
        origins = list(groups)
        for i, effect in enumerate(spec.effects):
            is_constant = effect.center is None  # a random intercept has no derivative
            if effect not in self.effects or (self.order and is_constant):
                continue
            effect_columns, members, origins[i] = self._effect_columns(effect, points, values)
            groups[i] = members
            is_known = members.codes >= 0  # the effects of a new group are zero on average
            group_effects = estimates.effects[i][np.maximum(members.codes, 0)]
            mean = mean + (group_effects * effect_columns).sum(1) * is_known
        loadings = self.record.posterior.loadings(columns, groups)
        if any(origins):
            loadings = loadings - self.record.posterior.loadings(0 * columns, origins)
        if self.parts is not None:
            columns = as_share(estimates.design, estimates.moments.pilot, columns)
        return Linear(mean, loadings, columns)

"""Curves and their derivatives as linear functions of the coefficients."""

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
from jaxsmooth._model.effects.grouping import Members
from jaxsmooth._model.nesting import make_design
from jaxsmooth._post.inference.grid import Points
from jaxsmooth._post.inference.intervals import Linear
from jaxsmooth._post.inference.scales import variable_at
from jaxsmooth._solve.identification.estimable import as_share
from jaxsmooth._solve.products.chunks import repeat_last_row


def _input_derivative(
    spec: Spec, margin: MarginSpec, column: str, points: Points, order: int
) -> np.ndarray | None:
    """A derivative of a margin's input in a column, or None if it does not read that column.

    Only a margin that the curve leaves out can lack some of its columns, or a finite derivative.
    """
    if margin.kind == "factor" or column not in encoding.margin_columns(spec, margin):
        return None
    changes = [
        variable_at(number, points.plain, column, order)
        if points.has(number)
        else np.zeros(points.n)
        for number in (spec.numbers[name] for name in margin.variables)
    ]
    found = np.stack(changes, axis=1) if len(changes) > 1 else changes[0]
    return np.where(np.isfinite(found), found, 0.0)


@dataclass(frozen=True)
class Functional:
    """A derivative in `along[0]` of some parts of eta (None for all), plus some effects."""

    record: FitRecord
    order: int
    along: Sequence[str]
    parts: Collection[int] | None = None
    effects: Sequence[EffectSpec] = ()

    def _derivative(
        self,
        design: Design,
        margins: Sequence[MarginSpec],
        inputs: tuple[np.ndarray, ...],
        points: Points,
        parts: Collection[int] | None,
    ) -> Array:
        """That of the columns of a design with these margins."""
        spec, column = self.record.spec, self.along[0]
        # The derivative is compiled for each length, so keep to a few.
        length = max(512, 1 << (points.n - 1).bit_length())
        plain, inputs = repeat_last_row((points.plain, inputs), length)
        padded = Points(length, plain, {})

        def directions(order: int) -> dict[int, np.ndarray]:
            changes = (_input_derivative(spec, margin, column, padded, order) for margin in margins)
            return {i: change for i, change in enumerate(changes) if change is not None}

        columns = design.derivative(inputs, directions(1), self.order, parts)
        if self.order == 2 and any(bend.any() for bend in directions(2).values()):
            columns = columns + design.derivative(inputs, directions(2), 1, parts)
        return columns[: points.n]

    def _columns(self, points: Points, values: Values) -> Array:
        spec, design = self.record.spec, self.record.estimates.design
        inputs = encoding.inputs(spec, values)
        if not self.order:
            return design.columns(inputs, self.parts, points.n)
        if not inputs:  # only random effects vary
            return np.zeros((points.n, len(design.unpenalized_parts)))
        return self._derivative(design, spec.margins, inputs, points, self.parts)

    def _covariate_derivatives(
        self, effect: EffectSpec, points: Points, values: Values
    ) -> np.ndarray:
        """The derivative of each column that an effect's slopes multiply, by the product rule."""
        spec, column = self.record.spec, self.along[0]
        if bend := effect.bend:
            design = make_design([encoding.bend_spline(bend)], [[0]], [], constant=False)
            own = (encoding.margin_input(bend, values),)
            return np.asarray(self._derivative(design, [bend], own, points, None)[:, :-1])

        def series(margin: MarginSpec) -> list[Array]:
            plain = encoding.basis(spec, margin).unpenalized(encoding.margin_input(margin, values))
            changes = (_input_derivative(spec, margin, column, points, order) for order in (1, 2))
            return [
                plain,
                *(
                    0 * plain if change is None else change.reshape(plain.shape)
                    for change in changes
                ),
            ]

        def times(f: list[Array], g: list[Array]) -> list[Array]:
            cross = [[row_products(a, b) for b in g] for a in f]
            second = cross[2][0] + 2 * cross[1][1] + cross[0][2]
            return [cross[0][0], cross[1][0] + cross[0][1], second]

        products = (reduce(times, map(series, slope)) for slope in effect.slopes)
        return np.concatenate([product[self.order] for product in products], axis=1)

    def __call__(self, points: Points) -> Linear:
        spec, estimates, posterior = self.record.spec, self.record.estimates, self.record.posterior
        values = points.values(spec)
        columns = self._columns(points, values)
        mean = columns @ estimates.coefficients
        groups: list[Members | None] = [None] * len(spec.effects)
        origins = list(groups)
        for i, effect in enumerate(spec.effects):
            if effect not in self.effects or (self.order and effect.center is None):
                continue
            members = new_members(spec, effect, values)
            within: list[Array] = [
                np.full((points.n, int(effect.intercept)), float(not self.order))
            ]
            if self.order:
                # An effect is affine in its covariates, so its derivative is a difference.
                assert effect.center is not None
                change = self._covariate_derivatives(effect, points, values)
                within.append(change)
                origins[i] = members._replace(covariates=effect.center + 0 * change)
                members = members._replace(covariates=effect.center + change)
            elif members.covariates is not None:
                within.append(members.covariates)
            own = estimates.effects[i][np.maximum(members.codes, 0)] * np.hstack(within)
            mean, groups[i] = mean + own.sum(1) * (members.codes >= 0), members
        loadings = posterior.loadings(columns, groups)
        if any(origins):
            loadings = loadings - posterior.loadings(0 * columns, origins)
        if self.parts is not None:
            columns = as_share(estimates.design, estimates.moments.pilot, columns)
        return Linear(mean, loadings, columns)

"""Choosing the knots of a smooth from the rows in use.

Unless the formula gives them, the knots are k of the distinct values of x, at evenly spaced ranks.
A periodic spline ranks the phases of x. A thin-plate spline ranks its points along a curve that
fills their space.
"""

from collections.abc import Mapping
from dataclasses import replace
from decimal import ROUND_DOWN, Context

import numpy as np

from jaxsmooth._backend.memory import check_columns
from jaxsmooth._backend.ties import TIE, distinct_values
from jaxsmooth._frames.data.distinct import Distinct
from jaxsmooth._frames.formula.atoms import Smooth
from jaxsmooth._frames.spec.spec import MarginSpec, Number, Values
from jaxsmooth._model.bases.knots import affordable, curve_keys, curve_points
from jaxsmooth._model.bases.periodic import phase

_MOST_DECAY = 30  # the largest theta times the range of x, in an exponential spline


class KnotFinder:
    """Sees every row through `add`, and then gives the smooth's `margin`.

    `default_k` is the number of knots if the formula sets neither `k` nor `knots`.
    """

    def __init__(
        self, smooth: Smooth, name: str, numbers: Mapping[str, Number], default_k: int
    ) -> None:
        self.smooth = smooth
        self.name = name
        self.default_k = default_k
        self.variables = tuple(variable.name for variable in smooth.variables)
        self.lower = np.array([numbers[name].lower for name in self.variables])
        self.upper = np.array([numbers[name].upper for name in self.variables])
        self.origin = float(self.lower[0]) if smooth.knots is None else smooth.knots[0]
        self.only_two_values = False
        tie = 0.0 if smooth.kind == "thin_plate" else TIE
        self.distinct = Distinct(tie)
        for variable, lower, upper in zip(self.variables, self.lower, self.upper, strict=True):
            if lower == upper:
                raise ValueError(
                    f"{name} needs at least two distinct values of {variable}, but the rows in "
                    "use have only one. Remove the term."
                )

    def close(self) -> None:
        self.distinct.close()

    def _phases(self, x: np.ndarray) -> np.ndarray:
        assert self.smooth.period is not None
        return np.asarray(phase(x, self.origin, self.smooth.period))

    def add(self, values: Values) -> None:
        if self.smooth.knots is not None:
            return
        x = values.numbers[self.variables[0]]
        if self.smooth.kind == "thin_plate":
            points = np.stack([values.numbers[name] for name in self.variables], axis=1)
            x = np.asarray(curve_keys(points, self.lower, self.upper))
        elif self.smooth.kind == "periodic":
            x = self._phases(x)
        self.distinct.add(x)

    def _knots(self) -> np.ndarray:
        smooth = self.smooth
        if smooth.knots is not None:
            affordable(len(smooth.knots), self.name)
            given = np.array(smooth.knots)
            if smooth.kind == "periodic":
                return distinct_values(self._phases(given))
            if given[-1] <= self.lower[0] or given[0] >= self.upper[0]:
                raise ValueError(
                    f"The knots of {self.name} lie outside its data, which run from "
                    f"{self.lower[0]:g} to {self.upper[0]:g}. For dates, count days from the first."
                )
            return distinct_values(given)
        count = self.distinct.count()
        k = count if smooth.k == "all" else min(int(smooth.k or self.default_k), count)
        self.only_two_values = count == 2
        check_columns({self.name: affordable(k, self.name)})
        return self.distinct.evenly_ranked(count, k)

    def margin(self) -> MarginSpec:
        knots = self._knots()
        margin = self._margin_on(knots)
        df = self.smooth.df
        if df is not None and df >= len(knots) - 1:
            user_chose_knots = self.smooth.knots is not None or self.smooth.k == len(knots)
            limit = "knots" if user_chose_knots else "distinct values"
            raise ValueError(
                f"df={df:g} is too many for {self.name}: with {len(knots):,} {limit}, it must be "
                f"below {len(knots) - 1:,}."
            )
        return replace(margin, df=df)

    def _margin_on(self, knots: np.ndarray) -> MarginSpec:
        smooth = self.smooth
        if smooth.kind == "thin_plate":
            if len(knots) < len(self.variables) + 2:
                raise ValueError(
                    f"{self.name} needs at least {len(self.variables) + 2} distinct points, but "
                    f"the rows in use have {len(knots)}. Use linear terms instead."
                )
            points = curve_points(knots, self.lower, self.upper)
            return MarginSpec(smooth.kind, self.name, self.variables, points)
        if smooth.kind == "periodic":
            if len(knots) < 2 or knots[-1] - knots[0] < 4 * TIE:
                raise ValueError(
                    f"All knots of {self.name} fall at the same point of its period, "
                    f"{smooth.period:g}. Give the period in the units of x; for times, in days."
                )
            return MarginSpec(
                smooth.kind,
                self.name,
                self.variables,
                knots,
                period=smooth.period,
                center=self.origin,
            )
        if self.only_two_values:  # any spline through them is a line, so theta has no meaning
            return MarginSpec("cubic", self.name, self.variables, knots)
        if smooth.theta and smooth.theta * (knots[-1] - knots[0]) > _MOST_DECAY:
            largest = _MOST_DECAY / (knots[-1] - knots[0])
            most = Context(prec=3, rounding=ROUND_DOWN).create_decimal(largest)
            raise ValueError(
                f"theta={smooth.theta:g} is too large for {self.name}: exp(-theta x) vanishes "
                f"within its range. Use at most {float(most):g}, or leave theta out to tune it."
            )
        return MarginSpec(smooth.kind, self.name, self.variables, knots, smooth.theta)

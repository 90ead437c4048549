"""A fitted model."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsmooth._engine.estimable import undetermined
from jaxsmooth._engine.params import Params
from jaxsmooth._engine.posterior import Posterior
from jaxsmooth._engine.solution import Solution
from jaxsmooth._frame import encoding, prediction, random_effects
from jaxsmooth._frame.options import Criterion
from jaxsmooth._frame.prediction import Prediction
from jaxsmooth._frame.random_effects import RandomEffects
from jaxsmooth._frame.spec import Spec, Tally, Training
from jaxsmooth._inference import curves
from jaxsmooth._inference.curves import Curves, Request
from jaxsmooth._inference.intervals import read_coverage
from jaxsmooth._inference.names import term_parts
from jaxsmooth._inference.summary import Summary, summarize
from jaxsmooth._plots import checks
from jaxsmooth._plots.curves import draw_fit
from jaxsmooth._storage import saving

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Names = str | Sequence[str]


@dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted model, as `fit` returns it. Values are on the scale of the formula's response."""

    _spec: Spec
    _solution: Solution
    _criterion: Criterion
    _tuned: bool
    _tally: Tally
    _training: Training | None
    _notes: tuple[str, ...]

    def __repr__(self) -> str:
        return f"<Fit {self.formula!r}: n={self.n}, edf={self.edf:.4g}, sigma2={self.sigma2:.4g}>"

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._spec.formula

    @property
    def score(self) -> float:
        """The value of the criterion."""
        return float(self._solution.score)

    @property
    def edf(self) -> float:
        """Effective degrees of freedom, random effects included: the trace of A."""
        return float(self._solution.edf)

    @property
    def sigma2(self) -> float:
        """The estimated noise variance of a row of weight one."""
        return float(self._solution.sigma2)

    @property
    def n(self) -> int:
        """The rows in use: complete, and of positive weight."""
        return int(self._solution.n)

    @property
    def converged(self) -> bool:
        """Whether the search reached a minimum. One at infinity counts."""
        return bool(self._solution.converged)

    @property
    def params(self) -> Params:
        """The smoothing and variance parameters, which `fit(..., params=)` takes."""
        return jax.tree.map(np.array, self._solution.params)

    @property
    def terms(self) -> tuple[str, ...]:
        """The names that `term` takes. These terms add up to the population curve."""
        return tuple(term_parts(self._spec))

    def _kept(self) -> Training:
        if self._training is None:
            raise ValueError("A fit from batches keeps no rows. Call predict on each batch.")
        return self._training

    @cached_property
    def fitted(self) -> np.ndarray:
        """One value for each input row, random effects included; NaN where a row was dropped."""
        spec, kept = self._spec, self._kept()
        used = np.asarray(self._solution.fitted) + encoding.offset(spec, kept.values)
        fitted = prediction.spread(used, kept.rows, self._tally.rows)
        if kept.spare is not None:
            rows = encoding.rows(spec, kept.spare)
            with jax.enable_x64(True):
                spare = self._solution.evaluate(rows.inputs, rows.groups, kept.spare.n)
                design, pilot = self._solution.design, self._solution.moments.pilot
                if design.aliased.any():
                    columns = design.columns(rows.inputs, n=kept.spare.n)
                    spare = np.where(undetermined(design, pilot, columns), np.nan, spare)
            fitted[kept.spare_rows] = spare + encoding.offset(spec, kept.spare)
        return fitted

    @cached_property
    def residuals(self) -> np.ndarray:
        """The response minus `fitted`, unweighted."""
        kept, name = self._kept(), self._spec.response
        response = prediction.spread(kept.values.numbers[name], kept.rows, self._tally.rows)
        if kept.spare is not None:
            response[kept.spare_rows] = kept.spare.numbers[name]
        return response - self.fitted

    @property
    def variances(self) -> dict[str, Any]:
        """By grouping: a float, a matrix for slopes, or for `gr(g, by=h)` a dict by level of h."""
        return {e.name: random_effects.variance(self, i) for i, e in enumerate(self._spec.effects)}

    @cached_property
    def random_effects(self) -> dict[str, RandomEffects]:
        """By grouping: the `labels`, `estimates` and `se` of its groups."""
        return {e.name: random_effects.estimate(self, i) for i, e in enumerate(self._spec.effects)}

    @cached_property
    def _posterior(self) -> Posterior:
        with jax.enable_x64(True):
            return Posterior.of(self._solution)

    def predict(
        self,
        new: Any,
        *,
        random: bool | Names = True,
        level: float = 0.95,
        interval: str = "confidence",
        simultaneous: bool = False,
        seed: int = 0,
    ) -> Prediction:
        """Predict the rows of `new`, with Bayesian intervals.

        Args:
            new: a frame, or a dict of columns in which a single value stands for every row.
            random: which random effects to include: all, none (the population curve), or those
                named. A group that the fit never saw has effect zero, and adds its variance.
            level: the coverage of the intervals.
            interval: "confidence" for the mean, or "prediction" for a new observation. That adds
                the noise, divided by the weights if `new` has their column, and the variance of
                each random effect left out.
            simultaneous: widen the intervals into a band that covers all rows at once.
            seed: of the posterior draws behind that band.
        """
        coverage = read_coverage(level, simultaneous, seed)
        return prediction.predict(self, new, random, interval, coverage)

    def curves(
        self,
        at: Any = None,
        *,
        along: Names | None = None,
        by: Names | None = None,
        derivative: int = 0,
        random: bool | Names = False,
        level: float = 0.95,
        simultaneous: bool = False,
        seed: int = 0,
    ) -> Curves:
        """The population curves, or their derivatives, on a grid. Offsets are left out.

        Args:
            at: a frame or a dict with the values of some columns. Of those that it lacks, `along`
                runs over its range and `by` over its levels; other numbers are held at their mean,
                and other factors at their first level.
            along: a numeric column, or two for a surface. By default that of the first smooth.
            by: factors. By default those that interact with `along`, or else the first.
            derivative: 1 or 2 differentiates in `along`: in its own units, and per day for times.
            random: add these random effects, for the groups in `at`. A column that is constant
                within groups then takes each group's own value, unless the fit is from batches.
            level, simultaneous, seed: as in `predict`. One band covers all the curves.
        """
        request = Request(at, along, by, derivative, read_coverage(level, simultaneous, seed))
        return curves.whole(self, request, random)

    def difference(
        self,
        factor: str,
        at: Any = None,
        *,
        reference: Any = None,
        all_pairs: bool = False,
        along: Names | None = None,
        derivative: int = 0,
        level: float = 0.95,
        simultaneous: bool = False,
        seed: int = 0,
    ) -> Curves:
        """The population curve of each level of the column `factor`, minus that of `reference`.

        The reference is the first level, unless given. `all_pairs` compares each level with every
        earlier one instead. The other arguments are those of `curves`.
        """
        request = Request(at, along, None, derivative, read_coverage(level, simultaneous, seed))
        return curves.difference(self, request, factor, reference, all_pairs)

    def term(
        self,
        name: str,
        at: Any = None,
        *,
        along: Names | None = None,
        derivative: int = 0,
        level: float = 0.95,
        simultaneous: bool = False,
        seed: int = 0,
    ) -> Curves:
        """One of `terms` by itself. A smooth averages to zero over the range of its knots.

        The other arguments are those of `curves`.
        """
        request = Request(at, along, None, derivative, read_coverage(level, simultaneous, seed))
        return curves.term(self, request, name)

    def summary(self) -> Summary:
        """Rows, criterion, terms, coefficients and variances, to print."""
        return summarize(self)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit, with its rows, for `load`. An old file is replaced atomically."""
        saving.save(self, path)

    def plot(
        self,
        *,
        along: Names | None = None,
        by: Names | None = None,
        level: float = 0.95,
        simultaneous: bool = False,
        seed: int = 0,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw the data, and the population `curves` with their bands.

        A curve is dashed beyond its own level's data. `s(x1, x2)` is drawn as a surface.
        """
        if along is None and by is None:
            along, by = curves.picture_axes(self._spec)
        found = self.curves(along=along, by=by, level=level, simultaneous=simultaneous, seed=seed)
        return draw_fit(self, found, ax)

    def plot_residuals(
        self, against: str | None = None, *, qq: bool = False, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the weighted residuals against the fitted values, a column, or normal quantiles."""
        return checks.draw_residuals(self, against, qq, ax)

    def plot_random_effects(
        self,
        group: str | None = None,
        effect: str | None = None,
        *,
        level: float = 0.95,
        ax: "Axes | None" = None,
    ) -> "Axes":
        """Draw one effect of each group, sorted, with intervals. By default the first of each."""
        return checks.draw_effects(self, group, effect, level, ax)

    def plot_criterion(
        self, parameters: Names | None = None, *, ax: "Axes | None" = None
    ) -> "Axes":
        """Draw the criterion around the fit, with the other parameters held.

        `parameters` names one or two smooth pieces or variances, as the summary does. By default,
        the first of each kind.
        """
        return checks.draw_criterion(self, parameters, ax)

"""A fitted model."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxsmooth._engine.params import Params
from jaxsmooth._engine.posterior import Posterior
from jaxsmooth._engine.solution import Solution
from jaxsmooth._frame import encoding, prediction, random_effects
from jaxsmooth._frame.options import Criterion
from jaxsmooth._frame.prediction import Prediction
from jaxsmooth._frame.random_effects import RandomEffects
from jaxsmooth._frame.spec import Spec, Tally, Training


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
        random: bool | str | Sequence[str] = True,
        level: float = 0.95,
        interval: str = "confidence",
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
        """
        return prediction.predict(self, new, random, level, interval)

"""The numbers that a `Fit` has as attributes."""

from functools import cached_property
from typing import Any

import jax
import numpy as np

from jaxsmooth._equations.params import Params
from jaxsmooth._inference.fitted import fitted_values, response_values
from jaxsmooth._inference.names import term_parts
from jaxsmooth._inference.random_effects import RandomEffects, group_effects, group_variance
from jaxsmooth._record import FitRecord


class FitNumbers:
    _record: FitRecord

    @property
    def formula(self) -> str:
        """The formula, as it was given."""
        return self._record.spec.formula

    @property
    def score(self) -> float:
        """The value of the criterion."""
        return float(self._record.estimates.score)

    @property
    def edf(self) -> float:
        """Effective degrees of freedom, random effects included: the trace of A."""
        return float(self._record.estimates.edf)

    @property
    def sigma2(self) -> float:
        """The estimated noise variance of a row of weight one."""
        return float(self._record.estimates.sigma2)

    @property
    def n(self) -> int:
        """The rows in use: complete, and of positive weight."""
        return int(self._record.estimates.n)

    @property
    def converged(self) -> bool:
        """Whether the search reached a minimum. One at infinity counts."""
        return bool(self._record.estimates.converged)

    @property
    def params(self) -> Params:
        """The smoothing and variance parameters, which `fit(..., params=)` takes."""
        return jax.tree.map(np.array, self._record.estimates.params)

    @property
    def terms(self) -> tuple[str, ...]:
        """The names that `term` takes. These terms add up to the population curve."""
        return tuple(term_parts(self._record.spec))

    @cached_property
    def fitted(self) -> np.ndarray:
        """One value for each input row, random effects included; NaN where a row was dropped."""
        return fitted_values(self._record)

    @cached_property
    def residuals(self) -> np.ndarray:
        """The response minus `fitted`, unweighted."""
        return response_values(self._record) - self.fitted

    @property
    def variances(self) -> dict[str, Any]:
        """By grouping: a float, a matrix for slopes, or for `gr(g, by=h)` a dict by level of h."""
        effects = enumerate(self._record.spec.effects)
        return {e.name: group_variance(self._record, i) for i, e in effects}

    @cached_property
    def random_effects(self) -> dict[str, RandomEffects]:
        """By grouping: the `labels`, `estimates` and `se` of its groups."""
        effects = enumerate(self._record.spec.effects)
        return {e.name: group_effects(self._record, i) for i, e in effects}

"""The estimated random effects of a fit, and their variances."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsmooth._effects.grouping import Members
from jaxsmooth._frame.encoding import effect_names
from jaxsmooth._frame.export import make_frame
from jaxsmooth._frame.groups import group_labels
from jaxsmooth._inference.intervals import chunks

if TYPE_CHECKING:
    from jaxsmooth._frame.result import Fit


@dataclass(frozen=True, eq=False)
class RandomEffects:
    """One estimate and standard error for each group. With slopes, a column for each of `names`."""

    labels: np.ndarray
    estimates: np.ndarray
    se: np.ndarray
    names: tuple[str, ...]
    _group: str = field(repr=False)

    def to_frame(self) -> Any:
        """The columns group, label, effect, estimate and se: a row for each group and effect."""
        columns = {
            "group": np.full(self.estimates.size, self._group),
            "label": np.repeat(self.labels, len(self.names)),
            "effect": np.tile(self.names, len(self.labels)),
            "estimate": self.estimates.ravel(),
            "se": self.se.ravel(),
        }
        return make_frame(columns, None)


def _variances(fit: "Fit", index: int, codes: np.ndarray) -> np.ndarray:
    """Posterior variances of the effects of some groups, on the uncentred covariates."""
    effect = fit._spec.effects[index]
    nothing = np.zeros((len(codes), len(fit._solution.coefficients)))

    def loadings(at: np.ndarray | None) -> Any:
        members = Members(
            codes,
            None if at is None else np.tile(at, (len(codes), 1)),
            None if effect.classes is None else effect.classes[codes],
        )
        groups = tuple(members if own is effect else None for own in fit._spec.effects)
        return fit._posterior.loadings(nothing, groups)

    if effect.center is None:
        return loadings(None).variance()[:, None]
    found = [loadings(0 * effect.center).variance()] if effect.intercept else []
    middle = loadings(effect.center)
    for step in np.diag(np.maximum(abs(effect.center), 1.0)):
        found.append((loadings(effect.center + step) - middle).variance() / step.max() ** 2)
    return np.stack(found, axis=1)


def estimate(fit: "Fit", index: int) -> RandomEffects:
    spec, effect = fit._spec, fit._spec.effects[index]
    codes = np.arange(effect.n_groups)
    with jax.enable_x64(True):
        parts = chunks(fit._solution.design, len(codes))
        pieces = [_variances(fit, index, codes[chunk]) for chunk in parts]
    estimates = np.array(fit._solution.effects[index])
    se = np.sqrt(np.maximum(np.concatenate(pieces), 0))
    if estimates.shape[1] == 1:
        estimates, se = estimates[:, 0], se[:, 0]
    labels = group_labels(effect, spec.levels).copy()
    return RandomEffects(labels, estimates, se, effect_names(spec, effect), effect.name)


def variance(fit: "Fit", index: int) -> Any:
    """A float, a covariance matrix, or a dict of either by the levels of `by=`."""
    effect = fit._spec.effects[index]
    found = [
        float(matrix[0, 0]) if len(matrix) == 1 else matrix
        for matrix in np.array(fit._solution.covariances[index])
    ]
    if effect.by is None:
        return found[0]
    levels = fit._spec.levels[effect.by]
    return dict(zip(levels if levels.dtype.kind in "Mm" else levels.tolist(), found, strict=True))

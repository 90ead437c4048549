"""The estimated random effects of a fit, and their variances."""

from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from jaxsmooth._backend.types import Array, Frame
from jaxsmooth._frames.data.display import Cells, Tabular, cells_of
from jaxsmooth._frames.data.export import make_frame
from jaxsmooth._frames.data.text import label_text, text_array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.encoding import bend_spline, effect_names
from jaxsmooth._frames.spec.groups import group_labels
from jaxsmooth._frames.spec.spec import MarginSpec, Spec
from jaxsmooth._model.effects.curves import bend_columns
from jaxsmooth._model.effects.grouping import Members
from jaxsmooth._post.inference.intervals import chunks
from jaxsmooth._post.inference.scales import as_given
from jaxsmooth._solve.equations.posterior import Loadings


@dataclass(frozen=True, eq=False)
class RandomEffects(Tabular):
    """One estimate and standard error for each group. With slopes, a column for each of `names`.

    Those of "g: s(x)" are what each group's curve adds to its line, at each knot.

    >>> import jaxsmooth as js
    >>> data = {"g": [*"aabbcc"], "y": [1, 3, 4, 6, 7, 9]}
    >>> fit = js.fit("y ~ (1 | g)", data, criterion="reml")
    >>> effects = fit.random_effects["g"]
    >>> print(effects.labels[2], effects.estimates[2].round(2))
    c 2.67
    """

    labels: np.ndarray
    estimates: np.ndarray
    se: np.ndarray
    names: tuple[str, ...]
    _group: str = field(repr=False)

    def to_frame(self) -> Frame:
        """The columns group, label, effect, estimate and se: a row for each group and effect.

        >>> import jaxsmooth as js
        >>> data = {"g": [*"aabbcc"], "y": [1, 3, 4, 6, 7, 9]}
        >>> fit = js.fit("y ~ (1 | g)", data, criterion="reml")
        >>> fit.random_effects["g"].to_frame().shape
        (3, 5)
        """
        return make_frame(self._columns(), None)

    def _cells(self) -> Cells:
        return cells_of(self._columns())

    def _columns(self) -> dict[str, np.ndarray]:
        return {
            "group": np.full(self.estimates.size, self._group),
            "label": np.repeat(self.labels, len(self.names)),
            "effect": np.tile(text_array(self.names), len(self.labels)),
            "estimate": self.estimates.ravel(),
            "se": self.se.ravel(),
        }


def _at_knots(bend: MarginSpec) -> Array:
    spline = bend_spline(bend)
    return bend_columns(spline, spline.knots)


def _knot_names(spec: Spec, bend: MarginSpec) -> tuple[str, ...]:
    assert bend.knots is not None
    number = spec.numbers[bend.variables[0]]
    knots = bend.knots if number.call else as_given(number, bend.knots)
    texts = (f"{own:.12g}" if knots.dtype.kind == "f" else label_text(own) for own in knots)
    return tuple(f"{bend.variables[0]} = {text}" for text in texts)


def _variances(record: FitRecord, index: int, codes: np.ndarray) -> Array:
    """Posterior variances of the effects of some groups, on the uncentred covariates."""
    effect = record.spec.effects[index]
    nothing = np.zeros((len(codes), len(record.estimates.coefficients)))

    def loadings(at: np.ndarray | None) -> Loadings:
        members = Members(
            codes,
            None if at is None else np.tile(at, (len(codes), 1)),
            None if effect.classes is None else effect.classes[codes],
        )
        groups = tuple(members if own is effect else None for own in record.spec.effects)
        return record.posterior.loadings(nothing, groups)

    if effect.bend:
        return np.stack([loadings(at).variance() for at in _at_knots(effect.bend)], axis=1)
    if effect.center is None:
        return loadings(None).variance()[:, None]
    found = [loadings(0 * effect.center).variance()] if effect.intercept else []
    middle = loadings(effect.center)
    for step in np.diag(np.maximum(abs(effect.center), 1.0)):
        found.append((loadings(effect.center + step) - middle).variance() / step.max() ** 2)
    return np.stack(found, axis=1)


def group_effects(record: FitRecord, index: int) -> RandomEffects:
    spec, effect = record.spec, record.spec.effects[index]
    codes = np.arange(effect.n_groups)
    with jax.enable_x64(True):
        parts = chunks(record.estimates.design, len(codes))
        pieces = [_variances(record, index, codes[chunk]) for chunk in parts]
    estimates = np.array(record.estimates.effects[index])
    se = np.sqrt(np.maximum(np.concatenate(pieces), 0))
    names = effect_names(spec, effect)
    if effect.bend:
        estimates, names = estimates @ _at_knots(effect.bend).T, _knot_names(spec, effect.bend)
    if estimates.shape[1] == 1:
        estimates, se = estimates[:, 0], se[:, 0]
    labels = group_labels(effect, spec.levels).copy()
    return RandomEffects(labels, estimates, se, names, effect.name)


def group_variance(record: FitRecord, index: int) -> Any:
    """A float, a covariance matrix, or a dict of either by the levels of `by=`."""
    effect = record.spec.effects[index]
    found = [
        float(matrix[0, 0]) if len(matrix) == 1 or effect.bend else matrix
        for matrix in np.array(record.estimates.covariances[index])
    ]
    if effect.by is None:
        return found[0]
    levels = record.spec.levels[effect.by]
    return dict(zip(levels if levels.dtype.kind in "Mm" else levels.tolist(), found, strict=True))

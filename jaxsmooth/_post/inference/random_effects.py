"""The predicted random effects of a fit with their standard errors, and the estimated variances.

A standard error is the posterior sd given the tuned parameters. It includes the error of the fixed
coefficients.
"""

from dataclasses import dataclass, field
from typing import Annotated, Any

import jax
import numpy as np

from jaxsmooth._backend.types import Array, Frame
from jaxsmooth._frames.data.display import Cells, Tabular, cells_of
from jaxsmooth._frames.data.export import make_frame
from jaxsmooth._frames.data.text import label_text, text_array
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec.encoding import bend_spline, effect_names
from jaxsmooth._frames.spec.groups import group_labels
from jaxsmooth._frames.spec.spec import EffectSpec, MarginSpec, Spec
from jaxsmooth._model.effects.grouping import Membership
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


def _columns_at_knots(margin: MarginSpec) -> Array:
    """The covariates of a random curve, evaluated at the knots of its spline."""
    spline = bend_spline(margin)
    return spline.penalized(spline.knots)


def _knot_names(spec: Spec, margin: MarginSpec) -> tuple[str, ...]:
    assert margin.knots is not None
    variable = margin.variables[0]
    number = spec.numbers[variable]
    knots = margin.knots if number.call else as_given(number, margin.knots)
    if knots.dtype.kind == "f":
        return tuple(f"{variable} = {knot:.12g}" for knot in knots)
    return tuple(f"{variable} = {label_text(knot)}" for knot in knots)


def _posterior_variances(record: FitRecord, index: int, codes: np.ndarray) -> Array:
    """The posterior variances of some groups' effects, for covariates that are not centred.

    The posterior gives a group's whole effect at any covariates. So the intercept is read at zero,
    and a slope is the change over one step in its covariate.
    """
    effect = record.spec.effects[index]
    no_fixed_part = np.zeros((len(codes), len(record.estimates.coefficients)))
    classes = None if effect.classes is None else effect.classes[codes]

    def loadings_at(covariates: np.ndarray | None) -> Loadings:
        if covariates is not None:
            covariates = np.tile(covariates, (len(codes), 1))
        groups: list[Membership | None] = [None] * len(record.spec.effects)
        groups[index] = Membership(codes, covariates, classes)
        return record.posterior.loadings(no_fixed_part, tuple(groups))

    if effect.bend:
        at_knots = [loadings_at(row).variance() for row in _columns_at_knots(effect.bend)]
        return np.stack(at_knots, axis=1)
    if effect.center is None:
        return loadings_at(None).variance()[:, None]
    variances = []
    if effect.intercept:
        variances.append(loadings_at(0 * effect.center).variance())
    at_center = loadings_at(effect.center)
    # A step as large as the centre is not lost to rounding when it is added to the centre.
    for step in np.diag(np.maximum(abs(effect.center), 1.0)):
        change = loadings_at(effect.center + step) - at_center
        variances.append(change.variance() / step.max() ** 2)
    return np.stack(variances, axis=1)


def group_effects(record: FitRecord, index: int) -> RandomEffects:
    """The effects of every group of `spec.effects[index]`."""
    spec = record.spec
    effect = spec.effects[index]
    codes = np.arange(effect.n_groups)
    with jax.enable_x64(True):
        slices = chunks(record.estimates.design, len(codes))
        variances = [_posterior_variances(record, index, codes[chunk]) for chunk in slices]
    se = np.sqrt(np.maximum(np.concatenate(variances), 0))
    estimates = np.array(record.estimates.effects[index])
    names = effect_names(spec, effect)
    if effect.bend:
        estimates = estimates @ _columns_at_knots(effect.bend).T
        names = _knot_names(spec, effect.bend)
    if estimates.shape[1] == 1:
        estimates = estimates[:, 0]
        se = se[:, 0]
    labels = group_labels(effect, spec.levels).copy()
    return RandomEffects(labels, estimates, se, names, effect.name)


def group_variance(
    spec: Spec, effect: EffectSpec, covariances: Annotated[Array, "... classes width width"]
) -> Any:
    """The variance of a random effect: a float or a matrix, or with `by=` a dict by level."""
    by_class: list[Any] = [
        np.array(covariances[..., i, :, :]) for i in range(covariances.shape[-3])
    ]
    if covariances.shape[-1] == 1 or effect.bend:  # a random curve has one variance
        by_class = [float(x[0, 0]) if x.ndim == 2 else x[..., 0, 0] for x in by_class]
    if effect.by is None:
        return by_class[0]
    levels = spec.levels[effect.by]
    keys = levels if levels.dtype.kind in "Mm" else levels.tolist()  # tolist can make times ints
    return dict(zip(keys, by_class, strict=True))

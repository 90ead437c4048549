"""Predictions at new rows, with Bayesian intervals for the mean or for a new observation."""

from dataclasses import dataclass, field

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxsmooth._backend.checks import choice, positive
from jaxsmooth._backend.types import Frame
from jaxsmooth._backend.warn import warn
from jaxsmooth._frames.data.columns import is_scalar
from jaxsmooth._frames.data.display import Cells, Tabular, cells_of
from jaxsmooth._frames.data.export import library_of, make_frame
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._frames.spec import encoding
from jaxsmooth._frames.spec.newdata import new_members, read_new
from jaxsmooth._frames.spec.reading import WEIGHTS
from jaxsmooth._frames.spec.spec import Spec, Values
from jaxsmooth._model.effects.grouping import Groups
from jaxsmooth._model.families.family import Family
from jaxsmooth._model.families.mixture import new_responses, predicts_responses
from jaxsmooth._post.inference.fitted import at_rows
from jaxsmooth._post.inference.intervals import Coverage, Linear, intervals
from jaxsmooth._post.inference.names import Names, chosen_effects
from jaxsmooth._post.inference.noise import noise_variances
from jaxsmooth._post.inference.response import link_for, through_link
from jaxsmooth._solve.equations.estimates import fitted_dispersion, values_at


@dataclass(frozen=True, eq=False)
class Prediction(Tabular):
    """Estimates with standard errors and intervals, one for each row asked for.

    >>> import jaxsmooth as js
    >>> fit = js.fit("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
    >>> prediction = fit.predict({"x": [1.5]})
    >>> prediction.fit, prediction.se.round(3)  # sqrt(0.9 / 4)
    (array([4.]), array([0.474]))
    """

    fit: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    _library: str | None = field(default=None, repr=False)
    _index: object = field(default=None, repr=False)

    def _columns(self) -> dict[str, np.ndarray]:
        return {"fit": self.fit, "se": self.se, "lower": self.lower, "upper": self.upper}

    def _cells(self) -> Cells:
        return cells_of({"row": np.arange(len(self.fit)), **self._columns()})

    def to_frame(self) -> Frame:
        """The columns fit, se, lower and upper, in the kind of frame that was given.

        >>> import jaxsmooth as js
        >>> fit = js.fit("y ~ x", {"x": [0, 1, 2, 3], "y": [1, 4, 4, 7]})
        >>> list(fit.predict({"x": [1.5]}).to_frame().columns)
        ['fit', 'se', 'lower', 'upper']
        """
        return make_frame(self._columns(), self._library, self._index)


def _take_groups(groups: Groups, rows: slice) -> Groups:
    return jax.tree.map(lambda array: array[rows], groups)


def _check_weights(weights: str | ArrayLike | None, noisy: bool) -> None:
    if weights is None:
        return
    if not noisy:
        raise ValueError('weights= scales the noise, so it needs interval="prediction".')
    if is_scalar(weights) and not isinstance(weights, str):
        positive(weights, "weights")


def _check_new_observations(
    family: Family, link: str, weights: str | ArrayLike | None, coverage: Coverage
) -> None:
    start = f'With family="{family.name}", interval="prediction"'
    if not predicts_responses(family):
        mean = "probability" if family.has_trials else "mean"
        raise ValueError(f"{start} is not offered. The interval of the {mean} is the default.")
    if link == "identity" or coverage.simultaneous:
        raise ValueError(f'{start} cannot go with scale="link" or simultaneous=True.')
    if weights is not None and not family.precision_weights:
        raise ValueError(f"{start} takes no weights=, as a count's variance follows from its mean.")


def warn_of_absent_weights(spec: Spec, values: Values, result: str, keyword: str = "") -> None:
    """For a `result` that depends on a weight that is a precision. A `keyword` may give it."""
    if spec.weights is None or values.weights is not None or not values.n:
        return
    family = encoding.family_of(spec)
    if family is None or family.precision_weights:
        column = "" if spec.weights == WEIGHTS else f"add the column {spec.weights!r}"
        remedies = ", or ".join(filter(None, [keyword, column])) or "fit with a column of weights"
        warn(
            f"The fit is weighted, but the new rows have no weights, so each {result} is that of a "
            f"row of weight 1. {remedies[0].upper()}{remedies[1:]}."
        )


def predict(
    record: FitRecord,
    new: Frame,
    random: bool | Names,
    interval: str,
    scale: str,
    weights: str | ArrayLike | None,
    coverage: Coverage,
) -> Prediction:
    spec = record.spec
    family = record.estimates.design.family
    noisy = choice(interval, "interval", ("confidence", "prediction")) == "prediction"
    _check_weights(weights, noisy)
    link = link_for(spec, scale)
    if noisy and family is not None:
        _check_new_observations(family, link, weights, coverage)
    # An effect that is left out still adds its variance to a new observation.
    known = chosen_effects(spec, random)
    unknown = [effect for effect in spec.effects if noisy and effect not in known]
    values, rows, n = read_new(spec, new, known, unknown, noisy=noisy, weights=weights)
    if noisy:
        warn_of_absent_weights(spec, values, "prediction interval", "pass weights=")

    if values.n:
        inputs = encoding.inputs(spec, values)
        offset = np.broadcast_to(encoding.offset(spec, values), values.n)
        groups = tuple(
            new_members(spec, effect, values, effect in known)
            if effect in known + unknown
            else None
            for effect in spec.effects
        )

    def target(fit: FitRecord, chunk: slice) -> Linear:
        chunk_inputs = tuple(x[chunk] for x in inputs)
        members = _take_groups(groups, chunk)
        count = len(offset[chunk])
        columns = fit.estimates.design.columns(chunk_inputs, n=count)
        mean = values_at(fit.estimates, chunk_inputs, members, count) + offset[chunk]
        noise = noise_variances(fit, values.take(chunk)) if noisy and family is None else 0.0
        return Linear(mean, fit.posterior.loadings(columns, members), columns, noise)

    of_eta = intervals(record, target, values.n, coverage)
    if noisy and family is not None:
        eta, se, *_ = of_eta
        dispersion = float(fitted_dispersion(record.estimates))
        results = list(new_responses(family, dispersion, eta, se, values.weights, coverage.level))
    else:
        results = list(through_link(link, of_eta))
    mean, se, lower, upper = (at_rows(column, rows, n) for column in results)
    library = library_of(new)
    index = new.index if library == "pandas" else None
    return Prediction(mean, se, lower, upper, coverage.level, library, index)

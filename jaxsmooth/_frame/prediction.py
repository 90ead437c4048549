"""Predictions with Bayesian intervals."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsmooth._effects.grouping import Members
from jaxsmooth._frame import encoding, options
from jaxsmooth._frame.export import library_of, make_frame
from jaxsmooth._frame.newdata import new_members, read_new
from jaxsmooth._frame.spec import Effect, Spec

if TYPE_CHECKING:
    from jaxsmooth._frame.result import Fit

Groups = tuple[Members | None, ...]


@dataclass(frozen=True, eq=False)
class Prediction:
    """Estimates with standard errors and intervals, one for each row asked for."""

    fit: np.ndarray
    se: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    level: float
    _library: str | None = field(default=None, repr=False)
    _index: Any = field(default=None, repr=False)

    def to_frame(self) -> Any:
        """The columns fit, se, lower and upper, in the kind of frame that was given."""
        columns = {"fit": self.fit, "se": self.se, "lower": self.lower, "upper": self.upper}
        return make_frame(columns, self._library, self._index)


def chosen_effects(spec: Spec, random: Any) -> list[Effect]:
    """The effects that `random=` names: all, none, one or a list."""
    if isinstance(random, bool | np.bool_):
        return list(spec.effects) if random else []
    effects = {effect.name: effect for effect in spec.effects}
    names = random if isinstance(random, list | tuple) else [random]
    if not all(isinstance(name, str) and name in effects for name in names):
        raise ValueError(
            f"random must be True, False or names among {list(effects)}, not {random!r:.60}."
        )
    return [effect for name, effect in effects.items() if name in names]


def chunks(fit: "Fit", n: int) -> Iterator[slice]:
    """Slices of n rows, each small enough for its dense columns."""
    step = max(2**21 // max(fit._solution.design.n_dense, 1), 64)
    return (slice(start, start + step) for start in range(0, n, step))


def take_groups(groups: Groups, rows: slice) -> Groups:
    return jax.tree.map(lambda array: array[rows], groups)


def spread(values: np.ndarray, rows: np.ndarray | None, n: int) -> np.ndarray:
    """n entries, with `values` at `rows` and NaN elsewhere."""
    if rows is None:
        return values
    full = np.full(n, np.nan)
    full[rows] = values
    return full


def predict(fit: "Fit", new: Any, random: Any, level: float, interval: str) -> Prediction:
    spec, solution = fit._spec, fit._solution
    level = options.positive(level, "level", below=1)
    noisy = options.choice(interval, "interval", ("confidence", "prediction")) == "prediction"
    known = chosen_effects(spec, random)
    unknown = [effect for effect in spec.effects if noisy and effect not in known]
    values, rows, n = read_new(spec, new, known, unknown, weights=noisy)
    mean, variance = np.zeros(values.n), np.zeros(values.n)
    if values.n:
        inputs = encoding.inputs(spec, values)
        groups = tuple(
            new_members(spec, effect, values, effect in known)
            if effect in known + unknown
            else None
            for effect in spec.effects
        )
        with jax.enable_x64(True):
            for chunk in chunks(fit, values.n):
                own, members = tuple(x[chunk] for x in inputs), take_groups(groups, chunk)
                count = len(mean[chunk])
                mean[chunk] = solution.evaluate(own, members, count)
                columns = solution.design.columns(own, n=count)
                variance[chunk] = fit._posterior.loadings(columns, members).variance()
        mean += encoding.offset(spec, values)
    if noisy:
        with np.errstate(divide="ignore"):
            variance += fit.sigma2 / (1.0 if values.weights is None else values.weights)
    mean, se = spread(mean, rows, n), spread(np.sqrt(np.maximum(variance, 0)), rows, n)
    half = NormalDist().inv_cdf(0.5 + level / 2) * se
    library = library_of(new)
    index = new.index if library == "pandas" else None
    return Prediction(mean, se, mean - half, mean + half, level, library, index)

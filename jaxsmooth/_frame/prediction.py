"""Predictions with Bayesian intervals."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsmooth._effects.grouping import Members
from jaxsmooth._frame import encoding, options
from jaxsmooth._frame.export import library_of, make_frame
from jaxsmooth._frame.newdata import new_members, read_new
from jaxsmooth._frame.spec import Effect, Spec
from jaxsmooth._inference.intervals import Coverage, Linear, intervals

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


def take_groups(groups: Groups, rows: slice) -> Groups:
    return jax.tree.map(lambda array: array[rows], groups)


def spread(values: np.ndarray, rows: np.ndarray | None, n: int) -> np.ndarray:
    """n entries, with `values` at `rows` and NaN elsewhere."""
    if rows is None:
        return values
    full = np.full(n, np.nan)
    full[rows] = values
    return full


def predict(fit: "Fit", new: Any, random: Any, interval: str, coverage: Coverage) -> Prediction:
    spec, solution = fit._spec, fit._solution
    noisy = options.choice(interval, "interval", ("confidence", "prediction")) == "prediction"
    known = chosen_effects(spec, random)
    unknown = [effect for effect in spec.effects if noisy and effect not in known]
    values, rows, n = read_new(spec, new, known, unknown, weights=noisy)

    def target(chunk: slice) -> Linear:
        own, members = tuple(x[chunk] for x in inputs), take_groups(groups, chunk)
        count = len(offset[chunk])
        columns = solution.design.columns(own, n=count)
        mean = solution.evaluate(own, members, count) + offset[chunk]
        return Linear(mean, fit._posterior.loadings(columns, members), columns)

    if values.n:
        inputs = encoding.inputs(spec, values)
        offset = np.broadcast_to(encoding.offset(spec, values), values.n)
        groups = tuple(
            new_members(spec, effect, values, effect in known)
            if effect in known + unknown
            else None
            for effect in spec.effects
        )
    noise: Any = fit.sigma2 if noisy else 0.0
    if values.weights is not None:
        with np.errstate(divide="ignore"):
            noise = noise / values.weights
    found = intervals(solution, target, values.n, coverage, noise=noise)
    mean, se, lower, upper = (spread(column, rows, n) for column in found)
    library = library_of(new)
    index = new.index if library == "pandas" else None
    return Prediction(mean, se, lower, upper, coverage.level, library, index)

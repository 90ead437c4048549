"""A plot of the tuning criterion around the fit: a curve along one parameter, or contours of two.

The parameters are the logs of the lambdas and of the variances. All others stay at the fit.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, cast

import jax
import numpy as np

from jaxsmooth._backend.checks import one_of
from jaxsmooth._backend.progress import progress_bar
from jaxsmooth._fit.around import scorer
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._post.inference.names import Names, criterion_name, piece_names, variance_names
from jaxsmooth._post.plots import canvas
from jaxsmooth._solve.criteria import LikelihoodCriterion

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_REACH = 6.0  # how far the plot goes to each side of the fit, on the log scale
_MOST_RISE = 20.0  # the reach is shortened while the deviance rises by more on both sides
_INFINITY = 32.0  # about how far the finite stand-in for infinity lies past the values that matter


class _Parameter(NamedTuple):
    """One entry of one field of `Params`."""

    field: str
    position: int


_Score = Callable[[dict[_Parameter, float]], float]  # the criterion, with some parameters changed


class _Axis(NamedTuple):
    """The values at which a parameter is drawn, and the one that marks the fit."""

    parameter: _Parameter
    label: str
    steps: np.ndarray
    fitted: float


def _scorer(record: FitRecord) -> _Score:
    rows = record.engine_rows() if record.spec.family else None
    score_at = scorer(record.estimates, record.criterion, rows)

    def score(changes: dict[_Parameter, float]) -> float:
        params = jax.tree.map(np.array, record.estimates.params)
        for parameter, value in changes.items():
            getattr(params, parameter.field)[parameter.position] = value
        return float(score_at(params))

    return score


def _score_per_deviance(record: FitRecord) -> float:
    """About how much the criterion rises when the deviance rises by 1."""
    if isinstance(record.criterion, LikelihoodCriterion):
        return 1.0
    n = int(record.estimates.n)
    if record.spec.family is not None:
        return 0.5 / n
    if record.spec.noise is not None:  # the score is then on the log scale
        return 1.0 / n
    # UBRE has the scale of its given sigma2, and GCV is itself near sigma2.
    return getattr(record.criterion, "sigma2", float(record.estimates.score)) / n


def _reach(record: FitRecord, score: _Score, parameter: _Parameter, value: float) -> float:
    """How far to go to each side, so that sharp and flat directions both show their shape."""
    too_high = float(record.estimates.score) + _MOST_RISE * _score_per_deviance(record)
    reach = _MOST_REACH
    while record.tuned and reach > 0.01:
        if min(score({parameter: value - reach}), score({parameter: value + reach})) < too_high:
            break
        reach /= 1.5
    return reach


def _axis(record: FitRecord, score: _Score, parameter: _Parameter, name: str, count: int) -> _Axis:
    value = float(getattr(record.estimates.params, parameter.field)[parameter.position])
    symbol = "lambda" if parameter.field == "log_lambda" else "Sigma"
    label = f"log {symbol} of {canvas.literal(name)}"
    if getattr(record.estimates.limits, parameter.field)[parameter.position] > 0:
        steps = value - _INFINITY + np.linspace(-2 * _MOST_REACH, _MOST_REACH, count)
        return _Axis(parameter, f"{label}\n(optimum at infinity)", steps, steps[-1])
    steps = value + _reach(record, score, parameter, value) * np.linspace(-1, 1, count)
    return _Axis(parameter, label, steps, value)


def _scores(score: _Score, axes: list[_Axis]) -> np.ndarray:
    """The criterion on the grid of these axes, with NaN where it is not finite."""
    scores = np.zeros([len(axis.steps) for axis in axes])
    with progress_bar("Evaluating the criterion", scores.size, None) as advance:
        for cell in np.ndindex(*scores.shape):
            changes = {axis.parameter: axis.steps[i] for axis, i in zip(axes, cell, strict=True)}
            scores[cell] = score(changes)
            advance(1)
    return np.where(np.isfinite(scores), scores, np.nan)


def _chosen_parameters(record: FitRecord, names: Names | None) -> dict[str, _Parameter]:
    """The one or two parameters that are named. By default, the first lambda and variance."""
    lambda_names = piece_names(record.spec, record.estimates.design)
    sigma_names = variance_names(record.spec)
    lambdas = [(name, _Parameter("log_lambda", i)) for i, name in enumerate(lambda_names)]
    variances = [(name, _Parameter("log_sigma", i)) for i, name in enumerate(sigma_names)]
    known = dict(lambdas[:1] + variances[:1] + lambdas[1:] + variances[1:])
    if not known:
        raise ValueError("The model has no smooth term or random effect, so nothing is tuned.")
    if names is None:
        names = list(known)[:2]
    elif not isinstance(names, list | tuple):
        names = [cast(str, names)]
    checked = [one_of(name, "parameters", list(known)) for name in names]
    if len(set(checked)) != len(checked):
        raise ValueError("parameters names one parameter twice.")
    if len(checked) not in (1, 2):
        raise ValueError(f"parameters must name one or two of {list(known)}.")
    return {name: known[name] for name in checked}


def _draw_contours(ax: "Axes", x: _Axis, y: _Axis, scores: np.ndarray, label: str) -> None:
    from matplotlib import colors, ticker

    # Contours at quantiles show the floor of the valley as well as its walls.
    levels = np.unique(np.nanquantile(scores, np.linspace(0, 1, 12) ** 1.5))
    if len(levels) == 1:
        levels = levels[0] + np.array([-1.0, 1.0])
    filled = ax.contourf(x.steps, y.steps, scores.T, levels, norm=colors.BoundaryNorm(levels, 256))
    digits = 2 + np.log10(abs(levels).max() / np.diff(levels).min())  # to tell the levels apart
    formatter = ticker.FormatStrFormatter(f"%.{int(np.clip(digits, 3, 8))}g")
    ax.figure.colorbar(filled, ax=ax, label=label, format=formatter)


def draw_criterion(record: FitRecord, names: Names | None, ax: "Axes | None") -> "Axes":
    parameters = _chosen_parameters(record, names)
    ax = canvas.axes(ax)
    count = 41 if len(parameters) == 1 else 15
    with jax.enable_x64(True):
        score = _scorer(record)
        axes = [_axis(record, score, parameters[name], name, count) for name in parameters]
        scores = _scores(score, axes)
    if np.isnan(scores).all():
        raise ValueError("The criterion is infinite all around these parameters.")
    x = axes[0]
    ax.set_xlabel(x.label)
    if len(axes) == 1:
        ax.plot(x.steps, scores, color="C0")
        ax.set_ylabel(criterion_name(record.criterion))
        height = float(record.estimates.score)
    else:
        y = axes[1]
        _draw_contours(ax, x, y, scores, criterion_name(record.criterion))
        ax.set_ylabel(y.label)
        height = y.fitted
    ax.plot(x.fitted, height, "X", color="C3", markeredgecolor="white", ms=10, clip_on=False)
    return ax

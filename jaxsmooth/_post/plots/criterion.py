"""The criterion around a fit, along one parameter or two."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, cast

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

_REACH = 6.0  # of the criterion's picture, on the log scale, to each side of the fit
_RISE = 20.0  # in deviance, past which that reach is cut

Change = tuple[str, int, float]  # a field of `Params`, an index into it, and a value
Score = Callable[[list[Change]], float]  # the criterion with some of the fit's parameters changed


@dataclasses.dataclass(frozen=True)
class _Parameter:
    """One entry of `Params`, with the values to draw."""

    field: str
    index: int
    label: str
    steps: np.ndarray
    chosen: float


def _scorer(record: FitRecord) -> Score:
    rows = record.engine_rows() if record.spec.family else None
    score_at = scorer(record.estimates, record.criterion, rows)

    def score(changes: list[Change]) -> float:
        params = jax.tree.map(np.array, record.estimates.params)
        for field, index, value in changes:
            getattr(params, field)[index] = value
        return float(score_at(params))

    return score


def _reach(record: FitRecord, score: Score, field: str, index: int, value: float) -> float:
    """How far to go to each side, so that sharp and flat directions both show their shape."""
    criterion, reach, own = record.criterion, _REACH, float(record.estimates.score)
    unit = 1.0  # of the score, for one of deviance
    if not isinstance(criterion, LikelihoodCriterion):
        scale = getattr(criterion, "sigma2", own) if record.spec.noise is None else 1.0
        unit = (0.5 if record.spec.family else scale) / int(record.estimates.n)
    while record.tuned and reach > 0.01:
        lower = min(score([(field, index, value + step)]) for step in (-reach, reach))
        if lower < own + _RISE * unit:
            break
        reach /= 1.5
    return reach


def _parameter(
    record: FitRecord, score: Score, field: str, index: int, name: str, count: int
) -> _Parameter:
    value = float(getattr(record.estimates.params, field)[index])
    label = f"log {'lambda' if field == 'log_lambda' else 'Sigma'} of {canvas.literal(name)}"
    if getattr(record.estimates.limits, field)[index] > 0:
        # The finite stand-in for infinity lies about 32 past the values that matter.
        steps = value - 32 + np.linspace(-2 * _REACH, _REACH, count)
        return _Parameter(field, index, f"{label}\n(optimum at infinity)", steps, steps[-1])
    steps = value + _reach(record, score, field, index, value) * np.linspace(-1, 1, count)
    return _Parameter(field, index, label, steps, value)


def _scores(score: Score, parameters: list[_Parameter]) -> np.ndarray:
    scores = np.zeros([len(own.steps) for own in parameters])
    with progress_bar("Evaluating the criterion", scores.size, None) as advance:
        for place in np.ndindex(*scores.shape):
            pairs = zip(parameters, place, strict=True)
            scores[place] = score([(own.field, own.index, own.steps[i]) for own, i in pairs])
            advance(1)
    return np.where(np.isfinite(scores), scores, np.nan)


def draw_criterion(record: FitRecord, names: Names | None, ax: "Axes | None") -> "Axes":
    spec = record.spec
    smooths = [
        (n, ("log_lambda", i)) for i, n in enumerate(piece_names(spec, record.estimates.design))
    ]
    variance_terms = [(n, ("log_sigma", i)) for i, n in enumerate(variance_names(spec))]
    known = dict(smooths[:1] + variance_terms[:1] + smooths[1:] + variance_terms[1:])
    if not known:
        raise ValueError("The model has no smooth term or random effect, so nothing is tuned.")
    names = list(known)[:2] if names is None else names
    names = list(names) if isinstance(names, list | tuple) else [cast(str, names)]
    if len({one_of(name, "parameters", list(known)) for name in names}) != len(names):
        raise ValueError("parameters names one parameter twice.")
    if len(names) not in (1, 2):
        raise ValueError(f"parameters must name one or two of {list(known)}.")
    ax, count = canvas.axes(ax), 41 if len(names) == 1 else 15
    with jax.enable_x64(True):
        score = _scorer(record)
        parameters = [_parameter(record, score, *known[name], name, count) for name in names]
        scores, across = _scores(score, parameters), parameters[0]
    if np.isnan(scores).all():
        raise ValueError("The criterion is infinite all around these parameters.")
    ax.set_xlabel(across.label)
    if len(names) == 1:
        ax.plot(across.steps, scores, color="C0")
        ax.set_ylabel(criterion_name(record.criterion))
        height = float(record.estimates.score)
    else:
        from matplotlib import colors, ticker

        # Contours at quantiles show the floor of the valley as well as its walls.
        levels = np.unique(np.nanquantile(scores, np.linspace(0, 1, 12) ** 1.5))
        levels = levels if len(levels) > 1 else levels[0] + np.array([-1.0, 1.0])
        norm = colors.BoundaryNorm(levels, 256)
        filled = ax.contourf(across.steps, parameters[1].steps, scores.T, levels, norm=norm)
        digits = 2 + np.log10(abs(levels).max() / np.diff(levels).min())
        form = ticker.FormatStrFormatter(f"%.{int(np.clip(digits, 3, 8))}g")
        ax.figure.colorbar(filled, ax=ax, label=criterion_name(record.criterion), format=form)
        ax.set_ylabel(parameters[1].label)
        height = parameters[1].chosen
    ax.plot(across.chosen, height, "X", color="C3", markeredgecolor="white", ms=10, clip_on=False)
    return ax

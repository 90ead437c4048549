"""Pictures for checking a fit: residuals, random effects and the criterion."""

import dataclasses
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxsmooth._engine.criteria import REML
from jaxsmooth._engine.fitting import score_at
from jaxsmooth._frame import encoding, options
from jaxsmooth._frame.labels import label_text
from jaxsmooth._inference.names import piece_names, variance_names
from jaxsmooth._inference.scales import CALLS, as_given
from jaxsmooth._inference.summary import criterion_name
from jaxsmooth._plots import canvas
from jaxsmooth._progress import progress_bar

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxsmooth._frame.result import Fit

_MOST_LABELS = 50
_REACH = 6.0  # of the criterion's picture, on the log scale, to each side of the fit
_RISE = 20.0  # in deviance, past which that reach is cut


def _one_of(given: Any, keyword: str, allowed: list[str]) -> str:
    if not isinstance(given, str) or given not in allowed:
        raise ValueError(f"{keyword} must be one of {allowed}, not {given!r:.60}.")
    return given


def _label_levels(ax: "Axes", labels: np.ndarray) -> None:
    if len(labels) <= _MOST_LABELS:
        texts = [canvas.literal(label_text(label)) for label in labels]
        crowded: dict[str, Any] = {"rotation": 90, "fontsize": "x-small"}
        ax.set_xticks(range(len(texts)), texts, **(crowded if len("".join(texts)) > 40 else {}))


def draw_residuals(fit: "Fit", against: Any, qq: Any, ax: "Axes | None") -> "Axes":
    spec, values = fit._spec, fit._kept().values
    numbers = {own.column: name for name, own in reversed(spec.numbers.items())}
    if against is not None:
        _one_of(against, "against", list(dict.fromkeys([*reversed(numbers), *spec.levels])))
    if not isinstance(qq, bool | np.bool_) or (qq and against is not None):
        raise ValueError("qq must be True or False, and cannot go with against=.")
    fitted = np.asarray(fit._solution.fitted) + encoding.offset(spec, values)
    errors, quantity = values.numbers[spec.response] - fitted, f"residual of {spec.response}"
    if values.weights is not None:
        errors, quantity = errors * np.sqrt(values.weights), f"weighted {quantity}"
    ax, rows, color = canvas.axes(ax), canvas.sample(values.n), "C0"
    ax.set_ylabel(canvas.literal(quantity))
    if qq:
        rows = np.union1d(rows, np.r_[:200, values.n - 200 : values.n].clip(0, values.n - 1))
        x = np.array([NormalDist().inv_cdf((rank + 0.5) / values.n) for rank in rows])
        ax.plot(x, np.sort(errors)[rows], ".", color=color, markersize=4)
        ax.plot(x[[0, -1]], x[[0, -1]] * errors.std(), color="0.5", linewidth=0.8)
        ax.set_xlabel("normal quantile")
        return ax
    zone = None
    if against is None:
        x, against = fitted[rows], f"fitted {spec.response}"
    elif against in numbers:
        number = spec.numbers[numbers[against]]
        plain = CALLS[number.call].undo(values.numbers[numbers[against]][rows])
        x, zone = as_given(number, plain), number.zone
    else:
        x = values.codes[against][rows] + np.random.default_rng(0).uniform(-0.2, 0.2, len(rows))
        _label_levels(ax, spec.levels[against])
    canvas.dots(ax, canvas.drawable(x), errors[rows], color)
    canvas.zero_line(ax)
    canvas.name_axis(ax.xaxis, against, x, zone)
    return ax


def draw_effects(fit: "Fit", group: Any, effect: Any, level: Any, ax: "Axes | None") -> "Axes":
    groups = [own.name for own in fit._spec.effects]
    if not groups:
        raise ValueError("The model has no random effects.")
    group = _one_of(groups[0] if group is None else group, "group", groups)
    found = fit.random_effects[group]
    effect = _one_of(found.names[0] if effect is None else effect, "effect", list(found.names))
    level = options.positive(level, "level", below=1)
    count, column = len(found.labels), found.names.index(effect)
    estimates, se = (own.reshape(count, -1)[:, column] for own in (found.estimates, found.se))
    ranks = canvas.sample(count)
    order = np.argsort(estimates, kind="stable")[ranks]
    middle, half = estimates[order], NormalDist().inv_cdf(0.5 + level / 2) * se[order]
    ax, few = canvas.axes(ax), count <= _MOST_LABELS
    ax.vlines(ranks, middle - half, middle + half, color="C0", alpha=0.6 if few else 0.15)
    ax.plot(ranks, middle, "o", color="C0", markersize=4 if few else 1.5)
    canvas.zero_line(ax)
    _label_levels(ax, found.labels[order])
    ax.set_xlabel(canvas.literal(group if few else f"{group}, by rank"))
    ax.set_ylabel(canvas.literal(f"random effect on {fit._spec.response}: {effect}"))
    ax.set_title(f"{100 * level:g}% intervals", loc="right", fontsize="small", color="0.35")
    return ax


@dataclasses.dataclass(frozen=True)
class _Parameter:
    """One entry of `Params`, with the values to draw."""

    field: str
    index: int
    label: str
    steps: np.ndarray
    chosen: float


def _score(fit: "Fit", changes: list[tuple[str, int, float]]) -> float:
    """The criterion with some entries of the fit's parameters changed."""
    params = fit.params
    for field, index, value in changes:
        getattr(params, field)[index] = value
    with jax.enable_x64(True):
        return float(score_at(fit._solution, params, fit._criterion))


def _reach(fit: "Fit", field: str, index: int, value: float) -> float:
    """How far to go to each side, so that sharp and flat directions both show their shape."""
    criterion, reach = fit._criterion, _REACH
    unit = 1.0  # of the score, for one of deviance
    if not isinstance(criterion, REML):
        unit = getattr(criterion, "sigma2", fit.score) / fit.n
    while fit._tuned and reach > 0.01:
        lower = min(_score(fit, [(field, index, value + step)]) for step in (-reach, reach))
        if lower < fit.score + _RISE * unit:
            break
        reach /= 1.5
    return reach


def _parameter(fit: "Fit", field: str, index: int, name: str, count: int) -> _Parameter:
    value = float(getattr(fit._solution.params, field)[index])
    label = f"log {'lambda' if field == 'log_lambda' else 'Sigma'} of {canvas.literal(name)}"
    if getattr(fit._solution.limits, field)[index] > 0:
        # The finite stand-in for infinity lies about 32 past the values that matter.
        steps = value - 32 + np.linspace(-2 * _REACH, _REACH, count)
        return _Parameter(field, index, f"{label}\n(optimum at infinity)", steps, steps[-1])
    steps = value + _reach(fit, field, index, value) * np.linspace(-1, 1, count)
    return _Parameter(field, index, label, steps, value)


def _scores(fit: "Fit", parameters: list[_Parameter]) -> np.ndarray:
    scores = np.zeros([len(own.steps) for own in parameters])
    with progress_bar("Evaluating the criterion", scores.size, None) as advance:
        for place in np.ndindex(*scores.shape):
            pairs = zip(parameters, place, strict=True)
            scores[place] = _score(fit, [(own.field, own.index, own.steps[i]) for own, i in pairs])
            advance(1)
    return np.where(np.isfinite(scores), scores, np.nan)


def draw_criterion(fit: "Fit", names: Any, ax: "Axes | None") -> "Axes":
    spec = fit._spec
    smooths = [
        (n, ("log_lambda", i)) for i, n in enumerate(piece_names(spec, fit._solution.design))
    ]
    spreads = [(n, ("log_sigma", i)) for i, n in enumerate(variance_names(spec))]
    known = dict(smooths[:1] + spreads[:1] + smooths[1:] + spreads[1:])
    if not known:
        raise ValueError("The model has no smooth term or random effect, so nothing is tuned.")
    names = list(known)[:2] if names is None else names
    names = list(names) if isinstance(names, list | tuple) else [names]
    if len({_one_of(name, "parameters", list(known)) for name in names}) != len(names):
        raise ValueError("parameters names one parameter twice.")
    if len(names) not in (1, 2):
        raise ValueError(f"parameters must name one or two of {list(known)}.")
    ax, count = canvas.axes(ax), 41 if len(names) == 1 else 15
    parameters = [_parameter(fit, *known[name], name, count) for name in names]
    scores, across = _scores(fit, parameters), parameters[0]
    if np.isnan(scores).all():
        raise ValueError("The criterion is infinite all around these parameters.")
    ax.set_xlabel(across.label)
    if len(names) == 1:
        ax.plot(across.steps, scores, color="C0")
        ax.set_ylabel(criterion_name(fit))
        height = fit.score
    else:
        from matplotlib import colors, ticker

        # Contours at quantiles show the floor of the valley as well as its walls.
        levels = np.unique(np.nanquantile(scores, np.linspace(0, 1, 12) ** 1.5))
        levels = levels if len(levels) > 1 else levels[0] + np.array([-1.0, 1.0])
        norm = colors.BoundaryNorm(levels, 256)
        filled = ax.contourf(across.steps, parameters[1].steps, scores.T, levels, norm=norm)
        digits = 2 + np.log10(abs(levels).max() / np.diff(levels).min())
        form = ticker.FormatStrFormatter(f"%.{int(np.clip(digits, 3, 8))}g")
        ax.figure.colorbar(filled, ax=ax, label=criterion_name(fit), format=form)
        ax.set_ylabel(parameters[1].label)
        height = parameters[1].chosen
    ax.plot(across.chosen, height, "X", color="C3", markeredgecolor="white", ms=10, clip_on=False)
    return ax

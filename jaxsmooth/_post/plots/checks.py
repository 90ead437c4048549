"""Pictures for checking a fit: residuals and random effects."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from jaxsmooth._backend.checks import one_of, positive
from jaxsmooth._frames.data.text import short_text
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._post.inference.fitted import fitted_in_use
from jaxsmooth._post.inference.noise import whitened_in_use
from jaxsmooth._post.inference.random_effects import group_effects
from jaxsmooth._post.inference.residuals import Residuals
from jaxsmooth._post.inference.scales import CALLS, as_given
from jaxsmooth._post.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_LABELS = 50
_EXTREMES = 200  # at each end of a Q-Q plot, which are drawn however many rows there are


def _label_levels(ax: "Axes", labels: np.ndarray) -> None:
    if len(labels) <= _MOST_LABELS:
        canvas.label_levels(ax, [short_text(label) for label in labels])


def _draw_quantiles(record: FitRecord, ax: "Axes | None") -> "Axes":
    """Residuals that are standard normal if the model holds, against the normal's quantiles."""
    # These load parts of SciPy, which are slow to import and which the other pictures do without.
    from jaxsmooth._post.inference.drawn_residuals import quantile_residuals
    from jaxsmooth._post.inference.leverage import standardized_residuals

    if record.spec.family is None:
        residuals = standardized_residuals(record)
        kind = "standardised whitened" if record.spec.noise else "standardised"
    else:
        residuals = quantile_residuals(record)
        kind = "quantile"
    count = len(residuals)
    extremes = np.r_[:_EXTREMES, count - _EXTREMES : count].clip(0, count - 1)
    ranks = np.union1d(canvas.sample(count), extremes)
    normal = np.array([NormalDist().inv_cdf((rank + 0.5) / count) for rank in ranks])
    ax = canvas.axes(ax)
    ax.plot(normal, np.sort(residuals)[ranks], ".", color="C0", markersize=4)
    ax.plot(normal[[0, -1]], normal[[0, -1]], color="0.5", linewidth=0.8)
    ax.set_xlabel("normal quantile")
    canvas.name_quantity(ax, f"{kind} residual of {record.spec.response}")
    return ax


def _residuals(record: FitRecord) -> tuple[np.ndarray, str]:
    """One for each row in use, and their name."""
    spec, values = record.spec, record.kept_rows().values
    if spec.family is not None:
        residuals = Residuals.of(record)
        return np.where(residuals.informative, residuals.deviance(), np.nan), "deviance residual"
    if spec.noise is not None:
        return whitened_in_use(record), "whitened residual"
    errors = values.numbers[spec.response] - fitted_in_use(record)
    if values.weights is not None:
        return errors * np.sqrt(values.weights), "weighted residual"
    return errors, "residual"


def draw_residuals(record: FitRecord, against: str | None, qq: bool, ax: "Axes | None") -> "Axes":
    spec, values = record.spec, record.kept_rows().values
    numbers = {number.column: name for name, number in reversed(spec.numbers.items())}
    if against is not None:
        one_of(against, "against", list(dict.fromkeys([*reversed(numbers), *spec.levels])))
    if not isinstance(qq, bool | np.bool_) or (qq and against is not None):
        raise ValueError("qq must be True or False, and cannot go with against=.")
    if qq:
        return _draw_quantiles(record, ax)
    errors, kind = _residuals(record)
    rows = canvas.sample(values.n)
    ax = canvas.axes(ax)
    ax.set_ylabel(canvas.literal(f"{kind} of {spec.response}"))
    zone = None
    if against is None:
        x, against = fitted_in_use(record)[rows], f"fitted {spec.response}"
    elif against in numbers:
        number = spec.numbers[numbers[against]]
        plain = CALLS[number.call].undo(values.numbers[numbers[against]][rows])
        x, zone = as_given(number, plain), number.zone
    else:
        x = canvas.jitter(values.codes[against][rows])
        _label_levels(ax, spec.levels[against])
    canvas.dots(ax, canvas.drawable(x), errors[rows], "C0")
    canvas.zero_line(ax)
    canvas.name_axis(ax.xaxis, against, x, zone)
    return ax


def draw_autocorrelation(
    record: FitRecord, series: str | None, lags: int | None, level: float, ax: "Axes | None"
) -> "Axes":
    from jaxsmooth._post.inference.autocorrelation import autocorrelation

    level = positive(level, "level", below=1)
    name, observed, expected, sd, pairs = autocorrelation(record, series, lags)
    ax, steps = canvas.axes(ax), 1 + np.arange(len(pairs))
    half = NormalDist().inv_cdf(0.5 + level / 2) * sd
    label = f"{100 * level:g}% range if the model holds"
    ax.use_sticky_edges = False
    ax.bar(steps, 2 * half, 1.0, expected - half, color="0.87", linewidth=0, label=label)
    ax.vlines(steps, expected, observed, color="C0")
    ax.plot(steps, observed, "o", color="C0", markersize=4)
    canvas.zero_line(ax)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set_xlim(0.5, len(steps) + 0.5)
    ax.legend(fontsize="small")
    ax.set_xlabel(canvas.literal(f"lag, in rows of {name}"))
    ax.set_ylabel(f"autocorrelation of {'whitened ' * bool(record.spec.noise)}residuals")
    return ax


def draw_effects(
    record: FitRecord, group: str | None, effect: str | None, level: float, ax: "Axes | None"
) -> "Axes":
    groups = [own.name for own in record.spec.effects]
    if not groups:
        raise ValueError("The model has no random effects.")
    group = one_of(groups[0] if group is None else group, "group", groups)
    found = group_effects(record, groups.index(group))
    effect = one_of(found.names[0] if effect is None else effect, "effect", list(found.names))
    level = positive(level, "level", below=1)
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
    scale = (
        record.spec.response if record.spec.family is None else record.spec.family.link + " scale"
    )
    canvas.name_quantity(ax, f"random effect on {scale}: {effect}")
    canvas.write_caption(ax, [f"{100 * level:g}% intervals"])
    return ax

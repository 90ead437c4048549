"""Plots for checking a fit: its residuals, their autocorrelation, and its random effects."""

from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from jaxsmooth._backend.checks import one_of, positive
from jaxsmooth._frames.data.text import short_text
from jaxsmooth._frames.record import FitRecord
from jaxsmooth._post.inference.fitted import errors_in_use, fitted_in_use
from jaxsmooth._post.inference.intervals import normal_multiplier
from jaxsmooth._post.inference.noise import whitened_in_use
from jaxsmooth._post.inference.random_effects import group_effects
from jaxsmooth._post.inference.residuals import Residuals
from jaxsmooth._post.inference.scales import as_given, raw_column
from jaxsmooth._post.plots import canvas

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_LABELS = 50  # with more levels than this, their ticks are not labelled
_EXTREMES = (
    200  # so many residuals at each end of a Q-Q plot are drawn, even if the rest is sampled
)


def _label_levels(ax: "Axes", labels: np.ndarray) -> None:
    if len(labels) <= _MOST_LABELS:
        canvas.label_levels(ax, [short_text(label) for label in labels])


def _draw_quantiles(record: FitRecord, ax: "Axes | None") -> "Axes":
    """A normal Q-Q plot of residuals that are standard normal if the model holds."""
    # These load parts of SciPy that are slow to import, and that the other plots do without.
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
    """A residual for each row in use, of the kind that suits the model; and that kind's name."""
    if record.spec.family is not None:
        residuals = Residuals.of(record)
        return np.where(residuals.informative, residuals.deviance(), np.nan), "deviance residual"
    if record.spec.noise is not None:
        return whitened_in_use(record), "whitened residual"
    weights = record.kept_rows().values.weights
    if weights is not None:
        return errors_in_use(record) * np.sqrt(weights), "weighted residual"
    return errors_in_use(record), "residual"


def draw_residuals(record: FitRecord, against: str | None, qq: bool, ax: "Axes | None") -> "Axes":
    """The residuals against the fitted values or a column, or their Q-Q plot."""
    spec = record.spec
    values = record.kept_rows().values
    # The error message lists each column at the place of its last variable.
    last_first = dict.fromkeys(number.column for number in reversed(spec.numbers.values()))
    numeric = list(reversed(last_first))
    if against is not None:
        one_of(against, "against", list(dict.fromkeys([*numeric, *spec.levels])))
    if not isinstance(qq, bool | np.bool_) or (qq and against is not None):
        raise ValueError("qq must be True or False, and cannot go with against=.")
    if qq:
        return _draw_quantiles(record, ax)
    residuals, kind = _residuals(record)
    rows = canvas.sample(values.n)
    ax = canvas.axes(ax)
    ax.set_ylabel(canvas.literal(f"{kind} of {spec.response}"))
    zone = None
    if against is None:
        against = f"fitted {spec.response}"
        x = fitted_in_use(record)[rows]
    elif against in numeric:
        number, raw = raw_column(spec, values.take(rows), against)
        x = as_given(number, raw)
        zone = number.zone
    else:
        x = canvas.jitter(values.codes[against][rows])
        _label_levels(ax, spec.levels[against])
    canvas.dots(ax, canvas.drawable(x), residuals[rows], "C0")
    canvas.zero_line(ax)
    canvas.name_axis(ax.xaxis, against, x, zone)
    return ax


def draw_autocorrelation(
    record: FitRecord, series: str | None, lags: int | None, level: float, ax: "Axes | None"
) -> "Axes":
    """The autocorrelation at each lag, over a grey bar for its range if the model holds."""
    from jaxsmooth._post.inference.autocorrelation import autocorrelation

    level = positive(level, "level", below=1)
    name, observed, expected, sd, _ = autocorrelation(record, series, lags)
    steps = 1 + np.arange(len(observed))
    half_width = normal_multiplier(level) * sd
    ax = canvas.axes(ax)
    ax.use_sticky_edges = False
    ax.bar(
        steps,
        height=2 * half_width,
        width=1.0,
        bottom=expected - half_width,
        color="0.87",
        linewidth=0,
        label=f"{100 * level:g}% range if the model holds",
    )
    ax.vlines(steps, expected, observed, color="C0")
    ax.plot(steps, observed, "o", color="C0", markersize=4)
    canvas.zero_line(ax)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.set_xlim(0.5, len(steps) + 0.5)
    ax.legend(fontsize="small")
    ax.set_xlabel(canvas.literal(f"lag, in rows of {name}"))
    kind = "whitened residuals" if record.spec.noise else "residuals"
    ax.set_ylabel(f"autocorrelation of {kind}")
    return ax


def draw_effects(
    record: FitRecord, group: str | None, effect: str | None, level: float, ax: "Axes | None"
) -> "Axes":
    """A caterpillar plot: one random effect of every group with its interval, in rising order."""
    spec = record.spec
    groups = [effect_spec.name for effect_spec in spec.effects]
    if not groups:
        raise ValueError("The model has no random effects.")
    group = one_of(groups[0] if group is None else group, "group", groups)
    table = group_effects(record, groups.index(group))
    effect = one_of(table.names[0] if effect is None else effect, "effect", list(table.names))
    level = positive(level, "level", below=1)
    count = len(table.labels)
    column = table.names.index(effect)
    estimates = table.estimates.reshape(count, -1)[:, column]
    se = table.se.reshape(count, -1)[:, column]
    ranks = canvas.sample(count)
    order = np.argsort(estimates, kind="stable")[ranks]
    middle = estimates[order]
    half_width = normal_multiplier(level) * se[order]
    few = count <= _MOST_LABELS
    opacity = 0.6 if few else 0.15
    ax = canvas.axes(ax)
    ax.vlines(ranks, middle - half_width, middle + half_width, color="C0", alpha=opacity)
    ax.plot(ranks, middle, "o", color="C0", markersize=4 if few else 1.5)
    canvas.zero_line(ax)
    _label_levels(ax, table.labels[order])
    ax.set_xlabel(canvas.literal(group if few else f"{group}, by rank"))
    scale = spec.response if spec.family is None else f"{spec.family.link} scale"
    canvas.name_quantity(ax, f"random effect on {scale}: {effect}")
    canvas.write_caption(ax, [f"{100 * level:g}% intervals"])
    return ax

"""Pictures for checking a fit: residuals and random effects."""

from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxsmooth._core.checks import one_of, positive
from jaxsmooth._data.text import short_text
from jaxsmooth._inference.autocorrelation import autocorrelation
from jaxsmooth._inference.fitted import fitted_in_use
from jaxsmooth._inference.noise import whitened_in_use
from jaxsmooth._inference.random_effects import group_effects
from jaxsmooth._inference.residuals import Residuals
from jaxsmooth._inference.scales import CALLS, as_given
from jaxsmooth._plots import canvas
from jaxsmooth._record import FitRecord

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_MOST_LABELS = 50


def _label_levels(ax: "Axes", labels: np.ndarray) -> None:
    if len(labels) <= _MOST_LABELS:
        texts = [canvas.literal(short_text(label)) for label in labels]
        crowded: dict[str, Any] = {"rotation": 90, "fontsize": "x-small"}
        ax.set_xticks(range(len(texts)), texts, **(crowded if len("".join(texts)) > 40 else {}))


def draw_residuals(record: FitRecord, against: str | None, qq: bool, ax: "Axes | None") -> "Axes":
    spec, values = record.spec, record.kept_rows().values
    numbers = {own.column: name for name, own in reversed(spec.numbers.items())}
    if against is not None:
        one_of(against, "against", list(dict.fromkeys([*reversed(numbers), *spec.levels])))
    if not isinstance(qq, bool | np.bool_) or (qq and against is not None):
        raise ValueError("qq must be True or False, and cannot go with against=.")
    fitted = fitted_in_use(record)
    errors, quantity = values.numbers[spec.response] - fitted, f"residual of {spec.response}"
    if spec.family is not None:
        found, kind = Residuals.of(record), "quantile" if qq else "deviance"
        errors, quantity = found.quantile() if qq else found.deviance(), f"{kind} {quantity}"
    elif spec.noise is not None:
        errors, quantity = whitened_in_use(record), f"whitened {quantity}"
    elif values.weights is not None:
        errors, quantity = errors * np.sqrt(values.weights), f"weighted {quantity}"
    ax, rows, color = canvas.axes(ax), canvas.sample(values.n), "C0"
    ax.set_ylabel(canvas.literal(quantity))
    if qq:
        rows = np.union1d(rows, np.r_[:200, values.n - 200 : values.n].clip(0, values.n - 1))
        x = np.array([NormalDist().inv_cdf((rank + 0.5) / values.n) for rank in rows])
        ax.plot(x, np.sort(errors)[rows], ".", color=color, markersize=4)
        slope = errors.std() if spec.family is None else 1.0
        ax.plot(x[[0, -1]], x[[0, -1]] * slope, color="0.5", linewidth=0.8)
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
        x = canvas.jitter(values.codes[against][rows])
        _label_levels(ax, spec.levels[against])
    canvas.dots(ax, canvas.drawable(x), errors[rows], color)
    canvas.zero_line(ax)
    canvas.name_axis(ax.xaxis, against, x, zone)
    return ax


def draw_autocorrelation(
    record: FitRecord, series: str | None, lags: int | None, level: float, ax: "Axes | None"
) -> "Axes":
    level = positive(level, "level", below=1)
    name, observed, expected, pairs = autocorrelation(record, series, lags)
    ax, steps = canvas.axes(ax), 1 + np.arange(len(pairs))
    half = NormalDist().inv_cdf(0.5 + level / 2) / np.sqrt(pairs)
    label = f"{100 * level:g}% range if the model holds"
    ax.bar(steps, 2 * half, 1.0, expected - half, color="0.87", linewidth=0, label=label)
    ax.vlines(steps, expected, observed, color="C0")
    ax.plot(steps, observed, "o", color="C0", markersize=4)
    canvas.zero_line(ax)
    ax.use_sticky_edges = False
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

"""The figures of simulation_study.py."""

from __future__ import annotations

from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Table = dict[str, np.ndarray]
ALPHAS = (1.0, 1.2, 1.4, 1.6, 1.8)
COLOURS = {"ubre": "#e69f00", "gcv": "#0072b2", "oracle": "#777777"}
LETTERS = {"ubre": "U", "gcv": "V", "oracle": "oracle"}
FIGURES = {"real": ((1, 2), "L1"), "latent": ((3, 4), "L2"), "mixture": ((5,), "L3")}
RATIO_RANGE = (-4.0, 4.0)  # of log10; fits at a limit are drawn at its ends


def cases(table: Table, criterion: str, column: str) -> np.ndarray:
    """One criterion's values, replicates x alphas."""
    return table[column][table["criterion"] == criterion].reshape(table["replicate"][-1] + 1, -1)


def boxes(ax: Axes, values: dict[str, np.ndarray], label: str) -> None:
    shifts = {"oracle": -1.0, "ubre": -0.18, "gcv": 0.18 if "ubre" in values else 0.0}
    for criterion, columns in values.items():
        ax.boxplot(
            columns,
            positions=np.arange(columns.shape[1]) + shifts[criterion],
            widths=0.3,
            patch_artist=True,
            boxprops={"facecolor": COLOURS[criterion]},
            medianprops={"color": "black"},
            flierprops={"markersize": 3},
            label=LETTERS[criterion],
        )
    ax.set_xticks(range(len(ALPHAS)), [f"{alpha:g}" for alpha in ALPHAS])
    ax.set(xlabel="alpha", ylabel=label)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def against_diagonal(ax: Axes, xlabel: str, ylabel: str) -> None:
    limits = min(ax.get_xlim() + ax.get_ylim()), max(ax.get_xlim() + ax.get_ylim())
    ax.plot(limits, limits, color="0.6", linewidth=0.8)
    ax.set(xlim=limits, ylim=limits, xlabel=xlabel, ylabel=ylabel)
    ax.legend(loc="lower right", frameon=False)


def performance(axes: list[Axes], table: Table, loss: str) -> None:
    """Figures 1, 3 and 5."""
    lowest = cases(table, "oracle", "loss")[:, 0]
    for ax, criterion in zip(axes, ("ubre", "gcv"), strict=False):
        losses = cases(table, criterion, "loss")
        ax.scatter(lowest, losses[:, 0], 14, "none", edgecolors="0.65", label="alpha = 1")
        ax.scatter(lowest, losses[:, 2], 10, COLOURS[criterion], label="alpha = 1.4")
        against_diagonal(ax, f"lowest {loss}", f"{loss} of the {LETTERS[criterion]} fit")
    boxes(axes[2], {c: cases(table, c, "efficacy") for c in ("ubre", "gcv")}, "efficacy")


def variance_ratio(ax: Axes, table: Table, column: str, truth: float, whose: str) -> None:
    ratios = {c: np.clip(cases(table, c, column) / np.log(10), *RATIO_RANGE) for c in COLOURS}
    boxes(ax, ratios, f"log10 of sigma2 / {whose} variance (clipped)")
    ax.axhline(np.log10(truth), color="0.6", linewidth=0.8)


def lambdas(ax: Axes, table: Table) -> None:
    for criterion in ("ubre", "gcv"):
        values = cases(table, criterion, "log_lambda_0")[:, [0, 2]] / np.log(10)
        ax.scatter(*values.T, 10, COLOURS[criterion], label=LETTERS[criterion])
    against_diagonal(ax, "log10 lambda at alpha = 1", "log10 lambda at alpha = 1.4")


def noise_variance(ax: Axes, table: Table) -> None:
    boxes(ax, {"gcv": cases(table, "gcv", "sigma2")}, "estimate of sigma2")
    ax.axhline(0.25, color="0.6", linewidth=0.8)


def draw_figures(design: str, table: Table, folder: Path) -> None:
    from matplotlib.figure import Figure  # here, so that the worker processes skip it

    numbers, loss = FIGURES[design]
    figures = [Figure(figsize=(12, 4.2), layout="constrained") for _ in numbers]
    performance(list(figures[0].subplots(1, 3)), table, loss)
    if design != "mixture":
        left, middle, right = figures[1].subplots(1, 3)
        noise_variance(right, table)
        if design == "real":
            lambdas(left, table)
            variance_ratio(middle, table, "log_sigma_0", 1.0, "subject")
        else:
            variance_ratio(left, table, "log_sigma_0", 1.0, "cluster 1's")
            variance_ratio(middle, table, "log_sigma_1", 0.25 / 0.09, "cluster 2's")
    for number, figure in zip(numbers, figures, strict=True):
        figure.suptitle(f"Figure {number}: {design} random effects")
        figure.savefig(folder / f"figure_{number}.png", dpi=90)

"""What the calibrating simulations share: their options, and the Markdown table they print."""

import argparse
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np


def inside(interval: Any, target: np.ndarray | float) -> np.ndarray:
    return (interval.lower <= target) & (target <= interval.upper)


def read_options(
    description: str | None, replicates: int, kinds: Sequence[str] = ()
) -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument(
        "--replicates", type=int, default=replicates, help="data sets for each column"
    )
    parser.add_argument("--seed", type=int, default=0)
    if kinds:
        parser.add_argument("--kinds", nargs="+", choices=kinds, default=kinds)
    arguments = parser.parse_args()
    if arguments.replicates < 2:
        parser.error("--replicates must be at least 2")
    return arguments


def print_table(
    columns: Mapping[str, Sequence[Mapping[str, float]]], title: str = "% covered"
) -> None:
    """Print the mean percentages. Under each heading are replicates, with a share for each row."""
    print(f"| {title} | " + " | ".join(columns) + " | largest se |")
    print("|---" * (len(columns) + 2) + "|")
    first = next(iter(columns.values()))
    for name in first[0]:
        shares = np.array([[100 * run[name] for run in runs] for runs in columns.values()])
        error = shares.std(1, ddof=1).max() / len(first) ** 0.5
        cells = " | ".join(f"{share:.1f}" for share in [*shares.mean(1), error])
        print(f"| {name} | {cells} |")

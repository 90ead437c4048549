"""How often 95% intervals cover the truth under AR(1) noise, by simulation. Prints a table.

The curve is `sin(2 pi t / T)` over T equal steps, and the noise has sd 0.5. In the trial, each
subject has an intercept of sd 0.5, and the second arm adds `t / T`.
"""

import argparse
from collections import defaultdict
from typing import Any

import numpy as np

import jaxsmooth as js

SERIES_STEPS, SUBJECTS, VISITS, PHI, SD = 400, 40, 24, 0.7, 0.5
FITS = {"GCV, white noise": "gcv", "REML, white noise": "reml", "REML, ar1": "reml"}


def serial_noise(rng: np.random.Generator, series: int, steps: int) -> np.ndarray:
    noise = rng.normal(0, SD, (series, steps))
    for j in range(1, steps):
        noise[:, j] = PHI * noise[:, j - 1] + np.sqrt(1 - PHI**2) * noise[:, j]
    return noise.ravel()


def share(found: Any, target: np.ndarray) -> float:
    return float(np.mean((found.lower <= target) & (target <= found.upper)))


def one_series(rng: np.random.Generator, criterion: str, serial: bool) -> dict[str, float]:
    t = np.arange(SERIES_STEPS)
    curve = np.sin(2 * np.pi * t / SERIES_STEPS)
    data = {"y": curve + serial_noise(rng, 1, SERIES_STEPS), "t": t}
    fit = js.fit("y ~ s(t)", data, criterion=criterion, noise="ar1(t)" if serial else None)
    return {"one series: the curve": share(fit.curves({"t": t}), curve)}


def trial(rng: np.random.Generator, criterion: str, serial: bool) -> dict[str, float]:
    g, t = np.divmod(np.arange(SUBJECTS * VISITS), VISITS)
    population = np.sin(2 * np.pi * t / VISITS) + g % 2 * t / VISITS
    own = population + rng.normal(0, SD, SUBJECTS)[g]
    data = {"y": own + serial_noise(rng, SUBJECTS, VISITS), "t": t, "g": g, "arm": g % 2}
    noise = "ar1(t | g)" if serial else None
    fit = js.fit("y ~ s(t) * C(arm) + (1 | g)", data, criterion=criterion, noise=noise)
    at = {"t": np.arange(VISITS)}
    return {
        "trial: population curves": share(fit.predict(data, random=False), population),
        "trial: a subject's curve": share(fit.predict(data), own),
        "trial: difference in slope": share(fit.difference("arm", at, derivative=1), 1 / VISITS),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=400, help="data sets for each column")
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if arguments.replicates < 2:
        parser.error("--replicates must be at least 2")
    shares = defaultdict(list)
    for label, criterion in FITS.items():
        rng, serial = (
            np.random.default_rng(arguments.seed),
            "ar1" in label,
        )  # the same data for each
        runs = [
            one_series(rng, criterion, serial) | trial(rng, criterion, serial)
            for _ in range(arguments.replicates)
        ]
        for name in runs[0]:
            shares[name].append([100 * run[name] for run in runs])
    print("| % covered | " + " | ".join(FITS) + " | largest se |")
    print("|---" * (len(FITS) + 2) + "|")
    for name, columns in shares.items():
        error = np.std(columns, axis=1, ddof=1).max() / arguments.replicates**0.5
        cells = " | ".join(f"{value:.1f}" for value in [*np.mean(columns, axis=1), error])
        print(f"| {name} | {cells} |")


if __name__ == "__main__":
    main()

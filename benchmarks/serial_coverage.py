"""How often 95% intervals cover the truth under AR(1) noise, by simulation. Prints a table.

The curve is `sin(2 pi t / T)` over T equal steps, and the noise has sd 0.5. In the trial, each
subject has an intercept of sd 0.5, and the second arm adds `t / T`.
"""

from typing import Any

import numpy as np
from coverage_table import inside, print_table, read_options

import jaxsmooth as js

SERIES_STEPS = 400
SUBJECTS = 40
VISITS = 24
PHI = 0.7
SD = 0.5
FITS = {"GCV, white noise": "gcv", "REML, white noise": "reml", "REML, ar1": "reml"}


def serial_noise(rng: np.random.Generator, series: int, steps: int) -> np.ndarray:
    noise = rng.normal(0, SD, (series, steps))
    for j in range(1, steps):
        noise[:, j] = PHI * noise[:, j - 1] + np.sqrt(1 - PHI**2) * noise[:, j]
    return noise.ravel()


def share(interval: Any, target: np.ndarray) -> float:
    return float(inside(interval, target).mean())


def one_series(rng: np.random.Generator, criterion: str, serial: bool) -> dict[str, float]:
    t = np.arange(SERIES_STEPS)
    curve = np.sin(2 * np.pi * t / SERIES_STEPS)
    data = {"y": curve + serial_noise(rng, 1, SERIES_STEPS), "t": t}
    fit = js.fit("y ~ s(t)", data, criterion=criterion, noise="ar1(t)" if serial else None)
    return {"one series: the curve": share(fit.curves({"t": t}), curve)}


def trial(rng: np.random.Generator, criterion: str, serial: bool) -> dict[str, float]:
    g, t = np.divmod(np.arange(SUBJECTS * VISITS), VISITS)
    population = np.sin(2 * np.pi * t / VISITS) + g % 2 * t / VISITS
    subject_mean = population + rng.normal(0, SD, SUBJECTS)[g]
    data = {"y": subject_mean + serial_noise(rng, SUBJECTS, VISITS), "t": t, "g": g, "arm": g % 2}
    noise = "ar1(t | g)" if serial else None
    fit = js.fit("y ~ s(t) * C(arm) + (1 | g)", data, criterion=criterion, noise=noise)
    at = {"t": np.arange(VISITS)}
    return {
        "trial: population curves": share(fit.predict(data, random=False), population),
        "trial: a subject's curve": share(fit.predict(data), subject_mean),
        "trial: difference in slope": share(fit.difference("arm", at, derivative=1), 1 / VISITS),
    }


def main() -> None:
    arguments = read_options(__doc__, replicates=400)
    columns = {}
    for label, criterion in FITS.items():
        rng = np.random.default_rng(arguments.seed)  # the same data for each
        serial = "ar1" in label
        columns[label] = [
            one_series(rng, criterion, serial) | trial(rng, criterion, serial)
            for _ in range(arguments.replicates)
        ]
    print_table(columns)


if __name__ == "__main__":
    main()

"""How often 95% intervals cover the truth, by simulation. Prints Markdown tables.

Each subject is in one of two arms, and is measured at 8 uniform random times in [0, 1]. The
subjects' intercepts have the same standard deviation as the noise.
"""

from functools import partial
from typing import Any

import numpy as np
from coverage_table import inside, print_table, read_options

import jaxsmooth as js

SETTINGS = ((40, 0.2), (40, 2.0), (10, 0.5))  # subjects, and the sd of the noise
CRITERIA = ("gcv", "reml")
UNCERTAINTIES = ("full", "conditional")
VISITS = 8  # rows of each subject
PREDICTED = 6  # subjects whose curves are predicted
GRID = np.linspace(0.02, 0.98, 25)


def truth(x: np.ndarray, treated: Any, order: int = 0) -> np.ndarray:
    """A derivative of `3 sin(2 pi x)`, plus `2 sin(pi x)` in the treated arm."""

    def wave(frequency: float) -> np.ndarray:
        return frequency**order * np.sin(frequency * x + order * np.pi / 2)

    return 3 * wave(2 * np.pi) + 2 * wave(np.pi) * treated


def replicate(
    rng: np.random.Generator, subjects: int, sd: float, criterion: str
) -> dict[str, dict[str, float]]:
    """For one data set and each uncertainty, the share of points that each interval covers."""
    subject = np.repeat(np.arange(subjects), VISITS)
    x = rng.uniform(size=len(subject))
    effects = rng.normal(0, sd, subjects)
    y = truth(x, subject % 2) + effects[subject] + rng.normal(0, sd, len(x))
    data = {"y": y, "x": x, "arm": subject % 2, "subject": subject}
    fit = js.fit("y ~ s(x) * C(arm) + (1 | subject)", data, criterion=criterion)

    at = {"x": GRID}
    known = np.repeat(np.arange(PREDICTED), len(GRID))
    new = {"x": np.tile(GRID, PREDICTED), "arm": known % 2, "subject": known}
    mean = truth(new["x"], new["arm"])
    known_mean = mean + effects[known]
    new_group_mean = mean + rng.normal(0, sd, len(known))
    observed = known_mean + rng.normal(0, sd, len(known))
    curves = [np.concatenate([truth(GRID, arm, order) for arm in (0, 1)]) for order in range(2)]
    gap = truth(GRID, 1) - truth(GRID, 0)

    def shares(**options: Any) -> dict[str, float]:
        predict = partial(fit.predict, **options)
        population = partial(fit.curves, at, **options)
        difference = partial(fit.difference, "arm", at, **options)
        covered: dict[str, Any] = {
            "population curve": inside(population(), curves[0]),
            "new group": inside(predict(new | {"subject": -1}), new_group_mean),
            "difference": inside(difference(), gap),
            "known group": inside(predict(new), known_mean),
            "new observation": inside(predict(new, interval="prediction"), observed),
            "first derivative": inside(population(derivative=1), curves[1]),
            "band: both curves": inside(population(simultaneous=True), curves[0]).all(),
            "band: difference": inside(difference(simultaneous=True), gap).all(),
        }
        return {name: float(np.mean(flags)) for name, flags in covered.items()}

    return {uncertainty: shares(uncertainty=uncertainty) for uncertainty in UNCERTAINTIES}


def main() -> None:
    arguments = read_options(__doc__, replicates=1000)
    columns = {}
    for index, (subjects, sd) in enumerate(SETTINGS):
        for criterion in CRITERIA:
            rng = np.random.default_rng([arguments.seed, index])  # the same data for each criterion
            runs = [replicate(rng, subjects, sd, criterion) for _ in range(arguments.replicates)]
            columns[f"{subjects} subjects, sd {sd:g}, {criterion.upper()}"] = runs
    for uncertainty in UNCERTAINTIES:
        table = {heading: [run[uncertainty] for run in runs] for heading, runs in columns.items()}
        print_table(table, f"% covered, {uncertainty}")
        print()


if __name__ == "__main__":
    main()

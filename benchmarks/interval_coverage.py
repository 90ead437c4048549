"""How often 95% intervals cover the truth, by simulation. Prints a Markdown table.

Each subject is in one of two arms, and is measured at 8 uniform random times in [0, 1]. The
subjects' intercepts have the same standard deviation as the noise.
"""

from typing import Any

import numpy as np
from coverage_table import inside, print_table, read_options

import jaxsmooth as js

SETTINGS = ((40, 0.2), (40, 2.0), (10, 0.5))  # subjects, and the sd of the noise
CRITERIA = ("gcv", "reml")
VISITS = 8
GRID = np.linspace(0.02, 0.98, 25)


def truth(x: np.ndarray, treated: Any, order: int = 0) -> np.ndarray:
    """A derivative of `3 sin(2 pi x)`, plus `2 sin(pi x)` in the treated arm."""

    def wave(frequency: float) -> np.ndarray:
        return frequency**order * np.sin(frequency * x + order * np.pi / 2)

    return 3 * wave(2 * np.pi) + 2 * wave(np.pi) * treated


def replicate(
    rng: np.random.Generator, subjects: int, sd: float, criterion: str
) -> dict[str, float]:
    """For one data set, the share of points that each kind of interval covers."""
    subject = np.repeat(np.arange(subjects), VISITS)
    x, effects = rng.uniform(size=len(subject)), rng.normal(0, sd, subjects)
    y = truth(x, subject % 2) + effects[subject] + rng.normal(0, sd, len(x))
    data = {"y": y, "x": x, "arm": subject % 2, "subject": subject}
    fit = js.fit("y ~ s(x) * C(arm) + (1 | subject)", data, criterion=criterion)

    at, known = {"x": GRID}, np.repeat(np.arange(subjects), len(GRID))
    new = {"x": np.tile(GRID, subjects), "arm": known % 2, "subject": known}
    population = truth(new["x"], new["arm"])
    own, unseen = population + effects[known], population + rng.normal(0, sd, len(known))
    observed = own + rng.normal(0, sd, len(known))
    curves = [np.concatenate([truth(GRID, arm, order) for arm in (0, 1)]) for order in range(3)]
    gap = truth(GRID, 1) - truth(GRID, 0)
    covered: dict[str, Any] = {
        "population curve": inside(fit.curves(at), curves[0]),
        "known group": inside(fit.predict(new), own),
        "new group": inside(fit.predict(new | {"subject": -1}), unseen),
        "new observation": inside(fit.predict(new, interval="prediction"), observed),
        "first derivative": inside(fit.curves(at, derivative=1), curves[1]),
        "second derivative": inside(fit.curves(at, derivative=2), curves[2]),
        "difference": inside(fit.difference("arm", at), gap),
        "band: both curves": inside(fit.curves(at, simultaneous=True), curves[0]).all(),
        "band: first derivatives": inside(
            fit.curves(at, derivative=1, simultaneous=True), curves[1]
        ).all(),
        "band: difference": inside(fit.difference("arm", at, simultaneous=True), gap).all(),
    }
    return {name: float(np.mean(flags)) for name, flags in covered.items()}


def main() -> None:
    arguments, columns = read_options(__doc__, replicates=300), {}
    for index, (subjects, sd) in enumerate(SETTINGS):
        for criterion in CRITERIA:
            rng = np.random.default_rng([arguments.seed, index])  # the same data for each criterion
            runs = [replicate(rng, subjects, sd, criterion) for _ in range(arguments.replicates)]
            columns[f"{subjects} subjects, sd {sd:g}, {criterion.upper()}"] = runs
    print_table(columns)


if __name__ == "__main__":
    main()

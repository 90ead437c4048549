"""How intervals and tests for a variance behave near zero, by simulation. Prints a Markdown table.

Each subject has 5 rows and an intercept, and the noise has sd 1. The fits are by REML.
"""

import numpy as np
from coverage_table import inside, print_table, read_options

import jaxsmooth as js

SUBJECTS = (6, 30)
SDS = (0.0, 0.3, 1.0)
VISITS = 5


def replicate(rng: np.random.Generator, subjects: int, sd: float) -> dict[str, float]:
    subject = np.repeat(np.arange(subjects), VISITS)
    x = rng.uniform(size=len(subject))
    y = x + rng.normal(0, sd, subjects)[subject] + rng.normal(size=len(x))
    data = {"y": y, "x": x, "subject": subject}
    plain, mixed = (js.fit(f, data, criterion="reml") for f in ("y ~ x", "y ~ x + (1 | subject)"))
    between, within = inside(mixed.variance_intervals(), np.array([sd, 1.0]))
    return {
        "the subjects' sd is covered": float(between),
        "sigma is covered": float(within),
        "`compare` rejects an sd of 0 at 5%": float(js.compare(plain, mixed).p[1] < 0.05),
    }


def main() -> None:
    arguments = read_options(__doc__, replicates=1000)
    columns = {}
    rng = np.random.default_rng(arguments.seed)
    for subjects in SUBJECTS:
        for sd in SDS:
            runs = [replicate(rng, subjects, sd) for _ in range(arguments.replicates)]
            columns[f"{subjects} subjects, sd {sd:g}"] = runs
    print_table(columns, "% of data sets")


if __name__ == "__main__":
    main()

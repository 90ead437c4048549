"""How often a 5% test rejects a true null hypothesis, by simulation. Prints a Markdown table.

Each subject is in one of two arms, has an age, and is measured at 8 uniform random times x in
[0, 1]. eta is `sin(2 pi x)`, and the subjects' intercepts have sd 1. Nothing depends on the arm,
on age, or on z, which varies from row to row.
"""

import warnings
from typing import Any

import numpy as np
from coverage_table import print_table, read_options

import jaxsmooth as js

VISITS = 8
KINDS: dict[str, dict[str, Any]] = {
    "white": {},
    "AR(1)": {"noise": "ar1(visit | subject)"},
    "Poisson": {"family": "poisson"},
    "binary": {"family": "binomial"},
}
SUBJECTS = (10, 40)
# For each model, the terms that are tested in it.
MODELS = {
    "s(x) * C(arm) + z": ("C(arm)", "z", "s(x):C(arm)"),
    "s(x) + s(z) + s(age)": ("s(z)", "s(age)"),
}


def response(rng: np.random.Generator, eta: np.ndarray, kind: str) -> np.ndarray:
    if kind == "Poisson":
        return rng.poisson(np.exp(1 + eta / 2))
    if kind == "binary":
        return 1 * (rng.logistic(size=len(eta)) < eta)
    lags = abs(np.arange(VISITS) - np.arange(VISITS)[:, None])
    root = np.linalg.cholesky((0.5 * (kind == "AR(1)")) ** lags)
    return eta + (rng.normal(size=(len(eta) // VISITS, VISITS)) @ root.T).ravel()


def replicate(rng: np.random.Generator, subjects: int, kind: str) -> dict[str, float]:
    subject, visit = np.divmod(np.arange(subjects * VISITS), VISITS)
    x, z = np.sort(rng.uniform(size=(subjects, VISITS))).ravel(), rng.uniform(size=len(subject))
    eta, age = np.sin(2 * np.pi * x) + rng.normal(size=subjects)[subject], rng.random(subjects)
    data = {"x": x, "z": z, "visit": visit, "subject": subject, "arm": subject % 2}
    data |= {"age": age[subject], "y": response(rng, eta, kind)}
    rejected = {}
    for terms, tested in MODELS.items():
        fit = js.fit(f"y ~ {terms} + (1 | subject)", data, criterion="reml", **KINDS[kind])
        tests = fit.tests()
        rejected |= {f"`{term}`": float(tests.p[tests.terms.index(term)] < 0.05) for term in tested}
    return rejected


def main() -> None:
    arguments, columns = read_options(__doc__, replicates=1000, kinds=list(KINDS)), {}
    warnings.simplefilter("ignore")  # a fit that warns counts like any other
    for kind in arguments.kinds:
        for subjects in SUBJECTS:
            rng = np.random.default_rng([arguments.seed, subjects, list(KINDS).index(kind)])
            runs = [replicate(rng, subjects, kind) for _ in range(arguments.replicates)]
            columns[f"{kind}, {subjects}"] = runs
    print_table(columns, "% rejected")


if __name__ == "__main__":
    main()

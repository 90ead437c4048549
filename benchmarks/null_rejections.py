"""How often a 5% test rejects a true null hypothesis, by simulation. Prints a Markdown table.

Each subject is in one of two arms, has an age, and is measured at 8 uniform random times x in
[0, 1]. The subjects' intercepts have sd 1. Nothing depends on the arm, on age, or on z, which
varies from row to row. In the first two models the curve is `sin(2 pi x)`. In the others it is
`3 (sin(3 x) + w^2 - 1)`, where w follows x closely: it is `0.8 x` plus 0.3 of a uniform number.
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
    "variance": {"noise": "variance(C(arm))"},
}
SUBJECTS = (10, 40)
# For each model, the terms that are tested in it.
MODELS = {
    "(s(x) + z) * C(arm)": ("C(arm)", "z", "s(x):C(arm)"),
    "s(x) + s(z) + s(age)": ("s(z)", "s(age)"),
}
CONFOUNDED_MODELS = {
    "s(x, k=6) * s(w, k=6)": ("s(x):s(w)",),
    "s(x, k=10) * late + I(w^2)": ("s(x):late",),
}


def response(rng: np.random.Generator, eta: np.ndarray, arm: np.ndarray, kind: str) -> np.ndarray:
    if kind == "Poisson":
        return rng.poisson(np.exp(1 + eta / 2))
    if kind == "binary":
        return 1 * (rng.logistic(size=len(eta)) < eta)
    if kind == "variance":
        return rng.normal(eta, np.where(arm, 2.0, 0.5))
    lags = abs(np.arange(VISITS) - np.arange(VISITS)[:, None])
    cholesky = np.linalg.cholesky((0.5 * (kind == "AR(1)")) ** lags)
    return eta + (rng.normal(size=(len(eta) // VISITS, VISITS)) @ cholesky.T).ravel()


def replicate(rng: np.random.Generator, subjects: int, kind: str) -> dict[str, float]:
    subject, visit = np.divmod(np.arange(subjects * VISITS), VISITS)
    x = np.sort(rng.uniform(size=(subjects, VISITS))).ravel()
    z, uniform = rng.uniform(size=(2, len(x)))
    w = 0.8 * x + 0.3 * uniform
    intercepts = rng.normal(size=subjects)[subject]
    data = {"subject": subject, "visit": visit, "x": x, "z": z, "w": w, "late": w > 0.55}
    data |= {"arm": subject % 2, "age": rng.random(subjects)[subject]}
    curves = np.sin(2 * np.pi * x), 3 * (np.sin(3 * x) + w**2 - 1)
    rejected = {}
    for curve, models in zip(curves, (MODELS, CONFOUNDED_MODELS), strict=True):
        data["y"] = response(rng, curve + intercepts, data["arm"], kind)
        for terms, tested in models.items():
            fit = js.fit(f"y ~ {terms} + (1 | subject)", data, criterion="reml", **KINDS[kind])
            tests = fit.tests()
            for term in tested:
                rejected[f"`{term}`"] = float(tests.p[tests.terms.index(term)] < 0.05)
    return rejected


def main() -> None:
    arguments = read_options(__doc__, replicates=600, kinds=list(KINDS))
    columns = {}
    warnings.simplefilter("ignore")  # a fit that warns counts like any other
    for kind in arguments.kinds:
        for subjects in SUBJECTS:
            rng = np.random.default_rng([arguments.seed, subjects, list(KINDS).index(kind)])
            runs = [replicate(rng, subjects, kind) for _ in range(arguments.replicates)]
            columns[f"{kind}, {subjects}"] = runs
    print_table(columns, "% rejected")


if __name__ == "__main__":
    main()

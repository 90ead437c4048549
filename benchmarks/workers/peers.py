"""The timed calls of the Python peers. This runs in their environment, without jaxsmooth."""

import sys
from importlib import metadata
from pathlib import Path

import numpy as np
from protocol import MISSING, Call, Job, read_columns, read_job, read_replicates, record, serve


def _means(job: Job, eta: np.ndarray) -> np.ndarray:
    return 1 / (1 + np.exp(-eta)) if job.family == "binomial" else eta


def gamrs(job: Job, draw: Path) -> Call:
    """`fit_additive` goes straight to the compiled core, past the checks of the `Gam` class."""
    from gamrs import CrTerm, ReTerm, fit_additive

    x, y, g = read_replicates(job, draw)
    designs = np.stack([x, g], axis=-1)
    terms = [CrTerm(0, k=job.k), ReTerm(1)]
    family = "bernoulli" if job.family == "binomial" else job.family

    def call() -> dict[str, np.ndarray]:
        fitted = [
            fit_additive(family, design, response, terms).predict(design)
            for design, response in zip(designs, y, strict=True)
        ]
        return {"fitted": _means(job, np.array(fitted))}

    return call


def glmm(job: Job, draw: Path) -> Call:
    """Without Satterthwaite's degrees of freedom, which the others do not compute."""
    from glmm import fit

    data = read_columns(draw)

    def call() -> dict[str, np.ndarray]:
        return {"fitted": fit(data, job.formula, reml=True, satterthwaite=False).fitted}

    return call


def mssm(job: Job, draw: Path) -> Call:
    """Cholesky in place of the default QR, with the optional checks off. Two cores gain nothing."""
    import pandas as pd
    from mssm.models import GAMM, Binomial, Formula, Gaussian, f, fs, i, lhs, ri

    data = pd.DataFrame(read_columns(draw))
    data["g"] = data["g"].astype(str).astype(object)

    def call() -> dict[str, np.ndarray]:
        random_term = fs(["x"], rf="g", nk=7, m=2) if "(s(x" in job.formula else ri("g")
        terms = [i(), f(["x"], nk=job.k - 1), random_term]
        formula = Formula(lhs("y"), terms, data, print_warn=False, find_nested=False)
        model = GAMM(formula, Binomial() if job.family == "binomial" else Gaussian())
        model.fit(
            method="Chol",
            check_cond=0,
            progress_bar=False,
            n_cores=1,
        )
        return {"fitted": _means(job, model.preds[0].ravel())}

    return call


if __name__ == "__main__":
    job = read_job()
    try:
        record("version", f"{job.method} {metadata.version(job.method)}")
    except metadata.PackageNotFoundError:
        print(f"{job.method} is not installed (see --peer-python)")
        sys.exit(MISSING)
    serve(job, {"gamrs": gamrs, "glmm": glmm, "mssm": mssm}[job.method])

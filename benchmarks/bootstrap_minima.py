"""How often a bootstrap replicate differs from `js.fit` on the same response.

The fits are small, so that many have several minima, a variance of zero or a correlation of one.
"""

import argparse
import time
import warnings

import numpy as np

import jaxsmooth as js

MISS = 1e-4  # in deviance: n log(GCV), or the score of a likelihood
CASES = (  # formula, rows, criterion, alpha
    ("y ~ x + (1 | g)", 20, "ml", None),
    ("y ~ x + (x | g)", 40, "reml", None),
    ("y ~ x + (x | g)", 30, "ml", None),
    ("y ~ x + (x | g)", 60, "gcv", None),
    ("y ~ x + (x + z | g)", 80, "reml", None),
    ("y ~ x + (1 | g) + (1 | h)", 40, "reml", None),
    ("y ~ s(x)", 50, "gcv", 1.4),
    ("y ~ s(x)", 50, "gcv", 1),
    ("y ~ s(x)", 50, "reml", None),
    ("y ~ s(x, k=20) + (1 | g)", 100, "gcv", 1.4),
    ("y ~ s(x, k=20) + (1 | g)", 50, "gcv", 1),
    ("y ~ s(x, k=20) + (1 | g)", 50, "ml", None),
    ("y ~ s(x, k=10) + s(z, k=10)", 60, "gcv", 1.4),
    ("y ~ s(x, k=8) * arm + (1 | g)", 80, "gcv", 1.4),
    ("y ~ s(x, k=8) + (s(x, k=5) | g)", 80, "reml", None),
)


def draw(seed: int, n: int) -> dict[str, np.ndarray]:
    """A slow wave and a quick one, in eight groups of unequal size."""
    rng = np.random.default_rng(seed)
    g = np.r_[:8, rng.integers(8, size=n - 8)]
    h = rng.integers(5, size=n)
    x, z = rng.uniform(size=(2, n))
    levels, slopes = rng.normal(size=(2, 8))[:, g]
    waves = np.sin(2 * np.pi * x) + 0.4 * np.sin(9 * np.pi * x)
    y = rng.uniform(0, 2) * waves + rng.uniform(0, 1) * levels + slopes * x + rng.normal(size=n)
    return {"y": y, "x": x, "z": z, "g": g, "h": h, "arm": np.array([*"ab"])[g % 2]}


def compare(case: tuple, seed: int, n: int) -> tuple[np.ndarray, float, float]:
    """Each replicate's excess deviance over the single fit's, and the seconds of both."""
    formula, rows, criterion, alpha = case

    def fit_to(data: dict[str, np.ndarray]) -> js.Fit:
        return js.fit(formula, data, criterion=criterion, alpha=alpha)

    def deviance(fit: js.Fit) -> float:
        return rows * np.log(fit.score) if criterion == "gcv" else fit.score

    data = draw(seed, rows)
    fit = fit_to(data)
    start = time.process_time()
    together = fit.bootstrap(deviance, n, seed=seed)
    middle = time.process_time()
    alone = [deviance(fit_to(data | {"y": y})) for y in fit.simulate(n, seed=seed)]
    return together - alone, middle - start, time.process_time() - middle


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data-sets", type=int, default=4, help="for each model (default: 4)")
    parser.add_argument("--replicates", type=int, default=100, help="of each (default: 100)")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| model | rows | criterion | replicates | worse | better | largest gap | speed-up |")
    print("|---" * 8 + "|")
    for case in CASES:
        runs = [compare(case, seed, arguments.replicates) for seed in range(arguments.data_sets)]
        gaps, together, alone = map(np.hstack, zip(*runs, strict=True))
        formula, rows, criterion, alpha = case
        cells = (
            formula.replace("|", r"\|"),
            rows,
            f"{criterion}, alpha {alpha}" if alpha else criterion,
            len(gaps),
            np.sum(~(gaps < MISS)),  # a NaN counts as worse
            np.sum(gaps < -MISS),
            f"{abs(gaps).max():.1g}",
            f"{alone.sum() / together.sum():.1f}",
        )
        print("|", " | ".join(map(str, cells)), "|", flush=True)


if __name__ == "__main__":
    main()

"""How often the search misses the lowest minimum with a family, on small fits.

The reference takes only the spline columns from jaxsmooth. It finds the mode with dense matrices at
each point of a grid over the two penalties.
"""

import argparse

import numpy as np
from minima import MISS, curve
from scipy.special import expit, gammaln

import jaxsmooth as js

LOGS = np.r_[-20, np.arange(-3, 13, 0.5)], np.r_[-20, np.arange(-3, 7, 0.4)]


def on_grid(
    y: np.ndarray, free: np.ndarray, blocks: list[np.ndarray], binary: bool, gcv: bool
) -> float:
    """The lowest deviance: the REML score, or 2 n times the GCV score."""
    n, x = len(y), np.hstack([free, *(own / np.linalg.norm(own, 2) for own in blocks)])
    sizes = [free.shape[1], *(own.shape[1] for own in blocks)]
    coefficients, lowest = np.zeros((len(LOGS[1]), x.shape[1])), np.inf
    for smooth in LOGS[0]:
        logs = np.repeat(np.c_[np.inf + LOGS[1], smooth + 0 * LOGS[1], LOGS[1]], sizes, axis=1)
        penalty = np.exp(-logs)
        for _ in range(200):
            eta = coefficients @ x.T
            mean = expit(eta) if binary else np.exp(eta)
            weights = mean * (1 - mean) if binary else mean
            matrix = (x.T * weights[:, None]) @ x + penalty[:, None] * np.eye(x.shape[1])
            pull = (y - mean) @ x - penalty * coefficients
            step = np.linalg.solve(matrix, pull[..., None])[..., 0]
            length = abs(step @ x.T).max(1, keepdims=True)
            coefficients += step / np.maximum(length / 2, 1)
            if length.max() < 1e-7:
                break
        kernel = eta @ y - (np.logaddexp(0, eta) if binary else mean).sum(1)
        if gcv:
            d = (x @ np.linalg.inv(matrix) * x).sum(2)
            cost = d.sum(1) * ((1 - mean) @ y) / (n - (d * weights).sum(1))
            found = 2 * ((cost if binary else 1.4 * (d @ y - 1)) - kernel)
        else:
            found = 2 * gammaln(y + 1).sum() - 2 * kernel + (penalty * coefficients**2).sum(1)
            found += np.linalg.slogdet(matrix)[1] + logs[:, sizes[0] :].sum(1)
            found -= sizes[0] * np.log(2 * np.pi)
        lowest = min(lowest, found.min())
    return float(lowest)


def shortfall(rng: np.random.Generator, binary: bool, gcv: bool) -> float:
    """By how much one fit's deviance exceeds the reference's; NaN if the fit warns."""
    n = rng.choice([40, 60, 100])
    groups = n // rng.choice([3, 5, 10])
    codes, x = np.arange(n) % groups, rng.random(n)
    if rng.random() < 0.3:  # x varies mostly between groups
        x = rng.random(groups)[codes] + x / 10
    eta = curve(rng, x) + rng.choice([0, 0.3, 1]) * rng.normal(size=groups)[codes]
    y = 1.0 * (eta > rng.logistic(size=n) if binary else rng.poisson(np.exp(eta)))
    family = js.Binomial() if binary else js.Poisson()
    model = js.Model([js.cubic(x, k=12)], [js.intercepts(codes, groups)], family=family)
    found = js.tune(model, y, js.GCV(1.0 if binary else 1.4) if gcv else js.REML())
    if found.status:
        return np.nan
    blocks = [found.design.piece_columns(found.design.pieces[0], [x]), np.eye(groups)[codes]]
    reference = on_grid(y, np.linalg.qr(np.c_[np.ones(n), x])[0], blocks, binary, gcv)
    return float(found.score) * (2 * n if gcv else 1) - reference


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=300, help="of each kind")
    fits = parser.parse_args().fits
    print("| response, criterion | fits | with a warning | misses | worst, in deviance |")
    print("|---|---|---|---|---|")
    for seed, (binary, gcv) in enumerate(
        [(True, False), (True, True), (False, False), (False, True)]
    ):
        rng = np.random.default_rng(seed)
        excess = np.array([shortfall(rng, binary, gcv) for _ in range(fits)])
        name = f"{'binary' if binary else 'Poisson'}, {'GCV' if gcv else 'REML'}"
        counts = f"{fits:,} | {np.isnan(excess).sum()} | {(excess > MISS).sum()}"
        print(f"| {name} | {counts} | {max(np.nanmax(excess), 0):.3f} |", flush=True)


if __name__ == "__main__":
    main()

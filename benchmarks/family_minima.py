"""How often the search misses the lowest minimum with a family, on small fits.

The reference takes only the spline columns from jaxsmooth. It finds the mode with dense matrices at
each point of a grid over the two penalties.
"""

import argparse

import numpy as np
from minima import MISS, curve
from scipy.special import expit, gammaln

import jaxsmooth as js

# The grid: the logs of the prior variances of the spline's coefficients, and of the groups'.
SMOOTH_LOGS = np.r_[-20, np.arange(-3, 13, 0.5)]
GROUP_LOGS = np.r_[-20, np.arange(-3, 7, 0.4)]


def on_grid(
    y: np.ndarray, unpenalized: np.ndarray, blocks: list[np.ndarray], binary: bool, gcv: bool
) -> float:
    """The lowest deviance: the REML score, or 2 n times the GCV score.

    `blocks` are the columns of the spline and of the groups. For each variance of the spline,
    Newton's method finds the modes at all variances of the groups at once.
    """
    n = len(y)
    x = np.hstack([unpenalized, *(block / np.linalg.norm(block, 2) for block in blocks)])
    sizes = [unpenalized.shape[1], *(block.shape[1] for block in blocks)]
    coefficients = np.zeros((len(GROUP_LOGS), x.shape[1]))
    lowest = np.inf
    for smooth_log in SMOOTH_LOGS:
        block_logs = np.array([[np.inf, smooth_log, group_log] for group_log in GROUP_LOGS])
        log_variances = np.repeat(block_logs, sizes, axis=1)
        penalty = np.exp(-log_variances)
        for _ in range(200):
            eta = coefficients @ x.T
            mean = expit(eta) if binary else np.exp(eta)
            weights = mean * (1 - mean) if binary else mean
            hessian = (x.T * weights[:, None]) @ x + penalty[:, None] * np.eye(x.shape[1])
            gradient = (y - mean) @ x - penalty * coefficients
            step = np.linalg.solve(hessian, gradient[..., None])[..., 0]
            length = abs(step @ x.T).max(1, keepdims=True)
            coefficients += step / np.maximum(length / 2, 1)
            if length.max() < 1e-7:
                break
        cumulant = np.logaddexp(0, eta) if binary else mean
        log_likelihood = eta @ y - cumulant.sum(1)  # without the constant log(y!)
        if gcv:
            eta_variances = (x @ np.linalg.inv(hessian) * x).sum(2)
            if binary:
                edf = (eta_variances * weights).sum(1)
                optimism = eta_variances.sum(1) * ((1 - mean) @ y) / (n - edf)
            else:
                optimism = 1.4 * (eta_variances @ y - 1)
            deviances = 2 * (optimism - log_likelihood)
        else:
            deviances = 2 * gammaln(y + 1).sum() - 2 * log_likelihood
            deviances += (penalty * coefficients**2).sum(1)
            deviances += np.linalg.slogdet(hessian)[1] + log_variances[:, sizes[0] :].sum(1)
            deviances -= sizes[0] * np.log(2 * np.pi)
        lowest = min(lowest, deviances.min())
    return float(lowest)


def shortfall(rng: np.random.Generator, binary: bool, gcv: bool) -> float:
    """By how much one fit's deviance exceeds the reference's; NaN if the fit warns."""
    n = rng.choice([40, 60, 100])
    groups = n // rng.choice([3, 5, 10])
    codes = np.arange(n) % groups
    x = rng.random(n)
    if rng.random() < 0.3:  # x varies mostly between groups
        x = rng.random(groups)[codes] + x / 10
    eta = curve(rng, x) + rng.choice([0, 0.3, 1]) * rng.normal(size=groups)[codes]
    if binary:
        y = 1.0 * (eta > rng.logistic(size=n))
        family = js.Binomial()
        alpha = 1.0
    else:
        y = 1.0 * rng.poisson(np.exp(eta))
        family = js.Poisson()
        alpha = 1.4
    criterion = js.GCV(alpha) if gcv else js.REML()
    model = js.Model([js.cubic(x, k=12)], [js.intercepts(codes, groups)], family=family)
    fit = js.tune(model, y, criterion)
    if fit.status:
        return np.nan
    blocks = [fit.design.piece_columns(fit.design.pieces[0], [x]), np.eye(groups)[codes]]
    reference = on_grid(y, np.linalg.qr(np.c_[np.ones(n), x])[0], blocks, binary, gcv)
    deviance = 2 * n * float(fit.score) if gcv else float(fit.score)
    return deviance - reference


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=300, help="of each kind")
    fits = parser.parse_args().fits
    print("| response, criterion | fits | with a warning | misses | worst, in deviance |")
    print("|---|---|---|---|---|")
    cases = [(True, False), (True, True), (False, False), (False, True)]
    for seed, (binary, gcv) in enumerate(cases):
        rng = np.random.default_rng(seed)
        excess = np.array([shortfall(rng, binary, gcv) for _ in range(fits)])
        name = f"{'binary' if binary else 'Poisson'}, {'GCV' if gcv else 'REML'}"
        counts = f"{fits:,} | {np.isnan(excess).sum()} | {(excess > MISS).sum()}"
        print(f"| {name} | {counts} | {max(np.nanmax(excess), 0):.3f} |", flush=True)


if __name__ == "__main__":
    main()

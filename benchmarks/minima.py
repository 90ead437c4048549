"""How often the search misses the lowest minimum, on small fits that are made to have several.

The reference takes only the spline columns from jaxsmooth. It evaluates the criteria with dense
matrices: on a fine grid for two penalties, and by restarts of SciPy's L-BFGS-B for more.
"""

import argparse
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

import jaxsmooth as js

ALPHA = 1.4
MISS = 1e-3  # in deviance: n log(GCV), or the REML score
RESTARTS = 40


class Dense(NamedTuple):
    """A model on orthonormal error contrasts, which remove its unpenalised columns.

    The covariance of y is `sigma2 (I + sum_j exp(logs[j]) covariances[j])`, with one term for each
    penalty. Its inverse, over sigma2, turns y into the residuals.
    """

    n: int
    y: np.ndarray
    covariances: np.ndarray
    reml: bool

    def gcv_factor(self, residual_df: np.ndarray) -> np.ndarray:
        """`1 - alpha tr A / n`, whose square divides the mean squared residual."""
        return 1 - ALPHA * (self.n - residual_df) / self.n

    def gcv_deviance(self, rss: np.ndarray, residual_df: np.ndarray) -> np.ndarray:
        factor = self.gcv_factor(residual_df)
        return np.where(factor > 0, self.n * np.log(rss / self.n / (factor**2 + 1e-300)), 1e6)

    def reml_deviance(self, quadratic_form: np.ndarray, log_det: np.ndarray) -> np.ndarray:
        return len(self.y) * (np.log(2 * np.pi * quadratic_form / len(self.y)) + 1) + log_det

    def with_gradient(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        """The deviance, and its gradient in the logs."""
        terms = np.exp(logs)[:, None, None] * self.covariances
        covariance = np.eye(len(self.y)) + terms.sum(0)
        inverse = np.linalg.inv(covariance)
        errors = inverse @ self.y
        if self.reml:
            value = self.reml_deviance(self.y @ errors, np.linalg.slogdet(covariance)[1])
            by_covariance = inverse - np.outer(errors, errors) * len(self.y) / (self.y @ errors)
        else:
            rss = errors @ errors
            residual_df = inverse.trace()
            value = self.gcv_deviance(rss, residual_df)
            by_covariance = 2 * ALPHA / self.gcv_factor(residual_df) * inverse @ inverse
            by_covariance -= 2 * self.n / rss * np.outer(errors, inverse @ errors)
        return float(value), (terms * by_covariance).sum((1, 2))

    def on_grid(self) -> float:
        """The lowest deviance on a grid over the variances of one spline and of the groups.

        For each variance of the spline, one change of basis makes the covariance diagonal at all
        variances of the groups.
        """
        spline_values, spline_vectors = np.linalg.eigh(self.covariances[0])
        group_variances = np.exp(np.r_[-30, np.arange(-6, 12, 0.1)])[:, None]
        lowest = np.inf
        for spline_variance in np.exp(np.r_[-30, np.arange(-4, 24, 0.2)]):
            variances = 1 + spline_variance * np.maximum(spline_values, 0)
            whitener = spline_vectors / np.sqrt(variances)
            values, vectors = np.linalg.eigh(whitener.T @ self.covariances[1] @ whitener)
            basis = whitener @ vectors
            precisions = 1 / (1 + group_variances * np.maximum(values, 0))
            y = self.y @ basis
            if self.reml:
                log_det = np.log(variances).sum() - np.log(precisions).sum(1)
                deviances = self.reml_deviance(precisions @ y**2, log_det)
            else:
                rss = (((precisions * y) @ basis.T) ** 2).sum(1)
                deviances = self.gcv_deviance(rss, precisions @ (basis**2).sum(0))
            lowest = min(lowest, deviances.min())
        return float(lowest)

    def by_restarts(self, rng: np.random.Generator) -> float:
        """The lowest deviance that L-BFGS-B reaches from random starts."""
        starts = rng.uniform(-5, 7, (RESTARTS, len(self.covariances)))
        bounds = [(-20, 20)] * len(self.covariances)
        results = (minimize(self.with_gradient, start, jac=True, bounds=bounds) for start in starts)
        return min(result.fun for result in results)


def curve(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    wave = np.sin(2 * np.pi * x)
    shapes = 0 * x, x, wave, wave + np.sin(25 * x) / 2, np.exp(-200 * (x - 0.5) ** 2)
    return rng.choice([0.3, 1, 3]) * shapes[rng.integers(len(shapes))]


def shortfall(rng: np.random.Generator, smooths: int) -> float:
    """By how much one fit's deviance exceeds the reference's."""
    sizes = [20, 30, 40, 60] if smooths == 1 else [40, 50, 80]
    n = rng.choice(sizes)
    groups = n // rng.choice([2, 3, 5, 10])
    reml = rng.random() < 1 / 3
    codes = np.arange(n) % groups
    xs = rng.random((smooths, n))
    if rng.random() < 0.3:  # the first x varies mostly between groups
        xs[0] = rng.random(groups)[codes] + xs[0] / 10
    y = sum(curve(rng, x) for x in xs) + rng.normal(0, 0.5, n)
    y += rng.choice([0, 0.3, 1, 2]) * rng.normal(size=groups)[codes]
    k = 30 if smooths == 1 else 8
    terms = [js.cubic(x, k=k) for x in xs]
    model = js.Model(terms, [js.intercepts(codes, groups)])
    criterion = js.REML() if reml else js.GCV(ALPHA)
    fit = js.tune(model, y, criterion)
    contrasts = np.linalg.svd(np.c_[np.ones(n), xs.T])[0][:, 1 + smooths :]
    blocks = [fit.design.piece_columns(piece, xs) for piece in fit.design.pieces]
    blocks = [contrasts.T @ block for block in (*blocks, np.eye(groups)[codes])]
    covariances = np.array([block @ block.T / np.linalg.norm(block, 2) ** 2 for block in blocks])
    dense = Dense(n, y @ contrasts, covariances, reml)
    reference = dense.on_grid() if smooths == 1 else dense.by_restarts(rng)
    deviance = fit.score if reml else n * np.log(fit.score)
    return float(deviance) - reference


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fits", type=int, default=3000, help="of two penalties; a tenth of more")
    fits = parser.parse_args().fits
    print("| penalties | fits | misses | worst, in deviance |\n|---|---|---|---|")
    for name, count, smooths in (("2", fits, [1]), ("4 to 6", fits // 10, [3, 4, 5])):
        rng = np.random.default_rng(len(smooths))
        excess = np.array([shortfall(rng, smooths[i % len(smooths)]) for i in range(count)])
        print(f"| {name} | {count:,} | {(excess > MISS).sum()} | {max(excess.max(), 0):.3f} |")


if __name__ == "__main__":
    main()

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
    """On orthonormal error contrasts: y, and the covariance that each penalty scales."""

    n: int
    y: np.ndarray
    kernels: np.ndarray
    reml: bool

    def deviance(self, rss: np.ndarray, spare: np.ndarray) -> np.ndarray:
        room = 1 - ALPHA * (self.n - spare) / self.n
        return np.where(room > 0, self.n * np.log(rss / self.n / (room**2 + 1e-300)), 1e6)

    def likelihood(self, square: np.ndarray, log_det: np.ndarray) -> np.ndarray:
        return len(self.y) * (np.log(2 * np.pi * square / len(self.y)) + 1) + log_det

    def with_gradient(self, logs: np.ndarray) -> tuple[float, np.ndarray]:
        kernels = np.exp(logs)[:, None, None] * self.kernels
        covariance = np.eye(len(self.y)) + kernels.sum(0)
        inverse = np.linalg.inv(covariance)
        errors = inverse @ self.y
        if self.reml:
            value = self.likelihood(self.y @ errors, np.linalg.slogdet(covariance)[1])
            change = inverse - np.outer(errors, errors) * len(self.y) / (self.y @ errors)
        else:
            rss, spare = errors @ errors, inverse.trace()
            value, room = self.deviance(rss, spare), 1 - ALPHA * (self.n - spare) / self.n
            change = 2 * ALPHA / room * inverse @ inverse
            change -= 2 * self.n / rss * np.outer(errors, inverse @ errors)
        return float(value), (kernels * change).sum((1, 2))

    def on_grid(self) -> float:
        (sizes, turn), lowest = np.linalg.eigh(self.kernels[0]), np.inf
        spreads = np.exp(np.r_[-30, np.arange(-6, 12, 0.1)])[:, None]
        for smooth in np.exp(np.r_[-30, np.arange(-4, 24, 0.2)]):
            variances = 1 + smooth * np.maximum(sizes, 0)
            root = turn / np.sqrt(variances)
            values, vectors = np.linalg.eigh(root.T @ self.kernels[1] @ root)
            columns, kept = root @ vectors, 1 / (1 + spreads * np.maximum(values, 0))
            y = self.y @ columns
            if self.reml:
                found = self.likelihood(kept @ y**2, np.log(variances).sum() - np.log(kept).sum(1))
            else:
                rss = (((kept * y) @ columns.T) ** 2).sum(1)
                found = self.deviance(rss, kept @ (columns**2).sum(0))
            lowest = min(lowest, found.min())
        return float(lowest)

    def by_restarts(self, rng: np.random.Generator) -> float:
        starts = rng.uniform(-5, 7, (RESTARTS, len(self.kernels)))
        bounds = [(-20, 20)] * len(self.kernels)
        return min(minimize(self.with_gradient, own, jac=True, bounds=bounds).fun for own in starts)


def curve(rng: np.random.Generator, x: np.ndarray) -> np.ndarray:
    wave = np.sin(2 * np.pi * x)
    shapes = 0 * x, x, wave, wave + np.sin(25 * x) / 2, np.exp(-200 * (x - 0.5) ** 2)
    return rng.choice([0.3, 1, 3]) * shapes[rng.integers(len(shapes))]


def shortfall(rng: np.random.Generator, smooths: int) -> float:
    """By how much one fit's deviance exceeds the reference's."""
    n = rng.choice([20, 30, 40, 60] if smooths == 1 else [40, 50, 80])
    groups, reml = n // rng.choice([2, 3, 5, 10]), rng.random() < 1 / 3
    codes, xs = np.arange(n) % groups, rng.random((smooths, n))
    if rng.random() < 0.3:  # the first x varies mostly between groups
        xs[0] = rng.random(groups)[codes] + xs[0] / 10
    y = sum(curve(rng, x) for x in xs) + rng.normal(0, 0.5, n)
    y += rng.choice([0, 0.3, 1, 2]) * rng.normal(size=groups)[codes]
    terms = [js.cubic(x, k=30 if smooths == 1 else 8) for x in xs]
    model = js.Model(terms, [js.intercepts(codes, groups)])
    found = js.tune(model, y, js.REML() if reml else js.GCV(ALPHA))
    contrasts = np.linalg.svd(np.c_[np.ones(n), xs.T])[0][:, 1 + smooths :]
    blocks = [found.design.piece_columns(piece, xs) for piece in found.design.pieces]
    blocks = [contrasts.T @ block for block in (*blocks, np.eye(groups)[codes])]
    kernels = np.array([own @ own.T / np.linalg.norm(own, 2) ** 2 for own in blocks])
    dense = Dense(n, y @ contrasts, kernels, reml)
    reference = dense.on_grid() if smooths == 1 else dense.by_restarts(rng)
    return float(found.score if reml else n * np.log(found.score)) - reference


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

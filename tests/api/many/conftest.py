import numpy as np
import pytest


@pytest.fixture(scope="module")
def data():
    """12 groups of 6 visits. Tests must not change it."""
    rng = np.random.default_rng(0)
    g = np.repeat(np.arange(12), 6)
    return {
        "x": rng.uniform(size=72),
        "z": rng.uniform(size=72),
        "t": np.tile(np.arange(6.0), 12),
        "g": g,
        "h": rng.integers(5, size=72),
        "top": g // 3,
        "arm": np.array([*"ab"])[g % 2],
        "w": rng.uniform(0.5, 2, 72),
        "m": rng.integers(3, 9, 72),
    }


@pytest.fixture(scope="module")
def draw(data):
    """Makes responses of a family. Every other one has a curve."""

    def responses(count, family="gaussian", trials=None, **_):
        rng = np.random.default_rng(1)
        effects = rng.normal(0, 0.6, (2, 12, count))[:, data["g"]]
        x = data["x"][:, None]
        eta = np.sin(6 * x) * (np.arange(count) % 2) + effects[0] + effects[1] * (x - 0.5)
        if family == "binomial":
            return rng.binomial(data["m"][:, None] if trials else 1, 1 / (1 + np.exp(-eta))) * 1.0
        if family == "gaussian":
            return eta + rng.normal(0, 0.5, eta.shape)
        noisy = np.exp(eta + 1.5) * rng.gamma(4, 1 / 4, eta.shape)
        return noisy if family == "gamma" else rng.poisson(noisy) * 1.0

    return responses

"""A user's short script, timed from outside: `small_fits.py N` fits 100, 101, ... rows, N times."""

import sys

import numpy as np

import jaxsmooth as js

rng = np.random.default_rng(0)
for n in range(100, 100 + int(sys.argv[1])):
    x = rng.uniform(size=n)
    g = np.arange(n) % 10
    y = 3 * np.sin(2 * np.pi * x) + rng.normal(0, 0.5, 10)[g] + rng.normal(0, 0.5, n)
    fit = js.fit("y ~ s(x) + (1 | g)", {"x": x, "y": y, "g": g})
    if not (fit.converged and np.isfinite(fit.fitted).all()):
        sys.exit(f"the fit of {n} rows failed")

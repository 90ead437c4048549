"""JAX's next implementation of `custom_jvp` and `custom_vjp`, which is chosen as JAX loads."""

import os
import subprocess
import sys

from numpy.testing import assert_allclose

FIT = """
import numpy as np, jaxsmooth as js
x, g = np.linspace(0, 1, 60), np.arange(60) % 6
counts = np.round(np.exp(x + g / 3))
edf = js.fit("k ~ x + (1 | g)", dict(x=x, g=g, k=counts), family="poisson").edf
"""
WITHOUT_FALLBACK = """
from jaxsmooth._model.families import rowwise
from jaxsmooth._fit.objectives import surface
del rowwise._compiled, surface._compiled_at_points
"""


def test_a_family_is_replayed_under_it():
    done = subprocess.run(
        [sys.executable, "-c", f"{WITHOUT_FALLBACK}{FIT}print(edf)"],
        env=os.environ | {"JAX_CUSTOM_VJP3": "1", "JAX_CUSTOM_JVP3": "1"},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 0, done.stderr
    usual = {}
    exec(FIT, usual)
    assert_allclose(float(done.stdout), usual["edf"], 1e-6)

"""`pytest --perturb SEED` rounds as another processor might, to find tests that pass by luck.

The numbers that tests draw move in their last bit. The engine then sums the rows in another order,
with y moved in its last bit once more. Tests in a subprocess are left as they are.
"""

import sys

import jax
import numpy as np
import scipy.stats  # noqa: F401  # it makes generators as it loads, so that must come first

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._solve.products import chunks

plain_rng = np.random.default_rng
plain_fold = chunks.fold


def nudged(values, seed):
    """Each value times 1, or one of its neighbours."""
    shape = np.shape(values)
    return values * (1 + 2.0**-52 * plain_rng(seed).integers(-1, 2, shape))


def perturb(monkeypatch, seed):
    class Nudging(np.random.Generator):
        def normal(self, *args, **options):
            return nudged(super().normal(*args, **options), seed)

        def random(self, *args, **options):
            return nudged(super().random(*args, **options), seed)

        def uniform(self, *args, **options):
            return nudged(super().uniform(*args, **options), seed)

    def fold(step, total, rows, size):
        order = plain_rng(seed).permutation(len(rows.y))
        rows = rows._replace(y=nudged(rows.y, seed))
        rows = jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf)[order], rows)
        return plain_fold(step, total, rows, size)

    monkeypatch.setattr(np.random, "default_rng", lambda s=None: Nudging(np.random.PCG64(s)))
    for name, module in list(sys.modules.items()):
        if name.startswith("jaxsmooth.") and getattr(module, "fold", None) is plain_fold:
            monkeypatch.setattr(module, "fold", fold)

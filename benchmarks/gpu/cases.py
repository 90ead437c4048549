"""The fits that are counted for a GPU, and timed on one. Each is a spline and an intercept."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

import jaxsmooth as js


class Case(NamedTuple):
    """In a batch, each fit has its own x, and the codes are concrete. Otherwise they are traced."""

    fits: int
    rows: int
    groups: int
    k: int = 30
    model: str = "gaussian"
    gradient: bool = False  # of the edf, in x and y

    def smaller(self, scale: float) -> "Case":
        if self.fits > 1:
            return self._replace(fits=max(int(self.fits * scale), 2))
        groups = self.groups if self.groups <= 100 else int(self.groups * scale)
        return self._replace(rows=int(self.rows * scale), groups=groups)

    @property
    def codes(self) -> np.ndarray:
        return np.arange(self.rows) % self.groups

    @property
    def kinds(self) -> list[jax.ShapeDtypeStruct]:
        """Of the arguments of `function`."""
        if self.fits > 1:
            return [jax.ShapeDtypeStruct((self.fits, self.rows), float)] * 2
        return [jax.ShapeDtypeStruct((self.rows,), dtype) for dtype in (float, float, int)]

    def data(self) -> list[np.ndarray]:
        rng = np.random.default_rng(0)
        x = rng.random((self.fits, self.rows))
        eta = np.sin(6 * x) + rng.normal(0, 0.5, (self.fits, self.groups))[:, self.codes]
        if self.model == "poisson":
            y = rng.poisson(np.exp(eta)) * 1.0
        elif self.model == "binomial":
            y = (rng.logistic(size=x.shape) < eta) * 1.0
        else:
            y = eta + rng.normal(0, 0.5, x.shape)
        return [x, y] if self.fits > 1 else [x[0], y[0], self.codes]

    def function(self) -> Callable[..., Any]:
        families = {"poisson": js.Poisson(), "binomial": js.Binomial()}

        def edf(x: jax.Array, y: jax.Array, codes: Any) -> Any:
            times = np.arange(self.rows) // self.groups * 1.0
            noise = [js.ar1(times, codes)] if self.model == "ar1" else []
            terms = [js.cubic(x, k=self.k)]
            effects = [js.intercepts(codes, self.groups)]
            model = js.Model(terms, effects, noise=noise, family=families.get(self.model))
            return js.tune(model, y).edf

        fit = jax.grad(edf, (0, 1)) if self.gradient else edf
        return jax.vmap(lambda x, y: fit(x, y, self.codes)) if self.fits > 1 else fit


CASES = {
    "batch": Case(1000, 100, 10),
    "batch_gradient": Case(1000, 100, 10, gradient=True),
    "batch_ar1": Case(1000, 100, 10, model="ar1"),
    "batch_binary": Case(1000, 100, 10, k=10, model="binomial"),
    "long_batch": Case(10_000, 20_000, 10, k=50),
    "rows": Case(1, 10**6, 100),
    "rows_gradient": Case(1, 10**6, 100, gradient=True),
    "rows_ar1": Case(1, 10**6, 10**4, model="ar1"),
    "rows_poisson": Case(1, 10**6, 100, model="poisson"),
    "groups": Case(1, 10**6, 10**5),
    "groups_poisson": Case(1, 10**6, 10**5, model="poisson"),
}

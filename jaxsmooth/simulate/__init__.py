"""Simulation studies: the designs of Gu and Ma's section 5, their losses, and a runner.

>>> import jax, jaxsmooth as js
>>> with jax.enable_x64(True):
...     sample = js.simulate.real(jax.random.key(0), k=10)
...     solution = js.tune(sample.model, sample.y)
...     print(js.simulate.loss(sample, solution) < sample.sigma2)
True
"""

from jaxsmooth.simulate._designs import Sample, latent, mixture, real
from jaxsmooth.simulate._losses import loss, oracle, risk
from jaxsmooth.simulate._study import study

__all__ = ["Sample", "latent", "loss", "mixture", "oracle", "real", "risk", "study"]

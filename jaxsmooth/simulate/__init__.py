"""Simulation studies: the designs of Gu and Ma's section 5, their losses, and a runner."""

from jaxsmooth.simulate._designs import Sample, latent, mixture, real
from jaxsmooth.simulate._losses import loss, oracle, risk
from jaxsmooth.simulate._study import study

__all__ = ["Sample", "latent", "loss", "mixture", "oracle", "real", "risk", "study"]

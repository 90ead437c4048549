"""The kinds of covariance parameter, and their order in the vector `cov_params`.

This is the engine's one list of kinds. Each bears the name of the field of `Params` in which a user
sees it. Every part of a model says with a `Counts` how many parameters of each kind it has.
"""

from collections.abc import Iterable
from typing import NamedTuple


class Counts(NamedTuple):
    """The number of parameters of each kind, in the order of `cov_params`."""

    # Entries of the relative covariance factor L.
    log_lambda: int = 0
    log_sigma: int = 0
    cholesky: int = 0
    # Other parameters of the effects and the smooths.
    custom: int = 0
    theta: int = 0
    # Parameters of the noise.
    correlation_length: int = 0
    log_sd: int = 0
    # Parameters of the family.
    log_dispersion: int = 0
    likelihood: int = 0

    @classmethod
    def total(cls, parts: Iterable["Counts"]) -> "Counts":
        """The counts of a model that has all these parts."""
        return cls(*map(sum, zip(*parts, strict=True)))

    @property
    def in_factor(self) -> int:
        """How many parameters, from the first on, are themselves entries of L."""
        return self.log_lambda + self.log_sigma + self.cholesky

    @property
    def before_noise(self) -> int:
        """The position of the noise's first parameter."""
        return self.in_factor + self.custom + self.theta

    @property
    def before_family(self) -> int:
        """The position of the family's first parameter."""
        return sum(self) - self.log_dispersion - self.likelihood

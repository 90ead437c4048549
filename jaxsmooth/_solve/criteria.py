"""The criteria that tune a fit: GCV of (5.3), UBRE of (5.4), REML and ML.

Each is a short formula in the `Statistics` of a fit. Those come from the smoothing matrix A of
(2.5), and `equations/elimination.py` finds them. With a family, `laplace/scores.py` has the
formulas.

`score` is the number a user sees. `deviance` has the same minimum and the scale of minus twice a
log likelihood, so that one set of tolerances serves every criterion, in any units.
"""

import math
from collections.abc import Callable
from typing import ClassVar, NamedTuple

from jaxsmooth._backend.arrays import namespace, positive_or
from jaxsmooth._backend.tree import pytree, static
from jaxsmooth._backend.types import Array, Flag, Scalar, Tree

ROUNDING = 1e-15  # sums of squares below this share of y'y are rounding error


class Statistics(NamedTuple):
    """All that a criterion needs to know of a fit."""

    n: Array
    rank: Array  # of the unpenalised columns
    edf: Array  # tr A
    rss: Array  # y'(I - A)^2 y
    penalized_rss: Array  # the minimum of (2.2)
    log_det: Array  # of the covariance of the error contrasts, or for ML of y, over sigma2
    noise_log_det: Array  # of Omega, the covariance of the noise over sigma2


class Criterion:
    """A function of the `Statistics`."""

    # The deviance is nearest to quadratic in this power of a large standard deviation's inverse.
    effect_power: ClassVar[float] = 2.0

    def score(self, fit: Statistics) -> Array:
        raise NotImplementedError

    def deviance(self, score: Array, n: Array) -> Array:
        return score

    def valid(self) -> Flag:
        """Whether the settings make sense.

        >>> import jaxsmooth as js
        >>> js.GCV(alpha=-1.0).valid()
        False
        """
        return True

    def rows_needed(self, rank: Array) -> Array:
        """The criterion exists only with more rows than this.

        >>> import jaxsmooth as js
        >>> js.REML().rows_needed(rank=2)
        2
        """
        return rank


def _positive(value: Scalar) -> Flag:
    return (value > 0) & (value < math.inf)


@pytree
class GCV(Criterion):
    """V_alpha of (5.3): `(rss / n) / (1 - alpha tr A / n)^2`, and infinite from its pole on.

    With a noise model it is `log(rss / n) + log det Omega / n + 2 alpha tr A / (n - tr A)`.

    >>> import jaxsmooth as js
    >>> model = js.Model([js.linear([0, 1, 2, 3])])
    >>> print(f"{js.tune(model, [1, 4, 4, 7], js.GCV(alpha=1)).score:.3f}")  # (1.8 / 4) / 0.5^2
    1.800
    """

    alpha: Scalar = 1.4

    def score(self, fit: Statistics) -> Array:
        mean_trace = 1 - self.alpha * fit.edf / fit.n  # tr(I - alpha A) / n
        score = (fit.rss / fit.n) / positive_or(mean_trace) ** 2
        return namespace(score).where(mean_trace <= 0, math.inf, score)

    def deviance(self, score: Array, n: Array) -> Array:
        return n * namespace(score).log(score)

    def valid(self) -> Flag:
        return _positive(self.alpha)

    def rows_needed(self, rank: Array) -> Array:
        return namespace(self, rank).maximum(self.alpha, 1.0) * rank


@pytree
class NoiseGCV(GCV):
    """What stands for GCV under a noise model, as in gss."""

    def score(self, fit: Statistics) -> Array:
        xp = namespace(self, fit)
        residual_df = fit.n - fit.edf
        cost = 2 * self.alpha * fit.edf / positive_or(residual_df)
        score = xp.log(fit.rss / fit.n) + fit.noise_log_det / fit.n + cost
        return xp.where(residual_df <= 0, math.inf, score)

    def deviance(self, score: Array, n: Array) -> Array:
        return n * score

    def rows_needed(self, rank: Array) -> Array:
        return rank


class KnownNoise(Criterion):
    """A criterion that takes the noise variance as given."""


@pytree
class UBRE(KnownNoise):
    """U_alpha of (5.4), for a known noise variance: `rss / n + 2 sigma2 alpha tr A / n`.

    >>> import jaxsmooth as js
    >>> model = js.Model([js.linear([0, 1, 2, 3])])
    >>> print(f"{js.tune(model, [1, 4, 4, 7], js.UBRE(sigma2=1)).score:.3f}")  # 1.8 / 4 + 1.4
    1.850
    """

    sigma2: Scalar
    alpha: Scalar = 1.4

    def score(self, fit: Statistics) -> Array:
        return (fit.rss + 2 * self.sigma2 * self.alpha * fit.edf) / fit.n

    def deviance(self, score: Array, n: Array) -> Array:
        return n * score / self.sigma2

    def valid(self) -> Flag:
        return _positive(self.alpha) & _positive(self.sigma2)


class LikelihoodCriterion(Criterion):
    """Minus twice a log likelihood."""

    effect_power: ClassVar[float] = 2 / 3


def _profiled(fit: Statistics, count: Array) -> Array:
    """Minus twice the log likelihood of so many normal variables, at their best sigma2."""
    xp = namespace(fit)
    count = positive_or(count)
    return count * (xp.log(2 * math.pi * fit.penalized_rss / count) + 1) + fit.log_det


@pytree
class REML(LikelihoodCriterion):
    """Minus twice the log likelihood of orthonormal error contrasts, with sigma2 profiled out.

    It does not depend on how the unpenalised columns X are coded. lme4's `REMLcrit` is this plus
    `log det X'WX`. With a family it is Laplace's approximation over all coefficients.

    >>> import jaxsmooth as js
    >>> model = js.Model(effects=[js.intercepts([0, 0, 1, 1, 2, 2], 3)])
    >>> solution = js.tune(model, [1, 3, 4, 6, 7, 9], js.REML())
    >>> print(f"{solution.sigma2:.2f} {solution.covariances[0].item():.2f}")  # as by ANOVA
    2.00 8.00
    """

    def score(self, fit: Statistics) -> Array:
        return _profiled(fit, fit.n - fit.rank)


@pytree
class ML(LikelihoodCriterion):
    """Minus twice the log likelihood of y, at its best sigma2 and unpenalised coefficients.

    With a family it is Laplace's approximation over the penalised coefficients.

    >>> import jaxsmooth as js
    >>> model = js.Model(effects=[js.intercepts([0, 0, 1, 1, 2, 2], 3)])
    >>> solution = js.tune(model, [1, 3, 4, 6, 7, 9], js.ML())
    >>> print(f"{solution.sigma2:.2f} {solution.covariances[0].item():.2f}")  # 18 / 3 - 2 / 2
    2.00 5.00
    """

    def score(self, fit: Statistics) -> Array:
        return _profiled(fit, fit.n)


def under_noise(criterion: Criterion) -> Criterion:
    """The form that a criterion takes when the noise has parameters."""
    if isinstance(criterion, UBRE):
        raise ValueError(
            "UBRE takes the noise as known, so it cannot go with noise=. Use REML, ML or GCV."
        )
    return NoiseGCV(criterion.alpha) if type(criterion) is GCV else criterion


def is_likelihood(criterion: Criterion) -> bool:
    """Whether the score reads neither edf nor rss, as that of a user's subclass might."""
    built_in = type(criterion).score.__module__.startswith("jaxsmooth.")
    return built_in and isinstance(criterion, LikelihoodCriterion)


class SolutionCriterion(Criterion):
    """A function of the whole solution. The solution that it gets is scored by `score`."""

    def __call__(self, estimates: Tree) -> Array:
        raise NotImplementedError

    def unscaled(self) -> Flag:
        """Whether `deviance` is in unknown units, which the search must then find out."""
        return True


@pytree
class UserCriterion(SolutionCriterion):
    """A user's function, with the arrays that it closed over."""

    function: Callable[..., Array] = static()
    constants: Tree

    def score(self, fit: Statistics) -> Array:
        return GCV().score(fit)

    def __call__(self, estimates: Tree) -> Array:
        return self.function(estimates, self.constants)

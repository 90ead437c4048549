"""The upper tail of the F distribution, from the regularised incomplete beta function.

`P(F > f) = I_x(df_residual / 2, df / 2)`, where `x = df_residual / (df_residual + df * f)`. SciPy
has this, but a trace cannot call it, and importing it would add a third to a first summary's time.
"""

import math
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsmooth._backend.arrays import namespace
from jaxsmooth._backend.loops import loop_while
from jaxsmooth._backend.types import Array, Scalar

_INFINITE_DF = 1e8  # gives the tail for infinitely many degrees of freedom, to seven digits
_MOST_PAIRS = 5_000  # of terms
_TINY = 1e-300  # takes the place of a zero that would be divided by


class _Fraction(NamedTuple):
    """`1 + d1 / (1 + d2 / ...)` up to some term, as Lentz's method holds it."""

    value: Array
    numerator_ratio: Array
    denominator_ratio: Array

    def with_term(self, d: Array) -> "_Fraction":
        numerator_ratio = 1 + d / self.numerator_ratio + _TINY
        denominator_ratio = 1 / (1 + d * self.denominator_ratio + _TINY)
        value = self.value * numerator_ratio * denominator_ratio
        return _Fraction(value, numerator_ratio, denominator_ratio)


def _continued_fraction(x: Array, a: Array, b: Array) -> Array:
    """That of `I_x(a, b)`. It converges quickly if x is below the mean of the beta distribution."""

    def odd_term(m: Scalar) -> Array:
        return -x * (a + m) * (a + b + m) / ((a + 2 * m) * (a + 2 * m + 1))

    def with_pair(state: tuple[Scalar, _Fraction]) -> tuple[Scalar, _Fraction]:
        m, fraction = state
        even_term = x * m * (b - m) / ((a + 2 * m - 1) * (a + 2 * m))
        return m + 1, fraction.with_term(even_term).with_term(odd_term(m))

    def unfinished(state: tuple[Scalar, _Fraction]) -> Array:
        m, (_, numerator_ratio, denominator_ratio) = state
        return (abs(numerator_ratio * denominator_ratio - 1) > 1e-14).any() & (m < _MOST_PAIRS)

    first = _Fraction(1 + 0 * x, 1 + 0 * x, 0 * x).with_term(odd_term(0.0))
    start: tuple[Scalar, _Fraction] = (1.0, first)
    return loop_while(unfinished, with_pair, start)[1].value


def _log_gamma(x: Array) -> Array:
    return jax.lax.lgamma(x) if isinstance(x, jax.Array) else np.vectorize(math.lgamma, "d")(x)


@np.errstate(all="ignore")
def f_tail(statistic: Scalar, df: Scalar, df_residual: Scalar) -> Any:
    """The probability of a larger F statistic. It is NaN if an argument is NaN, or a df is zero."""
    xp = namespace(statistic, df, df_residual)
    a = xp.minimum(df_residual, _INFINITE_DF) / 2
    b = xp.asarray(df) / 2
    odds = xp.maximum(b * statistic / a, 0.0)
    exists = (a > 0) & (b > 0) & (odds >= 0)
    a, b, odds = (xp.where(exists, value, 1.0) for value in (a, b, odds))

    # Above the mean, `I_x(a, b) = 1 - I_(1 - x)(b, a)`.
    is_low = 1 / (1 + odds) < (a + 1) / (a + b + 2)
    a, b = xp.where(is_low, a, b), xp.where(is_low, b, a)
    odds = xp.where(is_low, odds, 1 / odds)
    log_front = -a * xp.log1p(odds) - b * xp.log1p(1 / odds)
    log_beta = _log_gamma(a) + _log_gamma(b) - _log_gamma(a + b)
    tail = xp.exp(log_front - log_beta) / a / _continued_fraction(1 / (1 + odds), a, b)
    return xp.where(exists, xp.where(is_low, tail, 1 - tail), np.nan)

"""The upper tail of the F distribution.

SciPy has it, but importing its special functions would add a third to a script's first summary.
"""

import math

_ENDLESS = 1e8  # degrees of freedom that stand for infinitely many, to seven digits
_MOST_TERMS, _TINY = 10_000, 1e-300


def _incomplete_beta(x: float, rest: float, a: float, b: float) -> float:
    """By its continued fraction, which is quick for x below the mean. `rest` is `1 - x`."""
    value, upper, lower = 1.0, 1.0, 0.0
    for j in range(1, _MOST_TERMS):
        m = j // 2
        term = x * (-(a + m) * (a + b + m) if j % 2 else m * (b - m)) / (a + j - 1) / (a + j)
        upper, lower = (1 + term / upper) or _TINY, 1 / ((1 + term * lower) or _TINY)
        value *= upper * lower
        if j % 2 and abs(upper * lower - 1) < 1e-14:
            break
    front = a * math.log(x) + b * math.log(rest) + math.lgamma(a + b)
    return math.exp(front - math.lgamma(a) - math.lgamma(b)) / a / value


def f_tail(statistic: float, df: float, df_residual: float) -> float:
    """The chance of a larger statistic; NaN if any of these is."""
    a, b = min(float(df_residual), _ENDLESS) / 2, float(df) / 2
    odds = b * float(statistic) / a if a > 0 and b > 0 else math.nan
    if not 0 < odds < math.inf:
        return math.nan if math.isnan(odds) else float(odds <= 0)
    x, rest = 1 / (1 + odds), odds / (1 + odds)
    if x < (a + 1) / (a + b + 2):
        return _incomplete_beta(x, rest, a, b)
    return 1 - _incomplete_beta(rest, x, b, a)

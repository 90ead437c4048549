"""The upper tail of the F distribution, from the regularised incomplete beta function.

`P(F > f) = I_x(df_residual / 2, df / 2)`, where `x = df_residual / (df_residual + df * f)`. SciPy
has this, but importing its special functions would add a third to the time of a first summary.
"""

import math

_INFINITE_DF = 1e8  # gives the tail for infinitely many degrees of freedom, to seven digits
_MOST_TERMS = 10_000
_TINY = 1e-300  # takes the place of a zero that would be divided by


def _incomplete_beta(x: float, complement: float, a: float, b: float) -> float:
    """`I_x(a, b)`, where `complement` is `1 - x` without its rounding error.

    This is the continued fraction `1 / (1 + d1 / (1 + d2 / ...))`, evaluated by Lentz's method. It
    converges quickly if x is below the mean of the beta distribution.
    """
    fraction = 1.0
    numerator_ratio = 1.0
    denominator_ratio = 0.0
    for j in range(1, _MOST_TERMS):
        m = j // 2
        is_odd = j % 2 == 1
        top = -(a + m) * (a + b + m) if is_odd else m * (b - m)
        d = x * top / (a + j - 1) / (a + j)
        numerator_ratio = (1 + d / numerator_ratio) or _TINY
        denominator_ratio = 1 / ((1 + d * denominator_ratio) or _TINY)
        change = numerator_ratio * denominator_ratio
        fraction *= change
        if is_odd and abs(change - 1) < 1e-14:
            break
    log_front = a * math.log(x) + b * math.log(complement) + math.lgamma(a + b)
    return math.exp(log_front - math.lgamma(a) - math.lgamma(b)) / a / fraction


def f_tail(statistic: float, df: float, df_residual: float) -> float:
    """The probability of a larger F statistic. It is NaN if an argument is NaN, or a df is zero."""
    a = min(float(df_residual), _INFINITE_DF) / 2
    b = float(df) / 2
    if not (a > 0 and b > 0):
        return math.nan
    odds = b * float(statistic) / a
    if math.isnan(odds):
        return math.nan
    if odds <= 0:
        return 1.0
    if odds == math.inf:
        return 0.0
    x = 1 / (1 + odds)
    complement = odds / (1 + odds)
    if x < (a + 1) / (a + b + 2):
        return _incomplete_beta(x, complement, a, b)
    return 1 - _incomplete_beta(complement, x, b, a)
